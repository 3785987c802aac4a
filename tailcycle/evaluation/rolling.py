"""Rolling-origin evaluation: refit on the past alone, forecast, and backtest."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import pandas as pd

from tailcycle.arguments import checked
from tailcycle.errors import ConvergenceWarning, InputError, check_level
from tailcycle.evaluation.runner import RunOptions, run_tasks, task_seed
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model, model_of, resolve_seed
from tailcycle.notices import warn
from tailcycle.risk.backtest import Backtest, backtest_forecasts
from tailcycle.risk.futures import FUTURES, Forecasts, Futures


@dataclass(frozen=True, repr=False)
class RollingForecasts:
    """The result of `rolling_origin`.

    Attributes:
        forecasts: A row for each loss: the `origin` (the first period that its fit did not see),
            its `period`, the `loss`, the predictive `value_at_risk` and `shortfall`, and whether
            the fit `converged`.
        backtest: The tests of those forecasts.
        failures: The error of each origin that gave no fit.
    """

    forecasts: pd.DataFrame
    backtest: Backtest
    failures: Mapping[str, str]

    def __repr__(self) -> str:
        fits = self.forecasts.groupby("origin")["converged"].all()
        lines = [
            f"{len(fits)} refits, {fits.sum()} converged; {len(self.failures)} more failed",
            str(self.backtest),
        ]
        return "\n".join(lines)


@checked
def rolling_origin(
    model: Model[Any] | Fit[Any],
    level: float = 0.99,
    *,
    initial: int | None = None,
    step: int | None = None,
    seed: int | None = 0,
    **run: Unpack[RunOptions],
) -> RollingForecasts:
    """Fit to the first periods, forecast the next few, move on, and backtest the forecasts.

    Each refit sets the model up afresh, so its priors and its standardised series know only the
    past. Between refits, `GJRGarch` and `RegimeSwitching` go on filtering one step ahead; the other
    models forecast from the origin. The backtest's p-values are from futures that each fit
    simulates, so they allow for losses that are breached together.

    Args:
        model: A model, or a fit of one. The refits sample in full, even if that fit is approximate.
        level: The level of the VaR.
        initial: The number of periods in the first fit, by default half.
        step: The number of periods between refits. The default gives at most ten refits.
        seed: The seed from which each fit's own is made. None draws a fresh one.
        **run: `workers`, `cluster`, `checkpoint` and `progress`.

    Example:
        ```python
        print(tc.rolling_origin(gpd, 0.99, initial=18, step=6, workers=1).backtest)
        ```
    """
    model = model_of(model)
    periods, level, seed = model.periods, check_level(level), resolve_seed(seed)
    initial = len(periods) // 2 if initial is None else initial
    step = -(-(len(periods) - initial) // 10) if step is None else step
    if not 0 < initial < len(periods) or step < 1:
        raise InputError(
            f"initial must leave some of the {len(periods)} periods on both sides, and step be at"
            " least 1"
        )
    task = partial(_forecast, model, level, step, seed)
    origins = list(range(initial, len(periods), step))
    settings = {"level": level, "step": step, "seed": seed, "futures": FUTURES}
    done, failures = run_tasks("Refitting", task, origins, model, settings, **run)
    table = pd.concat([pd.DataFrame(part["table"]) for part in done.values()], ignore_index=True)
    table.attrs["simulated"] = model.simulated
    if table.empty:
        raise InputError(
            f"nothing after the first {initial} periods can be tested at level {level:g}"
        )
    if late := table["origin"][~table["converged"].astype(bool)].nunique():
        warn(f"{late} refits did not converge: see `converged`.", ConvergenceWarning)
    if left_out := sum(part["left_out"] for part in done.values()):
        message = (
            f"{left_out:,} observations are not tested: their firm or group was not there at the"
            " origin, or its VaR is 0."
        )
        warn(message)
    if model.two_step:
        message = "The regimes seem read off these same losses, and if so they know the future."
        warn(message)
    futures = Futures.joined(part["futures"] for part in done.values())
    test = backtest_forecasts(Forecasts(table, futures), level)
    return RollingForecasts(
        table, test, {str(periods[key]): error for key, error in failures.items()}
    )


def _forecast(model: Model[Any], level: float, step: int, seed: int, origin: int) -> dict[Any, Any]:
    periods = model.periods
    fit = model.before(origin).fit(seed=task_seed(seed, origin), progress=False)
    table, futures, left_out = fit.ahead(model, min(origin + step, len(periods)), level)
    table.insert(0, "origin", str(periods[origin]))
    columns = table.assign(converged=fit.diagnostics.converged).to_dict("list")
    return {"table": columns, "futures": futures, "left_out": left_out}
