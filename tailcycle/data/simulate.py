"""Simulated data with a known truth, at about the magnitudes of the papers. None of it is real."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.data.reading.basel import BUSINESS_LINES, EVENT_TYPES

SECTORS = {"bank": 0.9, "insurer": 1.0, "securities": 1.25}  # with their relative volatility
SIMULATED = "The data are simulated."
ENTERS_HIGH, STAYS_HIGH = 1 / 30, 0.9  # the chances in a month
_FREEDOM = 4
_SIMULATED_FIRM = re.compile(r"SIM\d{4,}|Simulated bank \d{3,}")


class SimulatedPanel(NamedTuple):
    """The result of `simulate_returns`.

    Attributes:
        returns: The tidy returns, with `sector` and `market_cap`.
        macro: The four macro series, by month.
        truth: Each month's `centre` and `width`. A return is centre + width * Student-t(4), held to
            at least -0.95. With `sectors` the width is also multiplied by the sector's.
    """

    returns: pd.DataFrame
    macro: pd.DataFrame
    truth: pd.DataFrame


class SimulatedLedger(NamedTuple):
    """The result of `simulate_losses`.

    Attributes:
        losses: The ledger, in order of date.
        firms: Each firm's assets, by year.
        truth: Each month's regime, 1 for `high`.
    """

    losses: pd.DataFrame
    firms: pd.DataFrame
    truth: pd.DataFrame


@checked
def simulate_returns(
    months: int = 120, firms: int = 300, *, sectors: bool = True, seed: int = 0
) -> SimulatedPanel:
    """Monthly returns with heavy tails, a business cycle, and a crisis two thirds of the way in.

    The log of the returns' width rises by 0.2 for each standard deviation of `credit_spread` and by
    0.25 in a `recession`. `unemployment` trails the cycle and `oil_price` is unrelated: neither has
    an effect of its own.

    Args:
        months: The number of months, which end in December 2019.
        firms: The number of firms. Each has a return in every month.
        sectors: Whether the three sectors differ in volatility.
        seed: The seed of the random numbers.

    Example:
        ```python
        returns, macro, truth = tc.simulate_returns(months=36, firms=100)
        ```
    """
    rng = np.random.default_rng(seed)
    index = pd.period_range(end="2019-12", periods=months, freq="M", name="month")
    time = np.arange(months)
    crisis = np.exp(-(((time - 2 * months / 3) / 5) ** 2) / 2)
    cycle = (
        0.7 * np.sin(time * 2 * np.pi / 70) + autoregression(months, 0.9, 0.5, rng) + 2.5 * crisis
    )
    spread = 2.2 * np.exp(0.2 * cycle + autoregression(months, 0.6, 0.12, rng))
    macro = pd.DataFrame(
        {
            "credit_spread": spread,
            "unemployment": 5.5 + pd.Series(cycle).ewm(span=12).mean().to_numpy(),
            "oil_price": 60 * np.exp(rng.normal(0, 0.06, months).cumsum()),
            "recession": (crisis > 0.3) * 1.0,
        },
        index,
    )
    stress = 0.2 * (spread - spread.mean()) / spread.std() + 0.25 * macro["recession"].to_numpy()
    width = 0.052 * np.exp(
        stress + autoregression(months, 0.85, 0.08, rng) + rng.normal(0, 0.08, months)
    )
    centre = 0.012 - 0.05 * crisis + rng.normal(0, 0.03, months)

    sector = rng.choice(list(SECTORS), firms, p=[0.55, 0.25, 0.2])
    relative = np.array([SECTORS[name] if sectors else 1.0 for name in sector])
    values = centre[:, None] + width[:, None] * relative * rng.standard_t(_FREEDOM, (months, firms))
    values = np.maximum(values, -0.95)  # a share cannot lose everything and trade on
    returns = pd.DataFrame(
        {
            "month": index.repeat(firms),
            "firm": np.tile([f"SIM{i:04d}" for i in range(firms)], months),
            "return": values.ravel(),
            "sector": np.tile(sector, months),
            "market_cap": (rng.lognormal(7, 1.3, firms) * np.cumprod(1 + values, axis=0)).ravel(),
        }
    )
    return SimulatedPanel(returns, macro, pd.DataFrame({"centre": centre, "width": width}, index))


@checked
def simulate_losses(
    years: int = 10, firms: int = 433, *, losses: int = 508, shift: float = 1.5, seed: int = 0
) -> SimulatedLedger:
    """A ledger of losses from 1 (million) up, with a table of the firms' assets.

    Log losses have a standard deviation of 1.4. The high regime holds in about a quarter of the
    months, and lasts ten on average. Counts are zero-inflated negative binomial, and both they and
    the losses grow with assets.

    Args:
        years: The number of years, which end with 2019.
        firms: The number of firms.
        losses: About how many losses there are in all.
        shift: The rise of log losses in the high regime. The log of the mean count rises by half
            that.
        seed: The seed of the random numbers.

    Example:
        ```python
        losses, firms, truth = tc.simulate_losses(years=5, firms=4, losses=300)
        ```
    """
    rng = np.random.default_rng(seed)
    index = pd.period_range(end="2019-12", periods=12 * years, freq="M", name="month")
    high = regime_path(len(index), rng)
    log_assets = 0.3 + rng.exponential(1.25, firms).clip(max=7.2) + 0.05 * np.arange(years)[:, None]
    size = np.repeat(log_assets, 12, axis=0)
    mean = np.exp(0.9 * size + rng.normal(0, 0.3, firms) + rng.normal(0, 0.15, (len(index), 1)))
    mean *= np.exp(shift / 2 * high)[:, None]
    mean *= losses / (0.85 * mean.sum())
    counts = rng.poisson(mean * rng.gamma(4, 1 / 4, mean.shape) * (rng.random(mean.shape) > 0.15))

    time, firm = (np.repeat(axis.ravel(), counts.ravel()) for axis in np.indices(counts.shape))
    line = rng.choice(8, time.size, p=np.array([7, 9, 32, 17, 4, 3, 10, 18]) / 100)
    kind = rng.choice(7, time.size, p=np.array([11, 14, 5, 58, 1, 1, 10]) / 100)
    mu = 1.2 + 0.14 * size[time, firm] + shift * high[time] + rng.normal(0, 0.1, len(index))[time]
    mu += np.array([0.9, 0.1, -0.1, 0.1, 0.1, 0.1, 0.2, -0.9])[line]
    mu += np.array([-0.3, -0.3, -0.4, 0.2, 0, -0.5, 0])[kind]
    amounts = np.exp(mu - 1.4 * special.ndtri(special.ndtr(mu / 1.4) * (1 - rng.random(time.size))))

    names = np.array([f"Simulated bank {i + 1:03d}" for i in range(firms)])
    ledger = pd.DataFrame(
        {
            "date": index[time].asfreq("D", "start") + rng.integers(28, size=time.size),
            "amount": amounts,
            "firm": names[firm],
            "business_line": np.array(list(BUSINESS_LINES))[line],
            "event_type": np.array(list(EVENT_TYPES))[kind],
        }
    )
    table = pd.DataFrame(
        {
            "firm": np.tile(names, years),
            "year": np.repeat(index.year.unique(), firms),
            "assets": 1000 * np.exp(log_assets).ravel(),
        }
    )
    truth = pd.DataFrame({"high": high}, index)
    return SimulatedLedger(ledger.sort_values("date", ignore_index=True), table, truth)


def example_inputs(losses: pd.DataFrame, macro: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Made-up `experts` for a simulated ledger, and a `stress_path` that follows `macro`."""
    experts = pd.DataFrame(
        {
            "firm": losses["firm"].mode()[0],
            "business_line": [None, "Retail banking", None],
            "event_type": [None, None, "Damage to physical assets"],
            "amount": [10_000, 1000, 500],
            "every": [100, 20, 50],
            "experience": [200, 40, 25],
            "note": [f"Made up: {x}" for x in ("any loss", "mis-selling", "a flood")],
        }
    )
    depth, last = np.array([0.3, 0.6, 0.8, 1, 1, 0.9, 0.7, 0.5, 0.3]), macro.iloc[-1]
    path = {
        "credit_spread": last["credit_spread"] + 2 * depth,
        "unemployment": last["unemployment"] + 2.5 * depth,
        "oil_price": last["oil_price"] * (1 - 0.3 * depth),
        "recession": (np.arange(9) < 5) * 1,
    }
    quarters = pd.period_range(macro.index[-1] + 1, periods=9, freq="Q", name="quarter")
    return {"experts": experts, "stress_path": pd.DataFrame(path, quarters).round(2).reset_index()}


