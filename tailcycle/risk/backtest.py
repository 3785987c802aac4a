"""Backtests of VaR and expected shortfall forecasts against the losses that followed.

A hit, or breach, is a loss strictly above its VaR. Hits are in time order, and a level is 0.99.
"""

import warnings
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.errors import InputError, TailcycleWarning, check_level

SIGNIFICANCE = 0.05
# With fewer breaches than this, the tests have little power and their chi-squared laws are poor.
FEW_BREACHES = 5


class Outcome(NamedTuple):
    """A test's statistic and its p-value."""

    statistic: float
    p_value: float


@dataclass(frozen=True)
class Backtest:
    """Every test of one series of forecasts, and what they say together.

    `christoffersen` is conditional coverage, the sum of `kupiec` and `independence`. `too_short`
    is true when fewer than five breaches are expected.
    """

    level: float
    observations: int
    breaches: int
    expected: float
    kupiec: Outcome
    independence: Outcome
    christoffersen: Outcome
    dynamic_quantile: Outcome
    shortfall: Outcome | None
    zone: str
    too_short: bool
    verdict: str

    def to_frame(self) -> pd.DataFrame:
        """Return one row, where each test gives the columns `<test>` and `<test>_p_value`."""
        row: dict[str, object] = {}
        for name, value in asdict(self).items():
            if isinstance(value, Outcome):
                row[name], row[f"{name}_p_value"] = value
            elif value is not None:
                row[name] = value
        return pd.DataFrame([row])

    def __repr__(self) -> str:
        heading = (
            f"Backtest of {100 * self.level:g}% VaR: {self.breaches:,} of {self.observations:,} "
            f"observations breached, {self.expected:,.1f} expected; {self.zone} zone"
        )
        tests = [
            f"  {name.replace('_', ' ').capitalize():<18}{value[0]:>10.2f}   p = {value[1]:.3g}"
            for name, value in asdict(self).items()
            if isinstance(value, Outcome)
        ]
        return "\n".join([heading, *tests, self.verdict])


def kupiec(hits: ArrayLike, level: float) -> Outcome:
    """Test that the rate of hits is 1 - level: a likelihood ratio, with one degree of freedom."""
    hits = _checked_hits(hits)
    counts = np.array([hits.size - hits.sum(), hits.sum()])
    expected = hits.size * np.array([check_level(level), 1 - level])
    return _chi_squared(2 * special.rel_entr(counts, expected).sum(), 1)


def independence(hits: ArrayLike) -> Outcome:
    """Test that a hit is no more or less likely after a hit, on the n - 1 transitions."""
    hits = _checked_hits(hits).astype(int)
    counts = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(hits.size - 1, 1)
    return _chi_squared(2 * special.rel_entr(counts, expected).sum(), 1)


def christoffersen(hits: ArrayLike, level: float) -> Outcome:
    """Test rate and independence together (conditional coverage), with two degrees of freedom."""
    return _chi_squared(kupiec(hits, level).statistic + independence(hits).statistic, 2)


def dynamic_quantile(
    hits: ArrayLike,
    level: float,
    *,
    lags: int = 3,
    padded: bool = True,
    regressors: ArrayLike | None = None,
) -> Outcome:
    """Test that nothing known beforehand predicts a hit (Engle and Manganelli).

    H = hit - p, with p = 1 - level, is regressed on a constant, `lags` of its own lags and any
    `regressors` (one row an observation, such as the VaR). The statistic is |fitted|^2 / (p (1-p)),
    with a degree of freedom for each column. `padded` takes H as 0 before the sample; otherwise
    the first `lags` rows are dropped. The defaults are those of Dionne and Saissi Hassani.
    """
    centred = _checked_hits(hits) - (1 - check_level(level))
    history = np.concatenate([np.zeros(lags), centred])
    columns = [np.ones(centred.size), *(history[i : i + centred.size] for i in range(lags))]
    if regressors is not None:
        extra = np.asarray(regressors, dtype=float)
        if extra.shape[:1] != centred.shape or not np.isfinite(extra).all():
            raise InputError(f"regressors must be {centred.size} rows of finite numbers")
        columns.append(extra)
    first = 0 if padded else lags
    design = np.column_stack(columns)[first:]
    # Columns of one length, so that the rank does not depend on the units of a regressor.
    design /= np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    fitted = design @ np.linalg.lstsq(design, centred[first:], rcond=1e-10)[0]
    return _chi_squared(fitted @ fitted / (level * (1 - level)), design.shape[1])


def traffic_light(hits: ArrayLike, level: float) -> str:
    """Return the Basel zone: "yellow" from P(no more hits than seen) = 95%, "red" from 99.99%.

    A sample without a hit is "green", however short.
    """
    hits = _checked_hits(hits)
    probability = special.bdtr(hits.sum(), hits.size, 1 - check_level(level))
    if probability < 0.95 or not hits.any():
        return "green"
    return "yellow" if probability < 0.9999 else "red"


