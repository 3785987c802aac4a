"""From next month's law and each firm's scale to a table of the firms' VaR."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.firm_history import FirmHistory
from tailcycle.data.macro import Design
from tailcycle.errors import InputError
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.compounded import compounded_table
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.laws import Law
from tailcycle.models.returns.one_step import OneStep
from tailcycle.models.terms.firm_scale import EFFECTS, FirmScale
from tailcycle.notices import warn

_NODES, _WEIGHTS = special.roots_laguerre(10)
_INTERVAL_DRAWS, _FIRMS = 400, 7


def checked_shares(losses: float | Sequence[float]) -> list[float]:
    shares = list(dict.fromkeys(np.ravel(losses).tolist()))
    if not all(isinstance(share, float | int) and 0 < share < 1 for share in shares):
        raise InputError(f"a loss is a share of the firm's value, such as 0.2; got {losses}")
    return shares


def scale_of(model: CrossSection[Any]) -> FirmScale:
    if not model.firm_scale:
        raise InputError("this model has no firm terms: give firm_terms=True")
    return model.firm_scale


def coming_months(
    model: CrossSection[Any],
    draws: xr.Dataset,
    rng: np.random.Generator,
    levels: Sequence[float],
    shares: Sequence[float],
    interval: float,
    horizon: int,
    scenario: Any,
) -> pd.DataFrame:
    """For the months after a fit's last."""
    names, history = scale_of(model).names, FirmHistory.of(model._table)
    macro = simulated_macro(model.design, horizon, draws.sizes["draw"], rng, scenario)
    listed = history.continuing[-1]
    if not listed.any():
        raise InputError(
            f"every firm was delisted in {model.periods[-1]}, so none has a next month"
        )
    for note in history.delisting_notes():
        warn(note)
    months = list(OneStep.of(model, draws).ahead(macro, rng))
    terms = pd.DataFrame(history.terms(names)[-1], history.firms)[listed]
    table = firm_table(model, months[0], terms, draws[EFFECTS].to_numpy(), levels, shares, interval)
    if horizon > 1:
        later = compounded_table(model, months, terms, levels, shares, interval, rng)
        table = pd.concat([table.assign(horizon=1)[later.columns], later], ignore_index=True)
    periods = np.array([str(model.periods[-1] + ahead) for ahead in range(horizon + 1)])
    table.insert(0, "period", periods[table.get("horizon", 1)])
    return table


def simulated_macro(
    design: Design, horizon: int, draws: int, rng: np.random.Generator, scenario: Any
) -> Floats:
    """As `design.simulate`. It leaves `rng` where one month without a scenario would, so that
    neither the horizon nor a scenario changes the luck of what follows."""
    macro = design.simulate(horizon, draws, copy.deepcopy(rng), scenario)
    design.simulate(1, draws, rng)
    return macro


def firm_table(
    model: CrossSection[Any],
    coming: tuple[Law, Floats],
    firms: pd.DataFrame,
    effects: Floats,
    levels: Sequence[float],
    shares: Sequence[float],
    interval: float,
) -> pd.DataFrame:
    """A row for each level and each of `firms`, which has their terms. `coming` has draws of one
    month's law and tilt, and `effects` (draw, term) go with the first of them.

    The intervals have the effects' uncertainty. The other columns take the effects at their mean.
    """
    assert model.firm_scale
    some, terms = slice(min(_INTERVAL_DRAWS, len(effects))), firms.to_numpy()
    scale, scales = model.firm_scale.factors(terms), model.firm_scale.factors(terms, effects[some])
    (law, tilts), most, apart = coming, model.most_loss, np.log(scale) - np.log(scale).mean()
    scales = scales * np.exp(tilts[some, None] * apart)
    # A few firms are worked out, and the rest lie between them.
    nodes = np.linspace(apart.min(), apart.max() + 1e-9, _FIRMS)
    grid = _grid(law, min(levels))
    mixtures = [_Mixture(law, np.exp(tilts * node), grid) for node in nodes]
    weights = np.maximum(1 - np.abs(apart[:, None] - nodes) / (nodes[1] - nodes[0]), 0)
    chances = {}
    for share in shares:
        rarity = [each.rarity_of(model.as_loss(share) / scale) for each in mixtures]
        chances[f"p_loss_{100 * share:g}"] = np.exp(-np.vecdot(weights, np.transpose(rarity)))
    tables = []
    for level in levels:
        own = np.minimum(law[some].value_at_risk(level)[:, None] * scales, most)
        rarity = np.append(0, _NODES) - np.log1p(-level)
        found = weights @ [each.quantile(rarity) for each in mixtures]
        found = np.minimum(scale[:, None] * found, most)
        columns = summarise(own, interval) | {
            "predictive": found[:, 0],
            "shortfall": np.clip(found[:, 1:] @ _WEIGHTS, found[:, 0], most),
        }
        tables.append(pd.DataFrame({"firm": firms.index, "level": level} | columns | chances))
    return pd.concat(tables, ignore_index=True)


def _grid(law: Law, level: float) -> Floats:
    """Losses that lie close together from `level` to 0.999, and ever further apart beyond."""
    lowest, middle = (np.median(law.value_at_risk(at)) for at in (min(level, 0.9), 0.999))
    return lowest + max(middle - lowest, 1e-9) * np.sinh(np.linspace(-1.5, 6, 80)) / 2


class _Mixture:
    """The equal mixture of a law's draws, each times its factor. Rarity is minus the log of the
    chance of a greater loss, and is kept on a grid of losses."""

    def __init__(self, law: Law, factors: Floats, grid: Floats) -> None:
        self.grid = grid
        chances = law[:, None].survival(self.grid / factors[:, None]).mean(axis=0)
        self.rarity = np.maximum.accumulate(-np.log(np.clip(chances, 1e-30, 1)))

    def rarity_of(self, losses: Floats) -> Floats:
        return np.interp(losses, self.grid, self.rarity)

    def quantile(self, rarity: Floats) -> Floats:
        return np.interp(rarity, self.rarity, self.grid)
