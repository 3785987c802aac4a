"""How the VaR of a cross-section differs with the macro series, and between groups.

Every average is over periods with data: in any other, a group's VaR is only the model's guess.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.data.macro import Design
from tailcycle.data.reading.table import listing
from tailcycle.inference.draws import arrays, summarise_effect
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.terms.pooling import Equation, LayerNames
from tailcycle.models.terms.reporting import (
    Effect,
    beyond_their_data,
    equation_effects,
    in_given_order,
    slopes_beyond_their_data,
)
from tailcycle.notices import warn

EFFECT_COLUMNS = "median", "lower", "upper", "p_positive"


def var_loadings(
    model: CrossSection[Any], draws: xr.Dataset, level: float, moves: Floats
) -> Floats:
    """The mean change in VaR (draw, group, move), for moves (series, move) in standard
    deviations."""
    equations, monthly = model.pooling.equations, model._by_cell(draws)
    links = [e.link.link(monthly[e.name]) for e in equations]
    terms, design, p = model.pooling.terms, model.pooling.design[None], arrays(draws)

    def shift(equation: Equation, move: Floats) -> Floats:
        total = (model.pooling.loadings(draws, equation) @ move)[..., None]
        for group in (False, True):
            moved, still = (
                terms.effect_by_draw(p, equation.name, group, x, 0) for x in (design + move, design)
            )
            total = total + moved - still
        return total

    def average(shifts: list[Any]) -> Floats:
        natural = {
            e.name: e.link.natural(link + shift, np)
            for e, link, shift in zip(equations, links, shifts, strict=True)
        }
        values = model._unseen_law(natural).quick_value_at_risk(level)
        return values.mean(axis=-1, where=model.has_data)

    raised = [average([shift(e, move) for e in equations]) for move in moves.T]
    return np.stack(raised, axis=-1) - average([0.0] * len(links))[..., None]


def named_loadings(model: CrossSection[Any], draws: xr.Dataset, level: float) -> dict[str, Floats]:
    """The draws of each loading of the VaR, and then of each parameter, by a name in words."""
    pooling, series = model.pooling, model.design.names
    if not series:
        return {}
    loadings = {f"{level:.4g} VaR": var_loadings(model, draws, level, np.eye(len(series)))}
    loadings |= {e.name: pooling.loadings(draws, e) for e in pooling.equations}
    return {
        f"{parameter} loading on {name}" + (f" ({group})" if pooling.groups else ""): values[
            :, g, k
        ]
        for parameter, values in loadings.items()
        for g, group in enumerate(model.panel.groups)
        for k, name in enumerate(series)
        if name in pooling.terms.slopes.get(parameter, series)
    }


def loadings_table(
    model: CrossSection[Any],
    draws: xr.Dataset,
    of_var: Mapping[float, Floats],
    per_unit: bool,
    interval: float,
) -> pd.DataFrame:
    """`CrossSectionFit.loadings`, given the VaR's (draw, group, series) at each level."""
    pooling, design = model.pooling, model.design
    effects = [(e.name, np.nan, pooling.loadings(draws, e)) for e in pooling.equations]
    effects += [("var", level, values) for level, values in of_var.items()]
    unit = np.where(design.sd > 0, design.sd, np.inf) if per_unit else 1
    rows = []
    for (g, group), (parameter, level, values) in product(enumerate(model.panel.groups), effects):
        every = dict(zip(design.names, (values[:, g] / unit).T, strict=True))
        own = {name: every[name] for name in pooling.terms.slopes.get(parameter, every)}
        about = {"group": group, "parameter": parameter, "level": level}
        for series, x in (own | (_sums_over_lags(design, own) if per_unit else {})).items():
            rows.append(about | {"series": series} | summarise_effect(x, interval))
    return pd.DataFrame(rows, columns=["group", "parameter", "level", "series", *EFFECT_COLUMNS])


def _sums_over_lags(design: Design, slopes: Mapping[str, Floats]) -> dict[str, Floats]:
    """For each series that enters at several lags, the effect of a rise that lasts."""
    alike: dict[tuple[Any, ...], list[str]] = {}
    for one in (one for raw in design.raw for one in raw.transforms if one.name in slopes):
        alike.setdefault((one.column, one.steps), []).append(one.name)
    return {
        re.sub(r"(?i):lag\d*", "", names[0]) + ", sum over lags": np.sum(
            [slopes[x] for x in names], 0
        )
        for names in alike.values()
        if len(names) > 1
    }


def term_effects(model: CrossSection[Any], draws: xr.Dataset) -> Iterator[Effect]:
    """The rows of `CrossSectionFit.terms`, before they are summarised."""
    pooling, chosen, p = model.pooling, model.arguments["equations"] or {}, arrays(draws)
    sd, terms = dict(zip(model.design.names, model.design.sd, strict=True)), pooling.terms
    equations = {e.name: e for e in pooling.equations}
    for name in dict.fromkeys([*chosen, *equations]):
        own, series = pooling.own_blocks(equations[name]), terms.slopes[name]
        order: list[Any] = [*series, *own]
        if name in chosen:
            order = in_given_order(chosen[name], [*own, *terms.blocks[name]], terms.vocabulary)
        loadings = LayerNames.of(equations[name]).loadings
        slopes = {x: p[loadings][:, k] / (sd[x] or np.inf) for k, x in enumerate(series)}
        yield from equation_effects(name, order, slopes, p)


def terms_beyond_their_data(model: CrossSection[Any], future: Floats) -> Iterator[str]:
    """A sentence for each term that the median of the standardised macro paths (draw, period,
    series) takes beyond its data."""
    terms = model.pooling.terms
    frame = terms.frame(np.median(future, axis=0), len(model.periods))
    past = terms.frame(model.pooling.design, 0, by_group=False)
    yield from slopes_beyond_their_data(
        {x for own in terms.slopes.values() for x in own}, frame, past
    )
    for name, blocks in terms.blocks.items():
        yield from beyond_their_data(name, blocks, frame)


def group_differences(
    model: CrossSection[Any], monthly: dict[str, Floats], level: float, interval: float
) -> pd.DataFrame:
    """`CrossSectionFit.differences`, from the draws of the monthly parameters."""
    values = {e.name: monthly[e.name] for e in model.pooling.equations}
    values["var"] = model._law(monthly).value_at_risk(level)
    seen, rows, apart = model.has_data, [], []
    for (a, group), (b, versus) in combinations(enumerate(model.panel.groups), 2):
        if not (both := seen[a] & seen[b]).any():
            apart.append(f"{group} and {versus}")
        for name, value in values.items():
            row: dict[str, Any] = {"group": group, "versus": versus, "parameter": name}
            row |= {"level": level if name == "var" else np.nan, "periods": both.sum()}
            if both.any():
                row |= summarise_effect((value[:, a] - value[:, b])[:, both].mean(axis=1), interval)
            rows.append(row)
    if apart:
        warn(
            f"The groups {listing(apart)} share no period with data, so their difference is left"
            " empty: it cannot be told from a change over time."
        )
    about = ["group", "versus", "parameter", "level"]
    return pd.DataFrame(rows, columns=[*about, *EFFECT_COLUMNS, "periods"])
