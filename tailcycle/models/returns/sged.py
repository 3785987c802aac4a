"""A skewed generalised error law for each period's returns (Allen and Bali, III)."""

from typing import TYPE_CHECKING

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas import sged
from tailcycle.models.returns.kernels.skewed import MAX_SHAPE, MIN_SHAPE, sged_likelihood
from tailcycle.models.returns.skewed import SkewedReturns
from tailcycle.models.terms.pooling import OF_SHAPE, Atanh, Equation, Link, Log

if TYPE_CHECKING:
    import pymc as pm


class SGEDReturns(SkewedReturns):
    """Each period's returns follow a skewed generalised error distribution (eq. 12):

        return         ~ SGED(mean[t], scale[t], shape[t], skew[t])
        link(value[t]) = intercept + loadings . macro[t] + AR(1)[t] + noise[t]
        intercept      ~ Normal(centre, spread)
        loadings       ~ StudentT(4, 0, response * variation)
        sd             ~ Gamma with mean `variation`, for the AR(1) and the noise together

    `scale` is the standard deviation, `shape` the paper's k (2 is normal, 1 is Laplace) and `skew`
    its lambda. The mean, the log scale, log(shape - 0.3) and atanh(skew) each have such a pooled
    equation. The link of `shape` bends to keep it below 20.

    Example:
        ```python
        tc.SGEDReturns(returns, pooling="partial", likelihood="exact")
        ```
    """

    family = "sged"
    _formulas = sged
    _kernel = sged_likelihood
    _names = "mean", "scale", "shape", "skew"

    def _equations(self) -> list[Equation]:
        return equations(*(values[self.panel.counts > 0] for values in self._moments()))

    def build(self) -> "pm.Model":
        import pymc as pm

        from tailcycle.distributions import SGED

        with pm.Model() as model:
            monthly = self._pymc_monthly()
            returns, cell = self._pymc_data()
            mean, scale, shape, skew = (monthly[name][cell] for name in self._names)
            SGED("returns", mean, scale, shape, skew, observed=returns, dims="observation")
        return model


def equations(means: Floats, sds: Floats) -> list[Equation]:
    """With priors on the scale of the periods' own means and standard deviations."""
    sd, shape = float(np.median(sds)), Log(MIN_SHAPE, MAX_SHAPE)
    return [
        Equation("shape", shape, centre=0.0, spread=0.7, variation=0.15, **OF_SHAPE),
        Equation("skew", Atanh(), centre=0.0, spread=0.4, variation=0.1, group_path=False),
        Equation("scale", Log(), centre=np.log(sd), spread=1.0, variation=0.25),
        Equation("mean", Link(), centre=means.mean(), spread=2 * sd, variation=sd / 3),
    ]
