"""From a loss model's arguments to the ledger that it explains, and the doubts about that
ledger."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tailcycle.data.censoring import ROUNDING, censored, limits, tied_at_the_top
from tailcycle.data.exposure import Exposure, Note, ledger_exposure
from tailcycle.data.ledger_doubts import giant_losses, steps_in_the_smallest, thin_ending
from tailcycle.data.prices import price_levels, restated
from tailcycle.data.reading.recoveries import before_netting
from tailcycle.data.reading.table import locate
from tailcycle.data.thresholds import stated, with_thresholds
from tailcycle.errors import InputError
from tailcycle.models.losses.ledger.settings import LossSettings

FEWEST_LOSSES = 5


def read_ledger(settings: LossSettings, note: Note, doubt: Note) -> Exposure:
    ledger, firms, threshold = settings.losses, settings.firms, settings.threshold
    window, sized = settings.window, settings.severity is not None
    common = None if isinstance(threshold, dict) else threshold
    data = ledger_exposure(ledger, firms, settings.covariates, common, window, note)
    if firms is not None:  # a covariate is no threshold, whatever its name
        firms = firms.drop(columns=[name.lower() for name in settings.covariates], errors="ignore")
    data = with_thresholds(data, ledger, firms, threshold, note)
    if sized and data.losses["amount"].nunique() < FEWEST_LOSSES:
        raise InputError(f"a model of severity needs at least {FEWEST_LOSSES} different losses")
    if sized and not stated(ledger, firms, threshold):
        note(f"No collection threshold is given, so the smallest loss is used: {data.threshold:g}.")
    if data.per_year == 1:
        note("Only years are known, so effects and regimes are yearly.")
    ledger = ledger.loc[data.losses.index]
    if sized and (limit := limits(ledger, settings.censored_at, note)) is not None:
        data = replace(data, losses=data.losses.assign(limit=limit))

    # These show in the amounts as they were recorded.
    doubts = [*steps_in_the_smallest(data)]
    if settings.counts and window[1] is None:
        doubts += thin_ending(data, ledger["date"].max())
    gross = before_netting(ledger)
    if sized and settings.maximum_loss not in (gross.max(), ledger["amount"].max()):
        doubts += filter(None, [tied_at_the_top(data.losses, gross)])

    if settings.price_index is not None:
        data = restated(data, price_levels(settings.price_index, data.periods, note, doubt))
    if sized:
        data = _at_most(data, settings.maximum_loss, ledger["amount"] / gross)
        doubts += giant_losses(data.losses)
        if count := censored(data.losses).sum():
            note(
                f"{count} losses are at their limit, and count as at least that large. The"
                " classical estimate takes them as exact."
            )
    for finding in doubts:
        doubt(finding)
    return data


def _at_most(data: Exposure, maximum: float | None, kept: pd.Series) -> Exposure:
    """A loss at the maximum is one that it cut short, so the law sees it as censored. `kept` is the
    share of each loss that netting its recoveries has left."""
    if maximum is None:
        return data
    losses = data.losses
    if not 0 < maximum < np.inf:
        raise InputError(f"maximum_loss must be a positive number; got {maximum}")
    if (above := losses["amount"] > maximum * (1 + ROUNDING)).any():
        raise InputError(
            f"maximum_loss is {maximum:g}, but the ledger has losses of up to"
            f" {losses['amount'].max():g} ({locate(losses.index[above])}). It is in the ledger's"
            " units, after any restating of prices"
        )
    cut_short = np.isclose(losses["amount"], maximum * kept, rtol=ROUNDING, atol=0)
    limit = np.minimum(losses.get("limit", np.inf), losses["amount"].where(cut_short, maximum))
    return replace(data, losses=losses.assign(limit=limit))
