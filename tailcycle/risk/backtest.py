"""Backtests of VaR and expected shortfall forecasts against the losses that followed.

A hit, or breach, is a loss strictly above its VaR. Hits are in time order, and a level is 0.99.
"""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from tailcycle.arguments import checked
from tailcycle.arrays import Flags, Floats
from tailcycle.data.pairing import paired
from tailcycle.errors import InputError, check_level
from tailcycle.notices import warn
from tailcycle.risk.futures import Forecasts, Futures, breach_depths

SIGNIFICANCE = 0.05
# With fewer breaches than this, the tests have little power and their chi-squared laws are poor.
FEW_BREACHES = 5
_BASEL_BREACHES = 2.5  # expected in the 250 days at 99% for which the zones were drawn
TOO_SHORT = "too short"  # the zone of a record that can neither pass nor fail
_SEQUENCES = 199  # futures whose order of hits is tested


class Outcome(NamedTuple):
    """A test's statistic and its p-value."""

    statistic: float
    p_value: float


@dataclass(frozen=True)
class Backtest:
    """Every test of one series of forecasts, and what they say together.

    Each test has a `statistic` and a `p_value`.

    Attributes:
        level: The level of the VaR.
        observations: The number of losses tested.
        breaches: How many of them lay above their VaR.
        expected: How many should have.
        kupiec: The test of the rate of breaches.
        independence: The test that a breach is no more or less likely after a breach.
        christoffersen: Conditional coverage, the sum of `kupiec` and `independence`.
        dynamic_quantile: The test that the last three observations do not predict a breach.
        shortfall: The test of the depth of the breaches, if a shortfall was forecast.
        zone: The Basel traffic light: `green`, `yellow` or `red`. A record that tells less than
            Basel's 250 days at 99% can fail but cannot pass: it has `too short` for `green`.
        too_short: Whether fewer than five breaches are expected. For a fit's own forecasts, also
            whether they cluster so much that a record without any would be no surprise.
        verdict: The findings in words.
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
        zone = "no zone" if self.zone == TOO_SHORT else f"{self.zone} zone"
        heading = (
            f"Backtest of {100 * self.level:g}% VaR: {self.breaches:,} of {self.observations:,} "
            f"observations breached, {self.expected:,.1f} expected; {zone}"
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

    This is Basel's table alone. `backtest` gives no green to a sample that is too short to tell.
    """
    hits = _checked_hits(hits)
    probability = special.bdtr(hits.sum(), hits.size, 1 - check_level(level))
    if probability < 0.95 or not hits.any():
        return "green"
    return "yellow" if probability < 0.9999 else "red"


@checked
def backtest(
    losses: ArrayLike, value_at_risk: ArrayLike, level: float, shortfall: ArrayLike | None = None
) -> Backtest:
    """Run every test on losses and the forecasts that were made for them.

    Dated series are matched by date, and put in time order. Otherwise element t of a forecast
    applies to element t of `losses`; one number applies to all. Observations with a missing value
    are left out, with a warning. The tests take them as independent.

    With `shortfall`, it also tests whether breaches run deeper than forecast (after McNeil and
    Frey). Under a right forecast (loss - VaR) / (shortfall - VaR) has mean 1 over the breaches.
    The test is one-sided. With fewer than five breaches its statistic is 0 and its p-value 1.

    Args:
        losses: What happened, with a loss positive.
        value_at_risk: The forecasts of VaR.
        level: The level of those forecasts, such as 0.99.
        shortfall: The forecasts of expected shortfall.

    Example:
        ```python
        print(tc.backtest(-daily, 0.02, 0.95, shortfall=0.03))
        ```
    """
    level = check_level(level)
    forecasts = {"value_at_risk": value_at_risk} | (
        {} if shortfall is None else {"shortfall": shortfall}
    )
    table = _complete(paired(losses, forecasts))
    if (ties := int((table[0] == table[1]).sum())) > 1:
        note = (
            f"{ties:,} losses equal their VaR, as whole numbers do. Such a VaR is breached less"
            " often than its level says, so the p-values overstate the case against it."
        )
        warn(note)
    return _tested(table, level, 1 - level, None)


