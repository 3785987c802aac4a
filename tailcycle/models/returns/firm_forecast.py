"""From next month's law and each firm's scale to a table of the firms' VaR."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.laws import Law

_NODES, _WEIGHTS = special.roots_laguerre(10)
_INTERVAL_DRAWS = 400


def checked_shares(losses: float | Sequence[float]) -> list[float]:
    shares = list(dict.fromkeys(np.ravel(losses).tolist()))
    if not all(isinstance(share, float | int) and 0 < share < 1 for share in shares):
        raise InputError(f"a loss is a share of the firm's value, such as 0.2; got {losses}")
    return shares


def firm_table(
    model: CrossSection[Any],
    law: Law,
    terms: Floats,
    effects: Floats,
    levels: Sequence[float],
    shares: Sequence[float],
    interval: float,
) -> pd.DataFrame:
    """A row for each level and each firm of `terms` (firm, term). `law` has draws of one month, and
    `effects` (draw, term) go with the first of them.

    The intervals have the effects' uncertainty. The other columns take the effects at their mean.
    """
    assert model.firm_scale
    some = slice(min(_INTERVAL_DRAWS, len(effects)))
    scale, scales = model.firm_scale.factors(terms), model.firm_scale.factors(terms, effects[some])
    mixture, most = _Mixture(law, min(levels)), model.most_loss
    chances = {
        f"p_loss_{100 * share:g}": mixture.survival(model.as_loss(share) / scale) for share in shares
    }
    tables = []
    for level in levels:
        own = np.minimum(law[some].value_at_risk(level)[:, None] * scales, most)
        beyond = np.minimum(scale[:, None] * mixture.quantile((1 - level) * np.exp(-_NODES)), most)
        columns = summarise(own, interval) | {
            "predictive": np.minimum(scale * mixture.quantile(np.array(1 - level)), most),
            "shortfall": np.minimum(beyond @ _WEIGHTS, most),
        }
        tables.append(pd.DataFrame({"level": level} | columns | chances))
    return pd.concat(tables)


class _Mixture:
    """The equal mixture of a law's draws, on a grid that is fine where the levels are."""

    def __init__(self, law: Law, level: float) -> None:
        lowest, middle = np.median(law.value_at_risk(min(level, 0.9))), np.median(law.value_at_risk(0.999))
        width = max(middle - lowest, 1e-9)
        self.grid = lowest + width * np.sinh(np.linspace(-1.2, 7, 96)) / 2
        chances = law[:, None].survival(self.grid).mean(axis=0)
        self.rarity = np.maximum.accumulate(-np.log(np.clip(chances, 1e-30, 1)))

    def survival(self, losses: Floats) -> Floats:
        return np.exp(-np.interp(losses, self.grid, self.rarity))

    def quantile(self, chances: Floats) -> Floats:
        return np.interp(-np.log(chances), self.rarity, self.grid)
