"""A simulated, unbalanced factor panel whose true residuals are known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailcycle.errors import InputError

SECTORS = ("bank", "insurer", "broker")
MACRO_SERIES = 22  # as many as Allen and Bali use


@dataclass(frozen=True)
class FactorPanel:
    """Simulated `returns`, the same rows with the true `errors` in place of the returns, the
    `factors` that drove them, and `macro` series in levels, of which only the first matters."""

    returns: pd.DataFrame
    errors: pd.DataFrame
    factors: pd.DataFrame
    macro: pd.DataFrame


def simulate_factor_panel(
    firms: int = 200,
    months: int = 240,
    factors: int = 3,
    *,
    degrees: float | None = None,
    regions: int = 1,
    crisis: float = 1.0,
    seed: int = 0,
) -> FactorPanel:
    """Simulate r[i, t] = 0.008 + loadings[i] . factors[t] + b[i] dmacro[t] + sd[i] e[i, t].

    The first factor is a market that all firms load on; each of the others belongs to one of the
    `regions`, in turn. `e` has unit variance, and is normal, or Student t if given `degrees`.
    sd[i] is lognormal about 0.06. Firms enter and leave, and 1% of their months are missing. For
    one year, two thirds of the way through, factors and errors are `crisis` times as large.
    """
    if min(firms, months, factors, regions) < 1 or (degrees is not None and degrees <= 2):
        raise InputError("firms, months, factors and regions must be positive, and degrees above 2")
    rng = np.random.default_rng(seed)
    time, region = np.arange(months)[:, None], np.arange(firms) % regions
    stress = np.where((time - 2 * months // 3) // 12 == 0, crisis, 1.0)
    common = rng.normal(size=(months, factors)) * np.r_[0.045, [0.03] * (factors - 1)] * stress
    loadings = rng.normal(0, 0.8, (firms, factors))
    loadings *= region[:, None] == np.arange(factors) % regions
    loadings[:, 0] = rng.normal(1, 0.3, firms)
    changes = rng.normal(size=(months, MACRO_SERIES))
    if degrees is None:
        noise = rng.normal(size=(months, firms))
    else:
        noise = rng.standard_t(degrees, (months, firms)) * np.sqrt(1 - 2 / degrees)
    errors = noise * rng.lognormal(np.log(0.06), 0.35, firms) * stress
    returns = 0.008 + common @ loadings.T + changes[:, :1] * rng.normal(0, 0.005, firms) + errors

    entry = rng.uniform(-0.5, 0.6, firms) * months
    leaving = np.maximum(entry, 0) + rng.uniform(0.3, 1.5, firms) * months
    month, firm = np.nonzero((time >= entry) & (time < leaving) & (rng.random(noise.shape) > 0.01))
    calendar = pd.period_range("1995-01", periods=months, freq="M", name="month")
    table = pd.DataFrame(
        {
            "month": calendar[month],
            "firm": [f"simulated_{i:0{len(str(firms))}d}" for i in firm],
            "return": np.maximum(returns[month, firm], -0.99),
            "sector": rng.choice(SECTORS, firms)[firm],
            "region": [f"region_{i + 1}" for i in region[firm]],
        }
    )
    return FactorPanel(
        returns=table,
        errors=table.assign(**{"return": errors[month, firm]}),
        factors=pd.DataFrame(common, calendar).add_prefix("factor_"),
        macro=pd.DataFrame(changes.cumsum(axis=0), calendar).add_prefix("macro_"),
    )
