"""The laws of counts that have a kernel, and which law a `counts=` means."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError, check_choice
from tailcycle.functions import NUMPY
from tailcycle.inference.own_classes import KeptLaw, own_law
from tailcycle.inference.priors import Prior, PriorSpec
from tailcycle.models.losses.counts.law import MISSING_MASS, CountLaw


class Poisson(CountLaw):
    """The variance is the mean. The other two laws widen this one, and share its formulas."""

    name = "poisson"

    def dispersion(self, p: Mapping[str, Any]) -> Any:
        """The variance without any extra zeros is `mean + dispersion * mean**2`."""
        return 0.0

    def log_mass(self, count: Any, mean: Any, zero: Any, p: Mapping[str, Any], xp: Any) -> Any:
        return count * xp.log(mean) - mean - xp.gammaln(count + 1)

    def moments(self, mean: Floats, zero: Floats, p: Mapping[str, Any]) -> tuple[Floats, Floats]:
        return mean * (1 - zero), mean**2 * (1 - zero) * (self.dispersion(p) + zero)

    def draw(
        self, mean: Floats, zero: Floats, p: Mapping[str, Any], rng: np.random.Generator
    ) -> Ints:
        return rng.poisson(np.minimum(mean, 1e9) * (rng.random(mean.shape) >= zero))

    def __str__(self) -> str:
        return self.name


class NegativeBinomial(Poisson):
    """A Poisson count whose mean has a gamma distribution."""

    name = "negative_binomial"

    def priors(self) -> dict[str, PriorSpec]:
        return {"dispersion": {"dist": "LogNormal", "mu": np.log(0.2), "sigma": 1.2}}

    def dispersion(self, p: Mapping[str, Any]) -> Any:
        return p["dispersion"]

    def log_mass(self, count: Any, mean: Any, zero: Any, p: Mapping[str, Any], xp: Any) -> Any:
        shape, odds = 1 / p["dispersion"], mean * p["dispersion"]
        ways = xp.gammaln(count + shape) - xp.gammaln(shape) - xp.gammaln(count + 1)
        return ways + count * xp.log(odds) - (count + shape) * xp.log1p(odds)

    def draw(
        self, mean: Floats, zero: Floats, p: Mapping[str, Any], rng: np.random.Generator
    ) -> Ints:
        mean = mean * p["dispersion"] * rng.gamma(1 / p["dispersion"], size=mean.shape)
        return super().draw(mean, zero, p, rng)


class ZeroInflated(NegativeBinomial):
    """0 with the probability `zero`, and else negative binomial."""

    name, has_zero_equation = "zinb", True

    def log_mass(self, count: Any, mean: Any, zero: Any, p: Mapping[str, Any], xp: Any) -> Any:
        rest = xp.log1p(-zero) + super().log_mass(count, mean, zero, p, xp)
        return xp.where(count < 1, xp.logaddexp(xp.log(zero), rest), rest)


NAMED_LAWS = {law.name: law for law in (ZeroInflated, NegativeBinomial, Poisson)}


def stock(law: CountLaw) -> Poisson | None:
    """The law itself, if it is one of these three. A user's subclass may have other formulas."""
    return law if isinstance(law, Poisson) and type(law) in NAMED_LAWS.values() else None


def chosen_count_law(counts: Any) -> tuple[CountLaw, str | KeptLaw]:
    """The law, and what to keep among the model's arguments."""
    if isinstance(counts, str):
        return NAMED_LAWS[check_choice("counts", counts, NAMED_LAWS)](), counts
    kept = own_law(counts, CountLaw, _checked_values, "counts")
    return deepcopy(kept.law), kept


def _checked_values(law: CountLaw) -> Floats:
    """Some probabilities, at parameters that are not special. If they did not add up to 1, a fit
    would converge and be wrong."""
    p = {name: Prior(**spec).frozen().ppf(0.6) for name, spec in law.priors().items()}
    zero = np.array(0.3 if law.has_zero_equation else 0.0)
    masses = np.exp(law.log_mass(np.arange(2000), np.array(2.5), zero, p, NUMPY))
    if not np.isclose(masses.sum(), 1, rtol=MISSING_MASS, atol=0):
        raise InputError(
            f"the probabilities of {type(law).__name__}.log_mass add up to {masses.sum():.8g}, and"
            " must add up to 1"
        )
    return masses[:6]


def counts_above_zero(
    law: CountLaw, mean: Floats, odds: Floats, p: Mapping[str, Floats], rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Counts as the places of those above 0 and their values, given the `odds` of `zero`.

    For a stock law it does little for a count of 0. The losses of a gamma mixture of Poisson
    processes arrive in turn. The first takes up `used` of the mean, which is drawn by inversion,
    and those that follow are again such a mixture.
    """
    if (known := stock(law)) is None:
        counts = law.draw(mean, odds / (1 + odds), p, rng)
        return np.flatnonzero(counts), counts[counts > 0]
    chances = rng.random(mean.size) * (1 + odds)
    at = np.flatnonzero(chances < np.minimum(mean, 1))
    delta = np.maximum(np.broadcast_to(known.dispersion(p), mean.shape)[at], 1e-12)
    used = np.expm1(np.minimum(-delta * np.log1p(-chances[at]), 700)) / delta
    some = used < mean[at]
    at, delta, used = at[some], delta[some], used[some]
    rest = (mean[at] - used) * delta * rng.standard_gamma(1 / delta + 1) / (1 + delta * used)
    return at, 1 + rng.poisson(np.minimum(rest, 1e9))
