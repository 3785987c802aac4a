"""A firm among others: how far its own losses decide its figure, and whether it is like them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from tailcycle.arrays import Floats
from tailcycle.functions import NUMPY
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.external.likelihood import SHIFT
from tailcycle.models.terms.block import Rows, Values
from tailcycle.wording import number

_DRAWS, _FEW_DRAWS = 1000, 50
_RECENT_YEARS, _CHANCE, _LARGE = 2, 1e-3, 1.3  # a count must be both unlikely and this far off
_UNUSUAL = 2.3  # standard deviations of the other firms' effects
_TRAITS = {
    "firm_size": ("smaller", "larger"),
    "firm_spread": ("less varied", "more varied"),
    "firm_tail": ("lighter in the tail", "heavier in the tail"),
}


def own_weights(fit: LossFit, firm: str | None, levels: Sequence[float]) -> Floats:
    """For each level, Bühlmann's credibility of the firm's own losses: the mean of that for its
    size, its spread and its tail, each weighted by how far it moves a loss as rare as the level. It
    is 1 for the only firm, 0 if all firms have one severity, and NaN for a total of several."""
    design, sizes = fit._structure.design, fit._structure.sizes
    assert sizes
    if len(rows := design.firm_rows(firm)) > 1:
        return np.full(len(levels), np.nan)
    if not sizes.firm_effects:
        alone = len(design.labels["firm"]) == 1 and not fit._structure.external
        return np.full(len(levels), float(alone))
    p, own = arrays(fit.draws(_DRAWS)), design.next_year(rows)
    if (firm := own["firm"].item()) not in sizes.firm_effects[0].labels:
        return np.zeros(len(levels))
    a_year = (
        (design.data.loss_firms == firm).sum() * design.data.per_year / len(design.data.periods)
    )
    log_chances, coded = np.log((1 - np.array(levels)) / max(a_year, 1)), design.rows(own)
    typical = {**p, **{block.name: 0 * p[block.name] for block in sizes.firm_effects}}

    def rare_loss(values: Values) -> Floats:
        mu = sizes.location(values, coded).mean(axis=-1, keepdims=True)
        return sizes.law.inverse(log_chances, mu, sizes.local(values, coded), NUMPY)[:, 0]

    moves, credibilities = [], []
    for block in sizes.firm_effects:
        one_sd = typical | {block.name: typical[block.name] + p[block.sd][:, None]}
        moves.append(np.median(rare_loss(one_sd) - rare_loss(typical), axis=0) ** 2 + 1e-12)
        worth = block.information[block.labels.index(firm)] * p[block.sd] ** 2
        credibilities.append(np.mean(worth / (1 + worth)))
    return credibilities @ np.array(moves) / np.sum(moves, axis=0)


def unlike_the_rest(fit: LossFit, firm: str) -> str | None:
    """The finding, if the firm lies far out among the others. Pooling then draws it too near them,
    and may do so in its tail too, where its own losses cannot show it."""
    sizes, p, traits = fit._structure.sizes, arrays(fit.draws(_DRAWS)), []
    assert sizes
    for block in sizes.firm_effects:
        if firm not in block.labels:
            continue
        own, count = block.at(p, Rows(pd.DataFrame({"firm": [firm]})))[:, 0], len(block.labels) - 1
        squares = (p[block.name] ** 2).sum(axis=1) - own**2
        # A few others say little of how firms vary, so the sd counts as two more of them.
        deviations = np.median(own / np.sqrt((squares + p[block.sd] ** 2) / (count + 1) + 1e-12))
        if abs(deviations) > _UNUSUAL:
            traits.append(_TRAITS[block.name][int(deviations > 0)])
    if fit._structure.external and abs(shift := np.median(p[SHIFT])) > 1:
        traits.append(_TRAITS["firm_size"][int(shift < 0)])
    if not traits:
        return None
    others = "external losses, which may contradict its ledger" if fit._structure.external else ""
    return (
        f"{firm} is unlike the other firms: its losses are {' and '.join(dict.fromkeys(traits))}."
        f" Its capital is drawn toward {f'the {others}' if others else 'theirs'}, so compare it"
        " with that of its own ledger alone."
    )


def off_the_common_drift(fit: LossFit, firm: str) -> str | None:
    """The finding, if the firm has lately had far more or fewer losses than the model gives it. All
    firms share one drift, so it cannot follow a firm that has grown or shrunk by itself."""
    structure, data = fit._structure, fit._structure.design.data
    frame, first = structure.cells.frame, len(data.periods) - _RECENT_YEARS * data.per_year
    recent = ((frame["firm"] == firm) & (frame["time"] >= first)).to_numpy()
    if len(structure.design.labels["firm"]) == 1 or first <= 0 or not recent.any():
        return None
    assert structure.counts
    p, counts = arrays(fit.draws(_FEW_DRAWS)), structure.counts
    laws = counts.mean_and_zero(p, structure.design.rows(frame[recent]))
    regimes = fit._conditional(p).smoothed()[:, data.cell_time[recent]]
    moments = counts.law.moments(*laws, counts.shapes(p))
    expected, excess = ((regimes * each).sum(axis=(1, 2)).mean() for each in moments)
    seen, size = data.counts[recent].sum(), expected**2 / max(excess, 1e-6 * expected)
    law = stats.nbinom(size, size / (size + expected))
    if min(law.cdf(seen), law.sf(seen - 1)) > _CHANCE or 1 / _LARGE < seen / expected < _LARGE:
        return None
    return (
        f"{firm} has had {seen:,} losses in the last {_RECENT_YEARS} years, where the model expects"
        f" {number(expected)}. All firms share one drift, so its capital is likely too"
        f" {'low' if seen > expected else 'high'}. Fit its ledger alone, with the other firms'"
        " losses as external= (--external)."
    )
