"""A skewed generalised t law for each period's returns (Allen and Bali, VIII.B)."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from tailcycle.distributions.formulas import sgt
from tailcycle.inference.specification import Specification
from tailcycle.models.returns.kernels.skewed import sgt_likelihood
from tailcycle.models.returns.sged import SGEDReturns, equations
from tailcycle.models.returns.skewed import SkewedReturns
from tailcycle.models.terms.pooling import OF_SHAPE, Equation, Log

if TYPE_CHECKING:
    import pymc as pm

# Below it the fast likelihood's rounding shows: see docs/reference/calibration.md.
_SHARP_SHAPE = 1.3


class SGTReturns(SkewedReturns):
    """Each period's returns follow a skewed generalised t distribution (eq. 27):

        return ~ SGT(mean[t], scale[t], shape[t], tail[t], skew[t])

    `tail` is the paper's n, the degrees of freedom, and log(tail - 2) has a pooled equation. All
    else is as in `SGEDReturns`, which is the limit of large n.

    Example:
        ```python
        tc.SGTReturns(returns, period="quarter")
        ```
    """

    family = "sgt"
    _formulas = sgt
    _kernel = sgt_likelihood
    _names = "mean", "scale", "shape", "tail", "skew"

    def _equations(self) -> list[Equation]:
        tail = Equation("tail", Log(2), centre=np.log(4), spread=1.0, variation=0.25, **OF_SHAPE)
        return [tail, *equations(*(values[self.panel.counts > 0] for values in self._moments()))]

    def build(self) -> "pm.Model":
        import pymc as pm

        from tailcycle.distributions import SGT

        with pm.Model() as model:
            monthly = self._pymc_monthly()
            returns, cell = self._pymc_data()
            mean, scale, shape, tail, skew = (monthly[name][cell] for name in self._names)
            SGT("returns", mean, scale, shape, tail, skew, observed=returns, dims="observation")
        return model

    def caveats(self, posterior: xr.Dataset) -> list[str]:
        shape = float(posterior["shape"].mean())
        if not self._fast or shape >= _SHARP_SHAPE:
            return []
        return [
            f"The SGT's shape averages {shape:.2f}. With so sharp a peak the fast likelihood"
            " overstates `shape` and understates `tail`. Check them with the exact likelihood,"
            " which is far slower."
        ]

    def nests(self, other: Specification) -> bool:
        return isinstance(other, SGEDReturns)
