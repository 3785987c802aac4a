"""One simulated bank among peers that differ from it, with the capital that it truly needs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.reading.basel import BUSINESS_LINES, EVENT_TYPES
from tailcycle.data.simulate import ENTERS_HIGH, STAYS_HIGH, regime_path

_BANKS, _YEARS = 13, 10
_A_MONTH, _SHIFT = 2.2, 1.0  # the bank's losses in the low regime, and their logs' rise in the high
_HALF_PUBLIC = 300  # the amount that is public half of the time
# Each label's share of the losses, and its effect on their logs.
_LINES = np.array([[0, 0.15, 0.5, 0.25, 0, 0, 0.1, 0], [0, 0.5, -0.2, 0.1, 0, 0, 0, 0]])
_TYPES = np.array([[0.15, 0.25, 0, 0.4, 0, 0, 0.2], [0, -0.3, 0, 0.3, 0, 0, -0.1]])
_SIMULATED_YEARS, _AT_ONCE = 1_000_000, 100_000


class SimulatedBank(NamedTuple):
    """Its `losses` from 1 (million) up, the assets of all the `firms`, and the `public` losses of
    the others. `location` and `spread` are those of its log losses next year."""

    losses: pd.DataFrame
    firms: pd.DataFrame
    public: pd.DataFrame
    location: float
    spread: float
    high_today: bool

    def true_capital(self, level: float) -> float:
        """That quantile of a million simulated next years, which is good to a few percent."""
        rng, totals = np.random.default_rng(0), []
        for _ in range(_SIMULATED_YEARS // _AT_ONCE):
            high, months_high = np.full(_AT_ONCE, self.high_today), np.zeros(_AT_ONCE)
            for _ in range(12):
                high = rng.random(_AT_ONCE) < np.where(high, STAYS_HIGH, ENTERS_HIGH)
                months_high += high
            total = np.zeros(_AT_ONCE)
            for regime, months in enumerate((12 - months_high, months_high)):
                year = np.repeat(np.arange(_AT_ONCE), rng.poisson(months * _rate(regime)))
                location = np.full(year.size, self.location + _SHIFT * regime)
                total += np.bincount(year, _losses(location, self.spread, rng)[0], _AT_ONCE)
            totals.append(total)
        return float(np.quantile(totals, level))


def simulate_bank(seed: int) -> SimulatedBank:
    """All banks share the regimes. Each has its own scale and spread, beyond its assets."""
    rng = np.random.default_rng(seed)
    months = pd.period_range(end="2019-12", periods=12 * _YEARS, freq="M")
    high = regime_path(len(months), rng)
    log_assets = np.append(0, rng.normal(0, 0.8, _BANKS - 1))
    location = 1 + 0.15 * log_assets + rng.normal(0, 0.3, _BANKS)
    spread = 1.4 * np.exp(rng.normal(0, 0.06, _BANKS))
    counts = rng.poisson(np.outer(_rate(high), np.exp(0.5 * log_assets)))
    time, bank = (np.repeat(axis.ravel(), counts.ravel()) for axis in np.indices(counts.shape))
    amounts, line, kind = _losses(location[bank] + _SHIFT * high[time], spread[bank], rng)

    names = np.array([f"Simulated bank {i + 1:03d}" for i in range(_BANKS)])
    losses = pd.DataFrame(
        {
            "date": months[time].asfreq("D", "start") + rng.integers(28, size=time.size),
            "amount": amounts,
            "firm": names[bank],
            "business_line": np.array(list(BUSINESS_LINES))[line],
            "event_type": np.array(list(EVENT_TYPES))[kind],
        }
    )
    public = (bank > 0) & (rng.random(bank.size) < amounts / (amounts + _HALF_PUBLIC))
    firms = pd.DataFrame({"firm": names, "assets": 300_000 * np.exp(log_assets)})
    firms = firms.merge(pd.DataFrame({"year": months.year.unique()}), how="cross")
    own, theirs = (losses[x].sort_values("date", ignore_index=True) for x in (bank == 0, public))
    truth = location[0], spread[0], bool(high[-1])
    return SimulatedBank(own, firms[["firm", "year", "assets"]], theirs, *truth)


def _rate(high: Floats | int) -> Floats:
    return _A_MONTH * np.exp(_SHIFT / 2 * np.asarray(high))


def _losses(
    location: Floats, spread: Floats | float, rng: np.random.Generator
) -> tuple[Floats, Ints, Ints]:
    """Lognormal amounts above 1, each with its business line and event type."""
    line, kind = (rng.choice(x.shape[1], location.size, p=x[0]) for x in (_LINES, _TYPES))
    mu = location + _LINES[1, line] + _TYPES[1, kind]
    chances = special.ndtr(mu / spread) * (1 - rng.random(mu.size))
    return np.exp(mu - spread * special.ndtri(chances)), line, kind
