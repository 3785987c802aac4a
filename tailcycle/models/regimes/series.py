"""The series that a regime-switching model explains, its drivers, and its laws for given draws."""

import copy
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, varies
from tailcycle.classical import hmm
from tailcycle.classical.hmm import FAMILIES
from tailcycle.data.exposure import recent_counts, select_losses
from tailcycle.data.macro import Design, known_by, macro_design
from tailcycle.data.panel import between
from tailcycle.data.readers import read_losses, read_series
from tailcycle.data.reading.sources import as_pandas
from tailcycle.data.unused import unused_in_ledger
from tailcycle.errors import InputError
from tailcycle.inference.draws import arrays
from tailcycle.inference.fit import Fit
from tailcycle.models.terms.block import Values
from tailcycle.models.terms.chain import Chain
from tailcycle.models.terms.chain_fit import ChainModel
from tailcycle.notices import quietly

FEWEST_PERIODS = 6


class RegimeSeries[F: Fit[Any]](ChainModel[F]):
    """`_values` has one for each period. For a ledger, `_squares` is the sum of squares of the log
    losses around them, with `_freedom` degrees of freedom."""

    # One normal state would lose to any mixture on skewed values, regimes or not.
    _no_regimes: ClassVar = {"persistent": False}

    def __init__(self, losses: Any, **arguments: Any) -> None:
        losses, window = as_pandas(losses), (arguments["start"], arguments["end"])
        one_series = isinstance(losses, pd.Series | np.ndarray | list | tuple)
        if one_series and arguments["threshold"] is not None:
            raise InputError("a threshold is for a ledger of losses, not for one series")
        arguments["losses"] = _checked_series(losses) if one_series else read_losses(losses)
        super().__init__(**arguments)
        self.sequential = True
        self._counts: Floats | None = None
        self._squares = self._freedom = 0.0
        if one_series:
            values = between(arguments["losses"], None, *window)
            self.periods, self._values = values.index, values.to_numpy()
        else:
            self._summarise(
                *select_losses(arguments["losses"], arguments["threshold"], window, self._note)
            )
        self._seen = np.flatnonzero(np.isfinite(self._values))
        if self._seen.size < FEWEST_PERIODS or not varies(self._values):
            raise InputError(
                f"regimes need at least {FEWEST_PERIODS} periods with values that vary"
            )

        drivers = (
            self._macro_design(arguments["series"])
            .table.iloc[: len(self.periods)]
            .reset_index(drop=True)
        )
        drivers = drivers.fillna(drivers.mean())
        if self._counts is not None:
            drivers.insert(0, "recent_losses", self._recent_losses(self._counts)[:-1])
        self._drivers = drivers.to_numpy(float)
        states, self._shapes = FAMILIES[arguments["family"]]
        self.chain = Chain.of(states, list(drivers.columns), self._drivers, arguments["persistent"])

    def _unused(self) -> list[str]:
        losses = self.arguments["losses"]
        return unused_in_ledger(losses) if isinstance(losses, pd.DataFrame) else []

    def _summarise(self, losses: pd.DataFrame, periods: pd.PeriodIndex) -> None:
        self.periods, time = periods, losses["time"]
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
        return recent_counts(counts, 3 if self.periods.freqstr == "M" else 1)

    @property
    def _noise(self) -> Floats:
        if self._counts is None or not self._freedom:
            return np.zeros(len(self._values))
        return 1 / np.maximum(self._counts, 1)

    def _laws(self, p: Values, noise: Any, xp: Any = np) -> tuple[Any, Any, Values]:
        """Levels and scales (..., period, regime), and the highest regime's shapes (..., 1)."""
        within = p["within_sd"][..., None, None] if self._freedom else 0
        sd = xp.sqrt(p["scale"][..., None, :] ** 2 + within**2 * noise[:, None])
        return p["level"][..., None, :], sd, {name: p[name][..., None] for name in self._shapes}

    def observed(self) -> xr.Dataset:
        periods = list(map(str, self.periods[self._seen]))
        return xr.Dataset({"values": ("period", self._values[self._seen])}, {"period": periods})

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        p = arrays(draw)
        path = partial(self.chain.path, p, self._drivers, rng)
        return {"values": self._draw(rng, *self._laws(p, self._noise), path)}

    def _draw(
        self, rng: np.random.Generator, level: Floats, sd: Floats, shapes: Values, path: Any
    ) -> Floats:
        """New values under one draw, on the regimes of `path()`."""
        options = level + sd * hmm.by_state("quantile", rng.random(sd.shape), shapes)
        return options[self._seen, path()[self._seen]]

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin._values = self._values.copy()
        twin._values[self._seen] = self._simulate(draw, rng)["values"]
        if self._freedom:
            twin._squares = float(draw["within_sd"] ** 2 * rng.chisquare(self._freedom))
        return twin

    def _design_before(self, stop: int) -> Design:
        """The macro series, as they were known at the end of the first `stop` periods."""
        macro, periods = self.arguments["macro"], self.periods[:stop]
        return macro_design(known_by(macro, periods[-1]), self.arguments["series"], periods)

    def before(self, stop: int) -> Self:
        if isinstance(self.periods, pd.PeriodIndex):
            first, last = self.periods[0], self.periods[stop - 1]
            macro = known_by(self.arguments["macro"], last)
            return quietly(self.replace, start=str(first), end=str(last), macro=macro)
        return quietly(self.replace, losses=self.arguments["losses"].iloc[:stop])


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
