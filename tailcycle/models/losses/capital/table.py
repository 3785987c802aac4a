"""A fit's table of capital, and the doubts that go with it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES
from tailcycle.errors import InputError, check_choice, level_list
from tailcycle.inference.draws import arrays, summarise
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.capital.firm_among_others import off_the_common_drift, unlike_the_rest
from tailcycle.models.losses.capital.own_share import own_weights
from tailcycle.models.losses.capital.plan import under_plan
from tailcycle.models.losses.capital.predictive_draws import predictive_draws
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.scale import (
    already_passed,
    losses_seen,
    not_fixed,
    sense_of_scale,
)
from tailcycle.models.losses.capital.year import (
    along,
    classical_year,
    forecast_alone,
    insured,
    next_year,
)
from tailcycle.models.losses.checks.warnings import differs, has_left
from tailcycle.models.losses.ledger.design import ALL_FIRMS, Firms
from tailcycle.models.losses.regimes.outside import in_coming_order
from tailcycle.notices import warn
from tailcycle.risk.compound import Compound, Resolution
from tailcycle.risk.soundness import sound_figures

MERGED = " + "  # between the names of firms
_NOISY = 0.1  # a relative standard error


def year_of(fit: LossFit, draws: xr.Dataset, asked: CapitalRequest) -> Compound:
    """A firm's total loss next year, under any plan and before any other insurance, in each of
    `outlooks_of`."""
    structure = fit._structure.planning(asked.planned)
    year = next_year(structure, fit._mix, arrays(draws), asked.firm, fit.seed)
    return under_plan(year, asked.plan, fit._mix.cells)


def forecast_of(fit: LossFit, asked: CapitalRequest) -> Compound:
    """The same from today's regime probabilities alone."""
    return forecast_alone(year_of(fit, fit.draws(asked.draws), asked))


def predictive_year(fit: LossFit, asked: CapitalRequest) -> Compound | None:
    """As `year_of`, on the weighted draws that give a steady `predictive`, if there are any."""
    if (chosen := predictive_draws(fit, asked)) is None:
        return None
    year = year_of(fit, chosen.draws, asked)
    return replace(year, weights=chosen.weights, effective_draws=chosen.effective)


def segments_of(fit: LossFit, by: str | None) -> pd.Series:
    """The name of the segment that each Basel cell belongs to."""
    cells = fit._mix.cells
    if by is not None and check_choice("by", by, CATEGORIES) not in cells:
        raise InputError(f"the ledger has no column {by}")
    return pd.Series("total", cells.index) if by is None else cells[by]


def outlooks_of(fit: LossFit) -> list[str]:
    return ["low", "high", "forecast"] if fit.model.chain.states > 1 else ["forecast"]


def capital_table(fit: LossFit, asked: CapitalRequest) -> pd.DataFrame:
    """`CapitalFit.capital`, without running the fit's checks."""
    segments, outlooks, levels = segments_of(fit, asked.by), outlooks_of(fit), asked.levels
    structure = fit._structure.planning(asked.planned)
    known = structure, fit._mix, arrays(fit.draws(100)), asked.firm, fit.seed
    even = year_of(fit, fit.draws(asked.draws), asked)
    years = [
        even,
        predictive_year(fit, asked) or even,
        under_plan(classical_year(fit.model.classical(), *known), asked.plan, fit._mix.cells),
    ]
    if asked.path is not None:
        path = in_coming_order(asked.path, fit._structure.design.data)
        years, outlooks = [along(year, path) for year in years], ["path"]
    tables, infinite, seen = [], 0.0, losses_seen(fit, asked.firm)
    own_weight = own_weights(fit, asked.firm, levels)
    for segment in segments.unique():
        gross = [year.of_cells((segments == segment).to_numpy()) for year in years]
        net = [insured(year, *asked.cover) for year in gross]
        resolution = net[0].resolution(levels)
        columns, infinite_mean = _figures(net, asked, resolution)
        bounds = None
        if net[0] is not gross[0]:
            bounds = _figures(gross, asked, gross[0].resolution(levels))[0]
        what = "the table of capital" if asked.by is None else f"the capital of {segment}"
        columns |= sound_figures(columns, what, gross=bounds, annual_limit=asked.cover.annual_limit)
        predictive = columns["predictive"]
        columns["predictive_se"] = np.where(np.isnan(predictive), np.nan, columns["predictive_se"])
        losses = seen if asked.by is None else seen[seen[asked.by] == segment]
        columns |= sense_of_scale(
            losses if len(losses) else seen.assign(own=False), columns, net[1], levels, resolution
        )
        columns["own_weight"] = own_weight
        labels = {
            "firm": [firm_name(fit.model, asked.firm)],
            "segment": [segment],
            "regime": outlooks,
            "level": levels,
        }
        table = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
        flat = {k: np.broadcast_to(v, predictive.shape).ravel() for k, v in columns.items()}
        tables.append(table.assign(**flat))
        infinite = max(infinite, infinite_mean)
    table = pd.concat(tables, ignore_index=True)
    for doubt in _doubts(table, infinite):
        warn(doubt)
    return fit.marked(table)


