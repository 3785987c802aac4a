"""The exponential generalised beta of the second kind as a PyMC distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous

from tailcycle.distributions.halves import beta_prime_log_isf, log_beta_prime_sf
from tailcycle.distributions.law import Draws, Law, LawRV, Tensor, methods


@dataclass(frozen=True)
class EGB2Law(Law):
    a: Tensor
    b: Tensor
    p: Tensor
    q: Tensor
    requirement = "b != 0, p > 0, q > 0"

    def conditions(self) -> list[Tensor]:
        return [pt.abs(self.b) > 0, self.p > 0, self.q > 0]

    def _rates(self) -> tuple[Tensor, Tensor]:
        """Return the rates at which the left and the right tail decay, in units of |b|."""
        return pt.switch(self.b > 0, self.p, self.q), pt.switch(self.b > 0, self.q, self.p)

    def _log_beyond(self, offset: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        infinite = pt.isinf(offset)
        log_t = pt.switch(infinite, 0.0, offset) / pt.abs(self.b)
        limit = pt.switch(offset > 0, -np.inf, 0.0)
        return pt.switch(infinite, limit, log_beta_prime_sf(log_t, inner, outer))

    def logp(self, x: Tensor) -> Tensor:
        z = (x - self.a) / self.b
        decay = self.p * pt.softplus(-z) + self.q * pt.softplus(z)
        return -decay - pt.log(pt.abs(self.b)) - pt.special.betaln(self.p, self.q)

    def logcdf(self, x: Tensor) -> Tensor:
        left, right = self._rates()
        return self._log_beyond(self.a - x, right, left)

    def logccdf(self, x: Tensor) -> Tensor:
        return self._log_beyond(x - self.a, *self._rates())

    def icdf(self, probability: Tensor) -> Tensor:
        left, right = self._rates()
        return self.a - pt.abs(self.b) * beta_prime_log_isf(probability, right, left)

    def draw(self, draws: Draws) -> Tensor:
        return self.a + self.b * (draws.log_gamma(self.p) - draws.log_gamma(self.q))

    def centre(self) -> Tensor:
        return self.a + self.b * (pt.digamma(self.p) - pt.digamma(self.q))


class EGB2RV(LawRV):
    name = "egb2"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("EGB2", r"\operatorname{EGB2}")
    law = EGB2Law


class EGB2(Continuous):
    """The law of a + b logit(B), with B from Beta(p, q) (Dionne and Saissi Hassani, appendix 2).

    The density is exp(p z) / (|b| B(p, q) (1 + exp(z))^(p + q)), with z = (x - a) / b.

    Args:
        a: The location.
        b: The scale, not 0. A negative one mirrors the law.
        p: The first shape, above 0. For a positive `b`, the law skews to the right when `p` > `q`.
        q: The second shape, above 0.
        **kwargs: PyMC's own, such as `size`.

    Example:
        ```python
        with pm.Model():
            tc.EGB2("log_loss", a=2, b=1, p=3, q=1.5)
        ```
    """

    rv_type = EGB2RV
    rv_op = EGB2RV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(EGB2Law)

    @classmethod
    def dist(cls, a: Any = 0.0, b: Any = 1.0, p: Any = 1.0, q: Any = 1.0, **kwargs: Any) -> Tensor:
        return super().dist([a, b, p, q], **kwargs)
