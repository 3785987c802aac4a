"""Insurance that pays no more than a limit in a year, beside its limit for each loss.

The firm then keeps the larger of two totals: the net one, and the gross one less the annual limit.
Each has its own fine grid. How often both are large at once comes from a coarse grid of the two.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from tailcycle.arrays import Floats, Ints
from tailcycle.risk.compound import Compound, Resolution

_SIDE = 64
_TILT = 9.0  # less than on one axis, since the two magnify rounding errors together


@dataclass(frozen=True)
class AnnualLimit(Compound):
    annual_limit: float = 0.0

    def cdf(self, span: Floats, resolution: Resolution) -> Floats:
        size, wide = resolution.grid, span + self.annual_limit / 0.75
        x = (np.arange(size) + 0.5) / size * span[:, None]
        at_net, at_gross = x / span[:, None], (x + self.annual_limit) / wide[:, None]
        net = 1 - self._under().cdf(span, resolution)
        gross = 1 - _read(self._under(limit=0.0).cdf(wide, resolution), at_gross)
        coarse = Resolution(_SIDE, *(min(nodes, 3) for nodes in resolution[1:]))

        def block(draws: Ints) -> Floats:
            joint, net_alone, gross_alone = self._joint(draws, span[draws], wide[draws], coarse)
            a, b = 1 - _read(net_alone, at_net[draws]), 1 - _read(gross_alone, at_gross[draws])
            either = 1 - _read_both(joint, at_net[draws], at_gross[draws])
            return np.clip((a + b - either) / np.maximum(np.minimum(a, b), 1e-12), 0, 1)

        overlap = self.in_blocks(block, _SIDE**2 * coarse.severity_nodes)
        return 1 - np.minimum(net + gross - overlap * np.minimum(net, gross), 1)

    @property
    def _least(self) -> float:
        """Without a deductible many years are free, and the grid of the gross total blurs them."""
        if self.severity.deductible:
            return super()._least
        return 1e-4 * min(self.annual_limit, self.severity.limit)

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
        knots += 1e-6 * span[:, None] * np.arange(knots.shape[1])
        survival = np.diff(gross.limited_means(knots, resolution)) / np.diff(knots)[:, None, None]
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

    def _zero_and_mean(self, resolution: Resolution) -> tuple[Floats, Floats]:
        zero = self._under()._zero_and_mean(resolution)[0]
        if not self.severity.deductible:  # then a year is free only if the cover lasts
            zero = self.cdf(np.full(len(self), 1e3 * self._tiny), resolution)[..., 0]
        span = np.full(len(self), 2 * self.annual_limit)
        unpaid = 1 - self._under(ceded=True).cdf(span, resolution)[..., : resolution.grid // 2]
        paid = unpaid.mean(axis=-1) * self.annual_limit
        return zero, self._under(limit=0.0)._zero_and_mean(resolution)[1] - paid


def _places(shares: Floats, size: int) -> tuple[Ints, Floats]:
    """The grid point below each share (draw, point) of the span, and the way to the next."""
    position = np.clip(shares * size - 0.5, 0, size - 1.001)[:, None]
    return position.astype(int), position % 1


def _read(cdf: Floats, shares: Floats) -> Floats:
    at, part = _places(shares, cdf.shape[-1])
    below, above = (np.take_along_axis(cdf, at + step, -1) for step in (0, 1))
    return below + part * (above - below)


def _read_both(cdf: Floats, first: Floats, second: Floats) -> Floats:
    (i, s), (j, t), flat = (
        _places(first, _SIDE),
        _places(second, _SIDE),
        cdf.reshape(*cdf.shape[:2], -1),
    )
    corners = (
        x * y * np.take_along_axis(flat, (i + a) * _SIDE + j + b, -1)
        for a, x in enumerate((1 - s, s))
        for b, y in enumerate((1 - t, t))
    )
    return np.sum(list(corners), axis=0)
