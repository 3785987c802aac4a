"""A firm's loss compounded over the coming months, by simulation.

A few firms stand for all, from the calmest to the most volatile, and the rest lie between them. On
each path a firm's volatility follows its own simulated returns. Its other terms stay as they are.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.firm_history import HALF_LIFE, RECENT, SHORT_HALF_LIFE, VOLATILITY
from tailcycle.errors import InputError
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.laws import Law
from tailcycle.risk.measures import sample_tail

FURTHEST = 12  # months
_FIRMS, _BEYOND, _HIGHEST = 7, 200, 0.999  # paths beyond the VaR; and the level that they serve
_ECONOMIES, _BEYOND_IN_EACH = 100, 10  # for the interval

type Months = Sequence[tuple[Law, Floats]]
"""Draws of each coming month's law and tilt, along paths of the economy."""


def check_months_ahead(horizon: int, levels: Sequence[float]) -> int:
    if horizon not in range(1, FURTHEST + 1):
        raise InputError(f"the horizon must be from 1 to {FURTHEST} months; got {horizon}")
    if horizon > 1 and max(levels) > _HIGHEST:
        raise InputError(f"beyond one month the VaR is simulated, up to a level of {_HIGHEST}")
    return horizon


def compounded_table(
    model: CrossSection[Any],
    months: Months,
    firms: pd.DataFrame,
    levels: Sequence[float],
    shares: Sequence[float],
    interval: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A row for each `horizon` from the second month on, each level and each of `firms`, which has
    their terms. With an `interval`, it also has the VaR given the path of the economy."""
    assert model.firm_scale
    logs = np.log(model.firm_scale.factors(firms.to_numpy()))
    nodes = np.linspace(logs.min(), logs.max() + 1e-9, _FIRMS)
    weights = np.maximum(1 - np.abs(logs[:, None] - nodes) / (nodes[1] - nodes[0]), 0)
    terms = np.nan_to_num(firms.to_numpy() - model.firm_scale.centre)
    line = np.linalg.lstsq(np.column_stack([np.ones(logs.size), logs - logs.mean()]), terms)[0]
    typical = model.firm_scale.centre + line[0] + np.outer(nodes - logs.mean(), line[1])
    known = model, nodes, logs.mean(), dict(zip(model.firm_scale.names, typical.T, strict=True))
    rarest, paths = 1 - max(levels), len(months[0][1])
    every = _paths(*known, months, int(np.ceil(_BEYOND / min(rarest, 0.01) / paths)), rng)
    own = [(law[:_ECONOMIES], tilts[:_ECONOMIES]) for law, tilts in months if interval]
    given = _paths(*known, own, int(_BEYOND_IN_EACH / min(rarest, 0.01)), rng.spawn(1)[0])
    tables = []
    for horizon, losses in enumerate(every, 1):
        by_economy = next(given, None)
        if horizon == 1:
            continue
        losses = np.sort(losses.reshape(_FIRMS, -1)).T
        chances = {f"p_loss_{100 * x:g}": (losses > model.as_loss(x)).mean(axis=0) for x in shares}
        for level in levels:
            found = {}
            if interval and by_economy is not None:
                found = summarise(np.quantile(by_economy, level, axis=1).T, interval)
            found["predictive"], found["shortfall"] = sample_tail(losses, level, ascending=True)
            columns = {
                k: np.minimum(weights @ x, model.most_loss) for k, x in (found | chances).items()
            }
            about = {"horizon": horizon, "firm": firms.index, "level": level}
            tables.append(pd.DataFrame(about | columns))
    return pd.concat(tables, ignore_index=True)


def _paths(
    model: CrossSection[Any],
    nodes: Floats,
    middle: float,
    terms: dict[str, Floats],
    months: Months,
    repeats: int,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """The loss (firm, repeat, economy) to the end of each month, for firms whose log scales are the
    `nodes`. All have the same luck, so that their figures rise with their scale."""
    assert model.firm_scale
    effects = dict(zip(model.firm_scale.names, model.firm_scale.mean, strict=True))
    # Without a level of volatility, there is nothing to set a simulated return against.
    recent = effects.get(RECENT, 0.0) if VOLATILITY in effects else 0.0
    powers = effects.get(VOLATILITY, 0.0) - recent, recent
    slow = np.nan_to_num(terms.get(VOLATILITY, 0 * nodes))[:, None, None]
    first = np.exp(2 * slow), np.exp(2 * (slow + terms.get(RECENT, 0 * nodes)[:, None, None]))
    variances, logs, total = list(first), nodes[:, None, None], np.zeros(1)
    most = np.inf if model.log_losses else 1.0  # also of a residual, or it could not compound
    for law, tilts in months:
        standard = law.losses_at(rng.random((repeats, tilts.size)).clip(1e-12))
        losses = np.minimum(standard * np.exp(logs + tilts * (logs - middle)), most)
        total = total + (losses if model.log_losses else losses * (1 - total))
        yield total
        moves = -losses if model.log_losses else np.log1p(np.maximum(-losses, np.expm1(-1)))
        squares, logs = moves.clip(-1, 1) ** 2, nodes[:, None, None]
        for k, half_life in enumerate((HALF_LIFE, SHORT_HALF_LIFE)):
            variances[k] = squares + 0.5 ** (1 / half_life) * (variances[k] - squares)
            logs = logs + powers[k] / 2 * np.log(variances[k] / first[k])
