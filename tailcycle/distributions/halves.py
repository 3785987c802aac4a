"""Laws of the distance u >= 0 from a mode, in PyTensor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import pytensor.tensor as pt

from tailcycle.distributions.formulas.common import FAR_LOG
from tailcycle.distributions.law import Draws, Tensor

# Below this log of u^k, the density equals its peak to rounding.
FLAT_LOG = -45.0
# From here the incomplete gamma function nears underflow, and its expansion is exact to rounding.
FAR_POWER = 500.0


def log_beta_prime_sf(log_t: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return log P(T > exp(log_t)), where T / (1 + T) is Beta(a, b)."""
    near, far = log_t < pt.log(a / b), pt.abs(log_t) > FAR_LOG
    first, second = pt.switch(near, a, b), pt.switch(near, b, a)
    log_odds = pt.switch(near, log_t, -log_t)
    log_part = pt.switch(
        far,
        first * log_odds - pt.log(first) - pt.special.betaln(a, b),
        pt.log(pt.betainc(first, second, pt.sigmoid(pt.switch(far, 0.0, log_odds)))),
    )
    return pt.switch(near, pt.log1mexp(pt.switch(near, log_part, -1.0)), log_part)


def beta_prime_log_isf(tail: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return the log of the value that T passes with probability `tail`."""
    near = tail > 0.5
    first, second = pt.switch(near, a, b), pt.switch(near, b, a)
    part = pt.switch(near, 1 - tail, tail)
    leading = (pt.log(part * first) + pt.special.betaln(a, b)) / first
    exact = pt.special.logit(pt.betaincinv(first, second, part))
    return pt.switch(near, 1, -1) * pt.switch(leading < -FAR_LOG, leading, exact)


@dataclass(frozen=True)
class Half(ABC):
    """A density on u >= 0 that depends on u through u^k."""

    k: Tensor

    @abstractmethod
    def log_moment(self, order: int) -> Tensor:
        """Return the log of the integral of u^order exp(-decay)."""

    @abstractmethod
    def decay(self, log_power: Tensor) -> Tensor:
        """Return how far the log density is below its peak, at log(u^k)."""

    @abstractmethod
    def log_sf_at(self, log_power: Tensor) -> Tensor: ...

    @abstractmethod
    def isf(self, tail: Tensor) -> Tensor: ...

    @abstractmethod
    def draw(self, draws: Draws) -> Tensor: ...

    def moment(self, order: int) -> Tensor:
        return pt.exp(self.log_moment(order) - self.log_moment(0))

    def logp(self, u: Tensor) -> Tensor:
        """At the cusp, u = 0, the gradient in u is taken as 0."""
        cusp = pt.eq(u, 0)
        decay = self.decay(self.k * pt.log(pt.switch(cusp, 1.0, u)))
        return -self.log_moment(0) - pt.switch(cusp, 0.0, decay)

    def log_sf(self, u: Tensor) -> Tensor:
        flat = u <= pt.exp(FLAT_LOG / self.k)
        return pt.switch(
            flat,
            pt.log1p(-pt.switch(flat, u, 0.0) * pt.exp(-self.log_moment(0))),
            self.log_sf_at(self.k * pt.log(pt.switch(flat, 1.0, u))),
        )


@dataclass(frozen=True)
class ErrorHalf(Half):
    """Proportional to exp(-u^k), so that u^k is Gamma(1/k)."""

    def log_moment(self, order: int) -> Tensor:
        return pt.gammaln((order + 1) / self.k) - pt.log(self.k)

    def decay(self, log_power: Tensor) -> Tensor:
        return pt.exp(log_power)

    def log_sf_at(self, log_power: Tensor) -> Tensor:
        shape, power = 1 / self.k, pt.exp(log_power)
        far = power > FAR_POWER
        series = 1.0
        for term in range(6, 0, -1):
            series = 1 + series * (shape - term) / pt.switch(far, power, FAR_POWER)
        return pt.switch(
            far,
            (shape - 1) * log_power - power - pt.gammaln(shape) + pt.log(series),
            pt.log(pt.gammaincc(shape, pt.switch(far, 1.0, power))),
        )

    def isf(self, tail: Tensor) -> Tensor:
        return pt.gammainccinv(1 / self.k, tail) ** (1 / self.k)

    def draw(self, draws: Draws) -> Tensor:
        return pt.exp(draws.log_gamma(1 / self.k) / self.k)


@dataclass(frozen=True)
class StudentHalf(Half):
    """Proportional to (1 + u^k)^(-(n + 1)/k), so that u^k is beta prime (1/k, n/k)."""

    n: Tensor

    def log_moment(self, order: int) -> Tensor:
        return pt.special.betaln((order + 1) / self.k, (self.n - order) / self.k) - pt.log(self.k)

    def decay(self, log_power: Tensor) -> Tensor:
        return (self.n + 1) / self.k * pt.softplus(log_power)

    def log_sf_at(self, log_power: Tensor) -> Tensor:
        return log_beta_prime_sf(log_power, 1 / self.k, self.n / self.k)

    def isf(self, tail: Tensor) -> Tensor:
        return pt.exp(beta_prime_log_isf(tail, 1 / self.k, self.n / self.k) / self.k)

    def draw(self, draws: Draws) -> Tensor:
        return pt.exp((draws.log_gamma(1 / self.k) - draws.log_gamma(self.n / self.k)) / self.k)
