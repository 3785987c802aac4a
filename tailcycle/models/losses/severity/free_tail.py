"""The default law of a loss: a lognormal body, and a tail that the large losses decide."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.losses.severity.free_tail_kernel import (
    BEND,
    LEAST_INDEX,
    PULL,
    RAMP,
    SHARP,
    MixtureData,
    mixture,
)
from tailcycle.models.losses.severity.law import SeverityLaw, Shapes
from tailcycle.models.losses.severity.laws import Lognormal

_BODY = Lognormal()


@dataclass
class FreeTail(SeverityLaw):
    """The hazard of a log loss is the local Pareto index of the loss: the lower, the heavier.

    Up to a knot it is the lognormal's. The knot moves with `mu`, so that in every cell and regime
    about `share` of the losses above the `lowest` threshold lie beyond it. Over the next quarter of
    those, the hazard passes from its value `h` at the knot to `h / tail_weight`. From there it
    grows exponentially, as a Weibull's does, at a pace set by `tail_taper`. At 1 that is the
    lognormal's own pace at the knot. Below 0 the hazard all but stops growing, which is a Pareto
    tail, and the prior gives that four chances in ten. But
    an index well below 1 cannot last, since no firm's mean loss is infinite: the lower it starts,
    the faster it is made to grow.
    """

    share: float = 0.1
    lowest: float = 1.0

    located_by = "log_excess"
    by_event_type = "tail_weight"
    spread_powers = _BODY.spread_powers

    def priors(self, amounts: Floats, threshold: float) -> dict[str, PriorSpec]:
        self.lowest = threshold
        return _BODY.priors(amounts, threshold) | {
            "tail_weight": {"dist": "LogNormal", "mu": 0.05, "sigma": 0.35},
            "tail_taper": {"dist": "Normal", "mu": 0.3, "sigma": 1.7},
        }

    def centre(self, p: Shapes, log_threshold: float, xp: Any) -> Any:
        return _BODY.centre(p, log_threshold, xp)

    @property
    def deviations(self) -> float:
        """Where the knot lies if truncation hides nothing. The more it hides, the further out."""
        return float(-special.ndtri(self.share))

    def _knot(self, mu: Any, p: Shapes, xp: Any) -> Any:
        """In standard deviations."""
        hidden = (np.log(self.lowest) - mu) / p["sigma"]
        return xp.sqrt((hidden + xp.sqrt(hidden**2 + 4)) ** 2 / 4 + self.deviations**2)

    def _beyond(self, knot: Any, p: Shapes, xp: Any) -> tuple[Any, Any]:
        """The hazard at the knot, and the taper from there."""
        hazard = np.sqrt(2 / np.pi) / xp.erfcx(knot / np.sqrt(2))
        taper = (1 - knot / hazard) * xp.softplus(SHARP * p["tail_taper"]) / SHARP
        short = LEAST_INDEX - hazard / (p["sigma"] * p["tail_weight"])
        return hazard, taper + PULL * BEND * xp.softplus(short / BEND) + 1e-12

    def _parts(self, y: Any, mu: Any, p: Shapes, xp: Any) -> tuple[Any, Any, Any, Any]:
        """`y` in standard deviations, up to the knot. Then what the tail adds to the cumulative
        hazard, and the hazard's growth over the ramp and, as a log, beyond it."""
        knot, z = self._knot(mu, p, xp), (y - mu) / p["sigma"]
        if xp is NUMPY and np.all(z <= knot):  # as a threshold is, which every loss asks about
            none = np.zeros(np.broadcast(z, p["tail_weight"], p["tail_taper"]).shape)
            return z, none, none, none
        hazard, taper = self._beyond(knot, p, xp)
        depth = hazard * (z - knot)
        ramp = xp.clip(depth, 0, RAMP)
        change = (1 / p["tail_weight"] - 1) / RAMP * ramp
        growth = xp.minimum(taper / p["tail_weight"] * xp.maximum(depth - RAMP, 0), 300)
        return (
            xp.minimum(z, knot),
            ramp * (1 + change / 2) + xp.expm1(growth) / taper,
            change,
            growth,
        )

    def log_survival(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        z, tail, _, _ = self._parts(y, mu, p, xp)
        return xp.log_ndtr(-z) - tail

    def log_density(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        z, tail, change, growth = self._parts(y, mu, p, xp)
        body = -(z**2) / 2 - xp.log(p["sigma"] * np.sqrt(2 * np.pi))
        return body + xp.log1p(change) + growth - tail

    def inverse(self, log_survival: Floats, mu: Floats, p: Shapes, xp: Any) -> Floats:
        own = {name: p[name] for name in ("sigma", "tail_weight", "tail_taper")}
        body, knot, survival, *shapes = np.broadcast_arrays(
            -special.ndtri_exp(log_survival), self._knot(mu, p, xp), log_survival, *own.values()
        )
        z, far = body.copy(), ~(body <= knot)  # few are, and they cost far more
        own = {name: values[far] for name, values in zip(own, shapes, strict=True)}
        z[far] = self._in_tail(survival[far], knot[far], own)
        return mu + p["sigma"] * z

    def _in_tail(self, log_survival: Floats, knot: Floats, p: Shapes) -> Floats:
        """`inverse` beyond the knot, in standard deviations."""
        (hazard, taper), weight = self._beyond(knot, p, NUMPY), p["tail_weight"]
        at_knot = -(knot**2) / 2 - np.log(hazard * np.sqrt(2 * np.pi))
        tail, whole = np.maximum(at_knot - log_survival, 0), RAMP * (1 + 1 / weight) / 2
        part = np.minimum(tail, whole)
        ramp = 2 * part / (1 + np.sqrt(np.maximum(1 + 2 * (1 / weight - 1) / RAMP * part, 0)))
        return knot + (ramp + weight * np.log1p(taper * (tail - part)) / taper) / hazard

    def mixture(self, y: Floats, mu: Floats, p: Shapes, shares: Floats) -> tuple[Floats, Floats]:
        """Its kernel for capital: the survival function and the density at points (draw, point),
        summed with `shares` over the cells of `mu` (draw, ..., cell)."""
        draws, cells = len(y), mu.shape[-1]
        own = {name: values.reshape(draws, -1) for name, values in p.items()}
        out = np.zeros((2, mu.size // cells, y.shape[1]))
        data = MixtureData(
            y,
            mu.reshape(-1, cells),
            shares.reshape(-1, cells),
            own["tail_weight"] * np.ones(cells),
            own["sigma"] * np.ones(cells),
            own["tail_taper"].ravel(),
            np.log(self.lowest),
            self.deviations,
            out,
        )
        mixture.bind(data)(np.empty(0))
        survival, density = out.reshape(2, *mu.shape[:-1], -1)
        return survival, density

    def __str__(self) -> str:
        return "lognormal with a free tail"