def backtest_forecasts(forecasts: Forecasts, level: float) -> Backtest:
    """The same tests of a model's own forecasts, with p-values from its simulated futures."""
    table = forecasts.table
    rate = max(table["chance"].mean(), 1e-9) if "chance" in table else 1 - level
    rows = table[["loss", "value_at_risk", "shortfall"]].to_numpy(float).T
    return _tested(_complete(rows), level, rate, forecasts.futures)


def _tested(table: Floats, level: float, rate: float, futures: Futures | None) -> Backtest:
    """`rate` is the chance of a breach."""
    loss, var, *tail_mean = table
    hits = loss > var
    breaches, expected = int(hits.sum()), hits.size * rate
    if futures is None:
        tests, zone = _hit_tests(hits, rate), traffic_light(hits, level)
        # The exact binomial law holds in a sample of any length. A tie might have been a breach.
        as_many = special.bdtrc(breaches - 1, hits.size, rate)
        as_few = special.bdtr((loss >= var).sum(), hits.size, rate)
    else:
        tests, zone, as_many, as_few = _against_futures(hits, rate, futures)
    too_short = round(expected, 6) < FEW_BREACHES
    findings = [_judge_rate(as_many, as_few, rate, too_short)]
    tells_nothing = round(expected, 6) < _BASEL_BREACHES
    if not tells_nothing and futures is not None and min(as_many, as_few) >= SIGNIFICANCE / 2:
        tells_nothing = bool(np.mean(futures.breaches.sum(axis=1) == 0) > SIGNIFICANCE)
        if tells_nothing and not too_short:
            too_short = True
            findings = ["The sample is too short to tell: breaches come together, in few periods."]
    if tells_nothing and zone == "green":
        zone = TOO_SHORT
    repeated = breaches > 1 and hits[1:][hits[:-1]].mean() > hits.mean()
    if repeated and tests[1].p_value < SIGNIFICANCE:
        findings.append("The breaches come in clusters.")
    depth_test = None
    if tail_mean:
        depths = _depths(loss[hits], var[hits], tail_mean[0][hits])
        depth_test = _mean_above_one(depths, futures)
        findings.append(_judge_depths(depths, depth_test))
    return Backtest(
        level,
        hits.size,
        breaches,
        expected,
        *tests,
        depth_test,
        zone,
        too_short,
        " ".join(findings),
    )


type _Tests = tuple[Outcome, Outcome, Outcome, Outcome]


def _hit_tests(hits: Flags, rate: float) -> _Tests:
    """Kupiec's, independence, Christoffersen's and the dynamic quantile."""
    coverage, memory = kupiec(hits, 1 - rate), independence(hits)
    both = _chi_squared(coverage.statistic + memory.statistic, 2)
    return coverage, memory, both, dynamic_quantile(hits, 1 - rate)


def _against_futures(
    hits: Flags, rate: float, futures: Futures
) -> tuple[_Tests, str, float, float]:
    """The tests, the zone, and the chances of as many breaches and of as few."""
    tests = _hit_tests(hits, rate)
    sizes = np.append(hits.size, futures.observations.sum(axis=1))
    counts = np.append(hits.sum(), futures.breaches.sum(axis=1))
    ratio = special.rel_entr(counts, sizes * rate) + special.rel_entr(
        sizes - counts, sizes * (1 - rate)
    )
    seen, *rest = np.sign(counts - sizes * rate) * np.sqrt(2 * np.abs(ratio))
    roots = np.array(rest)
    as_many, as_few = _share_beyond(seen, roots), _share_beyond(-seen, -roots)
    rate_p_value = min(2 * as_many, 2 * as_few, _far_out(seen**2, roots**2, 1))
    others = np.array([_hit_tests(one, rate) for one in futures.sequences(_SEQUENCES)])[..., 0]
    simulated = [
        Outcome(s, min(_share_beyond(s, others[:, i]), _far_out(s, others[:, i], degrees)))
        for i, degrees in ((1, 1), (2, 2), (3, 4))
        for s in [tests[i].statistic]
    ]
    zone = "yellow" if hits.any() and np.mean(roots <= seen) >= 0.95 else "green"
    zone = "red" if zone == "yellow" and rate_p_value < 2e-4 else zone
    first = Outcome(tests[0].statistic, rate_p_value)
    return (first, simulated[0], simulated[1], simulated[2]), zone, as_many, as_few


