"""The series of returns that a model of volatility explains."""

import copy
from typing import Any, Self

import numpy as np
import xarray as xr

from tailcycle.arrays import Floats, varies
from tailcycle.classical.garch import GarchEstimate
from tailcycle.data.doubts import series_doubts
from tailcycle.data.readers import read_return_series
from tailcycle.data.simulate import is_simulated
from tailcycle.errors import InputError
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.models.volatility import paths
from tailcycle.models.volatility.units import kept_name

FEWEST_RETURNS = 30


class ReturnSeries[F: Fit[Any]](Model[F]):
    """Its recursion starts from `_first_variance`, which is fixed like the priors."""

    def __init__(self, returns: Any, **arguments: Any) -> None:
        series = read_return_series(returns)
        series = series.rename(kept_name(series))
        residual = getattr(returns, "attrs", {}).get("risk") == "residual"
        series.attrs = {"notes": series.attrs["notes"]} | ({"risk": "residual"} if residual else {})
        if is_simulated(returns):
            series.attrs["simulated"] = True
        super().__init__(returns=series, **arguments)
        self.sequential = True
        self.periods, self._returns = series.index, series.to_numpy(float)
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
        self._estimate: GarchEstimate | None = None  # the classical one, once it is made
        self._first_variance = self._returns.std() ** 2

    def observed(self) -> xr.Dataset:
        return xr.Dataset({"returns": (self._dim, self._returns, {"negative_of": "losses"})})

    def before(self, stop: int) -> Self:
        return self.replace(returns=self.arguments["returns"].iloc[:stop])

    def _simulate(self, draw: Any, rng: np.random.Generator) -> dict[str, Floats]:
        return {"returns": paths.simulate(draw, self._first_variance, self._returns.size, rng)}

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin._returns = self._simulate(draw, rng)["returns"]
        twin._estimate = None
        return twin
