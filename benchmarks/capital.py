"""The cost of capital figures: against simulation, with their error against Panjer's recursion."""

import time

import numpy as np
from scipy import stats

from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.risk.compound import Compound, Frequency, Regimes
from tailcycle.risk.severity import Severity

DRAWS, SIMULATIONS = 4000, 200_000


def compound() -> str:
    """The 99.9% quantile of about Poisson(100) losses from about lognormal(0, 2)."""
    rng, none = np.random.default_rng(0), np.zeros(DRAWS)
    mu, sigma = rng.normal(0, 0.1, DRAWS), rng.normal(2, 0.07, DRAWS)
    rate = rng.normal(100, 4, DRAWS)
    model = Compound(
        Severity(Lognormal(), {"sigma": sigma}, mu[:, None, None], np.ones((DRAWS, 1)), none),
        Frequency(rate[:, None], none, none[:, None], none),
        Regimes.none(DRAWS),
    )
    checked = np.arange(0, DRAWS, 400)
    exact = [_panjer(rate[i], mu[i], sigma[i], 0.999) for i in checked]
    model[checked].quantiles([0.999])  # compiles
    started = time.perf_counter()
    ours = model.quantiles([0.999]).value_at_risk
    each = (time.perf_counter() - started) / DRAWS

    started = time.perf_counter()
    for draw in range(5):
        counts = rng.poisson(rate[draw], SIMULATIONS)
        losses = rng.lognormal(mu[draw], sigma[draw], counts.sum())
        np.quantile(np.add.reduceat(losses, counts.cumsum() - counts), 0.999)
    simulated = (time.perf_counter() - started) / 5
    return (
        f"{simulated / each:,.0f} times: {1e3 * each:.2f} ms a draw against {1e3 * simulated:.0f};"
        f" largest error {np.abs(ours[checked, 0, 0] / exact - 1).max():.3%}"
    )


def _panjer(rate: float, mu: float, sigma: float, level: float, steps: int = 100_000) -> float:
    """The quantile by Panjer's recursion, with each loss rounded to a fine grid."""
    law = stats.lognorm(sigma, scale=np.exp(mu))
    step = 1.3 * (law.isf((1 - level) / rate) + rate * law.mean()) / steps
    masses = np.diff(law.cdf(step * (np.arange(steps + 1) - 0.5)))
    weights, total = (rate * np.arange(steps) * masses)[::-1].copy(), np.zeros(steps)
    total[0] = np.exp(rate * (masses[0] - 1))
    for n in range(1, steps):
        total[n] = weights[-n - 1 : -1] @ total[:n] / n
    return float(step * np.interp(level, total.cumsum(), np.arange(steps) + 0.5))
