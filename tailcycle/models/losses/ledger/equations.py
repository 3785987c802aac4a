"""Which covariates enter which equation of a loss model."""

from collections.abc import Mapping, Sequence

from tailcycle.data.macro import series_names
from tailcycle.errors import InputError, check_choice, wrong_kind

RECENT_LOSSES = "recent_losses"

type Chosen = Mapping[str, str | Sequence[str] | None]
type Equations = Mapping[str, list[str]]


def as_lists(chosen: Chosen | None) -> dict[str, list[str]] | None:
    """The argument `equations`, in the form that is saved."""
    if chosen is None:
        return None
    if not isinstance(chosen, Mapping):
        raise wrong_kind(chosen, "a dict of covariates by equation, as in {'zero': ['assets']}")
    return {name: series_names(terms) or [] for name, terms in chosen.items()}


def equations_of(chosen: Equations | None, of_firms: list[str], series: list[str]) -> Equations:
    """Each equation's covariates. By default the extra zeros have those of the count."""
    every = [*of_firms, *series]
    offered = dict.fromkeys(("severity", "count", "zero"), every)
    offered["switch"] = [RECENT_LOSSES, *series]
    result = {"severity": every, "count": every, "switch": [RECENT_LOSSES]}
    for name, terms in (chosen or {}).items():
        known = offered[check_choice("an equation", name, offered)]
        spellings = {"assets": "log_assets"} | {term.lower(): term for term in known}
        wanted = [term if term in known else spellings.get(term.lower(), term) for term in terms]
        if unknown := [term for term in wanted if term not in known]:
            raise InputError(
                f"the {name} equation cannot have {unknown[0]!r}: it can have"
                f" {', '.join(known) or 'no covariate'}. Firm columns are named in covariates= and"
                " must vary, and macro series in series="
            )
        result[name] = [term for term in known if term in wanted]
    result.setdefault("zero", result["count"])
    if alone := [term for term in result["zero"] if term not in result["count"]]:
        raise InputError(
            f"{alone[0]} is in the zero equation, so it must be in the count equation too: a ledger"
            " shows its effect on the mean count far better than which of the two it works through"
        )
    return result
