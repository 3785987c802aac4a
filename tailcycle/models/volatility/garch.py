"""Conditional VaR from an MA(1) GJR-GARCH-in-mean (Allen and Bali, VIII.A)."""

from collections.abc import Mapping
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from tailcycle.classical import garch as classical
from tailcycle.classical.garch import GarchEstimate
from tailcycle.errors import check_choice
from tailcycle.inference.density import Density
from tailcycle.inference.model import Model
from tailcycle.inference.priors import Parameter, Prior, PriorSpec, lognormal, normal
from tailcycle.inference.specification import Derived, Specification
from tailcycle.models.fast.series import garch_density
from tailcycle.models.returns.kernels.skewed import MIN_SHAPE
from tailcycle.models.volatility import paths
from tailcycle.models.volatility.fit import GarchFit
from tailcycle.models.volatility.series import ReturnSeries

if TYPE_CHECKING:
    import pymc as pm


class GJRGarch(ReturnSeries[GarchFit]):
    """Eq. 22-23, with errors e = sd * z and z standard SGED, SGT or normal:

        return[t]   = alpha0 + alpha1 * sd[t] + alpha2 * e[t-1] + e[t]
        sd[t] ** 2  = beta0 + (beta1 + beta3 * (e[t-1] < 0)) * e[t-1] ** 2 + beta2 * sd[t-1] ** 2

    The priors are on `persistence` = beta1 + beta3 / 2 + beta2, which stays below 1; on the
    `news_share` of it that is not beta2; on the `downside_share` of the response to news; and on
    `floor` = sqrt(beta0). The recursion starts from the sample variance, which is fixed like the
    priors when new data are filtered.

    Args:
        returns: One series, monthly or daily, in any units, as `read_return_series` takes it.
        errors: `sged`, `sgt` or `normal`.
        moving_average: Whether to keep alpha2.
        in_mean: Whether to keep alpha1.
        asymmetric: Whether to keep beta3.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        tc.GJRGarch(daily, errors="sgt", in_mean=False).classical()
        ```
    """

    family = "garch"
    _fit_class = GarchFit
    _effort = Model._effort._replace(target_accept=0.9)

    def __init__(
        self,
        returns: Any,
        *,
        errors: str = "sged",
        moving_average: bool = True,
        in_mean: bool = True,
        asymmetric: bool = True,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(
            returns,
            errors=check_choice("errors", errors, ("normal", "sged", "sgt")),
            moving_average=bool(moving_average),
            in_mean=bool(in_mean),
            asymmetric=bool(asymmetric),
            priors=priors,
        )
        sd = self._returns.std()
        wanted = {
            normal("alpha0", sigma=sd / 2): True,
            normal("alpha1", sigma=0.25): in_mean,
            normal("alpha2", sigma=0.2): moving_average,
            lognormal("floor", median=sd / 4, sigma=0.8): True,
            Parameter("persistence", Prior("Beta", alpha=10, beta=1.5)): True,
            Parameter("news_share", Prior("Beta", alpha=2, beta=10)): True,
            Parameter("downside_share", Prior("Beta", alpha=2, beta=1.5)): asymmetric,
            lognormal("shape_excess", median=1.3, sigma=0.4): errors != "normal",
            normal("skew_index", sigma=0.3): errors != "normal",
            lognormal("tail_excess", median=6, sigma=1): errors == "sgt",
        }
        self._declare([parameter for parameter, kept in wanted.items() if kept], {})

    def _derived(self, p: Mapping[str, Any], xp: Any) -> Derived:
        """The paper's coefficients, from the sampled ones."""
        news = 2 * p["persistence"] * p["news_share"]
        downside = p.get("downside_share", 0.5)
        values = {
            "beta0": p["floor"] ** 2,
            "beta1": news * (1 - downside),
            "beta2": p["persistence"] * (1 - p["news_share"]),
        }
        if "downside_share" in p:
            values["beta3"] = news * (2 * downside - 1)
        if "shape_excess" in p:
            values |= {"k": MIN_SHAPE + p["shape_excess"], "lam": xp.tanh(p["skew_index"])}
        if "tail_excess" in p:
            values["n"] = 2 + p["tail_excess"]
        return {name: ((), value) for name, value in values.items()}

    def build(self) -> "pm.Model":
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt

        from tailcycle.distributions import SGED, SGT
        from tailcycle.models.terms.custom import joint

        def step(value: Any, mean: Any, variance: Any, *values: Any) -> tuple[Any, Any]:
            p = dict(zip(paths.COEFFICIENTS, values, strict=True))
            return paths.step(p, value - mean, variance, pt)

        def logp(returns: Any, p: Mapping[str, Any]) -> Any:
            """Of each return, given those before it."""
            start = [p["alpha0"] + p["alpha1"] * pt.sqrt(p["first"]), p["first"]]
            coefficients = [p[name] for name in paths.COEFFICIENTS]
            later = pytensor.scan(step, returns[:-1], start, coefficients, return_updates=False)
            mean, variance = (pt.join(0, a[None], b) for a, b in zip(start, later, strict=True))
            law = {"normal": pm.Normal, "sged": SGED, "sgt": SGT}[self.arguments["errors"]]
            shapes = [p[name] for name in paths.SHAPES if name in p]
            return pm.logp(law.dist(mean, pt.sqrt(variance), *shapes), returns)

        def random(rng: np.random.Generator, p: Mapping[str, Any]) -> Any:
            return paths.simulate(p, p["first"], p["periods"], rng)

        with pm.Model(coords={self._dim: list(map(str, self.periods))}) as model:
            p = dict.fromkeys(paths.COEFFICIENTS, np.float64(0)) | self._pymc_parameters()
            returns = pm.Data("values", self._returns, dims=self._dim)
            p |= {"first": pm.Data("first_variance", self._first_variance), "periods": returns.size}
            joint("returns", returns, p, logp, random, observed=returns, dims=self._dim)
        return model

    def classical(self) -> GarchEstimate:
        """Maximum likelihood, with the paper's names for the parameters."""
        switches = itemgetter("errors", "moving_average", "in_mean", "asymmetric")(self.arguments)
        self._estimate = self._estimate or classical.maximum_likelihood(self._returns, *switches)
        return self._estimate

    def nests(self, other: Specification) -> bool:
        return set(other.priors) < set(self.priors)

    def describe(self) -> str:
        terms = [
            name.replace("_", " ")
            for name in ("moving_average", "in_mean", "asymmetric")
            if self.arguments[name]
        ]
        span = f"{self._returns.size:,} returns, {self.periods[0]} to {self.periods[-1]}"
        return "; ".join([span, f"{self.arguments['errors']} errors", *terms])

    def _density(self) -> Density:
        return garch_density(self._layout, self._returns, self._first_variance)
