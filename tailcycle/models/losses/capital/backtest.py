"""A loss model's last periods, held out and forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.errors import InputError
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.notices import warn
from tailcycle.risk.backtest import backtest_forecasts


def shortened(model: LossBase[Any], periods: int | None = None) -> LossBase[Any]:
    """The model without the periods that a backtest holds out."""
    data = model._structure.design.data
    total = int(np.flatnonzero(data.last > data.first)[-1]) + 1  # later ones expose no firm
    periods = max(1, total // 5) if periods is None else periods
    if not 0 < periods < total:
        raise InputError(f"cannot hold out {periods} of {total} periods")
    return model.before(total - periods)


def backtest_table(fit: LossFit, past: LossFit, levels: Sequence[float]) -> pd.DataFrame:
    """`CapitalFit.backtest`, given the refit."""
    periods, rows = fit.model.periods, []
    origin = str(periods[len(past.model.periods)])
    for (target, level), made in past._held_out(fit.model, len(periods), sorted(levels)).items():
        if made.table.empty:
            message = (
                f"No {target} from {origin} on can be backtested at level {level:g}: there is"
                " none of a firm that was there before, with a VaR above 0 and below any limit."
            )
            warn(message)
            continue
        test = backtest_forecasts(made, level).to_frame()
        test.insert(0, "target", target)
        rows.append(test.assign(held_out_from=origin, left_out=made.left_out))
    table = pd.concat(rows or [pd.DataFrame(columns=["target", "level"])], ignore_index=True)
    return fit.marked(table.assign(refit_converged=past.diagnostics.converged))
