"""The tail of each period's losses: where it is cut, and what lies above."""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.censoring import ROUNDING
from tailcycle.data.exposure import Note
from tailcycle.data.panel import Panel
from tailcycle.errors import InputError
from tailcycle.risk.thresholds import tail_threshold


class Exceedances:
    """Each cell has `k` losses above its `threshold`, which is `fixed` or cuts off a `fraction`.
    `excesses` are their distances from it, and `cell` says whose they are. One that is `censored`
    is at its `room`, the distance to its limit, and was at least that large.

    The likelihood of a cell's rate r is r**above * (1 - r)**below, and logit r is `offset` plus
    `slope` times the value of the model's third equation.
    """

    def __init__(
        self,
        panel: Panel,
        fraction: float,
        fixed: float | None,
        limits: Floats | None,
        note: Note,
        usual: float | None = None,
    ) -> None:
        """`usual` is the median excess of other data that these continue."""
        cuts = [
            (tail_threshold(losses, fraction) if losses.size and fixed is None else (fixed or 0, 0))
            for losses in panel.cells()
        ]
        self.threshold, on_a_loss = np.array(cuts, dtype=float).T
        excess = panel.losses - self.threshold[panel.cell_of]
        self.excesses, self.cell = excess[excess > 0], panel.cell_of[excess > 0]
        self.k = k = np.bincount(self.cell, minlength=panel.counts.size)
        room = np.full(excess.size, np.inf) if limits is None else limits[panel.rows]
        at_limit = panel.losses >= room * (1 - ROUNDING)
        self.room, self.censored = (
            (room - self.threshold[panel.cell_of])[excess > 0],
            at_limit[excess > 0],
        )
        if (hidden := at_limit & (excess <= 0)).any():
            raise InputError(
                f"{hidden.sum()} losses are censored at or below the start of the tail, the least"
                f" at"
                f" {panel.losses[hidden].min():g}, so they may or may not belong to it. Give a"
                " threshold below that"
            )
        if not k.any() and usual is None:
            raise InputError(
                f"the threshold {fixed:g} is above every loss: the largest is"
                f" {panel.losses.max():g}"
                if fixed is not None
                else (
                    f"no period has enough observations for a tail of {fraction:g}: the "
                    f"most is {panel.counts.max()}. Use a longer period or a larger tail fraction."
                )
            )
        if fixed is None and (tied := int(((panel.counts > 0) & (on_a_loss == 0)).sum())):
            note(
                f"Losses tie at the threshold in {tied} of {k.size}"
                f" {'group-' * (len(panel.groups) > 1)}periods, so there it lies halfway between"
                " two distinct values."
            )
        elif fixed is not None and (tied := int((excess == 0).sum())) > 1:
            note(
                f"{tied} losses equal the threshold {fixed:g}, and are not in the tail. With"
                " rounded data that overstates VaR: put it between two distinct values."
            )
        # The probability beyond an order statistic is Beta(k + 1, n - k). Between two of them it is
        # half a step either way.
        extra = (panel.counts > 0) * (fixed is None)
        self.above = k + extra * (1 + on_a_loss) / 2
        self.below = panel.counts - k + extra * (1 - on_a_loss) / 2

        logs = [
            np.log(np.median(x)) if x.size else 0
            for x in np.split(self.excesses, np.cumsum(k)[:-1])
        ]
        self.usual = float(np.median(self.excesses)) if usual is None else usual
        # A thin period borrows five observations' worth from the rest.
        self.rough_scale = np.exp((k * logs + 5 * np.log(self.usual)) / (k + 5)) / np.log(2)
        self.offset, self.slope = np.zeros(k.size), np.ones(k.size)
        if fraction:
            self.slope = 1 / (self.rough_scale * (1 - fraction))
            self.offset = special.logit(fraction) - self.slope * self.threshold

    def rough(self) -> tuple[Floats, Floats]:
        """Quick estimates of the link values (equation, cell), and their precision."""
        third = (np.log((self.above + 0.5) / (self.below + 0.5)) - self.offset) / self.slope
        links = np.array([np.full(third.size, 0.15), np.log(self.rough_scale), third])
        return links, np.diagonal(self.information(links), axis1=1, axis2=2).T

    def information(self, links: Floats) -> Floats:
        """The expected one: the observed information is unbounded at the end of the support."""
        shape = np.clip(links[0], -0.4, 2)
        rate = special.expit(self.offset + self.slope * links[2])
        information = np.zeros((shape.size, 3, 3))
        information[:, 1, 1] = self.k / (1 + 2 * shape)
        information[:, 0, 1] = information[:, 1, 0] = information[:, 1, 1] / (1 + shape)
        information[:, 0, 0] = 2 * information[:, 0, 1]
        information[:, 2, 2] = (self.above + self.below) * rate * (1 - rate) * self.slope**2
        return information

    @property
    def largest(self) -> Floats:
        """Each cell's largest excess, or 0."""
        return np.where(self.k > 0, np.append(self.excesses, 0)[np.cumsum(self.k) - 1], 0)
