"""Basel's standardised approach to operational risk (OPE25)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tailcycle.errors import InputError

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


def standardised_capital(
    business_indicator: float,
    annual_losses: ArrayLike | None = None,
    *,
    buckets: Sequence[float] = (1e9, 30e9),
    use_losses: bool = True,
) -> StandardisedCapital:
    """Regulatory capital for operational risk.

    The multiplier is `ln(e - 1 + (loss_component / bic) ** 0.8)`. It is 1 in the first bucket, and
    with fewer than five years of losses.

    Args:
        business_indicator: In the units of `buckets`: by default, euros.
        annual_losses: Each year's total, net of recoveries, with the latest last. The last ten
            count.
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
    try:
        losses = np.asarray([] if annual_losses is None else annual_losses, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("annual_losses must be numbers, one for each year") from None
    if (bad := np.flatnonzero(~(np.isfinite(losses) & (losses >= 0)))).size:
        raise InputError(
            f"annual_losses, year {bad[0] + 1}: a total must be 0 or more; got {losses[bad[0]]:g}"
        )
    bic = float(np.diff(np.minimum([0, *buckets, math.inf], business_indicator)) @ _COEFFICIENTS)
    component = 15 * float(losses[-YEARS:].mean()) if losses.size else math.nan
    counted = use_losses and losses.size >= FEWEST_YEARS and business_indicator > buckets[0]
    ilm = math.log(math.e - 1 + (component / bic) ** 0.8) if counted else 1.0
    return StandardisedCapital(bic * ilm, bic, ilm, component)
