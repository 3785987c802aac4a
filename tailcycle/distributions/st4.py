"""The skew t of type 4 as a PyMC distribution."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous

from tailcycle.distributions.halves import Half, StudentHalf
from tailcycle.distributions.law import LawRV, Tensor, as_float, methods
from tailcycle.distributions.two_piece import TwoPieceLaw


class ST4Law(TwoPieceLaw):
    requirement = "sigma > 0, nu > 0, tau > 0"

    def __init__(self, mu: Tensor, sigma: Tensor, nu: Tensor, tau: Tensor) -> None:
        self.mode, self.sigma, self.nu, self.tau = mu, sigma, nu, tau
        self.left, self.right = sigma * pt.sqrt(nu), sigma * pt.sqrt(tau)
        left, right = (pt.log(d) / 2 + pt.special.betaln(as_float(0.5), d / 2) for d in (nu, tau))
        self.left_mass = pt.sigmoid(left - right)

    def half(self, below: Tensor) -> Half:
        return StudentHalf(as_float(2), pt.switch(below, self.nu, self.tau))

    def conditions(self) -> list[Tensor]:
        return [self.sigma > 0, self.nu > 0, self.tau > 0]


class ST4RV(LawRV):
    name = "st4"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("ST4", r"\operatorname{ST4}")
    law = ST4Law


class ST4(Continuous):
    """Two Student t halves that meet at the mode (Dionne and Saissi Hassani).

    The density is proportional to (1 + z^2 / d)^(-(d + 1)/2), with z = (x - mu) / sigma, and d the
    degrees of freedom on that side.

    Args:
        mu: The mode.
        sigma: The scale, above 0. It is not the standard deviation.
        nu: The degrees of freedom to the left of the mode, above 0.
        tau: Those to its right, above 0.
        **kwargs: PyMC's own, such as `size`.

    Example:
        ```python
        with pm.Model():
            tc.ST4("log_loss", mu=2, sigma=1, nu=20, tau=4)
        ```
    """

    rv_type = ST4RV
    rv_op = ST4RV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(ST4Law)

    @classmethod
    def dist(cls, mu: Any, sigma: Any, nu: Any, tau: Any, **kwargs: Any) -> Tensor:
        return super().dist([mu, sigma, nu, tau], **kwargs)
