"""The cost of capital figures: against simulation, and against sampling."""

import time

import numpy as np

import tailcycle as tc
from tailcycle.models.losses.laws import Lognormal
from tailcycle.risk.compound import Compound, Frequency, Regimes, Resolution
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
    checked = np.arange(0, DRAWS, 40)
    exact = model[checked].quantiles([0.999], Resolution(2**15)).value_at_risk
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
        f" largest error {np.abs(ours[checked] / exact - 1).max():.3%}"
    )


def regime_capital() -> str:
    """The whole table of `capital`, on a ledger of the paper's size."""
    ledger = tc.simulate_losses()
    model = tc.LossModel(ledger.losses, firms=ledger.firms, threshold=1)
    model.fit(seed=0, draws=10, tune=10, progress=False).capital(draws=2)  # compiles
    fit = model.fit(seed=0, progress=False)
    started = time.perf_counter()
    fit.capital(draws=DRAWS)
    seconds = time.perf_counter() - started
    return f"{seconds / fit.seconds:.2f} of the sampling: {seconds:.0f} s against {fit.seconds:.0f}"
