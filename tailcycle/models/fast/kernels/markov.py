"""Summing out a hidden path, with transitions that are logistic in covariates."""

import math
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Matrix, part
from tailcycle.compiled.special import exp


class ChainData(NamedTuple):
    covariates: Matrix  # (period, covariate); row t governs the step into period t
    given: Matrix  # (period, state): probabilities known from outside, or empty
    switch: int  # the positions of the moves' intercepts, and of their slopes (move, covariate)
    slopes: int
    odds: int  # for states without memory, of each one's log odds against the first; else -1


@part
def _transitions(theta: Floats, chain: ChainData, periods: int, states: int) -> Floats:
    matrices = np.empty((periods, states, states))
    count = chain.covariates.shape[1]
    for t in range(periods):
        move = 0
        for i in range(states):
            total = 0.0
            for j in range(states):
                odds = chain.given[t, j] if chain.given.size else 1.0
                if chain.odds >= 0:
                    odds = exp(theta[chain.odds + j - 1]) if t and j else 1.0
                elif t and i != j and not chain.given.size:
                    logit = theta[chain.switch + move]
                    for k in range(count):
                        logit += theta[chain.slopes + move * count + k] * chain.covariates[t, k]
                    odds, move = exp(logit), move + 1
                matrices[t, i, j] = odds
                total += odds
            for j in range(states):
                matrices[t, i, j] /= total
    return matrices


@part
def sum_out(theta: Floats, grad: Floats, chain: ChainData, emission: Floats) -> float:
    """The log-likelihood, from the log `emission` (period, state) and equal first probabilities.

    `emission` is overwritten by the smoothed probabilities, which are the gradient in it.
    """
    periods, states = emission.shape
    matrices = _transitions(theta, chain, periods, states)
    predicted, filtered = np.empty((periods, states)), np.empty((periods, states))
    value = 0.0
    for t in range(periods):
        peak, total = -math.inf, 0.0
        for j in range(states):
            peak = max(peak, emission[t, j])
        for j in range(states):
            before = 0.0
            for i in range(states):
                before += (filtered[t - 1, i] if t else 1 / states) * matrices[t, i, j]
            predicted[t, j], filtered[t, j] = before, before * exp(emission[t, j] - peak)
            total += filtered[t, j] + 0 * emission[t, j]  # a NaN must not be lost in `exp`
        for j in range(states):
            filtered[t, j] /= total
            emission[t, j] = filtered[t, j]
        value += peak + math.log(total)

    count = chain.covariates.shape[1]
    for t in range(periods - 1, 0, -1):
        for j in range(states):
            if j and chain.odds >= 0:
                grad[chain.odds + j - 1] += emission[t, j] - matrices[t, 0, j]
            predicted[t, j] = emission[t, j] / (predicted[t, j] + 1e-300)
        move = 0
        for i in range(states):
            onward = 0.0
            for j in range(states):
                onward += matrices[t, i, j] * predicted[t, j]
            emission[t - 1, i] = filtered[t - 1, i] * onward
            for j in range(states):
                if i != j and chain.switch >= 0:
                    pull = filtered[t - 1, i] * matrices[t, i, j] * (predicted[t, j] - onward)
                    grad[chain.switch + move] += pull
                    for k in range(count):
                        grad[chain.slopes + move * count + k] += pull * chain.covariates[t, k]
                    move += 1
    return value