def _share_beyond(statistic: float, others: Floats) -> float:
    """A Monte Carlo p-value, in which ties count half."""
    tied = np.isclose(others, statistic)
    return float((((others > statistic) & ~tied).sum() + (tied.sum() + 1) / 2) / (others.size + 1))


def _far_out(statistic: float, others: Floats, degrees: int) -> float:
    """Beyond every future, the p-value of a chi-squared law stretched until the greatest of them
    is no surprise; and else 1."""
    if statistic <= others.max() * (1 + 1e-9):
        return 1.0
    stretch = max(others.max() / special.chdtri(degrees, 1 / others.size), 1)
    return float(special.chdtrc(degrees, statistic / stretch))


def _chi_squared(statistic: float, degrees: int) -> Outcome:
    statistic = max(float(statistic), 0.0)
    return Outcome(statistic, float(special.chdtrc(degrees, statistic)))


def _checked_hits(hits: ArrayLike) -> np.ndarray:
    values = np.asarray(hits)
    if values.ndim != 1 or values.size == 0 or not ((values == 0) | (values == 1)).all():
        raise InputError("hits must be one series of 0 and 1, with at least one observation")
    return values.astype(bool)


def _complete(table: Floats) -> Floats:
    """The losses and each forecast as rows, without the incomplete observations."""
    missing = np.isnan(table).any(axis=0) | np.isinf(table[0])
    if missing.all():
        raise InputError("there is no loss with a forecast to backtest")
    if missing.any():
        note = f"the backtest leaves out {missing.sum():,} observations without a loss or forecast"
        warn(note)
    return table[:, ~missing]


def _depths(loss: Floats, var: Floats, shortfall: Floats) -> Floats:
    """Return how far each breach passed the VaR, as a multiple of how far it was forecast to."""
    usable = shortfall > var
    if not usable.all():
        note = (
            f"the shortfall test leaves out {(~usable).sum():,} breaches whose forecast shortfall "
            "is not above the VaR; both must be positive for a loss"
        )
        warn(note)
    return breach_depths(loss, var, shortfall)[usable]


def _mean_above_one(depths: Floats, futures: Futures | None) -> Outcome:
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
    if futures is None:
        return Outcome(statistic, float(special.stdtr(count - 1, -statistic)))
    counts = futures.breaches.sum(axis=1)
    others = ((futures.depths - counts) / np.sqrt(np.maximum(counts, 1)))[counts >= FEW_BREACHES]
    return Outcome(statistic, _share_beyond((depths.sum() - count) / np.sqrt(count), others))


def _judge_rate(as_many: float, as_few: float, rate: float, too_short: bool) -> str:
    if as_many < SIGNIFICANCE / 2:
        return "The VaR is too low: it was breached too often."
    if as_few < SIGNIFICANCE / 2:
        return "The VaR is too high: it was breached too seldom."
    if too_short:
        needed = int(np.ceil(round(FEW_BREACHES / rate, 6)))
        return f"The sample is too short to tell: this level needs {needed:,} observations."
    return "The VaR was breached about as often as it should be."


def _judge_depths(depths: Floats, test: Outcome) -> str:
    if depths.size < FEW_BREACHES:
        return "There are too few breaches to test the expected shortfall."
    if test.p_value < SIGNIFICANCE:
        return "The expected shortfall is too low: breaches ran deeper than forecast."
    return "Breaches were not significantly deeper than the expected shortfall."
