"""The distribution of a firm's loss, for many draws and periods at once."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import ndimage, special

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas import gpd
from tailcycle.inference.draws import summarise
from tailcycle.machine import in_threads
from tailcycle.models.terms.pooling import Equation
from tailcycle.risk import measures

_BLOCK = 2**16  # draws times cells in work at once


@dataclass(frozen=True)
class Law(ABC):
    """`p` has the parameters by name, as arrays of one shape whose first axis is the draw."""

    p: Mapping[str, Any]

    def __getitem__(self, index: Any) -> Self:
        return replace(self, p={name: value[index] for name, value in self.p.items()})

    def by_cell(self) -> Self:
        """With the axes (draw, cell)."""
        return replace(self, p={k: v.reshape(len(v), -1) for k, v in self.p.items()})

    @abstractmethod
    def value_at_risk(self, level: Any) -> Floats: ...

    @abstractmethod
    def shortfall(self, level: Any) -> Floats: ...

    @abstractmethod
    def survival(self, losses: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, losses: Floats) -> Floats: ...

    def log_likelihood(self, losses: Floats) -> Floats:
        """The log density of losses, given that they are among those that the model explains."""
        return self.log_density(losses)

    def losses_at(self, ranks: Floats) -> Floats:
        """The losses at any ranks from 0 to 1, by which they are simulated."""
        return self.value_at_risk(ranks)

    def quick_value_at_risk(self, level: float) -> Floats:
        """A VaR that may be interpolated, for averages over many scenarios."""
        return self.value_at_risk(level)

    def capped_shortfall(self, level: Any, most: float) -> Floats:
        """The shortfall if no loss can pass `most`, which is finite."""
        nodes, weights = special.roots_laguerre(12)
        beyond = (
            self.value_at_risk(1 - np.maximum((1 - level) * np.exp(-x), 1e-15)) for x in nodes
        )
        return np.minimum(
            sum(w * np.minimum(x, most) for x, w in zip(beyond, weights, strict=True)), most
        )

    def predictive(self, level: float, parts: Floats) -> Floats:
        """The VaR of the equal mixture of the draws, whose own VaRs are `parts`."""
        bounds = parts.min(axis=0), parts.max(axis=0)
        return measures.mixture_quantile(lambda x: self.survival(x).mean(axis=0), level, *bounds)

    def estimates(
        self, level: float, interval: float, step: int
    ) -> tuple[dict[str, Floats], Floats]:
        """The estimate columns, and the VaR of every `step`th draw, which serve for the predictive
        VaR and the shortfall. It takes a few periods at a time, to spare memory."""

        def block(periods: slice) -> dict[str, Floats]:
            law = self[..., periods]
            value_at_risk = law.value_at_risk(level)
            return summarise(value_at_risk, interval) | {
                "predictive": law[::step].predictive(level, value_at_risk[::step]),
                "shortfall": np.median(law[::step].shortfall(level), axis=0),
                "draws": value_at_risk[::step].copy(),
            }

        like = self.p["scale"]
        width = max(1, _BLOCK * like.shape[-1] // like.size)
        parts = in_threads(block, (slice(t, t + width) for t in range(0, like.shape[-1], width)))
        columns = {k: np.concatenate([part[k] for part in parts], axis=-1) for k in parts[0]}
        return columns, columns.pop("draws")

    def predictive_shortfall(self, level: float, value_at_risk: Floats) -> Floats:
        """The mixture's mean loss beyond its VaR: each draw's, weighted by its chance of that."""
        breach = np.clip(self.survival(value_at_risk), 1e-12, 1 - 1e-12)
        return (breach * self.shortfall(1 - breach)).mean(axis=0) / (1 - level)


class Tail(Law):
    """A share `rate` of the losses lies above `threshold`, by a GPD with `scale` and `shape`."""

    def value_at_risk(self, level: Any) -> Floats:
        return measures.tail_value_at_risk(level, **self.p)

    def shortfall(self, level: Any) -> Floats:
        return measures.tail_shortfall(level, **self.p)

    def survival(self, losses: Floats) -> Floats:
        return measures.tail_survival(losses, **self.p)

    def log_density(self, losses: Floats) -> Floats:
        # By way of the survival function, so that it also holds a little below the threshold.
        local_scale = self.p["scale"] + self.p["shape"] * (losses - self.p["threshold"])
        with np.errstate(divide="ignore"):
            return np.log(self.survival(losses) / np.maximum(local_scale, 1e-300))

    def log_likelihood(self, losses: Floats) -> Floats:
        return gpd.logpdf(losses, self.p["threshold"], self.p["scale"], self.p["shape"])


@dataclass(frozen=True)
class WithBody(Tail):
    """Under the threshold, losses lie as they did in the past. `depths` are evenly spaced quantiles
    of their distance from it, in units of `scale`."""

    depths: Floats

    def survival(self, losses: Floats) -> Floats:
        depth, rate = (self.p["threshold"] - losses) / self.p["scale"], self.p["rate"]
        nearer = np.interp(depth, self.depths, np.linspace(0, 1, self.depths.size))
        return np.where(depth > 0, rate + (1 - rate) * nearer, super().survival(losses))

    def losses_at(self, ranks: Floats) -> Floats:
        """The deepest step is left out: it reaches to the wildest gain ever seen."""
        under, steps = 1 - ranks / (1 - self.p["rate"]), np.linspace(0, 1, self.depths.size)
        body = self.p["threshold"] - self.p["scale"] * np.interp(
            under, steps[:-1], self.depths[:-1]
        )
        return np.where(under > 0, body, self.value_at_risk(ranks))


@dataclass(frozen=True)
class Skewed(Law):
    """The return, which is minus the loss, has these `formulas`, and `p` is in their order.
    `shapes` are the equations of all but its mean and scale."""

    formulas: Any
    shapes: Sequence[Equation]

    def value_at_risk(self, level: Any) -> Floats:
        return -self.formulas.quantile(1 - level, *self.p.values())

    def shortfall(self, level: Any) -> Floats:
        return -self.formulas.lower_mean(-self.value_at_risk(level), *self.p.values())

    def survival(self, losses: Floats) -> Floats:
        return self.formulas.cdf(-losses, *self.p.values())

    def log_density(self, losses: Floats) -> Floats:
        return self.formulas.logpdf(-losses, *self.p.values())

    def quick_value_at_risk(self, level: float) -> Floats:
        """Interpolates the standardised quantile, on a grid over the range of the shapes."""
        p, size = self.p, 128 if len(self.shapes) == 2 else 40
        if not self.shapes or p["scale"].size < 2 * size ** len(self.shapes):
            return self.value_at_risk(level)
        links = [e.link.link(p[e.name]) for e in self.shapes]
        axes = [np.linspace(x.min(), x.max() + 1e-9, size) for x in links]
        grid = {e.name: e.link.natural(x) for e, x in zip(self.shapes, np.ix_(*axes), strict=True)}
        table = replace(self, p={**p, **grid, "mean": 0.0, "scale": 1.0}).value_at_risk(level)
        at = [(x - axis[0]) / (axis[1] - axis[0]) for x, axis in zip(links, axes, strict=True)]
        return p["scale"] * ndimage.map_coordinates(table, at, order=1, mode="nearest") - p["mean"]
