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
    """The skewed generalised error law (Allen and Bali, eq. 12), with mean `mu` and sd `sigma`.

    The density is proportional to exp(-u^k), with u = |x - mode| / (s (1 + sign(x - mode) lam)).
    `k` = 2 is normal and `k` = 1 Laplace; a positive `lam` skews to the right. For `k` <= 1 the
    mode is a cusp, where the gradient in x is taken as 0.
    """

    rv_type = SGEDRV
    rv_op = SGEDRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(SGEDLaw)

    @classmethod
    def dist(
        cls, mu: Any = 0.0, sigma: Any = 1.0, k: Any = 2.0, lam: Any = 0.0, **kwargs: Any
    ) -> Tensor:
        return super().dist([mu, sigma, k, lam], **kwargs)
