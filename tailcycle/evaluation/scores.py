"""Predictive scores from pointwise log-likelihoods."""

from collections.abc import Iterable

import numpy as np
from scipy import optimize, special

from tailcycle.arrays import Flags, Floats
from tailcycle.errors import InputError

DECISIVE_GAP = 10  # in log score: the data are over 20,000 times less likely
_MIN_DRAWS = 25  # the Pareto tail is fitted to a fifth of so few draws, and needs five


def pareto_k_limit(draws: int) -> float:
    """The greatest Pareto k at which so many draws give reliable weights: ArviZ's `good_k`."""
    return min(1 - 1 / np.log10(draws), 0.7)


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """ArviZ's Pareto-smoothed log weights for (..., draw) importance ratios, and their Pareto k."""
    if (draws := log_ratios.shape[-1]) < _MIN_DRAWS:
        raise InputError(
            f"scoring a fit needs at least {_MIN_DRAWS} draws over all its chains; got {draws}."
            " Fit it again with more draws"
        )
    flat = np.ptp(log_ratios, axis=-1) < 1e-10  # such as a period with no observation
    weights = np.full(log_ratios.shape, -np.log(draws))
    pareto_k = np.zeros(flat.shape)
    if not flat.all():
        with np.errstate(all="ignore"):
            weights[~flat], pareto_k[~flat] = _smoothed(log_ratios[~flat])
    return weights, pareto_k


def _smoothed(rows: Floats) -> tuple[Floats, Floats]:
    """A row whose largest ratios are all equal, as in a stuck chain, has no tail to fit. It keeps
    its raw weights, and its infinite k marks them as unreliable."""
    from arviz_stats.base import array_stats

    try:
        # ArviZ takes log-likelihoods, and negates them to get the ratios.
        return array_stats.psislw(-rows)
    except ValueError as error:
        if "tail values are the same" not in str(error):
            raise
    if len(rows) == 1:
        return special.log_softmax(rows, axis=1), np.array([np.inf])
    weights, pareto_k = zip(*(_smoothed(row[None]) for row in rows), strict=True)
    return np.concatenate(weights), np.concatenate(pareto_k)


def leave_one_out(chunks: Iterable[Floats]) -> tuple[Floats, Floats]:
    """PSIS-LOO over chunks (draw, observation): each observation's score, and its Pareto k."""
    scores, pareto_k = [], []
    for chunk in chunks:
        weights, k = smoothed_weights(-chunk.T)
        scores.append(special.logsumexp(weights + chunk.T, axis=1))
        pareto_k.append(k)
    return np.concatenate(scores), np.concatenate(pareto_k)


def difference(
    scores: Floats, others: Floats, weights: Floats | None = None
) -> tuple[float, float]:
    """The total of paired differences, and its standard error. A pair may stand for `weights`."""
    gaps = scores - others
    weights = np.ones(gaps.size) if weights is None else weights
    total = weights @ gaps
    return float(total), float(np.sqrt(weights @ (gaps - total / weights.sum()) ** 2))


def verdict(gap: float, standard_error: float) -> str:
    """Of a model that trails the best by `gap`. Below 4 the standard error is itself unreliable."""
    return "worse" if abs(gap) > max(2 * standard_error, 4) else "cannot tell"


def rejected(scores: Floats, errors: Floats) -> Flags:
    """Which laws the data reject, from their tail scores and the standard errors of those.

    One that is `worse` than the best is rejected, and so is one that trails it by `DECISIVE_GAP`:
    a law that finds one loss all but impossible has a standard error as large as its gap.
    """
    gaps = np.nanmax(scores) - scores
    worse = [verdict(gap, error) == "worse" for gap, error in zip(gaps, errors, strict=True)]
    return np.array(worse) | (gaps > DECISIVE_GAP)


def stacking_weights(scores: Floats) -> Floats:
    """The mixture of models that has the best log score, from scores (model, observation)."""
    densities = np.exp(scores - scores.max(axis=0))

    def cost(weights: Floats) -> tuple[float, Floats]:
        mixed = weights @ densities + 1e-300
        return -np.log(mixed).mean(), -(densities / mixed).mean(axis=1)

    count = len(scores)
    best = optimize.minimize(
        cost,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * count,
        constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        options={"ftol": 1e-13},
    )
    return best.x / best.x.sum()
