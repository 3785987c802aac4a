"""Two half-laws joined at a mode, in PyTensor."""

from abc import abstractmethod

import numpy as np
import pytensor.tensor as pt

from tailcycle.distributions.halves import Half
from tailcycle.distributions.law import Draws, Law, Tensor


class TwoPieceLaw(Law):
    """X = mode - left * U with probability `left_mass`, else mode + right * U."""

    mode: Tensor
    left: Tensor
    right: Tensor
    left_mass: Tensor

    @abstractmethod
    def half(self, below: Tensor) -> Half:
        """Return the law of U: to the left of the mode where `below`, else to its right."""

    def _side(self, below: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mass and the signed scale of one side."""
        mass = pt.switch(below, self.left_mass, 1 - self.left_mass)
        return mass, pt.switch(below, -self.left, self.right)

    def logp(self, x: Tensor) -> Tensor:
        below = x < self.mode
        mass, scale = self._side(below)
        return pt.log(mass / pt.abs(scale)) + self.half(below).logp((x - self.mode) / scale)

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log mass beyond x, seen from the mode, and the log of the rest."""
        below, infinite = x < self.mode, pt.isinf(x)
        mass, scale = self._side(below)
        u = pt.switch(infinite, 0.0, x - self.mode) / scale
        outer = pt.log(mass) + self.half(below).log_sf(u)
        return pt.switch(infinite, -np.inf, outer), pt.switch(infinite, 0.0, pt.log1mexp(outer))

    def logcdf(self, x: Tensor) -> Tensor:
        return pt.switch(x < self.mode, *self._log_tails(x))

    def logccdf(self, x: Tensor) -> Tensor:
        return pt.switch(x >= self.mode, *self._log_tails(x))

    def icdf(self, probability: Tensor) -> Tensor:
        below = probability < self.left_mass
        mass, scale = self._side(below)
        tail = pt.minimum(pt.switch(below, probability, 1 - probability) / mass, 1)
        return self.mode + scale * self.half(below).isf(tail)

    def draw(self, draws: Draws) -> Tensor:
        below = draws.uniform() < self.left_mass
        return self.mode + self._side(below)[1] * self.half(below).draw(draws)

    def centre(self) -> Tensor:
        # Not the mode itself: nutpie refuses a start where the gradient is exactly 0.
        return self.mode + self.right / 100


class StandardisedLaw(TwoPieceLaw):
    """One half-law on both sides, skewed by `lam` and moved to mean `mu` and sd `sigma`."""

    def __init__(self, mu: Tensor, sigma: Tensor, lam: Tensor, half: Half) -> None:
        self.sigma, self.lam, self.both_halves = sigma, lam, half
        offset = 2 * lam * half.moment(1)
        scale = sigma / pt.sqrt((1 + 3 * lam**2) * half.moment(2) - offset**2)
        self.mode = mu - offset * scale
        self.left, self.right = scale * (1 - lam), scale * (1 + lam)
        self.left_mass = (1 - lam) / 2

    def half(self, below: Tensor) -> Half:
        return self.both_halves

    def conditions(self) -> list[Tensor]:
        return [self.sigma > 0, self.both_halves.k > 0, pt.abs(self.lam) < 1]