def is_simulated(data: object) -> bool:
    """Whether a table comes from these simulators. Their firms' names tell, even after a trip
    through a file. What is derived from them and has no firms says so in `attrs["simulated"]`."""
    if getattr(data, "attrs", {}).get("simulated"):
        return True
    names = data["firm"].unique() if isinstance(data, pd.DataFrame) and "firm" in data else []
    return len(names) > 0 and all(_SIMULATED_FIRM.fullmatch(str(name)) for name in names)


def autoregression(length: int, rho: float, sd: float, rng: np.random.Generator) -> Floats:
    """A stationary AR(1) with standard deviation `sd`."""
    values = rng.normal(0, sd, length)
    for t in range(1, length):
        values[t] = rho * values[t - 1] + np.sqrt(1 - rho**2) * values[t]
    return values


def regime_path(length: int, rng: np.random.Generator) -> Floats:
    """A Markov chain that enters the high regime with probability 1/30 and leaves it with 1/10,
    drawn again until 20-30% of its months are high (for 24 months or more)."""
    while True:
        high = np.zeros(length)
        for t, u in enumerate(rng.random(length)):
            high[t] = u < (0.25 if t == 0 else STAYS_HIGH if high[t - 1] else ENTERS_HIGH)
        if length < 24 or 0.2 <= high.mean() <= 0.3:
            return high
