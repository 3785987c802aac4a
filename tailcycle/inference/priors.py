"""Priors as plain data, and the parameters that they belong to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from tailcycle.errors import InputError

type PriorSpec = Mapping[str, Any]

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
UNIT = (0.0, 1.0)

# The families, with PyMC's names and arguments. The compiled density knows them by this order.
FAMILIES = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("mu", "sigma", "nu"),
    "HalfNormal": ("sigma",),
    "LogNormal": ("mu", "sigma"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "Beta": ("alpha", "beta"),
    "Uniform": ("lower", "upper"),
}


class Prior:
    """One distribution, such as `Prior("Normal", mu=0, sigma=1)`."""

    def __init__(self, dist: str, **arguments: float) -> None:
        if not isinstance(dist, str) or dist not in FAMILIES:
            raise InputError(f"dist must be one of {', '.join(FAMILIES)}; got {dist!r}")
        if set(arguments) != set(FAMILIES[dist]):
            given = ", ".join(arguments) or "nothing"
            raise InputError(f"{dist} takes {', '.join(FAMILIES[dist])}; got {given}")
        for name, value in arguments.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"{name} must be a finite number; got {value!r}")
            if name not in ("mu", "lower", "upper") and value <= 0:
                raise InputError(f"{name} must be positive; got {value!r}")
        if dist == "Uniform" and arguments["lower"] >= arguments["upper"]:
            raise InputError("lower must be below upper")
        self.dist = dist
        self.arguments = {name: float(arguments[name]) for name in FAMILIES[dist]}

    @property
    def support(self) -> tuple[float, float]:
        if self.dist == "Uniform":
            return self.arguments["lower"], self.arguments["upper"]
        return {"Normal": REAL, "StudentT": REAL, "Beta": UNIT}.get(self.dist, POSITIVE)

    def frozen(self) -> Any:
        """The same distribution in SciPy."""
        from scipy import stats

        a, b, nu = (*self.arguments.values(), 1.0, 1.0)[:3]
        families = {
            "Normal": lambda: stats.norm(a, b),
            "StudentT": lambda: stats.t(nu, a, b),
            "HalfNormal": lambda: stats.halfnorm(scale=a),
            "LogNormal": lambda: stats.lognorm(b, scale=math.exp(a)),
            "Exponential": lambda: stats.expon(scale=1 / a),
            "Gamma": lambda: stats.gamma(a, scale=1 / b),
            "Beta": lambda: stats.beta(a, b),
            "Uniform": lambda: stats.uniform(a, b - a),
        }
        return families[self.dist]()

    def spec(self) -> dict[str, Any]:
        return {"dist": self.dist, **self.arguments}

    def __repr__(self) -> str:
        return f"{self.dist}({', '.join(f'{k}={v:.3g}' for k, v in self.arguments.items())})"


def spread_prior(mean: float) -> Prior:
    """For a standard deviation: zero density at 0, so that pooling is never taken as certain."""
    return Prior("Gamma", alpha=2, beta=2 / mean)


@dataclass(frozen=True)
class Parameter:
    """A sampled quantity.

    One without a prior is a standardised latent effect: the model's kernel supplies its density,
    and its posterior is close to independent standard normal. If it is correlated with other
    parameters after all, `rotated` has it decorrelated with them, at a cost quadratic in its size.
    """

    name: str
    prior: Prior | None
    dims: tuple[str, ...] = ()
    domain: tuple[float, float] | None = None  # where a user's prior may lie; else as the default's
    rotated: bool = False
    in_likelihood: bool = True  # false for one whose prior is meant to be its posterior


def normal(name: str, *, mu: float = 0.0, sigma: float, dims: tuple[str, ...] = ()) -> Parameter:
    return Parameter(name, Prior("Normal", mu=mu, sigma=sigma), dims)


def lognormal(name: str, *, median: float, sigma: float, dims: tuple[str, ...] = ()) -> Parameter:
    return Parameter(name, Prior("LogNormal", mu=math.log(median), sigma=sigma), dims)


def override(
    parameters: Sequence[Parameter], priors: Mapping[str, PriorSpec] | None
) -> list[Parameter]:
    """Put a user's priors in place of the defaults. Without `dist`, only the arguments change."""
    result = {parameter.name: parameter for parameter in parameters}
    if len(result) < len(parameters):
        twice = next(p.name for p in parameters if p is not result[p.name])
        raise InputError(f"two terms of the model have a parameter {twice!r}: rename one")
    if priors and not hasattr(priors, "items"):
        raise InputError(f"priors must be a dict by the name of a parameter; got {priors!r}")
    for name, spec in (priors or {}).items():
        default = result[name].prior if name in result else None
        if default is None:
            known = ", ".join(p.name for p in parameters if p.prior)
            raise InputError(f"unknown prior {name!r}; this model has: {known or 'none'}")
        if not isinstance(spec, Mapping):
            raise InputError(f"prior {name!r} must be a dict such as {default.spec()}")
        same_family = spec.get("dist", default.dist) == default.dist
        try:
            prior = Prior(**(default.spec() | dict(spec) if same_family else spec))
        except InputError as error:
            raise InputError(f"prior {name!r}: {error}") from None
        lower, upper = result[name].domain or default.support
        if prior.support[0] < lower or prior.support[1] > upper:
            raise InputError(f"prior {name!r}: {prior} must stay within {lower:g} to {upper:g}")
        result[name] = replace(result[name], prior=prior)
    return list(result.values())
