"""Maximum-likelihood count regression: Poisson, negative binomial, and zero-inflated (eq. 4.4-4.7).

statsmodels has these, but its zero-inflated fit is too slow and too fragile on tens of thousands of
firm-months that are nearly all 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from tailcycle.arrays import Floats, Ints


@dataclass(frozen=True)
class CountEstimate:
    """Coefficients of the log mean and of the logit of an extra zero, and their standard errors.

    The count part has variance `mean + dispersion * mean**2`.
    """

    mean: Floats
    zero: Floats
    dispersion: float
    mean_se: Floats
    zero_se: Floats
    loglik: float
    n_parameters: int
    converged: bool
    dispersion_se: float = np.nan
    observations: int = 0


def log_mass(counts: Floats | Ints, mean: Floats, dispersion: Floats, zero: Floats) -> Floats:
    """The zero-inflated negative binomial's log probability. A dispersion of 0 is the Poisson."""
    size = 1 / np.where(dispersion > 0, dispersion, 1)
    spread = special.gammaln(counts + size) - special.gammaln(size) - counts * np.log(size)
    spread = np.where(dispersion > 0, spread - (counts + size) * np.log1p(mean / size), -mean)
    plain = special.xlogy(counts, mean) - special.gammaln(counts + 1) + spread + np.log1p(-zero)
    with np.errstate(divide="ignore"):
        return np.where(counts == 0, np.logaddexp(np.log(zero), plain), plain)


def maximum_likelihood(
    counts: Floats | Ints, design: Floats, zero_design: Floats | None = None, dispersed: bool = True
) -> CountEstimate:
    """Each design's first column is the intercept. Without `zero_design` there are no extra
    zeros."""
    inflated = zero_design is not None
    zero_design = design[:, :0] if zero_design is None else zero_design
    # Firm-months repeat within a year, so equal rows are counted once, with a weight.
    table = np.ascontiguousarray(np.column_stack([counts, design, zero_design]), dtype=float)
    _, rows, weights = np.unique(
        table.view(f"V{table.strides[0]}"), return_index=True, return_counts=True
    )
    k, (x, to_x), (z, to_z) = (
        table[rows, 0],
        _orthogonal(design[rows]),
        _orthogonal(zero_design[rows]),
    )
    split = x.shape[1], x.shape[1] + z.shape[1]

    def cost(point: Floats) -> tuple[float, Floats]:
        beta, gamma, log_delta = np.split(point, split)
        mean, delta = np.exp(np.clip(x @ beta, -200, 50)), np.exp(log_delta).sum()
        zero = special.expit(np.clip(z @ gamma, -200, 30)) * inflated
        terms = log_mass(k, mean, delta, zero)
        extra = np.where(
            k == 0, zero * np.exp(-np.maximum(terms, -700)), 0
        )  # P(extra zero | count)
        pull = (k - mean) / (1 + delta * mean)
        gradient = [(weights * (1 - extra) * pull) @ x, (weights * (extra - zero)) @ z]
        if dispersed:
            rising = special.digamma(k + 1 / delta) - special.digamma(1 / delta)
            gradient.append(
                [(weights * (1 - extra)) @ (pull + (np.log1p(delta * mean) - rising) / delta)]
            )
        return -float(weights @ terms), -np.concatenate(gradient)

    level = np.linalg.lstsq(x, np.full(len(k), np.log(np.mean(counts))))[0]
    start = np.concatenate([level, np.linalg.lstsq(z, -np.ones(len(k)))[0], [-1.0] * dispersed])
    bounds = [(None, None)] * split[1] + [(-12, 8)] * dispersed
    options = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 2000}
    best = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    hessian = (
        np.array([cost(best.x + h)[1] - cost(best.x - h)[1] for h in 1e-5 * np.eye(start.size)])
        / 2e-5
    )
    covariance = np.linalg.pinv((hessian + hessian.T) / 2)

    def errors(back: Floats, at: slice) -> Floats:
        variance = np.diag(back @ covariance[at, at] @ back.T)
        return np.sqrt(np.where(variance > 0, variance, np.nan))

    beta, gamma, log_delta = np.split(best.x, split)
    return CountEstimate(
        mean=to_x @ beta,
        zero=to_z @ gamma,
        dispersion=float(np.exp(log_delta).sum()),
        mean_se=errors(to_x, slice(0, split[0])),
        zero_se=errors(to_z, slice(*split)),
        loglik=float(-best.fun),
        n_parameters=start.size,
        converged=bool(np.abs(best.jac[: split[1]]).max() < 1e-2),
        # At its lower bound the count is Poisson, and the curvature says nothing.
        dispersion_se=float(errors(np.diag(np.exp(log_delta)), slice(split[1], None))[0])
        if dispersed and log_delta[0] > -11
        else np.nan,
        observations=len(counts),
    )


def _orthogonal(design: Floats) -> tuple[Floats, Floats]:
    """Orthogonal columns with the same span, and the map from their coefficients to the
    design's."""
    left, values, right = np.linalg.svd(design, full_matrices=False)
    keep, size = values > 1e-10 * values.max(initial=0), np.sqrt(len(design))
    return left[:, keep] * size, right[keep].T / values[keep] * size
