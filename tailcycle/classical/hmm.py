"""The maximum-likelihood hidden Markov model of Dionne and Saissi Hassani (section 3)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from tailcycle.arrays import Floats, Ints
from tailcycle.classical.tables import coefficient_table, fit_statistics
from tailcycle.distributions.formulas import egb2, st4, two_piece_normal
from tailcycle.risk import markov

# The number of states, and the shape parameters of the highest. The others are normal.
FAMILIES = {
    "N+ST4": (2, ("nu", "tau")),
    "N+N": (2, ()),
    "N+SN": (2, ("gamma",)),
    "N+EGB2": (2, ("p", "q")),
    "2N+ST4": (3, ("nu", "tau")),
    "N": (1, ()),
}


def standard_law(shapes: Mapping[str, Any]) -> tuple[Any, tuple[Any, ...]]:
    """The formulas and their arguments for a state's law, with mode 0 and scale 1.

    The EGB2 is placed by its mode, and scaled to have the curvature of a standard normal there.
    """
    if "nu" in shapes:
        return st4, (0.0, 1.0, shapes["nu"], shapes["tau"])
    if "p" in shapes:
        p, q = shapes["p"], shapes["q"]
        b = (1 / p + 1 / q) ** -0.5
        return egb2, (-b * np.log(p / q), b, p, q)
    return two_piece_normal, (0.0, 1.0, shapes.get("gamma", 1.0))


def by_state(function: str, z: Floats, shapes: Mapping[str, Any]) -> Floats:
    """`logpdf`, `cdf` or `quantile` of each state's standard law, for `z` (..., state)."""
    laws = [standard_law({})] * (z.shape[-1] - 1) + [standard_law(shapes)]
    columns = [getattr(law, function)(z[..., s], *args) for s, (law, args) in enumerate(laws)]
    return np.stack(columns, axis=-1)


def log_emission(values: Floats, level: Floats, scale: Floats, shapes: Mapping[str, Any]) -> Floats:
    """Log densities (..., period, state), and 0 for a period whose value is missing."""
    z = (np.nan_to_num(values)[:, None] - level) / scale
    return np.where(np.isnan(values)[:, None], 0, by_state("logpdf", z, shapes) - np.log(scale))


@dataclass(frozen=True)
class HMMEstimate:
    """States are in order of level. `switch` has a row for each move: its intercept, then
    slopes. `coefficients` has them all, with standard errors from the curvature: NaN for one at a
    bound, or where the likelihood is flat."""

    level: Floats
    scale: Floats
    shapes: dict[str, float]
    switch: Floats
    filtered: Floats
    smoothed: Floats
    path: Ints
    loglik: float
    n_parameters: int
    converged: bool
    observations: int
    coefficients: pd.DataFrame

    @property
    def statistics(self) -> pd.Series:
        """Its size, log-likelihood, AIC and BIC."""
        return pd.Series(fit_statistics(self.loglik, self.n_parameters, self.observations))


