"""What a loss model was given and does not use."""

from collections.abc import Iterator

from tailcycle.data.censoring import LIMIT_NAMES
from tailcycle.data.count_table import USUAL_HEADERS
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.late_reports import reported_dates
from tailcycle.data.reading.ledger_dates import REPORTED
from tailcycle.data.reading.postings import posting_columns
from tailcycle.data.thresholds import THRESHOLD_NAMES
from tailcycle.data.unused import first_named, unused_columns, unused_in_ledger, unused_note
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.settings import LossSettings

_AS_COVARIATE = "To use a column of numbers, name it in covariates= (--covariates)."
_OF_AN_OPINION = "amount", "every", "experience", "firm", *CATEGORIES


def unused_inputs(settings: LossSettings, structure: Structure) -> Iterator[str]:
    """A note for each table with unused columns, and for equations or covariates with no effect."""
    losses, firms = settings.losses, settings.firms
    covariates = {*settings.covariates, *map(str.lower, settings.covariates)}
    if count := settings.count:
        used = {count, *USUAL_HEADERS, *covariates}
        yield from unused_columns("the table of counts", losses, used, _AS_COVARIATE)
    else:
        lags = [REPORTED] if settings.counts and reported_dates(losses) is not None else []
        yield from unused_in_ledger(
            losses, THRESHOLD_NAMES, LIMIT_NAMES, chosen=[*posting_columns(losses), *lags]
        )
    if firms is not None:
        used = {"firm", "year", "assets", first_named(firms, THRESHOLD_NAMES), *covariates}
        yield from unused_columns("the table of firms", firms, used, _AS_COVARIATE)
    if settings.experts is not None:
        yield from unused_columns("the experts' table", settings.experts, _OF_AN_OPINION)

    design, present = structure.design, structure.equations
    chosen = [name for name, terms in design.chosen.items() if terms]
    yield from unused_note("equations", "key", chosen, present, "This model has no such equation.")
    entered = {term for equation in present for term in design.equations[equation]}
    entered |= {one.series for block in structure.blocks for one in block.inputs if one.series}
    named = [name for name in design.mean.index if name != "log_assets"]
    yield from unused_note("this model", "covariate", named, entered, "No equation has it.")
