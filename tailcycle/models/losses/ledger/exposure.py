"""From a loss model's arguments to the ledger that it explains, and the doubts about that
ledger."""

from dataclasses import replace

from tailcycle.data.censoring import censored, limits, tied_at_the_top
from tailcycle.data.exposure import Exposure, Note, ledger_exposure
from tailcycle.data.late_reports import allowing_for_lags
from tailcycle.data.ledger_doubts import giant_losses, steps_in_the_smallest, thin_ending
from tailcycle.data.prices import price_levels, restated
from tailcycle.data.reading.recoveries import before_netting
from tailcycle.data.thresholds import stated, with_thresholds
from tailcycle.errors import InputError
from tailcycle.models.losses.ledger.maximum import Maximum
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
    if settings.counts:
        data = allowing_for_lags(data, ledger, note, doubt)
    ledger = ledger.loc[data.losses.index]
    if sized and (limit := limits(ledger, settings.censored_at, note)) is not None:
        data = replace(data, losses=data.losses.assign(limit=limit))

    # These show in the amounts as they were recorded.
    doubts = [*steps_in_the_smallest(data)]
    if settings.counts:
        doubts += thin_ending(data, None if window[1] else ledger["date"].max())
    gross = before_netting(ledger)
    maximum = Maximum.named(settings.maximum_loss, data.rows["firm"])
    if sized and not {gross.max(), ledger["amount"].max()} & maximum.amounts:
        doubts += filter(None, [tied_at_the_top(data.losses, gross)])

    if settings.price_index is not None:
        data = restated(data, price_levels(settings.price_index, data.periods, note, doubt))
    if sized:
        data = maximum.censoring(data, ledger["amount"] / gross)
        doubts += giant_losses(data.losses)
        if count := censored(data.losses).sum():
            note(
                f"{count} losses are at their limit, and count as at least that large. The"
                " classical estimate takes them as exact."
            )
    for finding in doubts:
        doubt(finding)
    return data
