"""The distribution of a year's total loss, by the fast Fourier transform, for each draw.

A period's total is a compound of a `Frequency` and a `Severity`, given
its regime and its two period effects. The effects are integrated by Gauss-Hermite quadrature, and
the regimes by a product of transition matrices. Losses lie on a grid that keeps their mean, and
are tilted exponentially so that what lies beyond the grid does not wrap around.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import fft, special

from tailcycle.arrays import Flags, Floats, Ints
from tailcycle.errors import InputError
from tailcycle.machine import in_threads
from tailcycle.notices import warn
from tailcycle.risk.any_count import along_regimes, period_transform
from tailcycle.risk.compound_kernel import YearData, year_transform
from tailcycle.risk.frequency import Frequency
from tailcycle.risk.grid_search import Curve, find_quantiles
from tailcycle.risk.severity import Severity

_TILT = 14.0  # what wraps around is damped by exp(-14)
_WINDOW = 1 / 12  # a quantile is read between this share of the grid and 3/4
ROUGH_GRID = 64  # that of the pass which only finds where each quantile lies
_BLOCK = 2**17  # grid points in work at once
_PILOTS, _MANY_DRAWS = 7, 200
_HIGHEST_LEVEL = 0.999999  # beyond it, rounding errors swamp the shortfall
_MOST_WORK = 4e9  # draws times grid points times nodes: some ten seconds a pass


@dataclass(frozen=True)
class Regimes:
    """Each outlook is a chain: the first period's regime probabilities, and the transitions."""

    first: Floats  # (draw, outlook, regime)
    transition: Floats  # (draw, outlook, period that it leaves, from, to)
    stages: tuple[int, ...] = ()  # of each period, ascending from 0, if their parameters differ

    @classmethod
    def none(cls, draws: int, periods: int = 1) -> "Regimes":
        return cls(np.ones((draws, 1, 1)), np.ones((draws, 1, periods, 1, 1)))

    @property
    def periods(self) -> int:
        return self.transition.shape[2]

    def visits(self) -> Floats:
        """The expected number of periods (draw, outlook, stage and regime) in each."""
        stages, state = self.stages or (0,) * self.periods, self.first
        visits = np.zeros((*state.shape[:2], stages[-1] + 1, state.shape[2]))
        for stage, matrices in zip(stages, np.moveaxis(self.transition, 2, 0), strict=True):
            visits[:, :, stage] += state
            state = (state[..., None, :] @ matrices)[..., 0, :]
        return visits.reshape(*state.shape[:2], -1)


class Resolution(NamedTuple):
    grid: int = 256
    severity_nodes: int = 1
    count_nodes: int = 1


class Quantiles(NamedTuple):
    """`value_at_risk` and `shortfall` are (draw, outlook, level); `mean` is (draw, outlook)."""

    value_at_risk: Floats
    shortfall: Floats
    mean: Floats


