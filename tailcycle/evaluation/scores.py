"""Predictive scores from pointwise log-likelihoods."""

import numpy as np
from scipy import optimize

from tailcycle.arrays import Flags, Floats

DECISIVE_GAP = 10  # in log score: the data are over 20,000 times less likely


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
