"""Regimes in the level of operational losses (Dionne and Saissi Hassani, section 3)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tailcycle.classical import hmm
from tailcycle.classical.hmm import FAMILIES, HMMEstimate
from tailcycle.data.macro import series_names
from tailcycle.data.readers import read_series
from tailcycle.errors import check_choice
from tailcycle.inference.density import Density
from tailcycle.inference.model import Model
from tailcycle.inference.priors import Parameter, PriorSpec, lognormal, normal, spread_prior
from tailcycle.inference.specification import Derived, Specification
from tailcycle.models.fast.series import regime_density
from tailcycle.models.regimes.fit import RegimeFit
from tailcycle.models.regimes.series import RegimeSeries

if TYPE_CHECKING:
    import pymc as pm

_SHAPES = [  # of the highest regime's law
    lognormal("nu", median=10, sigma=0.8),
    lognormal("tau", median=6, sigma=0.8),
    lognormal("gamma", median=1, sigma=0.4),
    lognormal("p", median=3, sigma=0.8),
    lognormal("q", median=2, sigma=0.8),
]


class RegimeSwitching(RegimeSeries[RegimeFit]):
    """A period's value y follows the law of its hidden regime s (eq. 3.6):

        y[t] ~ law[s](level[s], sqrt(scale[s]**2 + within_sd**2 / n[t]))
        log odds of a move into t = switch + switch_slopes . drivers[t]
        switch ~ Normal(-2, 1),  switch_slopes ~ Normal(0, 1)

    In the paper's N+ST4 the low regime is normal, and the high one a skewed t with `nu` degrees of
    freedom on the left and `tau` on the right. Levels are modes, and are ordered. The path is
    summed out.

    For a ledger, y is the mean of the period's n log losses, so a thin period is noisy and its
    level shrinks toward its regime's. A period without losses is a missing value. The driver is
    log(1 + the number of losses in the three months before), and any `macro` series.

    Args:
        losses: A ledger, as `read_losses` takes it, or any one series as an array or a `Series`.
        family: The laws from low to high: `N+ST4`, `N+N`, `N+SN`, `N+EGB2`, `2N+ST4`, or `N` for
            one state.
        pooling: `partial`, or `none` for the paper's model: y is then the log of the mean loss,
            with no `within_sd`.
        threshold: Smaller losses are left out.
        start: The first year or month.
        end: The last.
        macro: A table of series, as `read_series` takes it.
        series: The columns of `macro` that drive the transitions. By default, all.
        persistent: If false, each period's law is drawn afresh, so the laws are one mixture and
            there are no regimes. `regime_support` tests against that.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        tc.RegimeSwitching(losses, family="N+N").fit(seed=1, approximate=True).durations()
        ```
    """

    family = "regime_switching"
    _fit_class = RegimeFit
    _effort = Model._effort._replace(tune=600, draws=2000, target_accept=0.9)

    def __init__(
        self,
        losses: Any,
        *,
        family: str = "N+ST4",
        pooling: str = "partial",
        threshold: float | None = None,
        start: str | None = None,
        end: str | None = None,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        persistent: bool = True,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(
            losses,
            family=check_choice("family", family, FAMILIES),
            pooling=check_choice("pooling", pooling, ("partial", "none")),
            threshold=threshold,
            start=start,
            end=end,
            macro=None if macro is None else read_series(macro),
            series=series_names(series),
            persistent=bool(persistent),
            priors=priors,
        )
        states, mean, sd = self.chain.states, np.nanmean(self._values), np.nanstd(self._values)
        parameters = [normal("lowest_level", mu=mean - sd / 2 if states > 1 else mean, sigma=sd)]
        if states > 1:
            parameters.append(Parameter("gap", spread_prior(mean=2.5 * sd / states), ("step",)))
        parameters.append(lognormal("scale", median=0.6 * sd, sigma=0.5, dims=("regime",)))
        parameters += [shape for shape in _SHAPES if shape.name in self._shapes]
        if self._freedom:
            parameters.append(lognormal("within_sd", median=1.5, sigma=1))
        coords = self.chain.coords | {"step": self.chain.coords["regime"][1:]}
        self._declare([*parameters, *self.chain.parameters()], coords)

    def _derived(self, p: Mapping[str, Any], xp: Any) -> Derived:
        steps = [p["lowest_level"][..., None], *([p["gap"]] if "gap" in p else [])]
        return {"level": (("regime",), xp.concatenate(steps, axis=-1).cumsum(axis=-1))}

    def build(self) -> "pm.Model":
        import pymc as pm
        import pytensor.tensor as pt

        from tailcycle.distributions import EGB2, ST4, TwoPieceNormal
        from tailcycle.models.terms.chain_pymc import Observed, observe

        seen, observed = self._seen, self.observed()

        def log_density(y: Any, law: Mapping[str, Any]) -> Any:
            laws = [pm.Normal.dist()] * self.chain.states  # each with mode 0 and scale 1
            if "nu" in law:
                laws[-1] = ST4.dist(0, 1, law["nu"], law["tau"])
            elif "gamma" in law:
                laws[-1] = TwoPieceNormal.dist(0, 1, law["gamma"])
            elif "p" in law:
                b = (1 / law["p"] + 1 / law["q"]) ** -0.5
                laws[-1] = EGB2.dist(-b * pt.log(law["p"] / law["q"]), b, law["p"], law["q"])
            sd = law["sd"][seen]
            z = (y[:, None] - law["level"]) / sd
            return pt.stack([pm.logp(each, z[:, s]) for s, each in enumerate(laws)], 1) - pt.log(sd)

        def draw(rng: np.random.Generator, law: Mapping[str, Any], path: Any) -> Any:
            return self._draw(rng, law["level"], law["sd"], {k: law[k] for k in self._shapes}, path)

        with pm.Model(coords={"period": observed["period"].to_numpy().tolist()}) as model:
            p = self._pymc_parameters()
            level, sd, _ = self._laws(p, pm.Data("noise", self._noise), pt)
            law = {"level": level, "sd": sd} | {name: p[name] for name in self._shapes}
            values = Observed("values", "period", self._values[seen], seen, law, log_density, draw)
            observe(self.chain, p, self._drivers, [values])  # sums out the path of regimes
            if self._freedom:  # the losses' sum of squares around their periods' means
                squares = pm.Data("observed_within", [self._squares], dims="ledger")
                rate = 0.5 / p["within_sd"] ** 2
                pm.Gamma("within", self._freedom / 2, rate, observed=squares, dims="ledger")
        return model

    def _data_groups(self) -> dict[str, xr.Dataset]:
        within = {"within": ("ledger", [self._squares])} if self._freedom else {}
        return {"observed_data": self.observed().assign(within)}

    def classical(self) -> HMMEstimate:
        """Maximum likelihood on the same series, without sampling noise. With `pooling="none"` it
        is the paper's estimate. Its transition slopes are per standard deviation of each driver."""
        drivers = self.chain.standardise(self._drivers)
        return hmm.maximum_likelihood(
            self._values,
            drivers,
            self.arguments["family"],
            self.chain.persistent,
            self.chain.drivers,
        )

    def nests(self, other: Specification) -> bool:
        # The number of regimes has no valid test of this kind.
        same = all(self.coords[dim] == other.coords[dim] for dim in ("regime", "driver"))
        same &= self.arguments["persistent"] == other.arguments["persistent"]
        return same and other.arguments["family"] == "N+N"

    def describe(self) -> str:
        kind = "mean log loss" if self.arguments["pooling"] == "partial" else "log mean loss"
        return (
            f"{self.arguments['family']}{'' if self.chain.persistent else ' without memory'} for"
            f" {'a series' if self._counts is None else f'the {kind}'} in {len(self.periods)}"
            f" periods, {self.periods[0]} to {self.periods[-1]}"
        )

    def _density(self) -> Density:
        series = self._values, self._noise, self._squares, self._freedom
        return regime_density(self._layout, self.chain, self._drivers, self._shapes, *series)
