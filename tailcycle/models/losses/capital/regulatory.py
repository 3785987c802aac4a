"""Basel's standardised capital from a firm's own ledger: today, and as it may be in a year."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.errors import InputError, interval_ends
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.annual_losses import AnnualLosses
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import firm_name, forecast_of
from tailcycle.notices import silenced
from tailcycle.risk.standardised import (
    FEWEST_YEARS,
    StandardisedCapital,
    out_of_scale,
    standardised_capital,
)
from tailcycle.wording import number


@dataclass(frozen=True)
class Basel:
    """The rules for one firm, in the ledger's units. Losses count from `floor`."""

    indicator: float
    buckets: Sequence[float]
    floor: float
    use_losses: bool

    def capital(self, totals: Floats) -> StandardisedCapital:
        """Only the mean of the years' totals matters, so recoveries may make one negative."""
        even = np.full(totals.size, max(totals.sum(), 0) / max(totals.size, 1))
        with silenced():  # `_doubts` questions the units, once
            return standardised_capital(
                self.indicator, even, buckets=self.buckets, use_losses=self.use_losses
            )


def standardised_table(
    fit: LossFit, asked: CapitalRequest, rules: Basel
) -> tuple[pd.DataFrame, list[str]]:
    """With the doubts about it. Capital rises with next year's total, so that total's quantiles
    give those of capital."""
    if not 0 <= rules.floor < np.inf:
        raise InputError("loss_threshold must be 0 or more")
    design, firm = fit._structure.design, asked.firm
    firms = design.next_year(design.firm_rows(firm))
    annual = AnnualLosses.of(fit.model, list(firms["firm"]), rules.floor)
    past, staying = annual.totals(), annual.totals(ahead=1)
    rules.capital(past)  # refuse a bad indicator before the work
    year = forecast_of(fit, asked)
    levels = [0.5, *interval_ends(asked.interval)]
    year = year.with_sizes(lambda sizes: replace(sizes, floor=rules.floor))
    resolution = year.resolution(levels, rough=True)
    near = year.averaged().quantiles(levels, resolution).value_at_risk[0]
    totals = year.predictive(levels, resolution, near)[0][0]
    coming = [np.append(staying, total) for total in totals]
    rows: list[dict[str, Any]] = []
    for when, (middle, *ends) in {"now": [past] * 3, "next year": coming}.items():
        row = {
            "firm": firm_name(fit.model, firm),
            "when": when,
            "business_indicator": rules.indicator,
            "years": middle.size,
        } | rules.capital(middle)._asdict()
        for name, end in zip(("lower", "upper"), map(rules.capital, ends), strict=True):
            row |= {f"ilm_{name}": end.ilm, f"capital_{name}": end.capital}
        rows.append(row)
    threshold = float(np.max(firms.get("threshold", design.data.threshold)))
    return fit.marked(pd.DataFrame(rows)), [*annual.doubts(), *_doubts(rules, past, threshold)]


def _doubts(rules: Basel, past: Floats, threshold: float) -> Iterator[str]:
    floor, indicator, first_bucket = rules.floor, rules.indicator, rules.buckets[0]
    if threshold > floor and rules.use_losses:
        yield (
            f"The standardised approach counts losses from {number(floor)} in the ledger's units,"
            f" but the model's threshold is {number(threshold)}. Any between the two that the"
            " ledger lacks, and all of next year's, are left out, so the loss multiplier is too"
            " low."
        )
    if past.size < FEWEST_YEARS and rules.use_losses:
        yield f"With {past.size} whole years of losses, where five are needed, the multiplier is 1."
    elif doubt := out_of_scale(indicator, past):
        yield (
            f"{doubt} Give the indicator in the ledger's units, and say if those are thousands or"
            " millions: currency='EUR m' (--currency)."
        )
    if indicator <= first_bucket:
        yield (
            f"The business indicator is in the first bucket, up to {number(first_bucket)}, so"
            " losses do not enter the standardised capital."
        )
