"""Experts' opinions beside the ledger: what it has seen, and where it contradicts one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tailcycle.arrays import Flags, Floats
from tailcycle.data.censoring import ROUNDING, censored
from tailcycle.inference.draws import summarise
from tailcycle.models.losses.experts.scope import covered
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.severity.equation import NEW_CELL
from tailcycle.models.terms.block import Values
from tailcycle.wording import number

_RARE, _FACTOR = 0.025, 2  # a contradiction is both this unlikely, and this large
_BLATANT = 0.001  # for a plain count, which knows nothing of growth or clustering
_FEW = 20  # with fewer losses, a cell's tail is the other cells'


def beside_the_ledger(structure: Structure, rates: Floats) -> pd.DataFrame:
    """The opinions, with the losses of their kind that were `seen` in the firm's `years`, and
    whether those or the model's `rates` (draw, opinion) have `contradicted` them.

    A period whose threshold was above the amount does not count. A loss that was `cut_off` at a
    limit below the amount may or may not have passed it, so it is read in the expert's favour.
    """
    experts, data = structure.experts, structure.design.data
    assert experts
    table, firms = experts.opinions, data.rows["firm"].to_numpy()
    said, amount = 1 / table["every"].to_numpy(), table[["amount"]].to_numpy()
    watched = table[["firm"]].to_numpy() == firms[data.cell_row]
    if data.thresholds is not None:
        # An amount below the firm's latest threshold is of a Basel cell that has a lower one.
        highest = np.maximum(amount, experts.owners[["threshold"]].to_numpy())
        watched &= data.thresholds <= highest * (1 + ROUNDING)
    in_scope = covered(table, data.losses)
    alike, sizes = in_scope & watched[:, data.loss_cell], data.losses["amount"].to_numpy()
    at_limit = censored(data.losses)
    above = np.where(at_limit, sizes >= amount, sizes > amount)
    seen, cut_off = (alike & above).sum(axis=1), (alike & at_limit & ~above).sum(axis=1)
    years = watched @ data.parts[data.cell_time] / data.per_year
    expected = said * years
    kindest = np.clip(np.round(expected), seen, seen + cut_off)
    chance = np.minimum(
        stats.poisson.cdf(kindest, expected), stats.poisson.sf(kindest - 1, expected)
    )
    counted = (chance < _BLATANT) & _far(kindest, expected)
    below = (rates < said).mean(axis=0)
    modelled = (np.minimum(below, 1 - below) < _RARE) & _far(np.median(rates, axis=0), said)
    # What the model says of a sparse cell is borrowed, and is no evidence against an expert.
    in_cells = in_scope.sum(axis=1)
    contradicted = np.where(
        in_cells < _FEW, (chance < _RARE) & _far(kindest, expected), counted | modelled
    )
    return table.assign(
        in_cells=in_cells, seen=seen, cut_off=cut_off, years=years, contradicted=contradicted
    )


def _far(a: Any, b: Any) -> Flags:
    return (a > _FACTOR * b) | (b > _FACTOR * a)


def of_new_cells(structure: Structure) -> Flags:
    assert structure.experts
    new = structure.experts.points.reindex(columns=[NEW_CELL])[NEW_CELL].notna()
    return new.groupby(structure.experts.opinion).all().to_numpy()


def contradictions(table: pd.DataFrame) -> Iterator[str]:
    """In words, from a table with those columns and the `fitted_every`, indexed by row."""
    for row in table[table["contradicted"]].itertuples():
        known = f" It changes the median capital by {row.effect:+.0%}." if "effect" in table else ""
        more = f", besides {row.cut_off:,} cut off at a lower limit" if row.cut_off else ""
        yield (
            f"The data contradict the opinion in row {row.Index}, that a loss above"
            f" {number(row.amount)} comes once in {number(row.every)} years. The ledger has"
            f" {row.seen:,} in {number(row.years)} years{more}, and with the opinion the model has"
            f" one in {number(row.fitted_every)}.{known} Ask the expert again, or check the"
            " opinion's units."
        )


def diluted(table: pd.DataFrame) -> Iterator[str]:
    """From the same table: opinions that lose to the shared law, and not to any data."""
    far = _far(table["every"], table["fitted_every"])
    for row in table[far & (table["in_cells"] < _FEW) & ~table["contradicted"]].itertuples():
        yield (
            f"The opinion in row {row.Index} is followed only in part: it has a loss once in"
            f" {number(row.every)} years, and the model once in {number(row.fitted_every)}. With"
            f" {row.in_cells} of the ledger's losses in its cells, the rest is the other cells' law"
            " and the priors. More experience would give it more weight."
        )


def overruled(structure: Structure, p: Values) -> Iterator[str]:
    """What shows of both without a second fit."""
    rates = structure.opinion_rates(p)
    table = beside_the_ledger(structure, rates).assign(**return_periods("fitted", rates, 0.9))
    yield from (*contradictions(table), *diluted(table))


def return_periods(name: str, rates: Floats, interval: float) -> dict[str, Floats]:
    found = summarise(1 / np.maximum(rates, 1e-12), interval)
    return {f"{name}_{'every' if k == 'median' else k}": v for k, v in found.items()}
