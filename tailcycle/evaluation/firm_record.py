"""The record of forecasts for named firms: their breaches, and their scores against simple rules.

Firms are breached together, so every standard error takes months as the units.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from tailcycle.arrays import Floats
from tailcycle.classical.monthly import tail_estimates
from tailcycle.data.firm_history import FirmHistory
from tailcycle.risk.measures import pinball_loss
from tailcycle.risk.thresholds import tail_threshold

OURS, RISKMETRICS = "tailcycle", "RiskMetrics"
LEAST_HISTORY = 12  # months, for the rules to have a volatility
FIFTHS = "calmest fifth", "second fifth", "middle fifth", "fourth fifth", "most volatile fifth"
# A shorter record has likely seen no crash, and its months then seem more alike than they are.
LONG_RECORD = 60  # months
_SURE, _LARGE = 0.006, 1.5  # a wrong rate has so small a chance, and is off by this factor
_BREACH_CORRELATION = 0.17  # between two firms in one month, as on the US panel from 2007
_POWER, _RECENT = 0.6, 12  # of scaled history, and its months


def outcomes(history: FirmHistory, forecasts: pd.DataFrame, horizon: int = 1) -> pd.DataFrame:
    """Each forecast whose months have come, with the `loss`, the firm's `kind`, and each rule's
    VaR. `period` is the first of the months. A firm that leaves within them keeps its loss."""
    codes, periods = forecasts["period"].factorize()
    time = (pd.PeriodIndex(periods, freq="M").asi8 - history.months[0].ordinal)[codes]
    come = time + horizon <= len(history.months)
    at = time[come], history.firms.get_indexer(forecasts["firm"][come])
    table = forecasts.loc[come, ["period", "firm", "level"]].assign(loss=-history.returns[at])
    for ahead in range(1, horizon):
        table["loss"] -= (1 - table["loss"]) * np.nan_to_num(history.returns[at[0] + ahead, at[1]])
    known = history.listed & (history.months_seen >= LEAST_HISTORY)
    volatility = np.where(known, history.plain_volatility(), np.nan)
    fifth = np.ceil(5 * pd.DataFrame(volatility).rank(axis=1, pct=True).to_numpy()[at])
    table["kind"] = pd.Categorical.from_codes(
        np.nan_to_num(fifth, nan=6).astype(int) - 1, [*FIFTHS, "short history"]
    )
    table[OURS] = forecasts["predictive"][come]
    table[RISKMETRICS] = np.nan
    for level in table["level"].unique():
        rows = (table["level"] == level).to_numpy()
        own = at[0][rows], at[1][rows]
        for name, values in _rules(history, volatility, level, np.unique(own[0]), horizon):
            table.loc[rows, name] = values[own]
    return table.dropna(subset="loss").reset_index(drop=True)


def _rules(
    history: FirmHistory, volatility: Floats, level: float, months: np.ndarray, horizon: int
) -> Iterator[tuple[str, Floats]]:
    """Each one's VaR (month, firm), in these months."""
    yield RISKMETRICS, (normal := special.ndtri(level) * volatility * np.sqrt(horizon))
    # One wild gain can put it far above a total loss, which flatters every other rule.
    yield f"{RISKMETRICS}, capped", np.minimum(normal, 1)
    if horizon > 1:
        return
    scale, losses = np.where(volatility > 0, volatility, np.nan) ** _POWER, -history.returns
    scaled, (quantile, monthly) = losses / scale[:-1], np.full((2, len(scale), 1), np.nan)
    for t in months:
        past, last = (x[np.isfinite(x)] for x in (scaled[max(t - _RECENT, 0) : t], losses[t - 1]))
        quantile[t] = np.quantile(past, level) if past.size else np.nan
        threshold = np.array([tail_threshold(np.sort(last), 0.1)[0]])
        rng = np.random.default_rng(0)
        monthly[t] = tail_estimates([np.sort(last)], threshold, level, 0, rng)["value_at_risk"][0]
    yield "scaled history", np.minimum(scale * quantile, 1)
    yield "last month's GPD", np.broadcast_to(np.minimum(monthly, 1), scale.shape)


def scores(table: pd.DataFrame, horizon: int = 1) -> pd.DataFrame:
    """A row for each level and model. A rule is scored where it has an estimate, and its `ratio`
    and its `gap` are over those same forecasts."""
    rows, models = [], table.columns[table.columns.get_loc(OURS) :]
    for level, own in table.dropna(subset=RISKMETRICS).groupby("level"):
        for model in models:
            if (part := own.dropna(subset=model)).empty:
                continue
            loss, month = part["loss"], part["period"]
            score, base, ours = (
                pinball_loss(loss, part[k], level) for k in (model, RISKMETRICS, OURS)
            )
            each = pd.Series(1.0, part.index)
            row = {
                "level": level,
                "model": model,
                "observations": len(part),
                "months": month.nunique(),
            }
            for name, above, below in (
                ("pinball", score, each),
                ("ratio", score, base),
                ("gap", score - ours, each),
                ("breach_rate", loss > part[model], each),
            ):
                row[name], row[f"{name}_se"] = ratio_of_sums(above, below, _blocks(month, horizon))
            rows.append(row)
    return pd.DataFrame(rows, columns=None if rows else ["level", "model", "pinball", "ratio"])


def breaches(table: pd.DataFrame, by: str, horizon: int = 1) -> pd.DataFrame:
    """How often our VaR was passed, for each level and each value of the column `by`."""
    rows = []
    for (level, value), part in table.groupby(["level", by], observed=True):
        hits = part["loss"] > part[OURS]
        rate, error = ratio_of_sums(
            hits, pd.Series(1.0, part.index), _blocks(part["period"], horizon)
        )
        counts = {"observations": len(part), "breaches": hits.sum()}
        rows.append({"level": level, by: value} | counts | {"rate": rate, "rate_se": error})
    return pd.DataFrame(rows, columns=["level", by, "observations", "breaches", "rate", "rate_se"])


def rate_is_wrong(rate: float, error: float, observations: int, months: int, level: float) -> bool:
    """Whether a rate of breaches, with this standard error, is surely and largely off its level.

    Most breaches come in rare crashes, which a calm record's standard error knows nothing of. So
    too few count only in a long record, and only if clustered breaches would seldom be so few.
    """
    chance = 1 - level
    if months < 2 or 1 / _LARGE < rate / chance < _LARGE:
        return False
    distance = abs(rate - chance) / max(error, np.sqrt(chance / observations))
    if stats.t.sf(distance, months - 1) >= _SURE:
        return False
    if rate > chance:
        return True
    # Each month's rate follows a gamma law, which makes the record's count negative binomial.
    shape = months * chance / (level * _BREACH_CORRELATION)
    as_few = stats.nbinom.cdf(
        round(rate * observations), shape, shape / (shape + observations * chance)
    )
    return bool(months >= LONG_RECORD and as_few < _SURE)


def _blocks(months: pd.Series, horizon: int) -> pd.Series:
    """Outcomes that overlap are taken together, in blocks of about two horizons."""
    return pd.Series(months.factorize(sort=True)[0] // (2 * horizon - 1), months.index)


def ratio_of_sums(above: pd.Series, below: pd.Series, month: pd.Series) -> tuple[float, float]:
    """With its standard error, for which the values of `month` are the independent units."""
    a, b = (values.groupby(month).sum().to_numpy(float) for values in (above, below))
    ratio = a.sum() / b.sum()
    variance = np.sum((a - ratio * b) ** 2) * a.size / (a.size - 1) if a.size > 1 else np.nan
    return ratio, np.sqrt(variance) / b.sum()
