"""Each period's returns under a law of the user's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.panel import Panel
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.own_classes import explained, own_law
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.fast.pooled import MonthlyLikelihood
from tailcycle.models.returns.own_law import Formulas, ReturnLaw, checked_values
from tailcycle.models.returns.packing import weighted_points
from tailcycle.models.returns.sged import equations as sged_equations
from tailcycle.models.returns.skewed import SkewedReturns
from tailcycle.models.terms.chosen import Chosen
from tailcycle.models.terms.pooling import OF_SHAPE, Equation, Link, Log

if TYPE_CHECKING:
    import pymc as pm


class ReturnModel(SkewedReturns):
    """Each period's returns follow a `ReturnLaw`:

        (return - mean[t]) / scale[t] ~ law(shapes[t])
        link(value[t])                = intercept + terms + AR(1)[t] + noise[t]

    The mean, the log scale and each shape have a pooled equation, as in `SGEDReturns`. The law's
    density is compiled alone when the model is fitted, which takes some seconds. The papers have no
    estimate of it, so the column `classical` is empty.

    Args:
        returns: A table of returns, as `read_returns` takes it.
        law: A `ReturnLaw`.
        macro: As in `SGEDReturns`.
        series: The same.
        equations: The terms of `mean`, `scale` or a shape.
        firm_terms: As in `SGEDReturns`.
        pooling: `dynamic`, `partial`, `complete` or `none`.
        likelihood: `fast` is an approximation: it compresses each period to at most 96 weighted
            points. `exact` does not, and nor does `build()`.
        period: `month`, `quarter` or `year`.
        by: A column of groups, such as sectors.
        log_returns: Model the log of one plus the return.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        from scipy import stats


        class Normal(tc.ReturnLaw):
            def log_density(self, z, p, xp):
                return -(z**2 + np.log(2 * np.pi)) / 2

            def distribution(self, p):
                return stats.norm()


        print(tc.ReturnModel(returns, law=Normal()))
        ```
    """

    family = "own_law"

    def __init__(
        self,
        returns: Any,
        *,
        law: ReturnLaw,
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
        given = {k: v for k, v in locals().items() if k not in ("self", "__class__", "law")}
        kept = own_law(law, ReturnLaw, checked_values, "law")
        self._formulas, self._names = Formulas(kept.law), ("mean", "scale", *kept.law.shapes)
        super().__init__(**given)
        self.arguments["law"] = kept

    def _equations(self) -> list[Equation]:
        shapes = []
        for name, (typical, lower) in self._formulas.law.shapes.items():
            link = Log(lower) if np.isfinite(lower) else Link()
            centre = float(link.link(typical))
            shapes.append(Equation(name, link, centre, spread=1.0, variation=0.2, **OF_SHAPE))
        return [*shapes, *sged_equations(*(x[self.panel.counts > 0] for x in self._moments()))[-2:]]

    def build(self) -> "pm.Model":
        import pymc as pm

        def logp(value: Any, *parameters: Any) -> Any:
            with explained(self._formulas.law):
                return self._formulas.logpdf(value, *parameters, xp=symbolic())

        def random(*parameters: Floats, rng: np.random.Generator, size: Any) -> Floats:
            return self._formulas.quantile(rng.random(parameters[0].shape), *parameters)

        with pm.Model() as model:
            monthly = self._pymc_monthly()
            returns, cell = self._pymc_data()
            parameters = (monthly[name][cell] for name in self._names)
            options = {"observed": returns, "dims": "observation"}
            pm.CustomDist("returns", *parameters, logp=logp, random=random, **options)
        return model

    def _monthly(self) -> MonthlyLikelihood:
        from tailcycle.inference.additions import compiled_alone

        total, rough = self._log_likelihood(self.panel, self._moments()[1]), self._rough()
        with explained(self._formulas.law):
            kernel = compiled_alone(lambda links: total(links, symbolic()), rough[0].shape)
        return MonthlyLikelihood(kernel, *rough)

    def _kernel_for(self, panel: Panel, sd: Floats) -> Any:
        """For a single period, differences in NumPy are quicker than compiling."""
        total = self._log_likelihood(panel, sd)

        def kernel(links: Floats) -> tuple[float, Floats]:
            steps = 1e-6 * np.eye(links.size)
            with np.errstate(all="ignore"):
                value, *moved = (total(x[:, None], NUMPY) for x in (links, *(links + steps)))
                return value, (np.array(moved) - value) / 1e-6

        return kernel

    def _log_likelihood(self, panel: Panel, sd: Floats) -> Callable[[Any, Any], Any]:
        """As a function of the link values (equation, cell), and of `xp`."""
        packed = weighted_points(panel, sd, self._fast)
        sizes = np.diff(packed.starts)
        filled = np.arange(max(sizes.max(), 1)) < sizes[:, None]
        points, weights = np.zeros((2, *filled.shape))
        points[filled], weights[filled] = packed[:2]
        points = np.where(filled, points, points[:, :1])

        def total(links: Any, xp: Any) -> Any:
            equations = enumerate(self.pooling.equations)
            natural = {e.name: e.link.natural(links[k], xp)[:, None] for k, e in equations}
            parameters = (natural[name] for name in self._names)
            return (weights * self._formulas.logpdf(points, *parameters, xp=xp)).sum()

        return total

    def classical(self, level: float = 0.99) -> pd.DataFrame:
        raise self._lacks("classical estimate")

    def point_estimates(self, level: float) -> pd.DataFrame:
        return self.cell_table().assign(value_at_risk=np.nan)

    def classical_likelihood(self) -> None:  # type: ignore[override]
        return None

    def describe(self) -> str:
        return f"{super().describe()}; {type(self._formulas.law).__name__}"
