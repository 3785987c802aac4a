"""Skewed distributions for each period's whole cross-section (Allen and Bali, III and VIII.B)."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from tailcycle.arrays import Floats, Ints
from tailcycle.classical.monthly import skewed_estimates
from tailcycle.compiled.kernel import Kernel
from tailcycle.data.observations import checked_returns
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.errors import check_choice, check_level
from tailcycle.inference.model import Model
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.fast.compression import compress
from tailcycle.models.fast.kernels.skewed import (
    MAX_SHAPE,
    MIN_SHAPE,
    SkewedData,
    sged_likelihood,
    sgt_likelihood,
)
from tailcycle.models.fast.pooled import MonthlyLikelihood
from tailcycle.models.returns.cross_section import CrossSection, Law
from tailcycle.models.terms.pooling import ATANH, IDENTITY, Equation, log_above, log_between

ROUNDING = 0.035  # of the interquartile range
_SHARP_SHAPE = 1.3  # below it the rounding shows in the SGT: see docs/calibration.md
_LANES = 8  # cells are padded to whole vectors, so that no point is left to a scalar loop


class SkewedReturns(CrossSection):
    """What `SGEDReturns` and `SGTReturns` share."""

    _formulas: ClassVar[ModuleType]
    _kernel: ClassVar[Kernel]
    _names: tuple[str, ...]  # in the order of the formulas' arguments

    def __init__(
        self,
        returns: Any,
        *,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        pooling: str = "dynamic",
        likelihood: str = "fast",
        period: str = "month",
        by: str | None = None,
        log_returns: bool = False,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(
            checked_returns(returns),
            macro=macro,
            series=series,
            pooling=pooling,
            likelihood=check_choice("likelihood", likelihood, ("fast", "exact")),
            period=period,
            by=by,
            log_returns=log_returns,
            priors=priors,
        )
        self._estimates: list[pd.DataFrame] = []  # the classical fits, kept once they are made

    def _equations(self) -> list[Equation]:
        mean, sd = self._moments()
        seen = self.panel.counts > 0
        typical = float(np.median(sd[seen]))
        return [
            Equation(
                "shape",
                log_between(MIN_SHAPE, MAX_SHAPE),
                0.0,
                0.7,
                0.15,
                response=0.25,
                group_path=False,
            ),
            Equation("skew", ATANH, 0.0, 0.4, 0.1, group_path=False),
            Equation("scale", log_above(0), np.log(typical), 1.0, 0.25),
            Equation("mean", IDENTITY, mean[seen].mean(), 2 * typical, typical / 3),
        ]

    def _moments(self) -> tuple[Floats, Floats]:
        """Each cell's mean return, and a standard deviation that a thin cell borrows for."""
        panel = self.panel
        cell, counts = panel.cell_of, panel.counts
        mean = np.bincount(cell, panel.losses, counts.size) / np.maximum(counts, 1)
        distance = np.abs(panel.losses - mean[cell])
        overall = distance.mean() or panel.losses.std()
        return -mean, 1.35 * (np.bincount(cell, distance, counts.size) + overall) / (counts + 1)

    def _rough(self) -> tuple[Floats, Floats]:
        mean, sd = self._moments()
        counts = self.panel.counts
        shapes = [np.full(counts.size, e.centre) for e in self._pooling.equations[:-2]]
        precision = [counts / 10] * len(shapes) + [counts, counts / sd**2]
        return np.array([*shapes, np.log(sd), mean]), np.array(precision)

    def _points(self) -> SkewedData:
        """The returns as weighted points: all of them if exact, and else compressed."""
        panel, fast = self.panel, self.arguments["likelihood"] == "fast"
        ranges = panel.quantile(0.75) - panel.quantile(0.25)
        widths = np.where((panel.counts >= 20) & (ranges > 0), ranges, self._moments()[1])
        points, weights = [], []
        for losses, width in zip(panel.cells(), widths, strict=True):
            x, w = compress(-losses[::-1], width) if fast else (-losses, np.ones(losses.size))
            points.append(np.pad(x, (0, -x.size % _LANES), mode="edge" if x.size else "constant"))
            weights.append(np.pad(w, (0, -x.size % _LANES)))
        starts = np.cumsum([0, *map(len, points)])
        rounding = ROUNDING * widths * fast
        return SkewedData(
            np.concatenate(points),
            np.concatenate(weights),
            starts,
            panel.counts.astype(float),
            rounding,
        )

    def _monthly(self) -> MonthlyLikelihood:
        return MonthlyLikelihood(self._kernel.bind(self._points()), *self._rough())

    def _pymc_likelihood(self, monthly: Law) -> None:
        import pymc as pm

        from tailcycle import distributions
        from tailcycle.models.returns.skewed_pymc import rounded_log_likelihood

        if self.arguments["likelihood"] == "fast":
            pm.Potential("returns", rounded_log_likelihood(self._points(), **monthly))
            return
        pm.modelcontext(None).add_coord("observation", range(self.panel.losses.size))
        parameters = [monthly[name][self.panel.cell_of] for name in self._names]
        distribution = getattr(distributions, self.family.upper())
        distribution("returns", *parameters, observed=-self.panel.losses, dims="observation")

    def classical(self, level: float = 0.99) -> pd.DataFrame:
        """Maximum likelihood for each period on its own, with the likelihood-ratio test against the
        normal (`normal_statistic`, `normal_p_value`). NaN where there are too few returns."""
        level = check_level(level)
        if not self._estimates:
            self._estimates.append(skewed_estimates(self.panel.cells(), "tail" in self._names))
        table = pd.concat([self.cell_table(), self._estimates[0]], axis=1)
        law = {name: table[name].to_numpy() for name in self._names}
        return table.assign(
            value_at_risk=self._value_at_risk(level, law), shortfall=self._shortfall(level, law)
        )

    def point_estimates(self, level: float) -> pd.DataFrame:
        return self.classical(level)

    def classical_likelihood(self) -> tuple[float, int]:
        # The same periods for both laws, however few returns either can be fitted to.
        fitted = self.classical().query("observations >= 20")["loglik"].dropna()
        return fitted.sum(), len(self._names) * len(fitted)

    def describe(self) -> str:
        fast = self.arguments["likelihood"] == "fast"
        return f"{super().describe()}; {'fast (approximate)' if fast else 'exact'} likelihood"

    def _value_at_risk(self, level: Any, law: Law) -> Floats:
        return -self._formulas.quantile(1 - level, *(law[name] for name in self._names))

    def _shortfall(self, level: Any, law: Law) -> Floats:
        quantile = -self._value_at_risk(level, law)
        return -self._formulas.lower_mean(quantile, *(law[name] for name in self._names))

    def _survival(self, losses: Floats, law: Law) -> Floats:
        return self._formulas.cdf(-losses, *(law[name] for name in self._names))

    def _log_density(self, losses: Floats, law: Law) -> Floats:
        return self._formulas.logpdf(-losses, *(law[name] for name in self._names))

    def _quick_value_at_risk(self, level: float, law: Law) -> Floats:
        """Interpolates the standardised quantile, on a grid over the range of the shapes."""
        equations = self._pooling.equations[:-2]
        size = 128 if len(equations) == 2 else 40
        if law["scale"].size < 2 * size ** len(equations):
            return self._value_at_risk(level, law)
        links = [e.link.link(law[e.name]) for e in equations]
        axes = [np.linspace(x.min(), x.max() + 1e-9, size) for x in links]
        grid = {
            e.name: e.link.natural(x, np) for e, x in zip(equations, np.ix_(*axes), strict=True)
        }
        table = self._value_at_risk(level, grid | {"mean": 0.0, "scale": 1.0})
        at = [(x - axis[0]) / (axis[1] - axis[0]) for x, axis in zip(links, axes, strict=True)]
        return (
            law["scale"] * ndimage.map_coordinates(table, at, order=1, mode="nearest") - law["mean"]
        )

    def _explained(self) -> Floats:
        return np.full(self.panel.counts.size, -np.inf)

    def _order(self) -> Ints:
        return np.argsort(self.panel.rows)

    def observed(self) -> xr.Dataset:
        return xr.Dataset({"returns": ("observation", -self.panel.losses[self._order()])})

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        cell = self.panel.cell_of[self._order()]
        parameters = (draw[name].to_numpy().ravel()[cell] for name in self._names)
        return {"returns": self._formulas.random(rng, *parameters)}

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        return self._with_losses(-self._simulate(draw, rng)["returns"][self.panel.rows])


