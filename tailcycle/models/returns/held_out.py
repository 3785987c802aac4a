"""Forecasts of a panel's later periods, set against the losses that came."""

from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.data.log_losses import mark_log_losses
from tailcycle.data.panel import Panel
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.laws import Law
from tailcycle.risk.futures import FUTURES, Forecasts, Futures, breach_depths


def held_out(
    own: CrossSection[Any], law: Law, full: Panel, start: int, stop: int, level: float, seed: int
) -> Forecasts:
    """`law` is what the model `own` says of the periods of `full` from `start` to `stop`."""
    value_at_risk = law.predictive(level, law.value_at_risk(own.check_level(level)))
    shortfall = law.predictive_shortfall(level, value_at_risk)
    value_at_risk, shortfall = np.minimum([value_at_risk, shortfall], own.most_loss)
    group, time = np.divmod(full.cell_of, len(full.periods))
    group = pd.Index(own.panel.groups).get_indexer(full.groups)[group]
    coming = (start <= time) & (time < stop)
    keep = coming & (group >= 0)
    at = group[keep], time[keep] - start
    table = {
        "period": full.periods[time[keep]].astype(str),
        "loss": full.losses[keep],
        "value_at_risk": value_at_risk[at],
        "shortfall": shortfall[at],
    }
    sizes = np.zeros(value_at_risk.shape, dtype=int)
    np.add.at(sizes, at, 1)
    return Forecasts(
        # In the table's order: sorted by size, breaches would seem to cluster.
        mark_log_losses(pd.DataFrame(table), own.log_losses).iloc[np.argsort(full.rows[keep])],
        _futures(law, sizes, value_at_risk, shortfall, seed),
        int((coming & ~keep).sum()),
    )


def _futures(law: Law, sizes: Ints, value_at_risk: Floats, shortfall: Floats, seed: int) -> Futures:
    """Breaches under each draw's own path, in cells (group, period) with `sizes` losses."""
    law = law[np.arange(FUTURES) * len(law.p["scale"]) // FUTURES]
    chances, rng = law.survival(value_at_risk), np.random.default_rng(seed)
    breaches = rng.binomial(sizes, chances)
    at = tuple(np.repeat(i.ravel(), breaches.ravel()) for i in np.indices(breaches.shape))
    levels = np.minimum(1 - chances[at] * rng.random(at[0].size), 1 - 1e-15)
    losses = law[at].value_at_risk(levels)
    depths = breach_depths(losses, value_at_risk[at[1:]], shortfall[at[1:]])
    observations = np.tile(sizes.sum(axis=0), (FUTURES, 1))
    return Futures(observations, breaches.sum(axis=1), np.bincount(at[0], depths, FUTURES))
