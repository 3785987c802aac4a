"""What a loss model was given and does not use."""

from collections.abc import Iterator, Mapping
from typing import Any

from tailcycle.data.censoring import LIMIT_NAMES
from tailcycle.data.count_table import USUAL_HEADERS
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.postings import posting_columns
from tailcycle.data.thresholds import THRESHOLD_NAMES
from tailcycle.data.unused import first_named, unused_columns, unused_in_ledger, unused_note
from tailcycle.models.losses.joint.structure import Structure

_AS_COVARIATE = "To use a column of numbers, name it in covariates= (--covariates)."
_OF_AN_OPINION = "amount", "every", "experience", "firm", *CATEGORIES


def unused_inputs(arguments: Mapping[str, Any], structure: Structure) -> Iterator[str]:
    """A note for each table with unused columns, and for equations or covariates with no effect."""
    losses, firms = arguments["losses"], arguments["firms"]
    covariates = {*arguments["covariates"], *map(str.lower, arguments["covariates"])}
    if count := arguments.get("count"):
        used = {count, *USUAL_HEADERS, *covariates}
        yield from unused_columns("the table of counts", losses, used, _AS_COVARIATE)
    else:
        yield from unused_in_ledger(
            losses, THRESHOLD_NAMES, LIMIT_NAMES, chosen=posting_columns(losses)
        )
    if firms is not None:
        used = {"firm", "year", "assets", first_named(firms, THRESHOLD_NAMES), *covariates}
        yield from unused_columns("the table of firms", firms, used, _AS_COVARIATE)
    if structure.experts:
        yield from unused_columns("the experts' table", arguments["experts"], _OF_AN_OPINION)

    design, counts = structure.design, structure.counts
    has = {
        "severity": structure.sizes,
        "count": counts,
        "zero": counts and counts.family == "zinb",
        "switch": structure.chain.learnt,
    }
    present = [equation for equation in has if has[equation]]
    chosen = [name for name, terms in (arguments["equations"] or {}).items() if terms]
    yield from unused_note("equations", "key", chosen, present, "This model has no such equation.")
    entered = {term for equation in present for term in design.equations[equation]}
    named = [name for name in design.mean.index if name != "log_assets"]
    yield from unused_note("this model", "covariate", named, entered, "No equation has it.")
