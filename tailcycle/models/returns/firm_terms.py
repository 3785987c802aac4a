"""Firm terms on a panel: which are chosen, the scales that they give, and simulating with them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.firm_history import MOST_CARRY, OWN_TERMS, FirmHistory
from tailcycle.data.macro import series_names
from tailcycle.data.panel import Panel
from tailcycle.errors import InputError
from tailcycle.models.terms.firm_scale import FirmScale


def chosen_firm_terms(chosen: bool | str | Sequence[str] | None, table: pd.DataFrame) -> list[str]:
    """True stands for those that come from a firm's own returns."""
    names = list(OWN_TERMS) if chosen is True else series_names(chosen or None) or []
    if names and "return" not in table:
        raise InputError("firm terms need a panel of returns")
    return list(dict.fromkeys(name if name in table else name.lower() for name in names))


def firm_scales(
    table: pd.DataFrame, panel: Panel, names: list[str], note: Callable[[str], None]
) -> tuple[FirmScale, Floats]:
    """The terms' effects, and the scale of each row of the table."""
    history = FirmHistory.of(table)
    terms = history.terms(names)[history.time, history.firm][panel.rows]
    scale = FirmScale.of(names, terms, panel.losses, panel.cell_of)
    for name in np.array(names)[~np.nan_to_num(terms - scale.centre).any(axis=0)]:
        note(f"The firm term {name} tells no firms apart, so its effect is the prior.")
    for name in names:
        if name not in OWN_TERMS and (blank := table[name].isna().mean()):
            note(
                f"The firm term {name} is blank in {blank:.0%} of the rows. A firm keeps its"
                f" last value for {MOST_CARRY} months, and without one counts as average."
            )
    scales = np.empty(len(terms))
    scales[panel.rows] = scale.factors(terms)
    return scale, scales


def at_own_scales(
    table: pd.DataFrame, scale: FirmScale, scaled: Floats, effects: Floats, simple: bool
) -> Floats:
    """Simulated losses in the table's order, of `simple` returns or else of log ones. A month's
    scales follow from the returns simulated before it. They are measured from the terms' mean over
    the result, which takes a few rounds."""
    history = FirmHistory.of(table)
    time = history.time
    for _ in range(8):
        losses, terms = scaled.copy(), np.empty((time.size, effects.size))
        for t in np.unique(time):
            returns = -losses if simple else np.expm1(-losses)
            history = replace(history, table=table.assign(**{"return": returns}))
            terms[time == t] = history.terms(scale.names)[t, history.firm[time == t]]
            losses[time == t] *= scale.factors(terms[time == t], effects)
        gap = np.nanmean(terms, axis=0) - scale.centre
        if abs(gap @ effects) < 0.005:
            break
        scale = replace(scale, centre=scale.centre + gap * np.clip(1 - effects, 0.3, 1))
    return losses
