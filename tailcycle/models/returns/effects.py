"""How the VaR of a cross-section differs with the macro series, and between groups.

Every average is over periods with data: in any other, a group's VaR is only the model's guess.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.data.reading.table import listing
from tailcycle.inference.draws import summarise_effect
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.notices import warn


def var_loadings(
    model: CrossSection[Any], draws: xr.Dataset, level: float, moves: Floats
) -> Floats:
    """The mean change in VaR (draw, group, move), for moves (series, move) in standard
    deviations."""
    equations, monthly = model.pooling.equations, model._by_cell(draws)
    links = [e.link.link(monthly[e.name]) for e in equations]
    loadings = [model.pooling.loadings(draws, e) @ moves for e in equations]

    def average(shifts: list[Any]) -> Floats:
        natural = {
            e.name: e.link.natural(link + shift, np)
            for e, link, shift in zip(equations, links, shifts, strict=True)
        }
        values = model._unseen_law(natural).quick_value_at_risk(level)
        return values.mean(axis=-1, where=model.has_data)

    raised = [average([each[..., k, None] for each in loadings]) for k in range(moves.shape[1])]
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
    }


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
    return pd.DataFrame(rows, columns=[*about, "median", "lower", "upper", "p_positive", "periods"])