def backtest(
    losses: ArrayLike, value_at_risk: ArrayLike, level: float, shortfall: ArrayLike | None = None
) -> Backtest:
    """Run every test on losses and the forecasts that were made for them.

    Element t of a forecast applies to element t of `losses`; one number applies to all. Losses
    are positive. Observations with a missing value are left out, with a warning.

    With `shortfall`, it also tests whether breaches run deeper than forecast (after McNeil and
    Frey). Under a right forecast (loss - VaR) / (shortfall - VaR) has mean 1 over the breaches.
    The test is one-sided. With fewer than five breaches its statistic is 0 and its p-value 1.
    """
    level = check_level(level)
    forecasts = {"value_at_risk": value_at_risk, "shortfall": shortfall}
    loss, var, *tail_mean = _aligned(losses, {k: v for k, v in forecasts.items() if v is not None})
    hits = loss > var
    expected = hits.size * (1 - level)
    too_short = round(expected, 6) < FEW_BREACHES
    findings = [_judge_hits(hits, level, too_short)]
    depth_test = None
    if tail_mean:
        depths = _depths(loss[hits], var[hits], tail_mean[0][hits])
        depth_test = _mean_above_one(depths)
        findings.append(_judge_depths(depths, depth_test))
    return Backtest(
        level=level,
        observations=hits.size,
        breaches=int(hits.sum()),
        expected=expected,
        kupiec=kupiec(hits, level),
        independence=independence(hits),
        christoffersen=christoffersen(hits, level),
        dynamic_quantile=dynamic_quantile(hits, level),
        shortfall=depth_test,
        zone=traffic_light(hits, level),
        too_short=too_short,
        verdict=" ".join(findings),
    )


def _chi_squared(statistic: float, degrees: int) -> Outcome:
    statistic = max(float(statistic), 0.0)
    return Outcome(statistic, float(special.chdtrc(degrees, statistic)))


def _checked_hits(hits: ArrayLike) -> np.ndarray:
    values = np.asarray(hits)
    if values.ndim != 1 or values.size == 0 or not np.isin(values, (0, 1)).all():
        raise InputError("hits must be one series of 0 and 1, with at least one observation")
    return values.astype(bool)


def _aligned(losses: ArrayLike, forecasts: dict[str, ArrayLike]) -> Floats:
    """Return the losses and each forecast as rows, without the incomplete observations."""
    rows = [np.asarray(losses, dtype=float)]
    if rows[0].ndim != 1:
        raise InputError(f"losses must be one series; got shape {rows[0].shape}")
    for name, forecast in forecasts.items():
        values = np.asarray(forecast, dtype=float)
        if values.shape not in ((), rows[0].shape):
            raise InputError(f"{name} has shape {values.shape}, for {rows[0].size} losses")
        rows.append(np.broadcast_to(values, rows[0].shape))
    table = np.array(rows)
    missing = np.isnan(table).any(axis=0) | np.isinf(table[0])
    if missing.all():
        raise InputError("there is no loss with a forecast to backtest")
    if missing.any():
        note = f"the backtest leaves out {missing.sum():,} observations without a loss or forecast"
        warnings.warn(note, TailcycleWarning, stacklevel=3)
    return table[:, ~missing]


def _depths(loss: Floats, var: Floats, shortfall: Floats) -> Floats:
    """Return how far each breach passed the VaR, as a multiple of how far it was forecast to."""
    usable = shortfall > var
    if not usable.all():
        note = (
            f"the shortfall test leaves out {(~usable).sum():,} breaches whose forecast shortfall "
            "is not above the VaR; both must be positive for a loss"
        )
        warnings.warn(note, TailcycleWarning, stacklevel=3)
    return (loss - var)[usable] / (shortfall[usable] - var[usable])


def _mean_above_one(depths: Floats) -> Outcome:
    """A one-sided t test, with Hall's correction for skew.

    Depths are skewed to the right, and the plain test would seldom reject.
    """
    count = depths.size
    if count < FEW_BREACHES:
        return Outcome(0.0, 1.0)
    spread = max(depths.std(ddof=1), 1e-8)
    skew = np.mean(((depths - depths.mean()) / spread) ** 3)
    gap = (depths.mean() - 1) / spread
    corrected = gap + skew * gap**2 / 3 + skew**2 * gap**3 / 27 + skew / (6 * count)
    statistic = float(np.sqrt(count) * corrected)
    return Outcome(statistic, float(special.stdtr(count - 1, -statistic)))


def _judge_hits(hits: np.ndarray, level: float, too_short: bool) -> str:
    """Judge the rate by the exact binomial law, which holds in a sample of any length."""
    breaches, rate = int(hits.sum()), 1 - level
    if special.bdtrc(breaches - 1, hits.size, rate) < SIGNIFICANCE / 2:
        finding = "The VaR is too low: it was breached too often"
    elif special.bdtr(breaches, hits.size, rate) < SIGNIFICANCE / 2:
        finding = "The VaR is too high: it was breached too seldom"
    elif too_short:
        needed = int(np.ceil(round(FEW_BREACHES / rate, 6)))
        finding = f"The sample is too short to tell: this level needs {needed:,} observations"
    else:
        finding = "The VaR was breached about as often as it should be"
    repeated = breaches > 1 and hits[1:][hits[:-1]].mean() > hits.mean()
    if repeated and independence(hits).p_value < SIGNIFICANCE:
        return f"{finding}. The breaches come in clusters."
    return f"{finding}."


def _judge_depths(depths: Floats, test: Outcome) -> str:
    if depths.size < FEW_BREACHES:
        return "There are too few breaches to test the expected shortfall."
    if test.p_value < SIGNIFICANCE:
        return "The expected shortfall is too low: breaches ran deeper than forecast."
    return "Breaches were not significantly deeper than the expected shortfall."