def maximum_likelihood(
    values: Floats,
    covariates: Floats,
    family: str = "N+ST4",
    persistent: bool = True,
    drivers: Sequence[str] = (),
) -> HMMEstimate:
    """The best of several climbs. Row t of `covariates` governs the step into period t.

    The likelihood is unbounded where a state shrinks to a point, and transition coefficients can
    run off to infinity, so scales stay above a twentieth of the data's and coefficients within 40.
    The first state is estimated too, as in the paper. Unless `persistent`, states have no memory.
    `drivers` names the covariates.
    """
    states, names = FAMILIES[family]
    centre, unit = np.nanmean(values), np.nanstd(values)
    y = (values - centre) / unit
    design = np.column_stack([np.ones(len(y)), *[covariates] * persistent])
    tied = np.eye(states * (states - 1)) if persistent else markov.memoryless_moves(states)
    moves, laws = tied.shape[1], 2 * states + len(names)
    moving = ~np.eye(states, dtype=bool)

    def unpack(x: Floats) -> tuple[Floats, Floats, dict[str, float]]:
        shapes = dict(zip(names, np.exp(x[2 * states : laws]).tolist(), strict=True))
        return np.cumsum(x[:states]), np.exp(x[states : 2 * states]), shapes

    def run(x: Floats) -> tuple[Floats, Floats, Floats, markov.Filtered]:
        emission = log_emission(y, *unpack(x))
        matrices = markov.transition_matrices(
            design @ (tied @ x[laws:].reshape(moves, design.shape[1])).T, states
        )
        # The likelihood is linear in the first probabilities, so the best is a certain state.
        runs = markov.forward(np.stack([emission] * states), matrices, np.eye(states))
        first = runs.log_terms.sum(axis=1).argmax()
        return emission, matrices, np.eye(states)[first], markov.Filtered(*(a[first] for a in runs))

    def cost(x: Floats) -> tuple[float, Floats]:
        _, matrices, _, filtered = run(x)
        smoothed = markov.smooth(filtered, matrices)
        # Fisher's identity: the gradient is that of the expected complete-data log-likelihood.
        gradient = [
            (smoothed * (log_emission(y, *unpack(x + h)) - log_emission(y, *unpack(x - h)))).sum()
            / 2e-6
            for h in 1e-6 * np.eye(x.size)[:laws]
        ]
        ratio = smoothed[1:] / np.maximum(filtered.predicted[1:], 1e-300)
        pairs = filtered.filtered[:-1, :, None] * ratio[:, None] - smoothed[:-1, :, None]
        pulls = tied.T @ (pairs * matrices[1:])[:, moving].T @ design[1:]
        return -filtered.log_terms.sum(), -np.concatenate([gradient, pulls.ravel()])

    bounds = [(-10, 10)] + [(0, 20)] * (states - 1) + [(-3, 3)] * states
    bounds += [(-2, 5)] * len(names) + [(-40, 40)] * (moves * design.shape[1])
    switch = np.tile(-2 * np.eye(design.shape[1])[0], moves)
    shapes = [0 if family == "N+SN" else 1.5] * len(names)
    climbs = [
        optimize.minimize(
            cost,
            np.concatenate([np.diff(levels, prepend=0), [-0.4] * states, shapes, switch]),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 400},
        )
        for levels in (
            np.nanquantile(y, np.linspace(*ends, states)) for ends in ((0.3, 0.9), (0.1, 0.6))
        )
    ]
    best = min(climbs, key=lambda climb: climb.fun)
    emission, matrices, initial, filtered = run(best.x)
    level, scale, shape_values = unpack(best.x)

    def reported(x: Floats) -> Floats:
        level, scale, shapes = unpack(x)
        switch = tied @ x[laws:].reshape(moves, design.shape[1])
        return np.array([*(centre + unit * level), *(unit * scale), *shapes.values(), *switch.flat])

    labels = markov.STATE_NAMES[states]
    columns = ["intercept", *(drivers or map(str, range(covariates.shape[1])))][: design.shape[1]]
    terms = [(part, label) for part in ("level", "scale") for label in labels]
    terms += [("shape", name) for name in names]
    terms += [
        ("switch", f"{a} to {b}: {c}") for a in labels for b in labels if a != b for c in columns
    ]
    errors = _standard_errors(lambda x: cost(x)[1], reported, best.x, np.array(bounds))
    rows = [
        (*term, x, error) for term, x, error in zip(terms, reported(best.x), errors, strict=True)
    ]
    return HMMEstimate(
        level=centre + unit * level,
        scale=unit * scale,
        shapes=shape_values,
        switch=tied @ best.x[laws:].reshape(moves, design.shape[1]),
        filtered=filtered.filtered,
        smoothed=markov.smooth(filtered, matrices),
        path=markov.viterbi(emission, matrices, initial),
        loglik=float(-best.fun - np.isfinite(y).sum() * np.log(unit)),
        n_parameters=best.x.size + states - 1,
        converged=bool(best.success),
        observations=int(np.isfinite(y).sum()),
        coefficients=coefficient_table(rows),
    )


def _standard_errors(
    gradient: Callable[[Floats], Floats],
    reported: Callable[[Floats], Floats],
    x: Floats,
    bounds: Floats,
) -> Floats:
    """Of what is `reported`, by the delta method, with the entries at a bound held there."""
    free = np.abs(x[:, None] - bounds).min(axis=1) > 1e-3
    steps = 1e-4 * np.eye(x.size)
    hessian = np.array([gradient(x + h) - gradient(x - h) for h in steps[free]])[:, free] / 2e-4
    slopes = np.array([reported(x + h) - reported(x - h) for h in steps]).T / 2e-4
    curvature, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    along, known = slopes[:, free] @ axes, curvature > 1e-5
    variance = along[:, known] ** 2 @ (1 / curvature[known])
    unknown = (np.abs(along[:, ~known]) > 0.01).any(axis=1) | (variance == 0)
    return np.where(unknown, np.nan, np.sqrt(variance))
