"""The size of one loss: a mixture over cells of one truncated law, with any tail and insurance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailcycle.arrays import Flags, Floats
from tailcycle.functions import NUMPY
from tailcycle.risk.area_kernel import AreaData, areas

_FEW = 8  # points, which are quicker to compute than to interpolate
_DWARFS = 10.0  # a mean over the highest cap, beyond which the law is integrated
_FAR = -80.0  # the log survival beyond which the tail is taken to be a power


class CellChange(NamedTuple):
    """A cell's losses are multiplied by `factor`, though never past the maximum. Its own insurance
    then pays the part of each above `deductible`, up to `limit`."""

    factor: float = 1.0
    deductible: float = 0.0
    limit: float = 0.0


@dataclass(frozen=True)
class Severity:
    """Arrays have a leading axis of draws. A cell is a business line and an event type.

    A loss falls in a cell with probability `weights`; what these leave short of 1 is a loss of 0,
    which is how one segment is taken alone. Its log follows `law`, a `SeverityLaw` with the
    parameters `shapes`, around `mu` plus the period's effect, and it is at least `threshold`.
    Beyond `tail_threshold` the excess is generalised Pareto. One that would pass `maximum` costs
    that much. After any `changes` to its cell, insurance pays the part of each loss above
    `deductible`, up to `limit`.
    """

    law: Any
    shapes: Mapping[str, Floats]  # (draw) or (draw, cell)
    mu: Floats  # (draw, regime, cell)
    weights: Floats  # (draw, cell)
    period_sd: Floats
    threshold: float = 0.0
    tail_threshold: float = math.inf
    tail_scale: Floats | None = None
    tail_shape: Floats | None = None
    deductible: float = 0.0
    limit: float = 0.0
    maximum: float = math.inf
    thresholds: tuple[float, ...] = ()  # by cell, if they differ; `threshold` is then the lowest
    changes: tuple[CellChange, ...] = ()  # by cell, if there are any
    ceded: bool = False  # count what insurance pays, in place of what is left
    floor: float = 0.0  # a smaller loss counts as 0; for losses without insurance

    def of_cells(self, cells: Flags) -> "Severity":
        """The losses of some cells alone."""
        shapes = {
            k: v[:, cells] if v.shape[1:] == cells.shape else v for k, v in self.shapes.items()
        }
        own = replace(self, shapes=shapes, mu=self.mu[..., cells], weights=self.weights[:, cells])
        own = replace(own, changes=tuple(compress(self.changes, cells)))
        return replace(own, thresholds=tuple(compress(self.thresholds, cells)))

    def log_size(self, deviations: float) -> Floats:
        """For each draw, the quantile of a log loss that matches so many normal deviations."""
        chance, mu = special.log_ndtr(-deviations), self.mu.mean(axis=(1, 2))
        shapes = {k: v.reshape(len(v), -1).mean(axis=1) for k, v in self.shapes.items()}
        return self.law.inverse(chance, mu, shapes, NUMPY)

    def limited_mean(self, caps: Floats, effects: Floats) -> Floats:
        """E min(retained loss, cap), as (draw, regime, effect, cap), for ascending `caps` (draw,
        cap) and period effects in standard deviations."""
        if self.ceded:
            top = np.minimum(np.hstack([np.zeros((len(caps), 1)), caps]), self.limit)
            paid = self._gross(self.deductible + top, effects)
            return paid[..., 1:] - paid[..., :1]
        if self.floor > self.threshold:
            edges = np.tile([self.floor, 1.001 * self.floor], (len(caps), 1))
            gross = self._gross(np.hstack([edges, np.maximum(caps, edges[:, 1:])]), effects)
            counted = np.diff(gross[..., :2]) / (0.001 * self.floor)  # the chance of that
            below = np.minimum(caps, edges[:, 1:])[:, None, None]
            return counted * below + gross[..., 2:] - gross[..., 1:2]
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
        if self.changes:
            return np.sum([self._changed(one, caps, effects) for one in sorted({*self.changes})], 0)
        if self.thresholds:
            parts = (
                replace(
                    self.of_cells(np.equal(self.thresholds, each)), threshold=each, thresholds=()
                )
                for each in sorted(set(self.thresholds))
            )
            return np.sum([part._gross(caps, effects) for part in parts], axis=0)
        mixture, edge = _Mixture(self, effects), np.ones((len(caps), 1))
        caps = np.minimum(caps, self.maximum)
        inside = np.clip(caps, self.threshold, self.tail_threshold)
        start = mixture.exact(edge * self.threshold)
        # The formula subtracts from the mean, which leaves only noise if that dwarfs the caps.
        highest = inside[:, -1, None, None, None]
        if start is None or (self.threshold and (start[0] > _DWARFS * highest).any()):
            total = mixture.integrated(inside, self.threshold)
        else:
            total = start[0] - (
                mixture.interpolated(inside) if caps.shape[1] > _FEW else mixture.exact(inside)[0]
            )
        total = np.where((inside > self.threshold)[:, None, None], total, 0)
        total += (self.weights.sum(axis=1)[:, None] * np.minimum(caps, self.threshold))[
            :, None, None
        ]
        if self.tail_scale is not None and self.tail_shape is not None:
            scale, shape = self.tail_scale[:, None], self.tail_shape[:, None]
            span = np.log1p(shape * np.maximum(caps - self.tail_threshold, 0) / scale) / shape
            shape = np.where(shape == 1, 1 + 1e-12, shape)
            tail = scale * np.expm1((shape - 1) * span) / (shape - 1)
            total += (
                mixture.of("log_survival", edge * math.log(self.tail_threshold))
                * tail[:, None, None]
            )
        return total

    def _changed(self, change: CellChange, caps: Floats, effects: Floats) -> Floats:
        """`_gross` of the cells that have this change. A factor is a change of units."""
        factor, deductible, limit = change
        if not factor:
            return np.zeros((len(caps), self.mu.shape[1], effects.size, caps.shape[1]))
        cells = self.of_cells(np.array([one == change for one in self.changes]))
        cover: dict[str, Any] = {"deductible": deductible / factor, "limit": limit / factor}
        maximum = self.maximum / max(factor, 1)
        plain = replace(cells, changes=(), ceded=False, floor=0.0, maximum=maximum, **cover)
        return factor * plain.limited_mean(caps / factor, effects)


class _Mixture:
    """The cells together. Points are (draw, point), and results (draw, regime, effect, point)."""

    def __init__(self, severity: Severity, effects: Floats) -> None:
        self.law = law = severity.law
        self.shapes = {k: v.reshape(len(v), 1, 1, -1, 1) for k, v in severity.shapes.items()}
        moves = (severity.period_sd[:, None] * effects)[:, None, :, None]
        self.mu = (severity.mu[:, :, None] + moves)[..., None]
        self.width = (severity.log_size(1) - severity.log_size(-1))[:, None] / 2
        self.weights, self.recorded = severity.weights[:, None, None, None], 0 * self.mu
        if severity.threshold:
            self.recorded = law.log_survival(
                math.log(severity.threshold), self.mu, self.shapes, NUMPY
            )

    def of(self, name: str, y: Floats) -> Floats:
        """The survival function or the density of a recorded loss's log, by the name of its log."""
        function, total = getattr(self.law, name), np.zeros(1)
        for c in range(self.mu.shape[3]):
            shapes = {k: v[:, :, :, [c % v.shape[3]]] for k, v in self.shapes.items()}
            with np.errstate(over="ignore", divide="ignore"):
                logs = function(y[:, None, None, None], self.mu[:, :, :, [c]], shapes, NUMPY)
            total = (
                total
                + self.weights[..., c] * np.exp(logs - self.recorded[:, :, :, [c]])[:, :, :, 0]
            )
        return total

    def both(self, y: Floats) -> tuple[Floats, Floats]:
        """The two of them, from the law's kernel if it has one."""
        if not hasattr(self.law, "mixture"):
            return self.of("log_survival", y), self.of("log_density", y)
        shares = self.weights[:, :, 0] / np.exp(np.maximum(self.recorded[..., 0], -600))
        return self.law.mixture(y, self.mu[..., 0], self.shapes, shares)

    def exact(self, x: Floats) -> Any:
        """E (X - x)+ and P(X > x), or None if the law has no formula for them."""
        with np.errstate(divide="ignore"):
            moments = self.law.partial_moments(np.log(x)[:, None, None, None], self.mu, self.shapes)
        if moments is None:
            return None
        weights = self.weights / np.exp(np.maximum(self.recorded, -690)).mT
        survival, above = ((weights @ moment)[..., 0, :] for moment in moments)
        return above - np.where(np.isinf(x), 0, x)[:, None, None] * survival, survival

    def interpolated(self, x: Floats) -> Floats:
        """E (X - x)+ at many ascending points. Its log is nearly quadratic in log x, so a cubic
        through exact values and slopes, 0.4 standard deviations apart, holds it to about 1e-6."""
        lowest = np.where(x > 0, x, np.inf).min(axis=1, keepdims=True)
        lowest = np.where(np.isinf(lowest), 1, lowest)
        logs = np.log(np.maximum(x, lowest) / lowest)
        pieces = int(np.clip(np.ceil(2.5 * (logs[:, -1:] / self.width).max()), 4, 200))
        step = np.maximum(logs[:, -1:], 1e-9) / pieces
        knots = lowest * np.exp(step * np.arange(pieces + 1))
        excess, survival = self.exact(knots)
        excess = np.maximum(excess, 1e-290)
        slope = -(knots * step)[:, None, None] * survival / excess
        piece = np.minimum((logs / step).astype(int), pieces - 1)
        powers = _cubics(np.log(excess), slope[..., :-1], slope[..., 1:])
        return np.exp(_value(_pick(powers, piece), (logs / step - piece)[:, None, None]))

    def integrated(self, x: Floats, lowest: float) -> Floats:
        """The integral of the survival function from `lowest` to ascending points, by quadrature on
        a cubic through its log. The knots spread out as they go, since a far tail is smooth."""
        mu, recorded = self.mu[:, :, -1:], self.recorded.min(axis=2, keepdims=True)  # over effects
        far = self.law.inverse(recorded + _FAR, mu, self.shapes, NUMPY)
        far = np.minimum(far.max(axis=(1, 2, 3)) - math.log(lowest), 200)
        logs, scale = np.minimum(np.log(x / lowest), far), 8 * self.width
        reach = np.arcsinh(np.maximum(logs[:, -1:], 1e-9) / scale)
        pieces = int(np.clip(np.ceil(25 * reach.max()), 4, 200))
        knots = scale * np.sinh(reach * np.linspace(0, 1, pieces + 1))
        survival, density = self.both(knots + math.log(lowest))
        survival = np.maximum(survival, 1e-290)
        hazard = density / survival
        value, step = np.log(survival), np.diff(knots)[:, None, None]
        # Steeper than this, as near the end of a support, the cubic would rise before it fell.
        slopes = (
            np.fmax(-h * step, 3 * np.diff(value)) + step
            for h in (hazard[..., :-1], hazard[..., 1:])
        )
        powers = _cubics(value + knots[:, None, None], *slopes)
        piece = np.minimum((np.arcsinh(logs / scale) / reach * pieces).astype(int), pieces - 1)
        total = np.empty((*survival.shape[:-1], x.shape[1]))
        cubics, out = np.reshape(powers, (4, -1, pieces)), total.reshape(-1, x.shape[1])
        areas.bind(AreaData(cubics, knots, logs, np.maximum(piece, 0), out))(np.empty(0))
        index, last = hazard[..., -1:], survival[..., -1:] * np.exp(knots[:, None, None, -1:])
        rest = np.divide(last, index - 1, out=np.full(last.shape, np.inf), where=index > 1)
        rest = np.where(survival[..., -1:] > 1e-290, rest, 0)
        return lowest * (total + np.where(np.isinf(x)[:, None, None], rest, 0))


def _cubics(value: Floats, left: Floats, right: Floats) -> list[Floats]:
    """The powers of each piece, from the values at the knots and the slopes at its ends."""
    rise = np.diff(value)
    return [value[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]


def _pick(arrays: list[Floats], piece: Any) -> list[Floats]:
    """From each (draw, regime, effect, piece), the pieces (draw, point)."""
    *rows, pieces = arrays[0].shape
    at = piece[:, None, None] + pieces * np.arange(math.prod(rows)).reshape(*rows, 1)
    return [array.ravel().take(at) for array in arrays]


def _value(powers: list[Floats], t: Any) -> Floats:
    a, b, c, d = powers
    return a + t * (b + t * (c + t * d))
