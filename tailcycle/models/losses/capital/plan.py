"""Next year's bank, where it is not this year's: its size, its closed lines, its controls and the
insurance of some cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.readers import read_plan
from tailcycle.data.reading.money_units import MONEY_UNIT, in_unit_of
from tailcycle.data.reading.plan import COVER, ROLES
from tailcycle.data.reading.table import Table, listing, quote
from tailcycle.data.unused import REMARK
from tailcycle.errors import InputError
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.year import check_cover
from tailcycle.models.losses.ledger.design import Design, Firms, Planned
from tailcycle.notices import warn
from tailcycle.risk.compound import Compound
from tailcycle.risk.severity import CellChange
from tailcycle.wording import number


def with_plans(
    asked: CapitalRequest, model: LossBase[Any], plan: Any, covariates: Mapping[str, float] | None
) -> CapitalRequest:
    """The request, with the user's `plan` and `covariates` checked against the model."""
    planned = _planned_covariates(covariates, model._structure.design, asked.firm)
    return replace(asked, plan=_checked_plan(plan, model), planned=planned)


def plan_terms(plan: pd.DataFrame | None) -> list[dict[str, Any]]:
    """What each row of a plan says, whichever file it came from and whatever its notes."""
    return [] if plan is None else [dict(row.dropna()) for _, row in plan.filter(ROLES).iterrows()]


def _checked_plan(source: Any, model: LossBase[Any]) -> pd.DataFrame | None:
    """A plan in the ledger's units and spelling, each row of which is for some of its cells."""
    if source is None:
        return None
    if isinstance(source, Mapping | Sequence) and not isinstance(source, str):
        one_row = isinstance(source, Mapping) and not any(map(np.ndim, source.values()))
        source = pd.DataFrame([source] if one_row else source)
    plan, structure = read_plan(source), model._structure
    table = Table(plan.attrs["source"], {}, checked=True)
    # A misspelt label would make its row apply to every cell.
    if unknown := [x for x in plan if x not in ROLES and not REMARK.search(str(x).lower())]:
        raise table.error(
            f"a plan has no column {listing(map(quote, unknown))}. It has {', '.join(ROLES)}, and"
            " a note"
        )
    ours = model.settings.losses.attrs.get(MONEY_UNIT)
    for name in plan.columns.intersection(COVER):
        plan[name] = in_unit_of(table, plan[name], plan.attrs.get(MONEY_UNIT), ours)
    plan.attrs[MONEY_UNIT] = ours
    cells = structure.experts.mix.cells if structure.experts else structure.design.data.losses
    cells = cells.filter(CATEGORIES).drop_duplicates()
    for name in plan.columns.intersection(CATEGORIES):
        plan[name] = _as_the_ledger_spells(table, plan[name], cells)
    covers = np.zeros((len(plan), max(len(cells), 1)), dtype=bool)
    for at, (row, terms) in enumerate(plan.iterrows()):
        if not (own := _cells_of(terms, cells.reindex(cells.index if len(cells) else [0]))).any():
            raise table.error("the ledger has no loss of this business line and event type", [row])
        covers[at] = own & terms.filter(COVER).notna().any()
    if (twice := covers.sum(axis=0) > 1).any():
        rows = plan.index[covers[:, twice.argmax()]]
        raise table.error("these insure the same losses. Give each cell one cover", rows)
    for note in table.notes:
        warn(note)
    return plan


def _as_the_ledger_spells(table: Table, labels: pd.Series, cells: pd.DataFrame) -> pd.Series:
    known = sorted(cells[labels.name].unique()) if labels.name in cells else []
    found = labels.str.casefold().map({label.casefold(): label for label in known})
    if (unknown := found.isna() & labels.notna()).any():
        raise table.error(
            f"the ledger has no {str(labels.name).replace('_', ' ')}"
            f" {listing(map(quote, labels[unknown].unique()))}. It has"
            f" {listing(map(quote, known), 8) or 'none'}",
            labels.index[unknown],
        )
    return found.astype("str")


def _cells_of(terms: pd.Series, cells: pd.DataFrame) -> Flags:
    """Which cells one row of a plan is for."""
    labels = terms.filter(CATEGORIES).dropna()
    return (cells.reindex(columns=labels.index) == labels).all(axis=1).to_numpy()


def under_plan(year: Compound, plan: pd.DataFrame | None, cells: pd.DataFrame) -> Compound:
    """The factors of rows that share a cell multiply. All counts are raised by the largest factor,
    and each cell then keeps its share of them, which is exact for the stock laws of counts."""
    if plan is None:
        return year
    (count, size), covers = np.ones((2, len(cells))), np.zeros((len(cells), 2))
    for _, terms in plan.iterrows():
        own, given = _cells_of(terms, cells), terms.dropna()
        count[own] *= given.get("count_factor", 1.0)
        size[own] *= given.get("size_factor", 1.0)
        if given.filter(COVER).size:
            covers[own] = check_cover(given.get("deductible"), given.get("limit"))
    most = max(count.max(), 1.0)
    changes = tuple(
        CellChange(*terms) for terms in np.column_stack([size * (count > 0), covers]).tolist()
    )
    sources = [
        (
            replace(sizes, weights=sizes.weights * count / most, changes=changes),
            replace(counts, mean=counts.mean * most),
        )
        for sizes, counts in year.sources
    ]
    return year.with_sources(sources)


def _planned_covariates(given: Mapping[str, float] | None, design: Design, firm: Firms) -> Planned:
    """Each firm's value of the covariates that are `given`. Firms that are merged share the assets
    as they do today."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"covariates must be a dict, such as {{'assets': 500}}; got {given!r}")
    today = design.coming(design.firm_rows(firm))
    planned: dict[str, dict[str, float]] = {}
    known = {name.replace("log_assets", "assets"): name for name in design.data.covariates}
    for name, value in given.items():
        if (column := known.get(name) or known.get(str(name).strip().lower())) is None:
            raise InputError(
                f"the model has no covariate {name!r} of firms to plan: it has"
                f" {', '.join(known) or 'none'}. One needs a column in firms= (--firms) that varies"
            )
        in_logs = column == "log_assets"
        if not (isinstance(value, Real) and np.isfinite(value) and (value > 0 or not in_logs)):
            wanted = "a positive number" if in_logs else "a number"
            raise InputError(f"the planned {name} must be {wanted}; got {value!r}")
        values = today[f"x:{column}"]
        values = values + np.log(value / np.exp(values).sum()) if in_logs else 0 * values + value
        planned[f"x:{column}"] = dict(zip(today["firm"], values, strict=True))
    for doubt in _beyond_the_data(planned, design):
        warn(doubt)
    return planned


def _beyond_the_data(planned: Mapping[str, Mapping[str, float]], design: Design) -> Iterator[str]:
    for column, values in planned.items():
        ends = design.data.rows[column].agg(["min", "max"]).to_numpy()
        if not all(ends[0] - 1e-9 <= value <= ends[1] + 1e-9 for value in values.values()):
            name, ends = (
                ("assets", np.exp(ends)) if column == "x:log_assets" else (column[2:], ends)
            )
            yield (
                f"The planned value of {name} lies outside the data's, which run from"
                f" {number(ends[0])} to {number(ends[1])}. Its effect is extrapolated: check that"
                " it is in the same units."
            )
