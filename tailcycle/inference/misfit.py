"""What a fit's checks found, in plain words: only failures that are both sure and large."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.inference.checks import tail_statistics
from tailcycle.inference.draws import arrays
from tailcycle.wording import number, percent

# Below this chance a failure is sure. It is small, since a fit has several checks.
SURE = 0.004
_LARGE_FOR_BREACHES = 0.2  # of those expected
# The worst periods' VaR lies as far out as the whole sample's at about a tenth of the chance.
_NEAR = 1.1


class Misfit(NamedTuple):
    """`beyond` is the share of the observations that lie beyond the place where the model fails."""

    finding: str
    too_low: bool
    beyond: float
    variable: str = ""  # of the observed data, if the share is of that alone


class Failure(NamedTuple):
    """`text` follows the model's name. A failure is `near` if it bears on the level asked for."""

    text: str
    too_low: bool
    near: bool


def failures(found: Sequence[Misfit], distances: Sequence[float], level: float) -> list[Failure]:
    """The misfit nearest to `level`, and one beyond it if that points the other way. Those far
    short of the level say nothing of it. `distances` are powers of ten beyond the level."""
    ordered = sorted(zip(distances, found, strict=True), key=lambda pair: abs(pair[0]))
    result: list[Failure] = []
    for near in (True, False):
        chosen = [one for d, one in ordered if (abs(d) <= _NEAR if near else d > _NEAR)]
        if not chosen or (result and result[0].too_low == chosen[0].too_low):
            continue
        too_low = chosen[0].too_low
        evidence = "; and ".join([one.finding for one in chosen if one.too_low == too_low][:2])
        where, what = "", "Its figures"
        if not near:
            where = f" far beyond the {percent(level)} level"
            what = "Its shortfall and its figures at higher levels"
        error = "low" if too_low else "high"
        text = f"fails a check{where}: {evidence}. {what} are likely too {error}."
        result.append(Failure(text, too_low, near))
    return result


def wrong_breaches(survival: Floats, count: int, level: float) -> Iterator[Misfit]:
    """`survival` (draw, observation) has the chance of a greater loss, for the worst of `count`.

    Each draw is judged by itself, since their mean has seen the data and is breached too seldom.
    """
    seen, expected = int(np.median((survival < 1 - level).sum(axis=1))), count * (1 - level)
    chance = min(special.bdtrc(seen - 1, count, 1 - level), special.bdtr(seen, count, 1 - level))
    if chance < SURE and abs(seen / expected - 1) > _LARGE_FOR_BREACHES:
        finding = (
            f"its {percent(level)} VaR is breached {seen:,} times in the data, where"
            f" {number(expected)} are expected"
        )
        yield Misfit(finding, seen > expected, 1 - level)


def wrong_statistics(observed: xr.Dataset, check: pd.DataFrame) -> Iterator[Misfit]:
    """From the table of a predictive check."""
    rows = check.set_index("statistic")
    for statistic in tail_statistics(observed, arrays(observed)):
        row = rows.loc[statistic.name]
        if SURE <= row["p_value"] <= 1 - SURE:
            continue
        values, centre = (
            row[["observed", "median", "lower", "upper"]].to_numpy(float),
            statistic.centre,
        )
        subject = statistic.name.partition(": ")[0]
        if plain := observed[statistic.variable].attrs.get("logarithm_of"):
            values, centre, subject = np.exp(np.minimum(values, 700)), 0.0, plain
        seen, typical, lower, upper = values
        if abs(seen - typical) > statistic.allowance * abs(seen - centre):
            finding = (
                f"for the {subject}, the {statistic.name.partition(': ')[2]} is {number(seen)} in"
                f" the data, and {number(lower)} to {number(upper)} in data simulated from the"
                " model"
            )
            yield Misfit(
                finding, (seen > typical) == statistic.rising, statistic.beyond, statistic.variable
            )
