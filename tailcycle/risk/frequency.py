"""The number of losses in one period, as a compound distribution takes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from tailcycle.arrays import Floats


@dataclass(frozen=True)
class Frequency:
    """A zero-inflated negative binomial count, whose variance without the extra zeros is
    mean + dispersion * mean**2. With stages, the axis of regimes has each stage's in turn, here and
    in a `Severity`.

    Another `law` has `masses` and `moments` of `mean`, `zero` and its `shapes`.
    """

    mean: Floats  # (draw, regime), at a period effect of 0
    dispersion: Floats  # (draw) or (draw, regime); 0 is Poisson
    zero: Floats  # (draw, regime): the probability of an extra zero
    period_sd: Floats
    law: Any = None
    shapes: Mapping[str, Floats] = field(default_factory=dict)  # each (draw)

    def means(self, effects: Floats) -> Floats:
        """`mean` at these standardised period effects, as (draw, regime, effect)."""
        return self.mean[..., None] * np.exp(self.period_sd[:, None, None] * effects)

    def expected(self, effects: Floats) -> Floats:
        """The expected count, in the same layout."""
        if self.law:
            return self.law.moments(*self._given(effects))[0]
        return self.means(effects) * (1 - self.zero[..., None])

    def masses(self, effects: Floats) -> Floats:
        """The probabilities of 0, 1, 2 and so on, along one more axis."""
        if self.law:
            return self.law.masses(*self._given(effects))
        delta = np.maximum(self.dispersion.reshape(len(self.mean), -1, 1, 1), 1e-9)
        law = stats.nbinom(1 / delta, 1 / (1 + delta * self.means(effects)[..., None]))
        counts, zero = np.arange(law.isf(1e-11).max() + 1), self.zero[..., None, None]
        return (1 - zero) * law.pmf(counts) + zero * (counts == 0)

    def _given(self, effects: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
        shapes = {name: values[:, None, None] for name, values in self.shapes.items()}
        return self.means(effects), self.zero[..., None], shapes
