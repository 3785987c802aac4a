"""What the models of each period's whole cross-section share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.classical.monthly import skewed_estimates
from tailcycle.compiled.kernel import Kernel
from tailcycle.data.log_losses import mark_log_losses
from tailcycle.data.observations import checked_returns
from tailcycle.data.panel import Panel
from tailcycle.errors import check_choice, check_level
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.fast.pooled import MonthlyLikelihood
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.fit import CrossSectionFit
from tailcycle.models.returns.laws import Law, Skewed
from tailcycle.models.returns.packing import weighted_points
from tailcycle.models.terms.block import Values
from tailcycle.models.terms.chosen import Chosen


class SkewedReturns(CrossSection[CrossSectionFit]):
    """What `SGEDReturns`, `SGTReturns` and `ReturnModel` share. Their last two equations are the
    scale's and the mean's."""

    _fit_class = CrossSectionFit
    _long_run = (750, 2), (750, 3)
    _formulas: Any
    _kernel: Kernel
    _names: tuple[str, ...]  # in the order of the formulas' arguments

    def __init__(
        self,
        returns: Any,
        *,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        equations: Chosen | None = None,
        firm_terms: bool | str | Sequence[str] = False,
        pooling: str = "dynamic",
        likelihood: str = "fast",
        period: str = "month",
        by: str | None = None,
        log_returns: bool = False,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        """
        Args:
            returns: A table of returns, as `read_returns` takes it.
            macro: A table of series, as `read_series` takes it.
            series: Columns of `macro`, with any transforms, such as `baa:diff:lag1`.
                By default those that `equations` names, or else all.
            equations: The terms of `mean`, `scale` or a shape: a name for a slope, or a `Term`. An
                equation that is not named has a slope on each of `series`.
            firm_terms: What sets a firm's own scale: `volatility`, `recent_volatility`,
                `past_return`, or columns of `returns`, which are lagged. True is the first three.
            pooling: `dynamic`, `partial`, `complete` or `none`.
            likelihood: `fast` is an approximation: it compresses each period to at most 96 weighted
                points and rounds the density's cusp. `exact` does neither, and nor does `build()`.
            period: `month`, `quarter` or `year`.
            by: A column of groups, such as sectors.
            log_returns: Model the log of one plus the return. Results are then in log losses, and
                have a column `log_losses` that says so.
            priors: Replacements for the default priors, by name.
        """
        super().__init__(
            checked_returns(returns),
            macro=macro,
            series=series,
            equations=equations,
            firm_terms=firm_terms,
            pooling=pooling,
            likelihood=check_choice("likelihood", likelihood, ("fast", "exact")),
            period=period,
            by=by,
            log_returns=log_returns,
            priors=priors,
        )
        self._estimates: list[pd.DataFrame] = []  # the classical fits, kept once they are made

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
        shapes = [np.full(counts.size, e.centre) for e in self.pooling.equations[:-2]]
        precision = [counts / 10] * len(shapes) + [counts, counts / sd**2]
        return np.array([*shapes, np.log(sd), mean]), np.array(precision)

    @property
    def _fast(self) -> bool:
        return self.arguments["likelihood"] == "fast" and self.on_kernels

    def _monthly(self) -> MonthlyLikelihood:
        return MonthlyLikelihood(self._kernel_for(self.panel, self._moments()[1]), *self._rough())

    def _kernel_for(self, panel: Panel, sd: Floats) -> Any:
        """The likelihood of a panel's link values, given a rough sd of each cell's returns."""
        return self._kernel.bind(weighted_points(panel, sd, self._fast))

    def _one_period(self, panel: Panel) -> tuple[MonthlyLikelihood, Callable[[Values], Law]]:
        *shapes, scale, mean = (e.centre for e in self.pooling.equations)
        if panel.losses.size > 2 and varies(panel.losses):
            scale, mean = np.log(panel.losses.std()), -panel.losses.mean()
        kernel = self._kernel_for(panel, np.exp([scale]))
        rough = np.array([*shapes, scale, mean])[:, None]
        return MonthlyLikelihood(kernel, rough, np.ones_like(rough)), self._unseen_law

    def _pymc_data(self) -> tuple[Any, Any]:
        """Inside a `pm.Model`: each return, and its cell."""
        import pymc as pm

        order = self._order()
        returns = pm.Data("observed_returns", -self.panel.losses[order], dims="observation")
        return returns, pm.Data("cell", self.panel.cell_of[order], dims="observation")

    def classical(self, level: float = 0.99) -> pd.DataFrame:
        """Maximum likelihood for each period on its own, with the likelihood-ratio test against the
        normal (`normal_statistic`, `normal_p_value`). NaN where there are too few returns.
        `normal_value_at_risk` is that of a normal law with the period's mean and sd (eq. 17).

        Args:
            level: That of the VaR and the shortfall.
        """
        level = check_level(level)
        if not self._estimates:
            self._estimates.append(skewed_estimates(self.panel.cells(), "tail" in self._names))
        table = pd.concat([self.cell_table(), self._estimates[0]], axis=1)
        law = self._unseen_law({name: table[name].to_numpy() for name in self._names})
        moments = pd.Series(self.panel.losses).groupby(self.panel.cell_of).agg(["mean", "std"])
        normal = moments["mean"] + special.ndtri(level) * moments["std"]
        table = table.assign(
            value_at_risk=law.value_at_risk(level),
            shortfall=law.shortfall(level),
            normal_value_at_risk=normal,
        )
        return mark_log_losses(table, self.log_losses)

    def classical_likelihood(self) -> tuple[float, int]:
        # The same periods for both laws, however few returns either can be fitted to.
        fitted = self.classical().query("observations >= 20")["loglik"].dropna()
        return fitted.sum(), len(self._names) * len(fitted)

    def describe(self) -> str:
        return f"{super().describe()}; {'fast (approximate)' if self._fast else 'exact'} likelihood"

    def _unseen_law(self, natural: Values) -> Law:
        p = {name: natural[name] for name in self._names}
        return Skewed(p, self._formulas, self.pooling.equations[:-2])

    def _order(self) -> Ints:
        return np.argsort(self.panel.rows)

    def observed(self) -> xr.Dataset:
        returns = -self.panel.losses[self._order()]
        return xr.Dataset({"returns": ("observation", returns, {"negative_of": "losses"})})

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        cell = np.empty_like(self.panel.rows)
        cell[self.panel.rows] = self.panel.cell_of
        parameters = (draw[name].to_numpy().ravel() for name in self._names)
        return {"returns": self._formulas.random(rng, *parameters, picks=cell)}

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        return self._with_losses(-self._simulate(draw, rng)["returns"][self.panel.rows], draw)
