"""What must hold of every figure of risk. One that fails is withheld: it is NaN, with a warning.

A figure is a finite number, but for a mean that is infinite. A total of losses is not negative. A
shortfall is at least its VaR. Insurance adds nothing, and takes off at most its annual limit.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.notices import warn

_QUANTILES = (
    *("value_at_risk", "median", "lower", "upper", "predictive", "plug_in"),
    *("baseline_median", "baseline_lower", "baseline_upper"),
    *("stand_alone", "allocated", "t_copula", "capital", "without_it", "without_any"),
)
_MEANS = "expected_loss", "expected_lower", "expected_upper", "baseline_expected_loss", "shortfall"
# A figure that passes a bound by less than this share is a grid's error, and is put on the bound.
_GRID_ERROR = 0.02


def sound_figures(
    figures: Mapping[str, Any],
    what: str,
    *,
    gross: Mapping[str, Any] | None = None,
    annual_limit: float | None = None,
    of_returns: bool = False,
) -> dict[str, Floats]:
    """Those of the named arrays that are figures of risk, with NaN wherever one is impossible.

    Args:
        figures: Arrays under the names that the tables give them. Other names are left out.
        what: Whose figures they are, for the warning, as in "the table of capital".
        gross: Any of the same figures before insurance.
        annual_limit: The most that insurance pays in a year.
        of_returns: A loss of returns may be negative, and may lack a `classical` estimate.
    """
    names = (*_QUANTILES, *_MEANS, *(() if of_returns else ("classical",)))
    sound: dict[str, Floats] = {}
    for name in (name for name in names if name in figures):
        values = np.asarray(figures[name], dtype=float)
        possible = np.isfinite(values) | ((values == np.inf) & (name in _MEANS))
        values = _withheld(values, ~possible, name, what, "not a finite number")
        before = None if gross is None else gross.get(name)
        for least, most, size, fault in _bounds(name, sound, before, annual_limit, of_returns):
            slack = _GRID_ERROR * np.abs(np.nan_to_num(size, posinf=0.0))
            fails = (values < least - slack) | (values > most + slack)
            values = np.where(values < least, least, np.where(values > most, most, values))
            values = _withheld(values, fails, name, what, fault)
        sound[name] = values
    return sound


def sound_table(table: pd.DataFrame, what: str, *, of_returns: bool = False) -> pd.DataFrame:
    """The table with its impossible figures withheld. The arguments are as in `sound_figures`."""
    columns = {str(name): column for name, column in table.items()}
    return table.assign(**sound_figures(columns, what, of_returns=of_returns))


def _bounds(
    name: str, sound: Mapping[str, Floats], gross: Any, annual_limit: float | None, signed: bool
) -> Iterator[tuple[Any, Any, Any, str]]:
    """Each rule's least and greatest value, the amount that its error is a share of, and the words
    for a figure that breaks it."""
    if not signed:
        yield 0.0, np.inf, 0.0, "negative"
    if gross is not None:
        yield -np.inf, gross, gross, "larger with insurance than without"
        if annual_limit is not None and annual_limit < np.inf:
            yield gross - annual_limit, np.inf, gross, "lowered by more than the annual limit"
    value_at_risk = sound.get("value_at_risk", sound.get("median"))
    if name == "shortfall" and value_at_risk is not None:
        yield value_at_risk, np.inf, value_at_risk, "below its VaR"


def _withheld(values: Floats, fails: Any, name: str, what: str, fault: str) -> Floats:
    if np.any(fails):
        warn(
            f"In {what}, {np.sum(fails)} of {np.size(fails)} values of {name} are withheld: they"
            f" came out {fault}, which is impossible. Check that the fit has converged, or try a"
            " lower level."
        )
    return np.where(fails, np.nan, values)
