"""The skewed generalised error law as a PyMC distribution."""

from typing import Any

from pymc.distributions.distribution import Continuous

from tailcycle.distributions.halves import ErrorHalf
from tailcycle.distributions.law import LawRV, Tensor, methods
from tailcycle.distributions.two_piece import StandardisedLaw


class SGEDLaw(StandardisedLaw):
    requirement = "sigma > 0, k > 0, -1 < lam < 1"

    def __init__(self, mu: Tensor, sigma: Tensor, k: Tensor, lam: Tensor) -> None:
        super().__init__(mu, sigma, lam, ErrorHalf(k))


class SGEDRV(LawRV):
    name = "sged"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("SGED", r"\operatorname{SGED}")
    law = SGEDLaw


class SGED(Continuous):
    """The skewed generalised error law (Allen and Bali, eq. 12).

    The density is proportional to exp(-u^k), with u = |x - mode| / (s (1 + sign(x - mode) lam)).
    The mode and the scale s are those that give the mean and standard deviation. For `k` <= 1 the
    mode is a cusp, where the gradient in x is taken as 0.

    Args:
        mu: The mean.
        sigma: The standard deviation, above 0.
        k: The peakedness, above 0. Without skew, 2 is normal and 1 is Laplace.
        lam: The skew, between -1 and 1. A positive one skews to the right.
        **kwargs: PyMC's own, such as `size`.

    Example:
        ```python
        with pm.Model():
            tc.SGED("return", sigma=pm.HalfNormal("sd", 0.02), k=1.3, lam=-0.1, observed=daily)
        ```
    """

    rv_type = SGEDRV
    rv_op = SGEDRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(SGEDLaw)

    @classmethod
    def dist(
        cls, mu: Any = 0.0, sigma: Any = 1.0, k: Any = 2.0, lam: Any = 0.0, **kwargs: Any
    ) -> Tensor:
        return super().dist([mu, sigma, k, lam], **kwargs)