def _figures(
    years: Sequence[Compound], asked: CapitalRequest, resolution: Resolution
) -> tuple[dict[str, Floats], float]:
    """The amounts (outlook, level) in a table of capital, and the chance of an infinite mean, from
    the year on an even sample of the draws, on the weighted one, and by the paper."""
    (ours, weighted, papers), levels = years, asked.levels
    result = ours.quantiles(levels, resolution)
    columns = summarise(result.value_at_risk, asked.interval)
    predictive, error = weighted.predictive(levels, resolution, columns["median"])
    columns |= {
        "expected_loss": np.median(result.mean, axis=0)[:, None],
        "predictive": predictive,
        "predictive_se": error,
        "shortfall": np.median(result.shortfall, axis=0),
        "plug_in": ours.averaged().value_at_risk(levels, resolution)[0],
        "classical": papers.value_at_risk(levels, papers.resolution(levels))[0],
    }
    return columns, float(np.isinf(result.mean[:, -1]).mean())


def every_draw(fit: LossFit, measure: str, level: float, firm: Firms) -> xr.DataArray:
    """The `value_at_risk` or the `shortfall` of each draw, as (chain, draw, regime)."""
    quantiles = year_of(fit, fit.draws(), CapitalRequest((), firm)).quantiles(level_list(level))
    values = sound_figures(quantiles._asdict(), "the draws of capital")[measure]
    coords = {dim: fit.posterior[dim] for dim in ("chain", "draw")} | {"regime": outlooks_of(fit)}
    shape = [len(labels) for labels in coords.values()]
    return fit.marked(xr.DataArray(values.reshape(shape), coords, list(coords), measure))


def firm_names(model: LossBase[Any], firm: Firms) -> list[str]:
    """The firms that are meant, as the data spell them."""
    design = model._structure.design
    return list(design.data.rows["firm"].iloc[design.firm_rows(firm)])


def firm_name(model: LossBase[Any], firm: Firms) -> str:
    """One name for those firms."""
    names = firm_names(model, firm)
    return ALL_FIRMS if firm == ALL_FIRMS and len(names) > 1 else MERGED.join(sorted(names))


def firm_doubts(fit: LossFit, firm: Firms) -> list[str]:
    """Why the model's capital may not be that of these firms."""
    names = firm_names(fit.model, firm)
    names = [] if firm == ALL_FIRMS and len(names) > 1 else names
    return list(dict.fromkeys(doubt for name in names for doubt in _doubts_of_firm(fit, name)))


def _doubts_of_firm(fit: LossFit, name: str) -> list[str]:
    design = fit._structure.design
    own = design.data.loss_firms.to_numpy() == name
    listed = fit.model.settings.firms is not None
    left = has_left(design.data, design.firm_row(name), own, listed)
    doubts = left, differs(name, fit.tail_probabilities[0][:, own]), unlike_the_rest(fit, name)
    return [*filter(None, (*doubts, off_the_common_drift(fit, name))), *fit._mix.stopped(name)]


def _totals(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["segment"] == "total") & table["regime"].isin(["forecast", "path"])]


def _doubts(table: pd.DataFrame, infinite: float) -> Iterator[str]:
    if infinite > 0.01:
        yield f"With probability {infinite:.2f}, the tail is so heavy that its mean is infinite."
    total = _totals(table)
    if (noise := (total["predictive_se"] / total["predictive"]).max()) > _NOISY:
        yield (
            f"A few extreme draws decide the predictive capital, which has a simulation error of"
            f" {noise:.0%}. The median and its interval are steadier."
        )


def too_wide_warnings(fit: LossFit, table: pd.DataFrame) -> list[str]:
    """Why the data cannot fix the total at the highest level in a table of capital, if so."""
    rows = _totals(table)
    if rows.empty:
        return []
    assert fit._structure.sizes
    row = rows.nlargest(1, "level").iloc[0]
    capped = fit._structure.sizes.maximum.of(pd.Series(row["firm"].split(MERGED))).max()
    alone = not (fit._structure.sizes.firm_effects or fit._structure.external)
    found = not_fixed(row, bool(capped < np.inf), alone), already_passed(row)
    return [finding for finding in found if finding]
