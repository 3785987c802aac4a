"""The size of one loss: a mixture of truncated lognormals, perhaps with a GPD tail and
insurance."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailcycle.arrays import Floats

_FEW = 8  # points, which are quicker to compute than to interpolate


@dataclass(frozen=True)
class Severity:
    """Arrays have a leading axis of draws. A cell is a business line and an event type.

    A loss falls in a cell with probability `weights`; what these leave short of 1 is a loss of 0,
    which is how one segment is taken alone. Its log is normal around `mu` plus the period's effect,
    and it is at least `threshold`. Beyond `tail_threshold` the excess is generalised Pareto.
    Insurance pays the part of each loss above `deductible`, up to `limit`.
    """

    mu: Floats  # (draw, regime, cell)
    sigma: Floats
    weights: Floats  # (draw, cell)
    period_sd: Floats
    threshold: float = 0.0
    tail_threshold: float = math.inf
    tail_scale: Floats | None = None
    tail_shape: Floats | None = None
    deductible: float = 0.0
    limit: float = 0.0

    def limited_mean(self, caps: Floats, effects: Floats) -> Floats:
        """E min(retained loss, cap), as (draw, regime, effect, cap), for ascending `caps` (draw,
        cap) and period effects in standard deviations."""
        if not self.limit:
            return self._gross(caps, effects)
        below = self._gross(np.minimum(caps, self.deductible), effects)
        if self.limit == math.inf:
            return below
        above = np.hstack([np.zeros((len(caps), 1)), caps])
        above = self._gross(np.maximum(above, self.deductible) + self.limit, effects)
        return below + above[..., 1:] - above[..., :1]

    def _gross(self, caps: Floats, effects: Floats) -> Floats:
        """The same before insurance: the integral of the survival function up to each cap."""
        sigma = self.sigma[:, None, None, None]
        mu = self.mu[:, :, None] + (self.period_sd[:, None] * effects)[:, None, :, None]
        weights = self.weights[:, None, None]
        if self.threshold:
            weights = weights / special.ndtr(
                np.maximum((mu - math.log(self.threshold)) / sigma, -37)
            )
        mixture = _Mixture(mu, sigma, weights)
        edge = np.ones((len(caps), 1))

        inside = np.clip(caps, self.threshold, self.tail_threshold)
        beyond = mixture.interpolated(inside) if caps.shape[1] > _FEW else mixture.exact(inside)[0]
        start = mixture.exact(edge * self.threshold)[0]
        total = np.where((inside > self.threshold)[:, None, None], start - beyond, 0)
        total += (self.weights.sum(axis=1)[:, None] * np.minimum(caps, self.threshold))[
            :, None, None
        ]
        if self.tail_scale is not None and self.tail_shape is not None:
            scale, shape = self.tail_scale[:, None], self.tail_shape[:, None]
            span = np.log1p(shape * np.maximum(caps - self.tail_threshold, 0) / scale) / shape
            shape = np.where(shape == 1, 1 + 1e-12, shape)
            tail = scale * np.expm1((shape - 1) * span) / (shape - 1)
            total += mixture.exact(edge * self.tail_threshold)[1] * tail[:, None, None]
        return total


@dataclass(frozen=True)
class _Mixture:
    """Weighted lognormals, on the axes (draw, regime, effect, cell)."""

    mu: Floats
    sigma: Floats
    weights: Floats

    def exact(self, x: Floats) -> tuple[Floats, Floats]:
        """E (X - x)+ and P(X > x) at points (draw, point)."""
        with np.errstate(divide="ignore"):
            z = (self.mu[..., None] - np.log(x)[:, None, None, None]) / self.sigma[..., None]
        means = self.weights * np.exp(self.mu + self.sigma**2 / 2)
        survival = (self.weights[..., None, :] @ special.ndtr(z))[..., 0, :]
        above = (means[..., None, :] @ special.ndtr(z + self.sigma[..., None]))[..., 0, :]
        return above - np.where(np.isinf(x), 0, x)[:, None, None] * survival, survival

    def interpolated(self, x: Floats) -> Floats:
        """E (X - x)+ at many ascending points. Its log is nearly quadratic in log x, so a cubic
        through exact values and slopes, 0.4 sigma apart, holds it to about 1e-6."""
        lowest = np.where(x > 0, x, np.inf).min(axis=1, keepdims=True)
        lowest = np.where(np.isinf(lowest), 1, lowest)
        logs = np.log(np.maximum(x, lowest) / lowest)
        pieces = int(np.clip(np.ceil(2.5 * (logs[:, -1] / self.sigma.ravel()).max()), 4, 200))
        step = np.maximum(logs[:, -1:], 1e-9) / pieces
        knots = lowest * np.exp(step * np.arange(pieces + 1))
        excess, survival = self.exact(knots)
        excess = np.maximum(excess, 1e-290)
        value, slope = np.log(excess), -(knots * step)[:, None, None] * survival / excess
        rise = np.diff(value)
        left, right = slope[..., :-1], slope[..., 1:]
        powers = value[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise

        piece = np.minimum((logs / step).astype(int), pieces - 1)
        t = (logs / step - piece)[:, None, None]
        at = piece[:, None, None] + pieces * np.arange(rise[..., 0].size).reshape(
            *rise.shape[:3], 1
        )
        a, b, c, d = (power.ravel().take(at) for power in powers)
        return np.exp(a + t * (b + t * (c + t * d)))
