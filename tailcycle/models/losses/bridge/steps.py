"""From last year's amount to hold to this year's, one cause at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.data.prices import RELATIVE, price_levels
from tailcycle.data.reading.table import count, listing
from tailcycle.data.revisions import Revision, refuse_other_units
from tailcycle.errors import ConvergenceWarning, InputError, wrong_kind
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.bridge.single_losses import largest_movers
from tailcycle.models.losses.bridge.states import NOISE, OTHER, OWN, SETTINGS, SIZE, Between
from tailcycle.models.losses.capital.plan import plan_terms
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import (
    capital_table,
    firm_name,
    firm_names,
    forecast_of,
    predictive_year,
)
from tailcycle.models.losses.capital.year import forecast_alone, insured
from tailcycle.models.losses.fit import CapitalFit
from tailcycle.models.losses.ledger.design import ALL_FIRMS, Planned
from tailcycle.notices import quietly, warn
from tailcycle.wording import number

type Refit = Callable[[str, LossBase[Any]], LossFit]
type State = frozenset[str]
type Figure = tuple[float, float]
"""An amount to hold, and its simulation error."""

_ORDER = OWN, OTHER, SIZE, SETTINGS
_ERROR = 0.03  # that is aimed at between the two ends
_SHARED = 0.2  # the least share of its old losses that a firm's new ledger should have


@checked
def bridge(
    fit: CapitalFit,
    new: CapitalFit,
    level: float = 0.999,
    *,
    firm: str | Sequence[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Why the amount to hold has moved between two fits: a row for each `step` that applies.

    The steps are `own losses`, `other losses`, `size and economy` and `settings`, or `simulation
    noise` if nothing else differs. `capital` is the amount to hold after the step, and the column
    `change` sums to the change in `predictive`. `error` is a change's simulation error, and `least`
    and `most` are its range over the orders of the steps. `detail` says what changed, and
    `attrs["losses"]` lists the single losses that moved it most.

    Args:
        fit: The earlier fit of `LossModel`.
        new: The later one.
        level: Such as 0.999.
        firm: As in `capital`. The default is the later fit's.
        progress: Whether the fits between the two show a progress bar.

    Example:
        ```python
        early = tc.LossModel(losses, regimes=False, end="2018").fit(approximate=True)
        tc.bridge(early, early.update(end="2019", approximate=True), 0.99, progress=False)
        ```
    """
    for one in (fit, new):
        if not isinstance(one, CapitalFit):
            raise wrong_kind(one, "a fit of LossModel")

    def refit(_: str, model: LossBase[Any]) -> LossFit:
        quick = fit.diagnostics.approximate
        return quietly(model.fit, seed=new.seed, approximate=quick, progress=progress)

    asked = CapitalRequest([level], firm or firm_names(new.model, None))
    if doubt := another_ledger(fit.model, new.model, asked):
        warn(doubt)
    return Bridge(fit, new, asked, asked, refit).table()


def another_ledger(old: LossBase[Any], new: LossBase[Any], asked: CapitalRequest) -> str | None:
    """Refuse two models that no bridge can join. Returns the finding, if they share few losses."""
    refuse_other_units(old.settings.losses, new.settings.losses, "losses")
    if old.periods.freq != new.periods.freq or old.periods[-1] > new.periods[-1]:
        raise InputError(
            f"the earlier fit ends in {old.periods[-1]} and the later in {new.periods[-1]}. They"
            " must be in that order, and both by month or both by year"
        )
    names = firm_names(new, asked.firm)
    if asked.firm != ALL_FIRMS and (lacking := {*names} - {*old.coords["firm"]}):
        raise InputError(
            f"the earlier fit is of another firm: it has {listing(old.coords['firm'], 8)}, and not"
            f" {listing(sorted(lacking))}"
        )
    between = Between(old, new, names)
    found, before = between.revisions["own"], between.is_own(between.ledgers[0]).sum()
    if (changed := len(found.gone) + len(found.were)) <= (1 - _SHARED) * before:
        return None
    return (
        f"Of the firm's {count(before, 'loss')} in the earlier fit, {changed:,} are gone or"
        " revised. It seems to be of another firm, or in another currency or unit."
    )


