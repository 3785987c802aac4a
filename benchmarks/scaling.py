"""How time and memory grow with ten times the data."""

import time
import timeit
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import tailcycle as tc


def firms() -> str:
    """Setting up and fitting an SGED on 120 months."""
    tc.SGEDReturns(tc.simulate_returns(12, 30).returns).fit(draws=10, progress=False)  # compiles
    seconds = []
    for count in (500, 5000):
        returns = tc.simulate_returns(120, count).returns
        started = time.perf_counter()
        tc.SGEDReturns(returns).fit(seed=0, progress=False)
        seconds.append(time.perf_counter() - started)
    return f"{seconds[1] / seconds[0]:.2f} times: {seconds[1]:.1f} s against {seconds[0]:.1f}"


def months() -> str:
    def returns(factor: int) -> Any:
        return tc.simulate_returns(60 * factor, 300).returns

    return "; ".join(
        f"{model.family} {_growth(lambda factor, model=model: model(returns(factor)))}"
        for model in (tc.GPDTail, tc.SGEDReturns)
    )


def losses() -> str:
    def model(factor: int) -> Any:
        ledger = tc.simulate_losses(firms=40, losses=500 * factor)
        return tc.LossModel(ledger.losses, firms=ledger.firms, threshold=1)

    return _growth(model)


def _growth(make: Callable[[int], Any]) -> str:
    """The time of a gradient, and the peak of the arrays in setting up and in a short fit."""
    make(1).fit(draws=10, tune=10, progress=False)  # compiles
    figures = []
    for factor in (1, 10):
        tracemalloc.start()
        model = make(factor)
        model.fit(seed=0, draws=200, tune=100, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        density = model._density()
        gradient, point = density.bind(), np.zeros(density.layout.size)
        figures.append([min(timeit.repeat(lambda g=gradient, x=point: g(x), number=200)), peak])
    slower, larger = np.divide(figures[1], figures[0])
    return f"{slower:.1f} times a gradient, {larger:.1f} times the memory"
