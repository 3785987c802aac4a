"""How far single losses move the amount to hold, by reweighting a fit's draws."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.revisions import Revision
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.predictive_draws import predictive_draws
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import year_of
from tailcycle.models.losses.capital.year import forecast_alone, insured
from tailcycle.models.losses.external.selection import public_losses_in_ledgers_units
from tailcycle.models.terms.block import Values
from tailcycle.risk.allocation import distribution_by_draw
from tailcycle.risk.compound import Resolution

type End = tuple[LossFit, CapitalRequest, float]
"""A fit, what is asked of it, and its amount to hold."""

_CANDIDATES, _NAMED = 20, 5  # of each kind the largest are tried, and of all these are named
_ROUGH = Resolution(128, 3, 3)
_FEWEST_DRAWS = 50  # effective ones, below which an effect is only a rough guide
_NO_EFFECT = {"moved_by": 0, "error": 0, "rough": False}
COLUMNS = (
    "whose",
    "row",
    "date",
    "firm",
    *CATEGORIES,
    "amount",
    "status",
    "moved_by",
    "error",
    "rough",
)


def largest_movers(old: End, new: End, revisions: dict[str, Revision]) -> pd.DataFrame:
    """Among the losses that are new, revised or gone. The amount to hold is `moved_by` the size of
    that loss alone. The `row` of one that is gone is in the old file."""
    later = _effects(new, {k: x.added.append(x.revised) for k, x in revisions.items()})
    earlier = _effects(old, {k: x.gone.append(x.were) for k, x in revisions.items()})
    rows: list[dict[str, Any]] = []
    for whose, found in revisions.items():
        was = dict(zip(found.revised, found.were, strict=True))
        for row in found.added.append(found.revised):
            if (now := later.get((whose, row))) is not None:
                then = earlier.get((whose, was.get(row)), _NO_EFFECT)
                both = {
                    "moved_by": now["moved_by"] - then["moved_by"],
                    "error": float(np.hypot(now["error"], then["error"])),
                    "rough": now["rough"] | then["rough"],
                }
                rows.append(now | both | {"status": "revised" if row in was else "new"})
        gone = (earlier[whose, row] for row in found.gone if (whose, row) in earlier)
        rows += [one | {"moved_by": -one["moved_by"], "status": "gone"} for one in gone]
    rows = [
        row | {"rough": row["rough"] or abs(row["moved_by"]) < 3 * row["error"]} for row in rows
    ]
    # The largest of many noisy effects would else be the noisiest.
    rows.sort(key=lambda row: 2 * row["error"] - abs(row["moved_by"]))
    return pd.DataFrame(rows[:_NAMED], columns=COLUMNS).dropna(axis=1, how="all" if rows else "any")


def _effects(end: End, wanted: dict[str, pd.Index]) -> dict[tuple[str, Any], dict[str, Any]]:
    """The amount to hold, less that without the size of a loss, for the largest of those wanted."""
    fit, asked, capital = end
    structure, chosen = fit._structure, {}
    for whose, rows in wanted.items():
        used = structure.external if whose == "external" else structure.design.data
        if used and len(found := used.losses["amount"].filter(rows).nlargest(_CANDIDATES)):
            chosen[whose] = found.index
    if not (chosen and capital > 0):
        return {}
    weighted = predictive_draws(fit, asked)
    draws = weighted.draws if weighted else fit.draws(asked.draws)
    usual = weighted.weights if weighted else np.full(draws.sizes["draw"], 1 / draws.sizes["draw"])
    year = insured(forecast_alone(year_of(fit, draws, asked)), *asked.cover)
    totals, chances = distribution_by_draw(year, 4 * capital, _ROUGH)

    level = max(asked.levels)

    def quantile(weights: Floats, at: float = level) -> float:
        return float(np.interp(at, np.maximum.accumulate(weights @ chances), totals))

    within = chances[:, np.searchsorted(totals[:-1], quantile(usual))]
    # An extreme draw is there several times, and counts once.
    same = np.unique(draws["count_level"], return_inverse=True)[1]

    def relative_error(weights: Floats) -> float:
        """Of the change in the quantile, from each draw's part in that of the chance."""
        parts = weights * (within - weights @ within) - usual * (within - usual @ within)
        error = np.linalg.norm(np.bincount(same, parts))
        return 1 - quantile(weights, level - error) / max(quantile(weights), 1e-300)

    effects = {}
    for whose, rows in chosen.items():
        given = fit.model.settings
        table = public_losses_in_ledgers_units(given) if whose == "external" else given.losses
        logs = _log_likelihoods(fit, arrays(draws), rows, whose == "external")
        for row, weights in zip(rows, special.softmax(np.log(usual) - logs.T, axis=1), strict=True):
            effects[whose, row] = table.loc[row].filter(COLUMNS).to_dict() | {
                "whose": whose,
                "row": int(row),
                "date": str(table["date"][row]),
                "moved_by": capital * (1 - quantile(weights) / quantile(usual)),
                "error": capital * relative_error(weights),
                "rough": bool(1 / (weights**2).sum() < _FEWEST_DRAWS),
            }
    return effects


def _log_likelihoods(fit: LossFit, p: Values, rows: pd.Index, external: bool) -> Floats:
    """Of each loss's size given all the other data, as (draw, loss)."""
    structure, design = fit._structure, fit._structure.design
    assert structure.sizes
    if external and structure.external:
        return structure.external.log_terms(p, structure.sizes, structure.long_run(p), rows)
    losses = design.data.losses.loc[rows]
    coded, logs = design.rows(design.losses(losses)), np.log(losses[["amount"]].to_numpy())
    given = structure.sizes.location(p, coded), structure.sizes.local(p, coded)
    terms = np.maximum(structure.sizes.log_density(logs, *given), -700)
    return -special.logsumexp(-terms, b=fit._conditional(p).smoothed()[:, losses["time"]], axis=-1)
