"""The skewed generalised t law as a PyMC distribution."""

from typing import Any

from pymc.distributions.distribution import Continuous

from tailcycle.distributions.halves import StudentHalf
from tailcycle.distributions.law import LawRV, Tensor, methods
from tailcycle.distributions.two_piece import StandardisedLaw


class SGTLaw(StandardisedLaw):
    requirement = "sigma > 0, k > 0, n > 2, -1 < lam < 1"

    def __init__(self, mu: Tensor, sigma: Tensor, k: Tensor, n: Tensor, lam: Tensor) -> None:
        super().__init__(mu, sigma, lam, StudentHalf(k, n))
        self.n = n

    def conditions(self) -> list[Tensor]:
        return [*super().conditions(), self.n > 2]


class SGTRV(LawRV):
    name = "sgt"
    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"
    _print_name = ("SGT", r"\operatorname{SGT}")
    law = SGTLaw


class SGT(Continuous):
    """The skewed generalised t law (Allen and Bali, eq. 27).

    The density is proportional to (1 + u^k)^(-(n + 1)/k), with u as in the SGED.

    Args:
        mu: The mean.
        sigma: The standard deviation, above 0.
        k: The peakedness, above 0. At 2 this is Hansen's skewed t.
        n: The tail index, above 2. As it grows, the law tends to the SGED.
        lam: The skew, between -1 and 1. A positive one skews to the right.
        **kwargs: PyMC's own, such as `size`.

    Example:
        ```python
        with pm.Model():
            tc.SGT("return", mu=0, sigma=pm.HalfNormal("sd", 0.02), k=2, n=5, observed=daily)
        ```
    """

    rv_type = SGTRV
    rv_op = SGTRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(SGTLaw)

    @classmethod
    def dist(cls, mu: Any, sigma: Any, k: Any, n: Any, lam: Any = 0.0, **kwargs: Any) -> Tensor:
        return super().dist([mu, sigma, k, n, lam], **kwargs)
