"""Which covariates have a slope in which equation of a loss model."""

from collections.abc import Mapping

import pandas as pd

from tailcycle.errors import InputError, check_choice
from tailcycle.models.terms.chosen import Equations, slope_names
from tailcycle.models.terms.inputs import Vocabulary

RECENT_LOSSES = "recent_losses"
_ADVICE = "Firm columns are named in covariates= and must vary, and macro series in series="


def vocabularies(
    periods: pd.Index, of_firms: list[str], series: list[str], categories: list[str]
) -> dict[str, Vocabulary]:
    """What the terms of each equation may read."""
    counts = Vocabulary(periods, series, of_firms, {"firm": "firm"}, _ADVICE)
    labels = {name: name for name in ("firm", *categories)}
    return {
        "severity": Vocabulary(periods, series, of_firms, labels, _ADVICE),
        "count": counts,
        "zero": counts,
        "switch": Vocabulary(periods, [RECENT_LOSSES, *series], advice=_ADVICE),
    }


def slopes_of(
    chosen: Equations | None, known: Mapping[str, Vocabulary], usual: list[str]
) -> dict[str, list[str]]:
    """Each equation's covariates. One that is not `chosen` has the `usual` ones, except that the
    extra zeros have those of the count, and a switch has the recent losses."""
    result = {"severity": usual, "count": usual, "switch": [RECENT_LOSSES]}
    for name, terms in (chosen or {}).items():
        vocabulary = known[check_choice("an equation", name, known)]
        result[name] = vocabulary.slopes(slope_names(terms), f"the {name} equation")
    result.setdefault("zero", result["count"])
    if alone := [term for term in result["zero"] if term not in result["count"]]:
        raise InputError(
            f"{alone[0]} is in the zero equation, so it must be in the count equation too: a ledger"
            " shows its effect on the mean count far better than which of the two it works through"
        )
    return result
