"""The MA(1) GJR-GARCH-in-mean of Allen and Bali (eq. 22-23), by maximum likelihood.

    r[t] = alpha0 + alpha1 sd[t] + alpha2 e[t-1] + e[t]
    sd[t]^2 = beta0 + (beta1 + beta3 1(e[t-1] < 0)) e[t-1]^2 + beta2 sd[t-1]^2

e[t] / sd[t] is normal, SGED or SGT, with mean 0 and variance 1.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from tailcycle.arrays import Floats, varies
from tailcycle.classical.skewed_profile import K_BOUNDS, MAX_SKEW, N_BOUNDS
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.errors import InputError, check_choice

COEFFICIENTS = ("alpha0", "alpha1", "alpha2", "beta0", "beta1", "beta2", "beta3")
SHAPES = {"sged": ("k", "lam"), "sgt": ("k", "n", "lam"), "normal": ()}
FEWEST_RETURNS = 20
# The search is over coordinates in which every constraint is a bound and the intercept is nearly
# unrelated to alpha1, for returns of unit variance. Each has a start and its bounds.
COORDINATES = {
    "alpha0 + alpha1": (0.0, -10.0, 10.0),
    "alpha1": (0.0, -3.0, 3.0),
    "alpha2": (0.0, -0.99, 0.99),
    "log beta0": (0.0, -20.0, 3.0),
    "beta1": (0.0, 0.0, 2.0),
    "beta2": (0.0, 0.0, 0.9999),
    "beta1 + beta3": (0.0, 0.0, 2.0),
    "k": (1.6, *K_BOUNDS),
    "n": (0.12, 1 / N_BOUNDS[1], 1 / N_BOUNDS[0]),  # as 1/n
    "lam": (0.0, -MAX_SKEW, MAX_SKEW),
}
# (beta1, beta2): short series can have one maximum with long memory and another with little.
STARTS = ((0.08, 0.88), (0.2, 0.4))
STEP = 1e-6


@dataclass(frozen=True)
class GarchEstimate:
    """All seven coefficients in the units of the returns, 0 where left out, then the shapes."""

    parameters: dict[str, float]
    first_variance: float
    loglik: float
    n_parameters: int
    converged: bool


def recursion(
    returns: ArrayLike,
    alpha0: float,
    alpha1: float,
    alpha2: float,
    beta0: float,
    beta1: float,
    beta2: float,
    beta3: float,
    first_variance: float,
) -> tuple[Floats, Floats]:
    """Return the conditional mean and variance, each one longer than `returns`.

    Element t applies to `returns[t]` and uses only earlier returns; the last is for the next
    period. The residual before the sample is 0.
    """
    variance = first_variance
    mean = alpha0 + alpha1 * math.sqrt(variance)
    means, variances = [mean], [variance]
    for value in np.asarray(returns, dtype=float).tolist():
        residual = value - mean
        response = beta1 + beta3 if residual < 0 else beta1
        variance = beta0 + response * residual * residual + beta2 * variance
        mean = alpha0 + alpha1 * math.sqrt(variance) + alpha2 * residual
        means.append(mean)
        variances.append(variance)
    return np.array(means), np.array(variances)


def maximum_likelihood(
    returns: ArrayLike,
    errors: str = "sged",
    moving_average: bool = True,
    in_mean: bool = True,
    asymmetric: bool = True,
) -> GarchEstimate:
    """Fit the model to every return. The three switches free alpha2, alpha1 and beta3.

    The variance is kept positive, but need not be stationary. As in R's fGarch, it starts one step
    on from the mean squared residual.
    """
    check_choice("errors", errors, SHAPES)
    values = np.asarray(returns, dtype=float)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("returns must be one series, with no missing or infinite value")
    if values.size < FEWEST_RETURNS or not varies(values):
        raise InputError(f"a GARCH fit needs at least {FEWEST_RETURNS} returns that vary")
    unit = float(values.std())
    left_out = {"alpha2": not moving_average, "alpha1": not in_mean}
    left_out["beta1 + beta3"] = not asymmetric
    left_out |= {name: name not in SHAPES[errors] for name in SHAPES["sgt"]}
    names = [name for name in COORDINATES if not left_out.get(name)]
    search = _Search(values / unit, names)

    found = min((search.descend(search.start(*pair), 1.0) for pair in STARTS), key=lambda f: f.fun)
    first_variance = search.backcast(found.x)
    # At a cusp a line search can stall, so convergence is a fresh start that gains nothing.
    for _ in range(10):
        before = search.cost(found.x, first_variance)[0]
        found = search.descend(found.x, first_variance)
        converged = bool(abs(before - found.fun) * values.size < 1e-3)
        if converged:
            break

    coefficients, shapes = search.unpack(found.x)
    parameters = dict(zip(COEFFICIENTS, coefficients, strict=True)) | shapes
    parameters["alpha0"] *= unit
    parameters["beta0"] *= unit**2
    loglik = float(-values.size * (found.fun + np.log(unit)))
    return GarchEstimate(parameters, first_variance * unit**2, loglik, len(names), converged)


def _logpdf(z: Floats, shapes: dict[str, float]) -> Floats:
    if not shapes:
        return -(z**2 + np.log(2 * np.pi)) / 2
    return (sgt.logpdf if "n" in shapes else sged.logpdf)(z, 0.0, 1.0, **shapes)


@dataclass(frozen=True)
class _Search:
    """The likelihood of standardised returns, over the coordinates in `names`."""

    returns: Floats
    names: list[str]

    def start(self, response: float, memory: float) -> Floats:
        point = {
            "alpha0 + alpha1": self.returns.mean(),
            "log beta0": np.log(1 - response - memory),
            "beta1": response,
            "beta1 + beta3": response,
            "beta2": memory,
        }
        return np.array([point.get(name, COORDINATES[name][0]) for name in self.names])

    def unpack(self, point: Floats) -> tuple[list[float], dict[str, float]]:
        at = dict(zip(self.names, point.tolist(), strict=True))
        alpha1, beta1 = at.get("alpha1", 0.0), at["beta1"]
        alphas = [at["alpha0 + alpha1"] - alpha1, alpha1, at.get("alpha2", 0.0)]
        betas = [math.exp(at["log beta0"]), beta1, at["beta2"], at.get("beta1 + beta3", beta1)]
        betas[3] -= beta1
        shapes = {name: at[name] for name in SHAPES["sgt"] if name in at}
        if "n" in shapes:
            shapes["n"] = 1 / shapes["n"]
        return alphas + betas, shapes

    def filter(self, coefficients: list[float], first_variance: float) -> tuple[Floats, Floats]:
        """Return the residual and the variance of each return."""
        mean, variance = recursion(self.returns, *[*coefficients, first_variance])
        return self.returns - mean[:-1], variance[:-1]

    def backcast(self, point: Floats) -> float:
        coefficients, _ = self.unpack(point)
        beta0, beta1, beta2, beta3 = coefficients[3:]
        response = (math.sqrt(beta1) + math.sqrt(max(beta1 + beta3, 0))) ** 2 / 4
        return float(beta0 + (response + beta2) * np.mean(self.filter(coefficients, 1.0)[0] ** 2))

    def cost(self, point: Floats, first_variance: float) -> tuple[float, Floats]:
        """Return minus the mean log-likelihood, and its gradient."""
        coefficients, shapes = self.unpack(point)
        residual, variance = self.filter(coefficients, first_variance)
        if not variance.max() < 1e100:  # the in-mean term can feed the variance without end
            return 1e3, np.zeros(point.size)
        sd = np.sqrt(variance)
        z = residual / sd
        score = (_logpdf(z + STEP, shapes) - _logpdf(z - STEP, shapes)) / (2 * STEP)
        by_coefficient = _backpropagate(
            coefficients, residual, variance, score / sd, -(1 + score * z) / (2 * variance)
        )
        gradient = []
        for step in STEP * np.eye(point.size):
            (above, high), (below, low) = self.unpack(point + step), self.unpack(point - step)
            change = by_coefficient @ np.subtract(above, below)
            if high != low:
                change += np.sum(_logpdf(z, high) - _logpdf(z, low))
            gradient.append(change / (2 * STEP))
        return float(np.mean(np.log(sd) - _logpdf(z, shapes))), -np.array(gradient) / z.size

    def descend(self, start: Floats, first_variance: float) -> optimize.OptimizeResult:
        return optimize.minimize(
            self.cost,
            start,
            args=(first_variance,),
            jac=True,
            method="SLSQP",
            bounds=[COORDINATES[name][1:] for name in self.names],
            options={"ftol": 1e-12, "maxiter": 100},
        )


def _backpropagate(
    coefficients: list[float],
    residual: Floats,
    variance: Floats,
    by_residual: Floats,
    by_variance: Floats,
) -> Floats:
    """Return the gradient in the coefficients, given each term's own two derivatives."""
    _, alpha1, alpha2, _, beta1, beta2, beta3 = coefficients
    sd, negative = np.sqrt(variance), residual < 0
    terms = [by_residual, by_variance, 2 * (beta1 + beta3 * negative) * residual, alpha1 / (2 * sd)]
    on_residual = on_variance = 0.0
    totals = []
    for own_residual, own_variance, impact, premium in np.array(terms).T[::-1].tolist():
        on_residual = own_residual - alpha2 * on_residual + impact * on_variance
        on_variance = own_variance + beta2 * on_variance - premium * on_residual
        totals.append((-on_residual, on_variance))
    mean_effect, variance_effect = np.array(totals)[::-1].T
    square = residual**2
    drivers = np.array([np.ones(square.size), square, variance, negative * square])
    alphas = [mean_effect.sum(), mean_effect @ sd, mean_effect[1:] @ residual[:-1]]
    return np.concatenate([alphas, drivers[:, :-1] @ variance_effect[1:]])
