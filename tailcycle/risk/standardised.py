"""Basel's standardised approach to operational risk (OPE25)."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.data.reading.money_units import money_unit
from tailcycle.errors import InputError
from tailcycle.notices import warn
from tailcycle.wording import number

_COEFFICIENTS = 0.12, 0.15, 0.18
YEARS, FEWEST_YEARS = 10, 5


class StandardisedCapital(NamedTuple):
    """The result of `standardised_capital`.

    Attributes:
        capital: `bic` times `ilm`.
        bic: The business indicator component.
        ilm: The internal loss multiplier.
        loss_component: 15 times the mean annual loss; NaN without losses.
    """

    capital: float
    bic: float
    ilm: float
    loss_component: float


@checked
def standardised_capital(
    business_indicator: float,
    annual_losses: ArrayLike | Mapping[Any, float] | None = None,
    *,
    buckets: Sequence[float] = (1e9, 30e9),
    use_losses: bool = True,
) -> StandardisedCapital:
    """Regulatory capital for operational risk.

    The multiplier is `ln(e - 1 + (loss_component / bic) ** 0.8)`. It is 1 in the first bucket, and
    with fewer than five years of losses.

    Args:
        business_indicator: In the units of `buckets`: by default, euros.
        annual_losses: Each year's total, net of recoveries, as a Series or dict by year in any
            order, or as a list with the latest last. The last ten years count.
        buckets: The marginal coefficient is 12% up to the first, 15% up to the second, and 18%
            above. Canada's are `(1.5e9, 45e9)`.
        use_losses: False sets the multiplier to 1, as the EU does.

    Example:
        ```python
        tc.standardised_capital(35e9, annual_losses=[4e8] * 10).capital
        ```
    """
    if isinstance(business_indicator, str) or not 0 < business_indicator < math.inf:
        raise InputError(f"the business indicator must be above 0; got {business_indicator!r}")
    if len(buckets) != 2 or not 0 < buckets[0] < buckets[1]:
        raise InputError(f"buckets must be two rising amounts, as in (1e9, 30e9); got {buckets}")
    losses = _last_ten_years([] if annual_losses is None else annual_losses)
    if doubt := _other_units(business_indicator, losses, annual_losses, buckets[0]):
        warn(f"{doubt} Give the indicator, the losses and the buckets in one unit.")
    bic = float(np.diff(np.minimum([0, *buckets, math.inf], business_indicator)) @ _COEFFICIENTS)
    component = 15 * float(losses.mean()) if losses.size else math.nan
    counted = use_losses and losses.size >= FEWEST_YEARS and business_indicator > buckets[0]
    ilm = math.log(math.e - 1 + (component / bic) ** 0.8) if counted else 1.0
    return StandardisedCapital(bic * ilm, bic, ilm, component)


def out_of_scale(indicator: float, losses: Floats) -> str:
    """A sentence, if annual losses are too large or small to be in the indicator's units."""
    mean = losses.mean() if losses.size else 0
    if 1e-6 * indicator <= mean <= indicator:
        return ""
    return (
        f"The business indicator is {number(indicator)}, and the mean annual loss that counts"
        f" {number(mean)}."
    )


def _other_units(indicator: float, losses: Floats, given: Any, bucket: float) -> str:
    """A sentence, if the indicator, the losses and the first `bucket` seem to differ in units."""
    for header in getattr(given, "columns", [getattr(given, "name", "")]):
        if (unit := money_unit(str(header))) and unit.power and bucket * 10**unit.power > 1e11:
            return f"annual_losses are in {unit}, and the first bucket ends at {number(bucket)}."
    if indicator < bucket / 1000:
        return (
            f"The business indicator, {number(indicator)}, seems to be in millions or billions,"
            f" and the first bucket ends at {number(bucket)}."
        )
    return out_of_scale(indicator, losses) if losses.any() else ""


def _last_ten_years(given: Any) -> Floats:
    """The totals of the ten years that end with the latest. A year that is not given is named."""
    totals = _by_year(given)
    if (bad := totals[~(np.isfinite(totals) & (totals >= 0))]).size:
        raise InputError(
            f"annual_losses, year {bad.index[0]}: a total must be 0 or more; got {bad.iloc[0]:g}"
        )
    if totals.index.has_duplicates:
        twice = totals.index[totals.index.duplicated()][0]
        raise InputError(f"annual_losses has several totals for {twice}: sum them by year")
    if totals.empty:
        return np.empty(0)
    last = totals.index.max()
    years = pd.RangeIndex(max(totals.index.min(), last - YEARS + 1), last + 1)
    if len(missing := years.difference(totals.index)):
        warn(
            f"annual_losses lacks {', '.join(map(str, missing))}, so the mean is over the other"
            f" {len(years) - len(missing)} of the years {years[0]} to {last}. Give 0 for a year"
            " without losses."
        )
    return totals[totals.index.isin(years)].to_numpy()


def _by_year(given: Any) -> pd.Series:
    """The totals as floats by year. Without years they are numbered from 1."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    elif hasattr(given, "to_series") and hasattr(given, "coords"):  # of xarray
        given = given.to_series()
    elif isinstance(given, pd.DataFrame):
        dates = [name for name in given if str(name).lower() in ("year", "date")]
        given = (given.set_index(dates[0]) if dates else given).squeeze(axis=1)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.squeeze().ndim > 1:
        raise InputError("annual_losses must be numbers, one for each year")
    years = _years(given.index) if isinstance(given, pd.Series) else None
    return pd.Series(values.ravel(), years or range(1, values.size + 1))


def _years(labels: pd.Index) -> list[int] | None:
    """The year that each label names, as in 2020, FY2020 or 2020-12-31. None for row numbers."""
    found = [re.search(r"(?<!\d)(19|20|21)\d\d", str(label)) for label in labels]
    if all(found):
        return [int(year[0]) for year in found if year]
    if any(found):
        raise InputError(f"annual_losses: the label {labels[found.index(None)]!r} is not a year")
    if labels.size and not (labels.dtype.kind in "iu" and labels.is_monotonic_increasing):
        warn("The labels of annual_losses are not years, so the last is taken as the latest.")
    return None
