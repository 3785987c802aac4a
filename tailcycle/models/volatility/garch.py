"""Conditional VaR from an MA(1) GJR-GARCH-in-mean (Allen and Bali, VIII.A)."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, varies
from tailcycle.classical import garch as classical
from tailcycle.classical.garch import GarchEstimate
from tailcycle.data.doubts import series_doubts
from tailcycle.data.readers import read_return_series
from tailcycle.data.simulate import is_simulated
from tailcycle.errors import InputError, check_choice
from tailcycle.inference.density import Density
from tailcycle.inference.model import Model
from tailcycle.inference.priors import POSITIVE, Parameter, Prior, PriorSpec
from tailcycle.models.fast.kernels.garch import SAMPLED, GarchData, garch_likelihood
from tailcycle.models.fast.kernels.skewed import MIN_SHAPE
from tailcycle.models.volatility import paths as garch_paths
from tailcycle.models.volatility.fit import GarchFit

if TYPE_CHECKING:
    import pymc as pm

FEWEST_RETURNS = 30
_ERRORS = "normal", "sged", "sgt"


class GJRGarch(Model[GarchFit]):
    """Eq. 22-23, with errors e = sd * z and z standard SGED, SGT or normal:

        return[t]   = alpha0 + alpha1 * sd[t] + alpha2 * e[t-1] + e[t]
        sd[t] ** 2  = beta0 + (beta1 + beta3 * (e[t-1] < 0)) * e[t-1] ** 2 + beta2 * sd[t-1] ** 2

    `in_mean`, `moving_average` and `asymmetric` keep alpha1, alpha2 and beta3. The priors are on
    `persistence` = beta1 + beta3 / 2 + beta2, which stays below 1; on the `news_share` of it that
    is not beta2; on the `downside_share` of the response to news; and on `floor` = sqrt(beta0).

    `returns` is one series, monthly or daily, in any units. The recursion starts from the sample
    variance, which is fixed like the priors when new data are filtered.
    """

    family = "garch"
    _fit_class = GarchFit
    _effort = Model._effort._replace(target_accept=0.9)
    sequential = True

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
        series = read_return_series(returns).rename("return")
        residual = getattr(returns, "attrs", {}).get("risk") == "residual"
        series.attrs = {"notes": series.attrs["notes"]} | ({"risk": "residual"} if residual else {})
        if is_simulated(returns):
            series.attrs["simulated"] = True
        super().__init__(
            returns=series,
            errors=check_choice("errors", errors, _ERRORS),
            moving_average=bool(moving_average),
            in_mean=bool(in_mean),
            asymmetric=bool(asymmetric),
            priors=priors,
        )
        self._index, self._returns = series.index, series.to_numpy(float)
        self.risk = "residual" if residual else "total"
        if series.size < FEWEST_RETURNS or not varies(self._returns):
            raise InputError(
                f"a GARCH model needs at least {FEWEST_RETURNS} returns that vary; got"
                f" {series.size}"
            )
        for doubt in series_doubts(series):
            self._doubt(doubt)
        frequency = getattr(series.index, "freqstr", " ")[0]
        self._dim = {"D": "date", "M": "month"}.get(frequency, "period")
        if frequency in "MQY" and (gaps := int(np.ptp(series.index.asi8)) + 1 - series.size):
            self._note(f"{gaps} periods have no return: the recursion steps over them.")
        sd = self._returns.std()
        self._first_variance = sd**2

        wanted = {
            Parameter("alpha0", Prior("Normal", mu=0, sigma=sd / 2)): True,
            Parameter("alpha1", Prior("Normal", mu=0, sigma=0.25)): in_mean,
            Parameter("alpha2", Prior("Normal", mu=0, sigma=0.2)): moving_average,
            Parameter(
                "floor", Prior("LogNormal", mu=np.log(sd / 4), sigma=0.8), domain=POSITIVE
            ): True,
            Parameter("persistence", Prior("Beta", alpha=10, beta=1.5)): True,
            Parameter("news_share", Prior("Beta", alpha=2, beta=10)): True,
            Parameter("downside_share", Prior("Beta", alpha=2, beta=1.5)): asymmetric,
            Parameter("shape_excess", Prior("LogNormal", mu=np.log(1.3), sigma=0.4)): (
                errors != "normal"
            ),
            Parameter("skew_index", Prior("Normal", mu=0, sigma=0.3)): errors != "normal",
            Parameter("tail_excess", Prior("LogNormal", mu=np.log(6), sigma=1)): errors == "sgt",
        }
        self._declare([parameter for parameter, kept in wanted.items() if kept], {})

    def build(self) -> "pm.Model":
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt

        from tailcycle.distributions import SGED, SGT

        with pm.Model(coords={self._dim: list(map(str, self._index))}) as model:
            p = self._pymc_priors()
            p |= {
                name: pm.Deterministic(name, value) for name, value in _coefficients(p, pt).items()
            }
            names = garch_paths.COEFFICIENTS

            def step(value: Any, mean: Any, variance: Any, *values: Any) -> tuple[Any, Any]:
                return garch_paths.step(
                    dict(zip(names, values, strict=True)), value - mean, variance, pt
                )

            first = pm.Data("first_variance", self._first_variance)
            start = p["alpha0"] + p.get("alpha1", 0) * pt.sqrt(first), first
            returns = pm.Data("values", self._returns, dims=self._dim)
            coefficients = [pt.as_tensor(p.get(name, 0.0)) for name in names]
            paths = pytensor.scan(
                step, returns[:-1], list(start), coefficients, return_updates=False
            )
            mean, variance = (
                pt.concatenate([a[None], b]) for a, b in zip(start, paths, strict=True)
            )
            law = {"normal": pm.Normal, "sged": SGED, "sgt": SGT}[self.arguments["errors"]]
            shapes = [p[name] for name in garch_paths.SHAPES if name in p]
            law("returns", mean, pt.sqrt(variance), *shapes, observed=returns, dims=self._dim)
        return model

    def classical(self) -> GarchEstimate:
        """Maximum likelihood, with the paper's names for the parameters."""
        switches = (
            self.arguments[name] for name in ("errors", "moving_average", "in_mean", "asymmetric")
        )
        return classical.maximum_likelihood(self._returns, *switches)

    def classical_likelihood(self) -> tuple[float, int]:
        estimate = self.classical()
        return estimate.loglik, estimate.n_parameters

    def nests(self, other: Model[Any]) -> bool:
        return set(other.priors) < set(self.priors)

    def describe(self) -> str:
        terms = [
            name.replace("_", " ")
            for name in ("moving_average", "in_mean", "asymmetric")
            if self.arguments[name]
        ]
        span = f"{self._returns.size:,} returns, {self._index[0]} to {self._index[-1]}"
        return "; ".join([span, f"{self.arguments['errors']} errors", *terms])

    def _density(self) -> Density:
        slots = np.array([self._layout.offset(name) for name in SAMPLED])
        likelihood = garch_likelihood.bind(GarchData(self._returns, self._first_variance, slots))
        return Density.near(self._layout, likelihood, {}).centred()

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        draws = self._label(self._layout.split(values))
        return draws.assign(_coefficients(draws, np)), xr.Dataset()

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        prior = super()._draw_prior(draws, rng)
        return prior.assign(_coefficients(prior, np))

    def observed(self) -> xr.Dataset:
        return xr.Dataset({"returns": (self._dim, self._returns)})

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        p = garch_paths.parameters(draw)
        start = garch_paths.start(p, self._first_variance)
        return {"returns": garch_paths.simulate(p, *start, self._returns.size, rng)[:, 0]}

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin._returns = self._simulate(draw, rng)["returns"]
        return twin

    @property
    def periods(self) -> pd.Index:
        return self._index

    def before(self, stop: int) -> Self:
        return self.replace(returns=self.arguments["returns"].iloc[:stop])


def _coefficients(p: Any, xp: Any) -> dict[str, Any]:
    """The paper's coefficients from the sampled ones, in NumPy or PyTensor."""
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
    return values
