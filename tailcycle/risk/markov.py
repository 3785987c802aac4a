"""A hidden Markov chain with known parameters. Leading axes, such as draws, broadcast.

`log_emission` is (..., period, state), and is 0 where a period has no observation. `transitions` is
(..., period, from, to): row t governs the step into period t, and the first row is not used.
"""

from typing import Any, NamedTuple

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.functions import NUMPY

STATE_NAMES = {1: ["all"], 2: ["low", "high"], 3: ["low", "middle", "high"]}


class Filtered(NamedTuple):
    """State probabilities before and after seeing each period, and log p(period | earlier ones)."""

    predicted: Floats
    filtered: Floats
    log_terms: Floats


class Hidden(NamedTuple):
    """The chain of each draw."""

    log_emission: Floats
    transitions: Floats
    initial: Floats

    @classmethod
    def of(cls, log_emission: Floats, transitions: Floats, initial: Floats) -> "Hidden":
        shape = *log_emission.shape, initial.size
        return cls(log_emission, np.broadcast_to(transitions, shape), initial)

    def forward(self) -> Filtered:
        return forward(*self)

    def smoothed(self) -> Floats:
        return smooth(self.forward(), self.transitions)

    def given_the_rest(self) -> Floats:
        """log p(period | all other periods), as (draw, period)."""
        peak = self.log_emission.max(axis=-1, keepdims=True)
        # A regime that its own period rules out may be the one that the others expect.
        relative = np.maximum(self.log_emission - peak, -100)
        smoothed = self._replace(log_emission=relative).smoothed()
        return peak[..., 0] - np.log((smoothed * np.exp(-relative)).sum(axis=-1))

    def paths(self, rng: np.random.Generator) -> Ints:
        return sample_paths(self.forward().filtered, self.transitions, rng)


def transition_matrices(logits: Any, states: int, xp: Any = NUMPY) -> Any:
    """Matrices (..., from, to) from the log odds (..., move) of each move against staying.

    Moves are ordered by origin, then destination.
    """
    places = np.eye(states**2)[~np.eye(states, dtype=bool).ravel()].reshape(-1, states, states)
    return xp.softmax(xp.tensordot(logits, places, 1), axis=-1)


def memoryless_moves(states: int) -> Floats:
    """The map (move, later state) from each state's log odds against the first to those of the
    moves, for a chain whose next state does not depend on its last."""
    origin, destination = np.nonzero(~np.eye(states, dtype=bool))
    return (np.eye(states)[destination] - np.eye(states)[origin])[:, 1:]


def forward(log_emission: Floats, transitions: Floats, initial: Floats) -> Filtered:
    """The forward recursion, from the distribution of the first period's state."""
    peak = log_emission.max(axis=-1, keepdims=True)
    emission = np.maximum(np.exp(log_emission - peak), 1e-300)
    predicted, filtered = np.empty_like(emission), np.empty_like(emission)
    for t in range(emission.shape[-2]):
        before = (
            (filtered[..., t - 1, None, :] @ transitions[..., t, :, :])[..., 0, :] if t else initial
        )
        joint = before * emission[..., t, :]
        predicted[..., t, :], filtered[..., t, :] = (
            before,
            joint / joint.sum(axis=-1, keepdims=True),
        )
    return Filtered(predicted, filtered, np.log((predicted * emission).sum(axis=-1)) + peak[..., 0])


def smooth(run: Filtered, transitions: Floats) -> Floats:
    """State probabilities given every period."""
    smoothed = run.filtered.copy()
    for t in range(smoothed.shape[-2] - 1, 0, -1):
        ratio = smoothed[..., t, :] / np.maximum(run.predicted[..., t, :], 1e-300)
        smoothed[..., t - 1, :] *= (transitions[..., t, :, :] @ ratio[..., None])[..., 0]
    return smoothed


def choose(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One state for each set of weights on the last axis."""
    return _picked(probabilities, rng.random((*probabilities.shape[:-1], 1)))


def _picked(weights: Floats, chances: Floats) -> Ints:
    """The state in whose share of the weights each uniform number falls."""
    bounds = weights.cumsum(axis=-1)
    return (chances * bounds[..., -1:] > bounds).sum(axis=-1)


def walk(first: int, transitions: Floats, chances: Floats) -> Ints:
    """The path from `first`, given a matrix and a uniform number for each later period."""
    path = [first]
    for following in _picked(transitions, chances[:, None, None]).tolist():
        path.append(following[path[-1]])
    return np.array(path)


def sample_paths(filtered: Floats, transitions: Floats, rng: np.random.Generator) -> Ints:
    """One path (draw, period) from the joint posterior of the states, for each draw."""
    draws, periods = np.arange(len(filtered)), filtered.shape[1]
    paths = np.empty(filtered.shape[:2], dtype=np.int64)
    for t in reversed(range(periods)):
        onward = transitions[draws, t + 1, :, paths[:, t + 1]] if t + 1 < periods else 1
        paths[:, t] = choose(filtered[:, t] * onward, rng)
    return paths


def viterbi(log_emission: Floats, transitions: Floats, initial: Floats) -> Ints:
    """The most likely path of one chain."""
    with np.errstate(divide="ignore"):
        score, steps = np.log(initial) + log_emission[0], np.log(transitions)
    origins = []
    for emission, step in zip(log_emission[1:], steps[1:], strict=True):
        origins.append((score[:, None] + step).argmax(axis=0))
        score = (score[:, None] + step).max(axis=0) + emission
    path = [score.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])
