"""A law of losses with a generalised Pareto tail, for `tail_threshold=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas import gpd
from tailcycle.errors import InputError
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.losses.severity.law import SeverityLaw, Shapes


@dataclass
class Spliced(SeverityLaw):
    """`body` says whether a loss passes `limit`. Its excess is then GPD(tail_scale, tail_shape),
    for every firm, cell and regime."""

    body: SeverityLaw
    limit: float

    def __post_init__(self) -> None:
        self.located_by, self.by_event_type = self.body.located_by, self.body.by_event_type
        self.spread_powers = self.body.spread_powers

    def priors(self, amounts: Floats, threshold: float) -> dict[str, PriorSpec]:
        excess = np.median(amounts[amounts > self.limit] - self.limit)
        body = self.body.priors(amounts, threshold)
        if body.keys() & {"tail_scale", "tail_shape"}:
            raise InputError("tail_scale and tail_shape are the GPD tail's: rename your law's")
        return body | {
            "tail_scale": {"dist": "LogNormal", "mu": np.log(excess), "sigma": 1},
            "tail_shape": {"dist": "Gamma", "alpha": 3, "beta": 6},
        }

    def centre(self, p: Shapes, log_threshold: float, xp: Any) -> Any:
        return self.body.centre(p, log_threshold, xp)

    def _stretch(self, y: Any, p: Shapes, xp: Any) -> Any:
        return xp.log1p(p["tail_shape"] * xp.maximum(xp.exp(y) - self.limit, 0) / p["tail_scale"])

    def log_survival(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        body = self.body.log_survival(xp.minimum(y, np.log(self.limit)), mu, p, xp)
        return body - self._stretch(y, p, xp) / p["tail_shape"]

    def log_density(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        hazard = y - xp.log(p["tail_scale"]) - self._stretch(y, p, xp)
        body = self.body.log_density(xp.minimum(y, np.log(self.limit)), mu, p, xp)
        return xp.where(y > np.log(self.limit), hazard + self.log_survival(y, mu, p, xp), body)

    def inverse(self, log_survival: Floats, mu: Floats, p: Shapes, xp: Any) -> Floats:
        within = np.minimum(log_survival - self.body.log_survival(np.log(self.limit), mu, p, xp), 0)
        tail = gpd.isf(np.exp(within), self.limit, p["tail_scale"], p["tail_shape"])
        return np.where(within < 0, np.log(tail), self.body.inverse(log_survival, mu, p, xp))

    def __str__(self) -> str:
        return f"{self.body} with a GPD above {self.limit:g}"
