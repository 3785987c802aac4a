"""The size of a loss (Dionne and Saissi Hassani, eq. 4.1-4.3):

    log loss ~ law(mu), truncated below at the collection threshold
    mu       = centre + slopes . covariates + business line + event type + period
               +/- (shift + business line's shift + event type's shift) / 2

with + in the high regime. The paper's law is the normal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.classical.two_step import HIGH
from tailcycle.data.exposure import CATEGORIES, Note
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.priors import Parameter, Prior, normal
from tailcycle.models.losses.design import Design
from tailcycle.models.losses.law import SeverityLaw, Shapes, explained
from tailcycle.models.losses.splice import Spliced
from tailcycle.models.terms.linear import Effect, Predictor, Rows, Values
from tailcycle.risk.severity import Severity


@dataclass(frozen=True)
class Sizes:
    law: SeverityLaw
    threshold: float
    own: list[Parameter]  # the law's
    base: Predictor
    shift: Predictor  # the high regime less the low
    signs: Floats  # of the shift, in each regime

    @classmethod
    def of(cls, law: SeverityLaw, design: Design, signs: Floats, note: Note) -> "Sizes":
        data, amounts = design.data, design.data.losses["amount"]
        priors = law.priors(amounts.to_numpy(), data.threshold)
        # Truncation hides part of a shift in mu: the information is in the recorded spread.
        variance = np.log(amounts).var()
        each = variance / max(variance, 1.5**2) ** 2
        effects, shifts = [], []
        for name in CATEGORIES:
            if len(design.labels.get(name, [])) > 1:
                tally = data.losses[name].value_counts()[design.labels[name]].to_numpy() * each
                effects.append(Effect(f"{name}_effect", name, 0.5, tally))
                shifts.append(Effect(f"{name}_shift", name, 0.3, tally / 8))
            else:
                kind = name.replace("_", " ")
                note(f"The ledger does not tell {kind}s apart, so they have no effects.")
        if len(data.periods) > 1:
            effects.append(Effect("severity_period_effect", "period", 0.25, data.totals * each))
        shift = Predictor(constant=normal("severity_shift", sigma=1.25), effects=tuple(shifts))
        return cls(
            law,
            data.threshold,
            [Parameter(name, Prior(**spec)) for name, spec in priors.items()],
            Predictor(design.slopes("severity_slopes", sigma=1), effects=tuple(effects)),
            shift if signs.size > 1 else Predictor(),
            signs,
        )

    def location(self, p: Values, rows: Rows, xp: Any = NUMPY) -> Any:
        """`mu`, as (..., row, regime)."""
        centre = self.law.centre(p, np.log(self.threshold), xp)
        base = centre[..., None] + self.base.of(p, rows)
        return base[..., None] + self.shift.of(p, rows)[..., None] * self.signs

    def shapes(self, p: Values, index: Any = ()) -> Shapes:
        """The law's parameters, indexed so that they broadcast against `mu`."""
        return {one.name: p[one.name][index] for one in self.own}

    # A recorded loss is one that is at least the threshold.

    def log_density(self, y: Any, mu: Any, shapes: Shapes, xp: Any = NUMPY) -> Any:
        return self.law.log_density(y, mu, shapes, xp) - self._recorded(mu, shapes, xp)

    def survival(self, y: Floats, mu: Floats, shapes: Shapes) -> Floats:
        return np.exp(self.law.log_survival(y, mu, shapes, NUMPY) - self._recorded(mu, shapes))

    def log_quantile(self, chances: Any, mu: Floats, shapes: Shapes) -> Floats:
        return self.law.inverse(self._recorded(mu, shapes) + np.log1p(-chances), mu, shapes, NUMPY)

    def _recorded(self, mu: Any, shapes: Shapes, xp: Any = NUMPY) -> Any:
        return self.law.log_survival(np.log(self.threshold), mu, shapes, xp)

    def draw(self, mu: Floats, p: Values, regimes: Ints, rng: np.random.Generator) -> Floats:
        """A log loss for each row of `mu` (row, regime), in its regime, under one draw."""
        own = mu[np.arange(len(mu)), regimes]
        return self.log_quantile(rng.random(own.shape), own, p)

    def observed(self, p: Values, rows: Rows, design: Design) -> Any:
        """Inside a `pm.Model`: the log losses, for `chain_pymc.observe`."""
        from tailcycle.models.terms.chain_pymc import Observed

        losses, xp = design.data.losses, symbolic()
        time = losses["time"].to_numpy()

        def log_density(y: Any, law: Values) -> Any:
            with explained(self.law):
                return self.log_density(y[:, None], law["mu"], law, xp)

        def draw(rng: np.random.Generator, law: Values, path: Callable[[], Ints]) -> Floats:
            return self.draw(law["mu"], law, path()[time], rng)

        law = {**self.shapes(p), "mu": self.location(p, rows, xp)}
        values = np.log(losses["amount"].to_numpy())
        return Observed("log_losses", "loss", values, time, law, log_density, draw)

    def for_capital(self, p: Values, cells: Rows, shares: Floats) -> Severity:
        """A loss that falls in `cells` with these `shares` (draw, cell)."""
        law = self.law
        tail: dict[str, Any] = {}
        if isinstance(law, Spliced):  # whose tail has an integral of its own
            tail = {"tail_threshold": law.limit} | {k: p[k] for k in ("tail_scale", "tail_shape")}
            law = law.body
        mu, period_sd = self.location(p, cells).mT, self.base.period_sd(p, len(shares))
        return Severity(law, self.shapes(p), mu, shares, period_sd, self.threshold, **tail)

    def coefficients(self, p: Values, design: Design) -> Iterator[tuple[str, Floats]]:
        """Those of eq. 4.3 by name, and then the law's own parameters and the effects' spreads."""
        yield from design.coefficients(self.location(p, design.rows())[:, 0], self.base.slope(p))
        for name in CATEGORIES:
            for predictor, prefix in ((self.base, ""), (self.shift, f"{HIGH} x ")):
                for effect in (effect for effect in predictor.effects if effect.dim == name):
                    labels = (f"{prefix}{name}: {label}" for label in design.labels[name])
                    yield from zip(labels, p[effect.name].T, strict=True)
        yield from ((k, v) for k, v in self.shapes(p).items() if k != self.law.located_by)
        yield from ((effect.sd, p[effect.sd]) for effect in self.effects)

    @property
    def effects(self) -> list[Effect]:
        """Each kind's effect, and then its shift."""
        order = [*CATEGORIES, "period"]
        return sorted((*self.base.effects, *self.shift.effects), key=lambda e: order.index(e.dim))
