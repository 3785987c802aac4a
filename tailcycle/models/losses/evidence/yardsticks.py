"""A firm's capital beside other measures: a plain model's, Basel's, and its equity."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import optimize, stats

from tailcycle.data.censoring import censored
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import firm_names
from tailcycle.models.losses.capital.year import insured
from tailcycle.models.losses.ledger.exposure import FEWEST_LOSSES
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.risk.compound import Compound, Regimes
from tailcycle.risk.frequency import Frequency
from tailcycle.risk.severity import Severity
from tailcycle.wording import number

PLAIN, BASEL, EQUITY = "A plain loss-distribution model", "Basel's standardised approach", "Equity"
# The ratios of capital to each that are plausible. A plain model leaves out what is not known of
# the tail, so capital is usually well above it.
_PLAUSIBLE = {PLAIN: (1 / 3, 20), BASEL: (1 / 10, 5), EQUITY: (0, 0.5)}
_WIDEST = 5.0  # sigma. A ledger that looks Pareto would have it grow without end


def plain_capital(fit: LossFit, asked: CapitalRequest) -> float:
    """Poisson counts and lognormal sizes, by maximum likelihood on the firm's own losses. It allows
    for their thresholds and limits, and for any maximum and cover. NaN if they are too few."""
    data, names, sizes = (
        fit._structure.design.data,
        firm_names(fit.model, asked.firm),
        fit._structure.sizes,
    )
    own = data.losses[data.loss_firms.isin(names)]
    if own["amount"].nunique() < FEWEST_LOSSES or not sizes:
        return np.nan
    logs, cut = np.log(own["amount"].to_numpy()), censored(own)
    floors = np.log(np.broadcast_to(own.get("threshold", data.threshold), len(own)))

    def cost(x: np.ndarray) -> float:
        terms = np.where(cut, stats.norm.logsf(logs, *x), stats.norm.logpdf(logs, *x))
        return -float(np.mean(terms - stats.norm.logsf(floors, *x)))

    bounds = (floors.min() - 5 * _WIDEST, logs.max() + _WIDEST), (0.05, _WIDEST)
    mu, sigma = optimize.minimize(
        cost, [logs.mean(), min(logs.std() + 0.1, _WIDEST)], bounds=bounds
    ).x
    exposed = pd.Series(data.parts[data.cell_time] / data.per_year)
    years = exposed.groupby(data.rows["firm"].to_numpy()[data.cell_row]).sum()  # by firm
    lowest, one = floors.min(), np.ones(1)
    # A loss above a higher threshold stands for those too that the lowest would have let through.
    counts = np.exp(stats.norm.logsf(lowest, mu, sigma) - stats.norm.logsf(floors, mu, sigma))
    rate = np.sum(counts / years[data.loss_firms[data.loss_firms.isin(names)]].to_numpy())
    most = sizes.maximum.of(pd.Series(names)).max()
    severity = Severity(
        Lognormal(),
        {"sigma": sigma * one},
        np.full((1, 1, 1), mu),
        one[None],
        0 * one,
        np.exp(lowest),
        maximum=most,
    )
    frequency = Frequency(rate * one[None], 0 * one, 0 * one[None], 0 * one)
    year, levels = (
        insured(Compound(severity, frequency, Regimes.none(1)), *asked.cover),
        [max(asked.levels)],
    )
    return year.value_at_risk(levels, year.resolution(levels)).item()


def yardstick_table(capital: float, amounts: dict[str, float | None]) -> pd.DataFrame:
    """A row for each yardstick that is known, with the `ratio` of capital to its `amount`."""
    rows = [
        (
            name,
            amount,
            capital / amount,
            _PLAUSIBLE[name][0] <= capital / amount <= _PLAUSIBLE[name][1],
        )
        for name, amount in amounts.items()
        if amount and amount > 0
    ]
    return pd.DataFrame(rows, columns=["yardstick", "amount", "ratio", "plausible"])


def implausible(table: pd.DataFrame) -> Iterator[str]:
    """A sentence for each yardstick that the capital is far from."""
    for row in table[~table["plausible"].astype(bool)].itertuples():
        high, what = row.ratio > 1, {PLAIN: "a plain model's figure", BASEL: "Basel's figure"}
        if row.yardstick == EQUITY:
            yield (
                f"The capital is {row.ratio:.0%} of the firm's equity, which is implausible for"
                " operational risk alone. Check the units, and whether one event can really cost as"
                " much as the model allows."
            )
        else:
            advice = (
                "It rests on losses far beyond any that the firm has had."
                if high
                else "It may be too low, unless a plan, experts or other firms' losses explain it."
            )
            size = f"{number(row.ratio)} times" if high else f"only {row.ratio:.0%} of"
            yield (
                f"The capital is {size} {what[row.yardstick]}, which is implausible without"
                f" a reason. {advice}"
            )