@dataclass(frozen=True)
class Compound:
    """`others` are further sources of loss, such as firms, which share the regime and the period's
    effects with the first. In the mixture of the draws, any `weights` say how much each counts, and
    `effective_draws` how many independent ones they stand for."""

    severity: Severity
    frequency: Frequency
    regimes: Regimes
    others: tuple[tuple[Severity, Frequency], ...] = ()
    weights: Floats | None = field(default=None, kw_only=True)
    effective_draws: float | None = field(default=None, kw_only=True)

    _window: ClassVar[float] = _WINDOW

    @property
    def sources(self) -> list[tuple[Severity, Frequency]]:
        return [(self.severity, self.frequency), *self.others]

    def with_sources(self, sources: Sequence[tuple[Severity, Frequency]]) -> Self:
        (severity, frequency), *others = sources
        return replace(self, severity=severity, frequency=frequency, others=tuple(others))

    def with_sizes(self, change: Callable[[Severity], Severity]) -> Self:
        return self.with_sources([(change(sizes), counts) for sizes, counts in self.sources])

    def __len__(self) -> int:
        return len(self.regimes.first)

    def __getitem__(self, draws: Ints) -> "Compound":
        return self._map(lambda array: array[draws])

    def of_cells(self, cells: Flags) -> "Compound":
        """The losses of some cells alone."""
        return self.with_sizes(lambda sizes: sizes.of_cells(cells))

    def mixed(self, values: Floats) -> Floats:
        """The mean of `values` (draw, ...) in the mixture of the draws."""
        return np.average(values, axis=0, weights=self.weights)

    def averaged(self) -> "Compound":
        """One draw, with every parameter at its median, or its mean if it must add up to 1."""
        mean = self._map(lambda array: array.mean(axis=0, keepdims=True))
        median = self._map(lambda array: np.median(array, axis=0, keepdims=True))
        pairs = zip(median.sources, mean.sources, strict=True)
        return mean.with_sources([(replace(a, weights=b.weights), n) for (a, n), (b, _) in pairs])

    def _map(self, change: Callable[[Floats], Floats]) -> "Compound":
        def changed(part: Any) -> Any:
            values = {one.name: getattr(part, one.name) for one in fields(part)}
            arrays = {k: change(v) for k, v in values.items() if isinstance(v, np.ndarray)}
            return replace(part, **arrays)

        def with_shapes(part: Any) -> Any:
            shapes = {name: change(value) for name, value in part.shapes.items()}
            return replace(changed(part), shapes=shapes)

        sources = [(with_shapes(sizes), with_shapes(counts)) for sizes, counts in self.sources]
        return replace(self.with_sources(sources), regimes=changed(self.regimes), weights=None)

    def resolution(self, levels: Sequence[float], *, rough: bool = False) -> Resolution:
        """The coarsest at which, on a few draws, doubling the grid moves no quantile by 0.04% and
        more quadrature nodes move none by 0.2%; or if `rough`, by ten times those. A summary of
        many draws has a simulation error of over 1%, so for those the grid is allowed 0.2% too."""
        if max(levels) > _HIGHEST_LEVEL:
            raise InputError(
                f"the total loss is computed on a grid, which cannot show a level above"
                f" {_HIGHEST_LEVEL}; got {max(levels)}"
            )
        pilot = self[np.unique(np.linspace(0, len(self) - 1, _PILOTS).astype(int))]
        nodes = (3, 5, 8, 12, 18, 27, 40)
        on_grid = 2e-3 if len(self) >= _MANY_DRAWS and not rough else 4e-4
        ladders = {
            "severity_nodes": (nodes if self.severity.period_sd.any() else (1,), 2e-3),
            "count_nodes": (nodes if self.frequency.period_sd.any() else (1,), 2e-3),
            # For a few draws a finer grid costs next to nothing.
            "grid": (tuple(2**k for k in range(8 if len(self) > _PILOTS else 10, 19)), on_grid),
        }
        chosen = Resolution(**{name: steps[0] for name, (steps, _) in ladders.items()})
        current = pilot.value_at_risk(levels, chosen)
        for name, (steps, tolerance) in ladders.items():
            for step in steps[1:]:
                finer = chosen._replace(**{name: step})
                result = pilot.value_at_risk(levels, finer)
                allowed = tolerance * (10 if rough else 1) * result + 100 * self._least
                if (np.abs(result - current) <= allowed).all():
                    break
                if len(self) * math.prod(finer) > _MOST_WORK:
                    message = (
                        "Some draws are too extreme to resolve, so their capital is rough. Check"
                        " that the fit has converged, or use fewer draws."
                    )
                    warn(message)
                    return chosen
                chosen, current = finer, result
        return chosen

    def quantiles(self, levels: Sequence[float], resolution: Resolution | None = None) -> Quantiles:
        """Each draw's own VaR, expected shortfall and expected loss."""
        resolution = resolution or self.resolution(levels)
        (value_at_risk, excess), mean = (
            self._var_and_excess(levels, resolution),
            self.mean(resolution),
        )
        excess = np.where(value_at_risk > 0, excess, mean[..., None])
        return Quantiles(value_at_risk, value_at_risk + excess / (1 - np.array(levels)), mean)

    def value_at_risk(self, levels: Sequence[float], resolution: Resolution) -> Floats:
        """Each draw's own VaR alone, as (draw, outlook, level)."""
        return self._located(levels, resolution, with_excess=False)[0]

    def _var_and_excess(
        self, levels: Sequence[float], resolution: Resolution
    ) -> tuple[Floats, Floats]:
        """Each draw's VaR and, where that is above 0, E (total - VaR)+."""
        return self._located(levels, resolution, with_excess=True)

    def _located(
        self, levels: Sequence[float], resolution: Resolution, *, with_excess: bool
    ) -> tuple[Floats, Floats]:
        zero = self.chance_of_zero(resolution)
        typical = np.exp(self.severity.log_size(2))
        count = sum(counts.mean.max(axis=1) for _, counts in self.sources) * self.regimes.periods
        guess = ((typical + self.severity.threshold) * (1 + count))[:, None, None]
        # A coarse pass finds where each quantile lies, so that the fine grids fit closely.
        rough = Resolution(ROUGH_GRID, *(min(nodes, 3) for nodes in resolution[1:]))

        def coarse(draws: Ints, span: Floats) -> Curve:
            return Curve(self[draws].cdf(span, rough))

        def fine(draws: Ints, span: Floats) -> Curve:
            if with_excess:
                return self[draws].curve(span, resolution)
            return Curve(self[draws].cdf(span, resolution))

        guess = find_quantiles(coarse, levels, guess, zero, self._least, _WINDOW)[0]
        return find_quantiles(fine, levels, guess, zero, self._least, self._window)

    def predictive(
        self, levels: Sequence[float], resolution: Resolution, near: Floats
    ) -> tuple[Floats, Floats]:
        """The VaR (outlook, level) of the mixture of the draws, given a guess at it, and its
        standard error from having only so many of them."""
        curves: dict[float, tuple[Floats, Floats]] = {}

        def mixture(_: Ints, span: Floats) -> Curve:
            each = self.cdf(np.full(len(self), span[0]), resolution)
            mean = self.mixed(each)
            variance = self.mixed((each - mean) ** 2) / (self.effective_draws or len(self))
            curves[span[0]] = mean, np.sqrt(variance)
            return Curve(curves[span[0]][0][None])

        zero = self.mixed(self.chance_of_zero(resolution))[None]
        fallback = np.exp(self.severity.mu.mean()) + self.severity.threshold
        guess = np.where(near > 0, near, fallback)[None]
        quantile = find_quantiles(mixture, levels, guess, zero, self._least, self._window)[0][0]
        error = np.zeros_like(quantile)
        for outlook, level in np.argwhere(quantile > 0):
            x = quantile[outlook, level]
            span = min(span for span in curves if x < 0.76 * span)
            grid = (np.arange(resolution.grid) + 0.5) * span / resolution.grid
            cdf, cdf_error = (curve[outlook] for curve in curves[span])
            # How far the quantile falls if the level is lower by its own error. Dividing by the
            # density would explode where one draw decides, since the mixture is flat there.
            lower = levels[level] - np.interp(x, grid, cdf_error)
            error[outlook, level] = max(x - np.interp(lower, np.maximum.accumulate(cdf), grid), 0)
        return quantile, error

    def limited_means(self, caps: Floats, resolution: Resolution) -> Floats:
        """E min(loss, cap), as (draw, row, effect, cap). A row is a source, stage and regime."""
        effects = _nodes(resolution.severity_nodes)[0]
        return np.concatenate([sizes.limited_mean(caps, effects) for sizes, _ in self.sources], 1)

    def masses(self, span: Floats, resolution: Resolution) -> Floats:
        """One loss on the grid, in the same layout."""
        return self._on_grid(span, resolution)[0]

    def _on_grid(self, span: Floats, resolution: Resolution) -> tuple[Floats, Floats]:
        """Those masses, and E min(loss, span) as they have it."""
        step = span[:, None] / resolution.grid
        limited = self.limited_means(step * np.arange(resolution.grid + 1), resolution)
        masses = -np.diff(np.diff(limited) / step[:, None, None], prepend=1)
        return masses, limited[..., -1] - limited[..., 0]

    def total(self, masses: Floats, resolution: Resolution) -> Floats:
        """The total's masses (draw, outlook, j), from those of one loss."""
        tilt = np.exp(-_TILT * np.arange(resolution.grid) / resolution.grid)
        return fft.irfft(self._year(fft.rfft(masses * tilt), resolution)) / tilt

    def in_blocks(self, task: Callable[[Ints], Floats], points: int) -> Floats:
        """`task` for all draws, a few at a time, given the points in work for each row."""
        work = len(self) * points * len(self.sources) * self.severity.mu.shape[1]
        blocks = np.array_split(np.arange(len(self)), min(len(self), math.ceil(work / _BLOCK)))
        return np.concatenate(in_threads(task, blocks))

    def cdf(self, span: Floats, resolution: Resolution) -> Floats:
        """P(total <= (j + 1/2) * span / grid), as (draw, outlook, j)."""

        def block(draws: Ints) -> Floats:
            part = self[draws]
            return part.total(part.masses(span[draws], resolution), resolution).cumsum(axis=-1)

        return self.in_blocks(block, resolution.grid * resolution.severity_nodes)

    def curve(self, span: Floats, resolution: Resolution) -> Curve:
        """`cdf`, with the mean that goes with it. A shortfall magnifies any gap between the two by
        1 / (1 - level), so the mean up to the span is the grid's own, with its errors."""

        def block(draws: Ints) -> Floats:
            part = self[draws]
            masses, within = part._on_grid(span[draws], resolution)
            mean = part.summed(within + part.loss_beyond(span[draws], resolution), resolution)
            return np.dstack([part.total(masses, resolution).cumsum(axis=-1), mean])

        both = self.in_blocks(block, resolution.grid * resolution.severity_nodes)
        return Curve(both[..., :-1], both[..., -1:])

    def loss_beyond(self, amount: Floats, resolution: Resolution) -> Floats:
        """E (loss - amount)+ as (draw, row, effect), for an amount of each draw's own."""
        limited = self.limited_means(np.column_stack([amount, np.inf * amount]), resolution)
        return np.maximum(np.diff(limited)[..., 0], 0)

    @property
    def _tiny(self) -> float:
        return 1e-7 * (self.severity.threshold or np.exp(self.severity.mu.mean()))

    @property
    def _least(self) -> float:
        """A smaller quantile cannot be told from 0."""
        return 1e-3 * self._tiny

    def chance_of_zero(self, resolution: Resolution) -> Floats:
        """The probability (draw, outlook) of a total of 0."""
        limited = self.limited_means(np.full((len(self), 1), self._tiny), resolution)
        return self._year(1 - limited / self._tiny, resolution)[..., 0].real

    def mean(self, resolution: Resolution) -> Floats:
        """The expected total, as (draw, outlook)."""
        whole = self.limited_means(np.full((len(self), 1), np.inf), resolution)
        return self.summed(np.maximum(whole[..., 0], 0), resolution)

    def summed(self, each: Floats, resolution: Resolution) -> Floats:
        """The expected sum (draw, outlook) over the year's losses, of something whose mean for one
        loss is `each` (draw, row, effect)."""
        # By the grid's own quadrature: a shortfall magnifies any gap between the two means.
        effects, weights = _nodes(resolution.count_nodes)
        counts = np.hstack([n.expected(effects) @ weights for _, n in self.sources])
        period = (counts * (each @ _nodes(resolution.severity_nodes)[1]))[:, None]
        visits = np.tile(self.regimes.visits(), len(self.sources))
        return (visits * np.where(visits > 0, period, 0)).sum(axis=-1)

    def _year(self, loss: Any, resolution: Resolution) -> Any:
        """The year's transform (draw, outlook, point), from one loss's (draw, row, effect,
        point)."""
        counts, regimes = [frequency for _, frequency in self.sources], self.regimes
        effects, weights = _nodes(resolution.count_nodes)
        stages = regimes.stages or (0,) * regimes.periods
        if any(count.law for count in counts):
            sizes = _nodes(resolution.severity_nodes)[1]
            period = period_transform(loss, counts, sizes, effects, weights)
            return along_regimes(period, regimes.first, regimes.transition, stages)
        year = np.zeros((len(self), regimes.first.shape[1], loss.shape[-1]), dtype=complex)
        data = YearData(
            np.ascontiguousarray(loss, dtype=complex)
            .reshape(len(self), -1, loss.shape[-1])
            .view(float),
            _nodes(resolution.severity_nodes)[1],
            np.hstack([n.means(effects) for n in counts]),
            weights,
            np.hstack([n.dispersion.reshape(len(self), -1) + 0 * n.mean for n in counts]),
            np.hstack([n.zero for n in counts]),
            regimes.first,
            regimes.transition.reshape(*year.shape[:2], -1),
            np.array(stages),
            year.view(float),
        )
        year_transform.bind(data)(np.empty(0))
        return year


@cache
def _nodes(count: int) -> tuple[Floats, Floats]:
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()
