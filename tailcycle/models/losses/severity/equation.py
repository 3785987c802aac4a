"""The size of a loss (Dionne and Saissi Hassani, eq. 4.1-4.3):

    log loss ~ law(mu), truncated below at the collection threshold
    mu       = centre + slopes . covariates + firm + business line + event type + period + drift
               +/- (shift + business line's shift + event type's shift) / 2

with + in the high regime. The paper's law is the normal. A firm also has a factor of its own on the
law's spread, and one on its tail. A loss at its limit is censored, and none costs more than its
firm's maximum.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.classical.two_step import HIGH
from tailcycle.data.censoring import ROUNDING
from tailcycle.data.exposure import CATEGORIES, Note
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.own_classes import explained
from tailcycle.inference.priors import Parameter, Prior, normal, spread_prior
from tailcycle.models.losses.ledger.design import FIRM_WITH_LOSSES, Design
from tailcycle.models.losses.ledger.maximum import Maximum
from tailcycle.models.losses.severity.law import SeverityLaw, Shapes
from tailcycle.models.losses.severity.splice import Spliced
from tailcycle.models.losses.severity.traits import TRAITS, traits_of
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.drift import drift_blocks, drift_coefficients
from tailcycle.models.terms.linear import Predictor
from tailcycle.risk.severity import Severity

NEW_CELL = "new_cell"  # the dimension of the Basel cells that only experts have spoken of
_YEARS_A_WAVE = 4  # a quicker drift would take the place of true regimes
# Rows may have these, and the law's parameters then carry them along.
_BOUNDS = "log_threshold", "log_limit"


@dataclass(frozen=True)
class Sizes:
    law: SeverityLaw
    threshold: float  # the lowest
    maximum: Maximum
    own: list[Parameter]  # the law's
    base: Predictor
    shift: Predictor  # the high regime less the low
    tail: Predictor  # the log of the factor on the law's parameter `by_event_type`
    spread: Predictor  # the log of the factor on the spread of log losses
    signs: Floats  # of the shift, in each regime

    @classmethod
    def of(
        cls,
        law: SeverityLaw,
        maximum: Maximum,
        by_firm: pd.Series | None,
        external: bool,
        design: Design,
        signs: Floats,
        drift: bool,
        note: Note,
    ) -> "Sizes":
        """`by_firm` counts the losses of each firm that is to have effects of its own, and
        `external` says whether there are external losses."""
        data, amounts = design.data, design.data.losses["amount"]
        each = traits_of(law, amounts)["size"].information
        differences: dict[str, list[Block]] = {name: [] for name in TRAITS}
        for name, trait in traits_of(law, amounts).items():
            if by_firm is not None:
                given = spread_prior(trait.firm_sd), by_firm * trait.information
                differences[name].append(design.firm_effect(f"firm_{name}", *given))
            if external:
                differences[name].append(
                    design.external_effect(f"external_{name}", trait.external_sd)
                )
        (effects, spreads, tails), shifts = differences.values(), []
        for name in CATEGORIES:
            if len(design.labels.get(name, [])) > 1:
                tally = data.losses[name].value_counts()[design.labels[name]].to_numpy()
                known = tally * each
                effects.append(design.effect(f"{name}_effect", name, spread_prior(0.5), known))
                shifts.append(design.effect(f"{name}_shift", name, spread_prior(0.3), known / 8))
                if name == "event_type" and law.by_event_type:
                    tails.append(
                        design.effect(f"{name}_tail", name, spread_prior(0.12), tally / 10)
                    )
            else:
                kind = name.replace("_", " ")
                note(f"The ledger does not tell {kind}s apart, so they have no effects.")
        if new := design.labels.get(NEW_CELL):
            # What has never happened may be of quite another size than what has.
            wide, known = Prior("LogNormal", mu=np.log(3), sigma=0.2), np.full(len(new), 0.1)
            effects.append(design.effect(f"{NEW_CELL}_effect", NEW_CELL, wide, known))
        by_period = data.totals * each
        if len(data.periods) > 1:
            name, prior = "severity_period_effect", spread_prior(0.25)
            effects.append(design.effect(name, "period", prior, by_period))
        if drift:
            dates = data.per_year, design.vocabularies["severity"]
            effects += drift_blocks("severity", 0.05, _YEARS_A_WAVE, by_period, *dates)
        base = design.slopes("severity", sigma=1).adding(*effects)
        losses = design.losses(), np.full(len(amounts), each)
        shift = Predictor(constant=normal("severity_shift", sigma=1.25), blocks=tuple(shifts))
        return cls(
            law,
            data.threshold,
            maximum,
            _law_parameters(law, design),
            design.with_chosen_terms("severity", base, *losses, note),
            shift if signs.size > 1 else Predictor(),
            Predictor(blocks=tuple(tails)),
            Predictor(blocks=tuple(spreads)),
            signs,
        )

    @property
    def equations(self) -> dict[str, Predictor]:
        """The predictors that a user can give terms, by the name of their equation."""
        return {"severity": self.base}

    @property
    def shifts(self) -> list[Predictor]:
        """The predictors of the high regime less the low."""
        return [self.shift]

    @property
    def predictors(self) -> list[Predictor]:
        return [self.base, self.shift, self.tail, self.spread]

    @property
    def firm_effects(self) -> list[Block]:
        """Each firm's own size, spread and tail, as far as the model has them."""
        return [block for block in self.pooled if block.dim == FIRM_WITH_LOSSES]

    def under(self, law: SeverityLaw, design: Design) -> "Sizes":
        """The same effects around another law."""
        tail = self.tail if law.by_event_type == self.law.by_event_type else Predictor()
        return replace(self, law=law, own=_law_parameters(law, design), tail=tail)

    def location(self, p: Values, rows: Rows, xp: Any = NUMPY) -> Any:
        """`mu`, as (..., row, regime)."""
        centre = self.law.centre(p, np.log(self.threshold), xp)
        base = centre[..., None] + self.base.of(p, rows)
        return base[..., None] + self.shift.of(p, rows)[..., None] * self.signs

    def shapes(self, p: Values, index: Any = ()) -> Shapes:
        """The law's parameters, indexed so that they broadcast against `mu`."""
        return {one.name: p[one.name][index] for one in self.own}

    def local(self, p: Values, rows: Rows, xp: Any = NUMPY) -> dict[str, Any]:
        """The same for `location` of these rows, with each row's own spread, tail and bounds."""
        shapes = {k: v[..., None, None] if v.ndim else v for k, v in self.shapes(p).items()}
        for name, logs in self.log_factors(p, rows):
            shapes[name] = shapes[name] * xp.exp(logs)[..., None]
        if self.maximum.by_firm and "firm" in rows.frame:
            shapes["log_maximum"] = np.log(self.maximum.of(rows.frame["firm"]))[:, None]
        return shapes | {name: rows[name][:, None] for name in _BOUNDS if name in rows}

    def log_factors(self, p: Values, rows: Rows) -> Iterator[tuple[str, Any]]:
        """The law's parameters that differ by row, with the logs (..., row) of their factors."""
        if self.tail.blocks and (name := self.law.by_event_type):
            yield name, self.tail.of(p, rows)
        for name, power in self.law.spread_powers.items() if self.spread.blocks else ():
            yield name, power * self.spread.of(p, rows)

    def rescaled(self, p: Values, logs: Floats, source: Rows, target: Rows) -> Floats:
        """Log losses (draw, row) that came in the rows `source`, as they would be in `target`."""
        moved = logs + self.base.of(p, target) - self.base.of(p, source)
        if not (self.firm_effects or self.spread.blocks):
            return moved
        mu = self.location(p, target).mean(axis=-1, keepdims=True)
        rank = self.law.log_survival(moved[..., None], mu, self.local(p, source), NUMPY)
        return self.law.inverse(np.minimum(rank, -1e-300), mu, self.local(p, target), NUMPY)[..., 0]

    # A recorded loss is one that is at least the threshold, and is cut off at its limit.

    def log_density(self, y: Any, mu: Any, shapes: Shapes, xp: Any = NUMPY) -> Any:
        value = self.law.log_density(y, mu, shapes, xp)
        if "log_limit" in shapes:
            at_least = self.law.log_survival(y, mu, shapes, xp)
            value = xp.where(y >= shapes["log_limit"] - ROUNDING, at_least, value)
        return value - self._recorded(mu, shapes, xp)

    def survival(self, y: Any, mu: Any, shapes: Shapes, xp: Any = NUMPY) -> Any:
        return xp.exp(self.law.log_survival(y, mu, shapes, xp) - self._recorded(mu, shapes, xp))

    def log_quantile(self, chances: Any, mu: Floats, shapes: Shapes) -> Floats:
        y = self.law.inverse(self._recorded(mu, shapes) + np.log1p(-chances), mu, shapes, NUMPY)
        most = shapes.get("log_maximum", np.log(self.maximum.common))
        # Under a Pareto tail a draw can pass the largest float.
        return np.minimum(y, np.minimum(shapes.get("log_limit", 300), most).clip(max=300))

    def _recorded(self, mu: Any, shapes: Shapes, xp: Any = NUMPY) -> Any:
        lowest = shapes.get("log_threshold", np.log(self.threshold))
        return self.law.log_survival(lowest, mu, shapes, xp)

    def draw(self, mu: Floats, shapes: Shapes, regimes: Ints, rng: np.random.Generator) -> Floats:
        """A log loss for each row of `mu` (row, regime), in its regime, under one draw."""
        own = mu[np.arange(len(mu)), regimes, None]
        return self.log_quantile(rng.random(own.shape), own, shapes)[:, 0]

    def log_terms(self, p: Values, rows: Rows, design: Design, moves: Floats) -> Floats:
        """The log density (move, loss, regime) of the ledger's log losses under one draw, with
        `moves` (move, loss, 1) added to `mu`."""
        logs = np.log(design.data.losses[["amount"]].to_numpy())
        return self.log_density(logs, self.location(p, rows) + moves, self.local(p, rows))

    def new_losses(self, p: Values, rows: Rows, regimes: Ints, rng: np.random.Generator) -> Floats:
        return self.draw(self.location(p, rows), self.local(p, rows), regimes, rng)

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

        law = {**self.local(p, rows, xp), "mu": self.location(p, rows, xp)}
        values = np.log(losses["amount"].to_numpy())
        return Observed("log_losses", "loss", values, time, law, log_density, draw)

    def for_capital(self, p: Values, cells: Rows, shares: Floats) -> Severity:
        """A loss that falls in one firm's `cells` with these `shares` (draw, cell)."""
        law = self.law
        tail: dict[str, Any] = {}
        if isinstance(law, Spliced):  # whose tail has an integral of its own
            tail = {"tail_threshold": law.limit} | {k: p[k] for k in ("tail_scale", "tail_shape")}
            law = law.body
        mu, period_sd = self.location(p, cells).mT, self.base.period_sd(p, len(shares))
        local = self.local(p, cells)
        shapes = {one.name: local[one.name][..., 0] for one in self.own}
        lowest = tuple(np.exp(cells["log_threshold"])) if "log_threshold" in cells else ()
        bounds: dict[str, Any] = {
            "maximum": self.maximum.of(cells.frame["firm"]).max(),
            "thresholds": lowest if len(set(lowest)) > 1 else (),
        }
        threshold = min(lowest, default=self.threshold)
        return Severity(law, shapes, mu, shares, period_sd, threshold, **tail | bounds)

    def coefficients(self, p: Values, design: Design) -> Iterator[tuple[str, Floats]]:
        """Those of eq. 4.3 by name, and then the law's own parameters and the effects' spreads."""
        centre = self.location(p, design.rows())[:, 0]
        yield from design.coefficients("severity", centre, self.base.slope(p))
        prefixes = {b.name: f"{HIGH} x " for b in self.shift.blocks}
        prefixes |= {b.name: "tail x " for b in self.tail.blocks}
        for block in self.pooled:
            if block.steady and not block.chosen and block.dim != FIRM_WITH_LOSSES:
                prefix = f"{prefixes.get(block.name, '')}{block.dim}: "
                yield from zip((prefix + x for x in block.labels), p[block.name].T, strict=True)
        yield from ((k, v) for k, v in self.shapes(p).items() if k != self.law.located_by)
        yield from drift_coefficients(self.base.blocks, p)
        yield from ((block.sd, p[block.sd]) for block in self.pooled)

    @property
    def pooled(self) -> list[Block]:
        """The blocks whose sd is learnt: each kind of label's effect, its shift, its tail and
        its spread."""
        order = [block.dim for block in self.base.pooled]
        blocks = (block for each in self.predictors for block in each.pooled)
        return sorted(blocks, key=lambda block: order.index(block.dim))


def _law_parameters(law: SeverityLaw, design: Design) -> list[Parameter]:
    priors = law.priors(design.data.losses["amount"].to_numpy(), design.data.threshold)
    return [Parameter(name, Prior(**spec)) for name, spec in priors.items()]