class SGEDReturns(SkewedReturns):
    """Each period's returns follow a skewed generalised error distribution (eq. 12):

        return ~ SGED(mean[t], scale[t], shape[t], skew[t])

    `scale` is the standard deviation, `shape` the paper's k (2 is normal, 1 is Laplace) and `skew`
    its lambda. The mean, the log scale, log(shape - 0.3) and atanh(skew) each have a pooled
    equation. The link of `shape` bends to keep it below 20.

    The default `likelihood="fast"` is an approximation: it compresses each period to at most 96
    weighted points and rounds the density's cusp. `"exact"` does neither. The other arguments are
    those of `GPDTail`.
    """

    family = "sged"
    _formulas: ClassVar[ModuleType] = sged
    _kernel = sged_likelihood
    _names = "mean", "scale", "shape", "skew"


class SGTReturns(SkewedReturns):
    """Each period's returns follow a skewed generalised t distribution (eq. 27):

        return ~ SGT(mean[t], scale[t], shape[t], tail[t], skew[t])

    `tail` is the paper's n, the degrees of freedom, and log(tail - 2) has a pooled equation. All
    else is as in `SGEDReturns`, which is the limit of large n.
    """

    family = "sgt"
    _formulas: ClassVar[ModuleType] = sgt
    _kernel = sgt_likelihood
    _names = "mean", "scale", "shape", "tail", "skew"

    def _equations(self) -> list[Equation]:
        tail = Equation("tail", log_above(2), np.log(4), 1.0, 0.25, response=0.25, group_path=False)
        return [tail, *super()._equations()]

    def caveats(self, posterior: xr.Dataset) -> list[str]:
        shape = float(posterior["shape"].mean())
        if self.arguments["likelihood"] == "exact" or shape >= _SHARP_SHAPE:
            return []
        return [
            f"The SGT's shape averages {shape:.2f}. With so sharp a peak the fast likelihood"
            " overstates `shape` and understates `tail`. Check them with the exact likelihood,"
            " which is far slower."
        ]

    def nests(self, other: Model[Any]) -> bool:
        return isinstance(other, SGEDReturns)
