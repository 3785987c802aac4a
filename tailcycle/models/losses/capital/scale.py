"""Capital beside the losses that were seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.ledger.design import EXTERNAL, Firms
from tailcycle.risk.compound import Compound, Resolution
from tailcycle.wording import number, percent

_SCALING_DRAWS = 200
_WIDE, _FAR = 10, 10  # an interval's ends over each other, and capital over the worst year


def losses_seen(fit: LossFit, firm: Firms) -> pd.DataFrame:
    """The ledger's losses and any external ones, with their labels, their `year`, and whether they
    are the firm's `own`. Another firm's `amount` is scaled to this one, at the median draw."""
    structure, p = fit._structure, arrays(fit.draws(_SCALING_DRAWS))
    design, sizes, data = structure.design, structure.sizes, structure.design.data
    assert sizes
    firms = design.next_year(rows := design.firm_rows(firm))
    own = data.loss_firms.isin(firms["firm"])
    seen = data.losses.assign(year=data.periods.year[data.losses["time"]], own=own)
    if len(rows) > 1:
        return seen
    typical = {name: np.median(draws, axis=0) for name, draws in p.items()}

    def scaled(losses: pd.DataFrame, frame: pd.DataFrame, offsets: Any = 0) -> pd.DataFrame:
        there = frame.drop(columns=EXTERNAL, errors="ignore").assign(
            **design.frame(None, rows).iloc[0]
        )
        logs = np.log(losses["amount"].to_numpy()) - offsets
        logs = sizes.rescaled(typical, logs, design.rows(frame), design.rows(there))
        return losses.assign(amount=np.minimum(np.exp(logs), sizes.maximum.of(firms["firm"])))

    parts = [seen[own], *([] if own.all() else [scaled(seen[~own], design.losses(seen[~own]))])]
    if public := structure.external:
        cell = public.losses["cell"].to_numpy()
        frame, offsets = public.cells.frame.iloc[cell], public.offsets(typical)[cell]
        parts.append(scaled(public.losses.assign(own=False), frame, offsets))
    return pd.concat(parts, ignore_index=True)


def sense_of_scale(
    losses: pd.DataFrame,
    columns: Mapping[str, Floats],
    year: Compound,
    levels: Sequence[float],
    resolution: Resolution,
) -> dict[str, Floats]:
    """More `columns` (outlook, level) for a table of capital, which describe its `predictive`.
    `losses` are the segment's among `losses_seen`."""
    own, largest = losses[losses["own"]], losses["amount"].max()
    capital, worst = columns["predictive"], own["amount"].groupby(own["year"]).sum().max()
    seen = year.with_sizes(lambda sizes: replace(sizes, maximum=min(largest, sizes.maximum)))
    rough = Resolution(min(resolution.grid, 256), *(min(nodes, 5) for nodes in resolution[1:]))
    within = seen.predictive(levels, rough, np.fmin(columns["median"], 3 * largest))[0]
    beyond = np.maximum(capital - within, 0) / np.where(capital > 0, capital, 1)
    capped = all(sizes.maximum <= largest for sizes, _ in year.sources)
    return {
        "times_worst_year": capital / worst,
        "times_largest_loss": capital / largest,
        "beyond_largest": 0 * beyond if capped else beyond,
    }


def in_proportion(row: Any, scaled: bool) -> str:
    """A row of a table of capital, in words. `scaled` says whether other firms' losses count."""
    year = f"{number(row['times_worst_year'])} times the firm's worst year and "
    where = "seen, with other firms' scaled to this one" if scaled else "in the ledger"
    return (
        f"The amount to hold is {year if np.isfinite(row['times_worst_year']) else ''}"
        f"{number(row['times_largest_loss'])} times the largest loss {where}. Losses larger than"
        f" that make up {row['beyond_largest']:.0%} of it."
    )


def not_fixed(row: Any, capped: bool, alone: bool) -> str | None:
    """The finding, if a capital rests on losses that the ledger cannot speak for. It is `alone`
    if no other firm's losses inform it."""
    width = row["upper"] / row["lower"] if row["lower"] > 0 else 0
    reasons = [f"its interval spans a factor of {number(width)}"] * bool(width > _WIDE)
    if row["times_worst_year"] > _FAR and row["beyond_largest"] > 0.5:
        reasons.append(f"it is {number(row['times_worst_year'])} times the firm's worst year")
    if not reasons:
        return None
    cap = "a lower maximum loss" if capped else "the most that one event can cost"
    peers = "add other firms' losses with external= (--external), " if alone else ""
    return (
        f"The data cannot fix the {percent(row['level'])} capital: {', and '.join(reasons)}. To"
        f" narrow it, {peers}state {cap} with maximum_loss= (--maximum-loss), use a lower level, or"
        " add experts' opinions of the largest losses with experts= (--experts)."
    )


def already_passed(row: Any) -> str | None:
    """The finding, if a year that should hardly ever come is among the few that were seen."""
    if not (row["level"] >= 0.999 and 0 < row["times_worst_year"] < 1):
        return None
    return (
        f"The {percent(row['level'])} capital is below the firm's worst year in the ledger. Unless"
        " its risk has since fallen or is insured, it is too low: compare the model with regimes,"
        " and drift=False (--no-drift)."
    )
