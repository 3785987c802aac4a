"""Insurance that pays no more than a limit in a year, beside its limit for each loss.

The firm then keeps the larger of two totals: the net one, and the gross one less the annual limit.
Each has its own fine grid. How often both are large at once comes from a coarse grid of the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import fft

from tailcycle.arrays import Floats, Ints
from tailcycle.risk.compound import ROUGH_GRID, Compound, Resolution

_SIDE = 64
_TILT = 9.0  # less than on one axis, since the two magnify rounding errors together
_UNSEEN = 1e-8  # a smaller chance is lost among a grid's rounding errors
_SLIGHT = 1e-3  # the chance of one large total, over the other's, that leaves their overlap moot
_SHORTFALL_ERROR = 2e-3  # as a share of the VaR
_MOST_STRETCHES = 60
_GRID_FOR_MEAN = 2048


@dataclass(frozen=True)
class AnnualLimit(Compound):
    annual_limit: float = 0.0

    _window: ClassVar[float] = 3 / 8  # the coarse grid has too few points below that

    def cdf(self, span: Floats, resolution: Resolution) -> Floats:
        size, wide = resolution.grid, span + self.annual_limit / 0.75
        x = (np.arange(size) + 0.5) / size * span[:, None]
        at_gross = (x + self.annual_limit) / wide[:, None]
        net = 1 - self._under().cdf(span, resolution)
        gross = 1 - _read(self._under(limit=0.0).cdf(wide, resolution), at_gross)
        coarse = Resolution(_SIDE, *(min(nodes, 3) for nodes in resolution[1:]))
        # With one step on both axes, the two totals are rounded alike where they nearly agree.
        narrow = np.where(wide < 1.5 * span, wide, span)
        at_net, rarer = x / narrow[:, None], np.minimum(net, gross)
        matters = (rarer > _UNSEEN + _SLIGHT * np.maximum(net, gross))[..., self._read_cells(size)]
        needed = np.flatnonzero(matters.any(axis=(1, 2)))

        def block(some: Ints) -> Floats:
            draws = needed[some]
            joint, net_alone, gross_alone = self._joint(draws, narrow[draws], wide[draws], coarse)
            a, b = 1 - _read(net_alone, at_net[draws]), 1 - _read(gross_alone, at_gross[draws])
            either = 1 - _read_both(joint, at_net[draws], at_gross[draws])
            return np.clip((a + b - either) / np.maximum(np.minimum(a, b), 1e-12), 0, 1)

        overlap = np.ones_like(rarer)
        if needed.size and size > ROUGH_GRID:
            overlap[needed] = self[needed].in_blocks(block, _SIDE**2 * coarse.severity_nodes)
        return 1 - np.minimum(net + gross - overlap * rarer, 1)

    def chance_of_zero(self, resolution: Resolution) -> Floats:
        if self.severity.deductible:
            return super().chance_of_zero(resolution)
        # Without a deductible a year is free if the cover lasts.
        return self.cdf(np.full(len(self), 1e3 * self._tiny), resolution)[..., 0]

    def mean(self, resolution: Resolution) -> Floats:
        fine = resolution._replace(grid=max(resolution.grid, _GRID_FOR_MEAN))
        unpaid = _stop_loss(self._under(ceded=True), np.full(len(self), self.annual_limit), fine)
        return self._under().mean(resolution) + unpaid

    def _var_and_excess(
        self, levels: Sequence[float], resolution: Resolution
    ) -> tuple[Floats, Floats]:
        """The excess is the area under the survival function beyond the VaR.

        The mean less the area before the VaR would magnify the coarse grid's error a thousandfold
        at 99.9%. So we go up the tail, a stretch at a time, until one of the two totals can stand
        for what is kept.
        """
        var = self.value_at_risk(levels, resolution)
        excess = np.zeros_like(var)
        allowed = np.where(var > 0, _SHORTFALL_ERROR * var * (1 - np.array(levels)), np.inf)
        start = np.where(var > 0, var, np.inf).min(axis=(1, 2))
        draws, chance = np.flatnonzero(np.isfinite(start)), np.ones(var.shape[:2])
        for stretch in range(_MOST_STRETCHES + 1):
            if (far := draws[start[draws] >= var[draws].max(axis=(1, 2))]).size:
                net = _stop_loss(self._under()[far], start[far], resolution)
                gross = _stop_loss(
                    self._under(limit=0.0)[far], start[far] + self.annual_limit, resolution
                )
                error = np.minimum(np.minimum(net, gross), self.annual_limit * chance[far])
                done = (error[..., None] <= allowed[far]).all(axis=(1, 2))
                done |= stretch == _MOST_STRETCHES
                excess[far[done]] += np.maximum(net, gross)[done, :, None]
                draws = np.setdiff1d(draws, far[done])
            if not draws.size:
                break
            size, cells = resolution.grid, self._read_cells(resolution.grid)
            step = start[draws] / cells[0]
            survival = np.maximum(1 - self[draws].cdf(step * size, resolution)[..., cells], 0)
            beyond = np.clip(cells + 1 - (var[draws] / step[:, None, None])[..., None], 0, 1)
            excess[draws] += (beyond * survival[:, :, None]).sum(axis=-1) * step[:, None, None]
            start[draws], chance[draws] = step * (cells[-1] + 1), survival[..., -1]
        excess[draws] = np.nan
        return var, excess

    @property
    def _least(self) -> float:
        """Without a deductible many years are free, and the grid of the gross total blurs them."""
        if self.severity.deductible:
            return super()._least
        return 1e-5 * min(self.annual_limit, self.severity.limit)

    def _read_cells(self, size: int) -> Ints:
        """The part of a grid of this size on which `cdf` is accurate."""
        return np.arange(round(self._window * size), 3 * size // 4)

    def _under(self, **cover: float | bool) -> Compound:
        """Without the annual limit, and with these changes to the cover of each loss."""
        plain = Compound(self.severity, self.frequency, self.regimes, self.others)
        return plain.with_sizes(lambda sizes: replace(sizes, **cover))  # type: ignore[arg-type]

    def _joint(
        self, draws: Ints, span: Floats, wide: Floats, resolution: Resolution
    ) -> tuple[Floats, Floats, Floats]:
        """The distribution function of the net and the gross total, and of each alone."""
        deductible, limit = self.severity.deductible, self.severity.limit
        net, gross = self._under()[draws], self._under(limit=0.0)[draws]
        steps = np.arange(_SIDE + 1) / _SIDE
        kept, bends = (
            span[:, None] * steps,
            np.tile([deductible, deductible + limit], (len(span), 1)),
        )
        # Between these gross amounts, a loss's place on both axes is linear in it.
        knots = np.hstack(
            [np.where(kept > deductible, kept + limit, kept), wide[:, None] * steps[1:], bends]
        )
        knots = np.sort(np.minimum(knots, wide[:, None]), axis=1)
        apart = knots + 1e-6 * np.maximum(knots, span[:, None]).cumsum(axis=1)  # none may coincide
        apart -= apart[:, :1]
        survival = np.diff(gross.limited_means(apart, resolution)) / np.diff(apart)[:, None, None]
        masses, knots = -np.diff(survival, prepend=1), knots[:, :-1]
        tilt = np.exp(-_TILT * steps[:-1])
        across, down = (
            np.maximum(1 - np.abs((x / most[:, None])[..., None] - steps[:-1]) * _SIDE, 0) * tilt
            for x, most in ((knots - np.clip(knots - deductible, 0, limit), span), (knots, wide))
        )
        one = fft.rfft2((masses[..., None] * across[:, None, None]).mT @ down[:, None, None])
        year = net._year(one.reshape(*one.shape[:3], -1), resolution)
        joint = fft.irfft2(year.reshape(*year.shape[:2], _SIDE, -1)) / np.outer(tilt, tilt)
        alone = (
            part.total(part.masses(most, resolution), resolution).cumsum(axis=-1)
            for part, most in ((net, span), (gross, wide))
        )
        return joint.cumsum(axis=-1).cumsum(axis=-2), next(alone), next(alone)


def _stop_loss(year: Compound, amount: Floats, resolution: Resolution) -> Floats:
    """E (total - amount)+ as (draw, outlook), for an amount of each draw's own."""
    cdf, mean = year.curve(1.6 * amount, resolution)
    survival = 1 - cdf[..., : 5 * resolution.grid // 8]
    on_grid = (mean - survival.mean(axis=-1, keepdims=True) * amount[:, None, None])[..., 0]
    # Too far out for the grid, the total passes the amount only when one loss does.
    one_loss = year.summed(year.loss_beyond(amount, resolution), resolution)
    return np.where(survival[..., -1] > _UNSEEN, np.maximum(on_grid, one_loss), one_loss)


def _places(shares: Floats, size: int) -> tuple[Ints, Floats]:
    """The grid point below each share (draw, point) of the span, and the way to the next."""
    position = np.clip(shares * size - 0.5, 0, size - 1.001)[:, None]
    return position.astype(int), position % 1


def _read(cdf: Floats, shares: Floats) -> Floats:
    at, part = _places(shares, cdf.shape[-1])
    below, above = (np.take_along_axis(cdf, at + step, -1) for step in (0, 1))
    return below + part * (above - below)


def _read_both(cdf: Floats, first: Floats, second: Floats) -> Floats:
    """Interpolate on triangles along the diagonal, since the two totals rise together."""
    (i, s), (j, t), flat = (
        _places(first, _SIDE),
        _places(second, _SIDE),
        cdf.reshape(*cdf.shape[:2], -1),
    )
    both = np.minimum(s, t)
    weights = {(0, 0): 1 - s - t + both, (1, 0): s - both, (0, 1): t - both, (1, 1): both}
    corners = (
        weight * np.take_along_axis(flat, (i + a) * _SIDE + j + b, -1)
        for (a, b), weight in weights.items()
    )
    return np.sum(list(corners), axis=0)