class Bridge:
    """Each fit is asked its own request, so that insurance and plans can be steps too."""

    def __init__(
        self, old: LossFit, new: LossFit, was: CapitalRequest, asked: CapitalRequest, refit: Refit
    ) -> None:
        self.old, self.new, self.was, self.asked, self._refit = old, new, was, asked, refit
        self.between = Between(old.model, new.model, firm_names(new.model, asked.firm))
        self._refitted = frozenset(self.between.refitted_steps)
        self._fits: dict[State, LossFit] = {self._refitted: new, frozenset(): old}
        self._figures: dict[State, Figure] = {}

    def table(self, ends: Sequence[Figure] | None = None) -> pd.DataFrame:
        """`ends` are the two fits' own figures, if they are known already."""
        order = self._order()
        states = [frozenset(order[:at]) for at in range(len(order) + 1)]
        ends = ends or (_headline(self.old, self.was), _headline(self.new, self.asked))
        self._figures[states[0]], self._figures[states[-1]] = ends
        capital, error = np.transpose([self._figure(state) for state in states])
        # Two figures from one fit have the same draws, and so the same relative error.
        shared = [self._fit(a) is self._fit(b) for a, b in pairwise(states)]
        errors = np.where(shared, np.abs(np.diff(error)), np.hypot(error[:-1], error[1:]))
        fits = (self.old, self.was, capital[0]), (self.new, self.asked, capital[-1])
        movers = largest_movers(*fits, self.between.revisions)
        table = pd.DataFrame({"step": order, "capital": capital[1:], "change": np.diff(capital)})
        table = table.assign(error=errors, **self._ranges(order, capital))
        table["detail"] = [self._detail(step, movers) for step in order]
        table["firm"], table["level"] = (
            firm_name(self.new.model, self.asked.firm),
            max(self.asked.levels),
        )
        for fit in self._fits.values():
            table = fit.marked(table)
            if fit.diagnostics.failed and fit not in (self.old, self.new):
                warn(f"A fit between the two years failed. {fit.unreliable}", ConvergenceWarning)
        table.attrs["losses"] = movers.to_dict("records")
        return table

    def _order(self) -> list[str]:
        """Settings come first if the old ones cannot take the new data, as with a maximum loss
        that has been passed."""
        steps = set(self._refitted)
        resized = self._covariates(self.old, self.was) != self._covariates(self.new, self.asked)
        if resized or self._prices_then(self.new) != 1:
            steps.add(SIZE)
        if self._changed_settings:
            steps.add(SETTINGS)
        order = [step for step in _ORDER if step in steps]
        if {SETTINGS} < self._refitted:
            try:
                self.between.model(self._refitted - {SETTINGS})
            except InputError:
                return [SETTINGS, *order[:-1]]
        same = self.old.posterior.equals(self.new.posterior)
        return order if self._refitted or (same and order) else [*order, NOISE]

    @cached_property
    def _changed_settings(self) -> list[str]:
        others = {
            "level": max(self.was.levels) != max(self.asked.levels),
            "insurance": self.was.cover != self.asked.cover,
            "plan": plan_terms(self.was.plan) != plan_terms(self.asked.plan),
        }
        return [*self.between.changed_settings, *(name for name in others if others[name])]

    def _fit(self, state: State) -> LossFit:
        if NOISE in state:
            return self.new
        if (key := state & self._refitted) not in self._fits:
            name = "_".join(step.split()[0] for step in _ORDER if step in key)
            self._fits[key] = self._refit(name, self.between.model(key).starting_from(self.new))
        return self._fits[key]

    def _figure(self, state: State) -> Figure:
        if state not in self._figures:
            fit, asked = self._fit(state), self.asked if SETTINGS in state else self.was
            planned = self.asked.planned if SIZE in state else self._covariates(self.old, self.was)
            columns = [f"x:{name}" for name in fit._structure.design.mean.index]
            asked = replace(asked, planned={k: x for k, x in planned.items() if k in columns})
            asked = asked if fit in (self.old, self.new) else replace(asked, error=_ERROR)
            prices = 1 if SIZE in state else self._prices_then(fit)
            capital, error = _amount_to_hold(fit, asked)
            self._figures[state] = prices * capital, prices * error
        return self._figures[state]

    def _covariates(self, fit: LossFit, asked: CapitalRequest) -> Planned:
        """Next year's values in a fit, of those that both fits have."""
        design = fit._structure.planning(asked.planned).design
        rows = design.coming(design.firm_rows(asked.firm)).set_index("firm").astype(np.float32)
        old, new = (one._structure.design for one in (self.old, self.new))
        return {
            f"x:{name}": float(values.iloc[0]) if name in design.macro else values.to_dict()
            for name in old.mean.index.intersection(new.mean.index)
            for values in [rows[f"x:{name}"]]
        }

    def _prices_then(self, fit: LossFit) -> float:
        """Prices at the end of the old fit, over those in which this fit states its amounts."""
        index = fit.model.settings.price_index
        if index is None or self.old.model.settings.price_index is None:
            return 1.0
        levels = price_levels(index, fit.model.periods, lambda _: None, lambda _: None)
        return float(levels[RELATIVE].iloc[fit.model.periods.get_loc(self.old.model.periods[-1])])

    def _ranges(self, order: list[str], capital: np.ndarray) -> dict[str, Any]:
        """Each step's least and greatest change over all orders. The two kinds of losses are fitted
        both ways round. Any other step is taken to multiply capital alike wherever it stands."""
        if not (capital > 0).all():
            return {"least": np.nan, "most": np.nan}
        usual = swapped = dict(zip(order, capital[1:] / capital[:-1], strict=True))
        if OWN in order and OTHER in order:
            at = order.index(OWN)
            middle = self._figure(frozenset([*order[:at], OTHER]))[0]
            swapped = usual | {OTHER: middle / capital[at], OWN: capital[at + 2] / middle}
        changes: dict[str, list[float]] = {step: [] for step in order}
        for steps in permutations(order):
            first = next((step for step in steps if step in (OWN, OTHER)), OWN)
            factors = [(usual if first == OWN else swapped)[step] for step in steps]
            for step, change in zip(
                steps, np.diff(np.cumprod([capital[0], *factors])), strict=True
            ):
                changes[step].append(change)
        return {"least": [*map(min, changes.values())], "most": [*map(max, changes.values())]}

    def _detail(self, step: str, movers: pd.DataFrame) -> str:
        revisions, periods = self.between.revisions, self.new.model.periods
        if step == SETTINGS:
            return ", ".join(name.replace("_", " ") for name in self._changed_settings)
        if step == NOISE:
            return "the data and the settings of the model are the same"
        if step == SIZE:
            return "; ".join(self._moves_of_covariates())
        kinds = ["own"] if step == OWN else [name for name in revisions if name != "own"]
        parts = [text for kind in kinds if (text := _tally(revisions[kind], kind))]
        if self.between.is_longer:
            parts.append(f"recorded to {periods[-1]}")
        for row in movers[movers["whose"].isin(kinds)].head(1).itertuples():
            parts.append(f"the largest single effect is of row {row.row} ({row.date})")
        return "; ".join(parts)

    def _moves_of_covariates(self) -> Iterator[str]:
        old, new = self._covariates(self.old, self.was), self._covariates(self.new, self.asked)
        for column in (column for column in old if old[column] != new[column]):
            pair = [pd.Series(one[column]) for one in (old, new)]
            if column == "x:log_assets":
                yield f"assets {np.exp(pair[1]).sum() / np.exp(pair[0]).sum() - 1:+.0%}"
            else:
                name = column[2:].replace("_", " ")
                yield f"{name} from {number(pair[0].mean())} to {number(pair[1].mean())}"
        if (prices := self._prices_then(self.new)) != 1:
            yield f"prices {1 / prices - 1:+.1%}"
        if SIZE in self._refitted:
            yield "past values revised"


def _tally(found: Revision, kind: str) -> str:
    sizes = {"new": len(found.added), "revised": len(found.revised), "gone": len(found.gone)}
    text = ", ".join(f"{size:,} {word}" for word, size in sizes.items() if size)
    return f"{text} among the external losses" if text and kind == "external" else text


def _headline(fit: LossFit, asked: CapitalRequest) -> Figure:
    """By the table of capital, so that the bridge ends on the very figure that it gives."""
    table = quietly(capital_table, fit, asked).query("regime == 'forecast'")
    row = table.nlargest(1, "level").iloc[0]
    return row["predictive"], row["predictive_se"]


def _amount_to_hold(fit: LossFit, asked: CapitalRequest) -> Figure:
    levels, even = (
        [max(asked.levels)],
        insured(forecast_of(fit, replace(asked, draws=50)), *asked.cover),
    )
    weighted = predictive_year(fit, asked)
    year = insured(forecast_alone(weighted) if weighted else forecast_of(fit, asked), *asked.cover)
    resolution = even.resolution(levels, rough=True)
    near = even.averaged().value_at_risk(levels, resolution)[0]
    capital, error = year.predictive(levels, resolution, near)
    return capital.item(), error.item()
