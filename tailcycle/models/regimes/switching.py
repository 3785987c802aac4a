"""Regimes in the level of operational losses (Dionne and Saissi Hassani, section 3)."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, varies
from tailcycle.classical import hmm
from tailcycle.classical.hmm import FAMILIES, HMMEstimate
from tailcycle.data.exposure import recent_counts, select_losses
from tailcycle.data.macro import Design, known_by, macro_design, series_names
from tailcycle.data.panel import between
from tailcycle.data.readers import read_losses, read_series
from tailcycle.data.reading.sources import as_pandas
from tailcycle.errors import InputError, check_choice
from tailcycle.inference.density import Density
from tailcycle.inference.model import Model
from tailcycle.inference.priors import Parameter, Prior, PriorSpec, spread_prior
from tailcycle.models.fast.kernels import regimes as kernel
from tailcycle.models.regimes.fit import RegimeFit
from tailcycle.models.terms.chain import Chain
from tailcycle.risk import markov

if TYPE_CHECKING:
    import pymc as pm

FEWEST_PERIODS = 6
_SHAPE_PRIORS = {
    "nu": Prior("LogNormal", mu=np.log(10), sigma=0.8),
    "tau": Prior("LogNormal", mu=np.log(6), sigma=0.8),
    "gamma": Prior("LogNormal", mu=0, sigma=0.4),
    "p": Prior("LogNormal", mu=np.log(3), sigma=0.8),
    "q": Prior("LogNormal", mu=np.log(2), sigma=0.8),
}
_CODES = {"nu": kernel.ST4, "gamma": kernel.TWO_PIECE, "p": kernel.EGB2}


class RegimeSwitching(Model[RegimeFit]):
    """A period's value y follows the law of its hidden regime s (eq. 3.6):

        y[t] ~ law[s](level[s], sqrt(scale[s]**2 + within_sd**2 / n[t]))
        log odds of a move into t = switch + switch_slopes . drivers[t]

    `family` names the laws from low to high: `N+ST4`, `N+N`, `N+SN`, `N+EGB2`, `2N+ST4`, or `N` for
    one state. Levels are modes, and are ordered. The path is summed out.

    For a ledger, y is the mean of the period's n log losses, so a thin period is noisy and its
    level shrinks toward its regime's. `pooling="none"` is the paper's model: y is the log of the
    mean loss, with no such noise. A period without losses is a missing value. The driver is log(1 +
    the number of losses in the three months before), and any `macro` series.

    `persistent=False` draws each period's law afresh, so the laws are one mixture and there are no
    regimes. `regime_support` tests against that.

    `losses` may instead be any one series, as an array or a `Series`.
    """

    family = "regime_switching"
    _fit_class = RegimeFit
    _effort = Model._effort._replace(tune=600, draws=2000, target_accept=0.9)
    sequential = True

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
        losses = as_pandas(losses)
        one_series = isinstance(losses, pd.Series | np.ndarray | list | tuple)
        if one_series and threshold is not None:
            raise InputError("a threshold is for a ledger of losses, not for one series")
        super().__init__(
            losses=_checked_series(losses) if one_series else read_losses(losses),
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
        self._counts: Floats | None = None
        self._squares = self._freedom = 0.0
        if one_series:
            values = between(self.arguments["losses"], None, start, end)
            self._index, self._values = values.index, values.to_numpy()
        else:
            self._summarise(
                *select_losses(self.arguments["losses"], threshold, (start, end), self._note)
            )
        seen = self._values[np.isfinite(self._values)]
        if seen.size < FEWEST_PERIODS or not varies(seen):
            raise InputError(
                f"regimes need at least {FEWEST_PERIODS} periods with values that vary"
            )

        design = macro_design(self.arguments["macro"], series, self._index)
        for note in design.notes:
            self._note(note)
        drivers = design.table.iloc[: len(self._index)].reset_index(drop=True)
        drivers = drivers.fillna(drivers.mean())
        if self._counts is not None:
            drivers.insert(0, "recent_losses", self._recent_losses(self._counts)[:-1])
        self._drivers = drivers.to_numpy(float)
        states, self._shapes = FAMILIES[family]
        self._chain = Chain.of(states, list(drivers.columns), self._drivers, bool(persistent))

        sd = seen.std()
        parameters = [
            Parameter(
                "lowest_level", Prior("Normal", mu=seen.mean() - sd / 2 * (states > 1), sigma=sd)
            ),
            *[Parameter("gap", spread_prior(2.5 * sd / states), ("step",))] * (states > 1),
            Parameter("scale", Prior("LogNormal", mu=np.log(0.6 * sd), sigma=0.5), ("regime",)),
            *(Parameter(name, _SHAPE_PRIORS[name]) for name in self._shapes),
            *[Parameter("within_sd", Prior("LogNormal", mu=np.log(1.5), sigma=1))]
            * (self._freedom > 0),
            *self._chain.parameters(),
        ]
        self._declare(parameters, self._chain.coords | {"step": self._chain.coords["regime"][1:]})

    def _summarise(self, losses: pd.DataFrame, periods: pd.PeriodIndex) -> None:
        self._index, time = periods, losses["time"]
        self._counts = np.bincount(time, minlength=len(periods)).astype(float)
        logs = np.log(losses["amount"])
        if self.arguments["pooling"] == "none":
            values = np.log(losses["amount"].groupby(time).mean())
        else:
            values = logs.groupby(time).mean()
            self._squares = float(((logs - values[time].to_numpy()) ** 2).sum())
            self._freedom = float(len(logs) - len(values)) if self._squares > 0 else 0.0
            if not self._freedom:
                self._note("No period has two different losses, so sampling noise is not modelled.")
        self._values = values.reindex(range(len(periods))).to_numpy()

    def _recent_losses(self, counts: Floats) -> Floats:
        """The first driver, for each period of `counts` and for the next."""
        return recent_counts(counts, 3 if self._index.freqstr == "M" else 1)

    @property
    def _noise(self) -> Floats:
        if self._counts is None or not self._freedom:
            return np.zeros(len(self._values))
        return 1 / np.maximum(self._counts, 1)

    def build(self) -> "pm.Model":
        import pymc as pm
        import pytensor.tensor as pt

        from tailcycle.distributions import EGB2, ST4, TwoPieceNormal

        with pm.Model(coords={k: v for k, v in self.coords.items() if v}) as model:
            p = self._pymc_priors()
            steps = pt.concatenate([p["lowest_level"][None], p.get("gap", np.empty(0))])
            level = pm.Deterministic("level", steps.cumsum(), dims="regime")
            sd = pt.sqrt(p["scale"] ** 2 + p.get("within_sd", 0) ** 2 * self._noise[:, None])
            laws = [pm.Normal.dist()] * self._chain.states
            if "nu" in p:
                laws[-1] = ST4.dist(0, 1, p["nu"], p["tau"])
            elif "gamma" in p:
                laws[-1] = TwoPieceNormal.dist(0, 1, p["gamma"])
            elif "p" in p:
                b = (1 / p["p"] + 1 / p["q"]) ** -0.5
                laws[-1] = EGB2.dist(-b * pt.log(p["p"] / p["q"]), b, p["p"], p["q"])
            z = (np.nan_to_num(self._values)[:, None] - level) / sd
            emission = pt.stack([pm.logp(law, z[:, s]) for s, law in enumerate(laws)], 1) - pt.log(
                sd
            )
            emission *= np.isfinite(self._values)[:, None]
            pm.Potential("values", self._chain.pymc_log_likelihood(p, self._drivers, emission))
            if self._freedom:
                within = p["within_sd"]
                pm.Potential(
                    "within", -self._freedom * pt.log(within) - self._squares / (2 * within**2)
                )
        return model

    def classical(self) -> HMMEstimate:
        """Maximum likelihood on the same series, without sampling noise. With `pooling="none"` it
        is the paper's estimate. Its transition slopes are per standard deviation of each driver."""
        drivers = self._chain.standardise(self._drivers)
        return hmm.maximum_likelihood(
            self._values, drivers, self.arguments["family"], self._chain.persistent
        )

    def classical_likelihood(self) -> tuple[float, int]:
        estimate = self.classical()
        return estimate.loglik, estimate.n_parameters

    def nests(self, other: Model[Any]) -> bool:
        # The number of regimes has no valid test of this kind.
        same = all(self.coords[dim] == other.coords[dim] for dim in ("regime", "driver"))
        same &= self.arguments["persistent"] == other.arguments["persistent"]
        return same and other.arguments["family"] == "N+N"

    def describe(self) -> str:
        kind = "mean log loss" if self.arguments["pooling"] == "partial" else "log mean loss"
        return (
            f"{self.arguments['family']}{' without memory' * (not self._chain.persistent)} for"
            f" {'a series' if self._counts is None else f'the {kind}'} in {len(self._index)}"
            f" periods, {self._index[0]} to {self._index[-1]}"
        )

    def _density(self) -> Density:
        layout, shapes = self._layout, [*self._shapes, "", ""]
        data = kernel.RegimeData(
            self._values,
            self._noise,
            self._chain.packed(layout, self._drivers),
            self._chain.states,
            _CODES.get(shapes[0], kernel.NORMAL),
            self._squares,
            self._freedom,
            *map(layout.offset, ("lowest_level", "gap", "scale", *shapes[:2], "within_sd")),
        )
        spans = (0.3, 0.9), (0.1, 0.6), (0.25, 0.75), (0.5, 0.98)
        levels = (np.nanquantile(self._values, np.linspace(*span, data.states)) for span in spans)
        starts = [{"lowest_level": level[0], "gap": np.diff(level)} for level in levels]
        return Density.best(layout, kernel.regime_likelihood.bind(data), starts)

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        return self._with_levels(self._label(self._layout.split(values))), xr.Dataset()

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        return self._with_levels(super()._draw_prior(draws, rng))

    def _with_levels(self, draws: xr.Dataset) -> xr.Dataset:
        steps = draws["lowest_level"].to_numpy()[..., None]
        if "gap" in draws:
            steps = np.concatenate([steps, draws["gap"].to_numpy()], axis=-1)
        return draws.assign(level=(("chain", "draw", "regime"), steps.cumsum(axis=-1)))

    def _laws(self, draws: xr.Dataset, noise: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
        """Levels and scales (draw, period, regime), and the highest regime's shapes (draw, 1)."""
        within = draws["within_sd"].to_numpy()[:, None, None] if "within_sd" in draws else 0
        sd = np.sqrt(draws["scale"].to_numpy()[:, None] ** 2 + within**2 * noise[:, None])
        shapes = {name: draws[name].to_numpy()[:, None] for name in self._shapes}
        return draws["level"].to_numpy()[:, None], sd, shapes

    def observed(self) -> xr.Dataset:
        return xr.Dataset(
            {"values": ("period", self._values)}, {"period": list(map(str, self._index))}
        )

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        draws = draw.drop_vars("draw", errors="ignore").expand_dims("draw")
        level, sd, shapes = self._laws(draws, self._noise)
        options = (level + sd * hmm.by_state("quantile", rng.random(sd.shape), shapes))[0]
        values, weights = np.empty(len(options)), self._chain.initial
        matrices = self._chain.transitions(draws, self._drivers)[0]
        for t in range(len(values)):
            state = markov.choose(weights, rng)
            values[t], weights = options[t, state], matrices[min(t + 1, len(values) - 1), state]
        return {"values": np.where(np.isnan(self._values), np.nan, values)}

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin._values = self._simulate(draw, rng)["values"]
        if self._freedom:
            twin._squares = float(draw["within_sd"] ** 2 * rng.chisquare(self._freedom))
        return twin

    def _design_before(self, stop: int) -> Design:
        """The macro series, as they were known at the end of the first `stop` periods."""
        macro, periods = self.arguments["macro"], self._index[:stop]
        return macro_design(known_by(macro, periods[-1]), self.arguments["series"], periods)

    @property
    def periods(self) -> pd.Index:
        return self._index

    def before(self, stop: int) -> Self:
        if isinstance(self._index, pd.PeriodIndex):
            first, last = self._index[0], self._index[stop - 1]
            macro = known_by(self.arguments["macro"], last)
            return self.replace(start=str(first), end=str(last), macro=macro)
        return self.replace(losses=self.arguments["losses"].iloc[:stop])


def _checked_series(values: Any) -> pd.Series:
    """Floats on consecutive periods, or on positions. A missing value stays missing."""
    if np.ndim(values) != 1:
        raise InputError("a series must have one dimension")
    if isinstance(values, pd.Series) and values.index.dtype.kind not in "iuf":
        series = read_series(values.rename("value")).iloc[:, 0]
        if series.index.freqstr == "D":  # trading days have gaps that are not missing values
            return series
        return series.reindex(pd.period_range(series.index[0], series.index[-1]))
    try:
        series = pd.Series(np.asarray(values, dtype=float), name="value")
    except (TypeError, ValueError) as error:
        raise InputError(f"a series must hold numbers: {error}") from None
    if np.isinf(series).any():
        raise InputError(f"the value at position {np.isinf(series).idxmax()} is infinite")
    return series
