"""The law of coming growth: a Student t with one scale below its mode and another above."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from tailcycle.arrays import Floats


def widening(x: Any, xp: Any = np) -> Any:
    """A factor on a scale. It is like exp(x) near 0, but grows only in step with x, so that an
    index far beyond its past values does not give an absurd spread."""
    return x + xp.sqrt(1 + x * x)


class TwoPieceT(NamedTuple):
    """Its fields broadcast together."""

    mode: Floats
    below: Floats
    above: Floats
    freedom: Floats

    def cdf(self, values: Any) -> Floats:
        gap, lower = values - self.mode, self.below / (self.below + self.above)
        beyond = 2 * special.stdtr(self.freedom, -np.abs(gap) / self._scale_at(gap))
        return np.where(gap < 0, lower * beyond, 1 - (1 - lower) * beyond)

    def quantile(self, chance: Any) -> Floats:
        lower = self.below / (self.below + self.above)
        beyond = np.where(chance < lower, chance / lower, (1 - chance) / (1 - lower))
        scale = np.where(chance < lower, self.below, -self.above)
        return self.mode + scale * special.stdtrit(self.freedom, beyond / 2)

    def logpdf(self, values: Floats) -> Floats:
        gap = values - self.mode
        standard = stats.t.logpdf(gap / self._scale_at(gap), self.freedom)
        return standard + np.log(2 / (self.below + self.above))

    def _scale_at(self, gap: Floats) -> Floats:
        return np.where(gap < 0, self.below, self.above)
