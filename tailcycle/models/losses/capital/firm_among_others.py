"""Findings that a firm is too unlike the others for a pooled model to speak for it."""

import numpy as np
from scipy import stats

from tailcycle.arrays import Floats
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.severity.traits import TRAITS
from tailcycle.wording import number

_DRAWS, _FEW_DRAWS = 1000, 50
_RECENT_YEARS, _CHANCE, _LARGE = 2, 1e-3, 1.3  # a count must be both unlikely and this far off
_UNUSUAL = 2.3  # standard deviations of the other firms' effects
_LEAST_LEARNT = 0.05  # of an effect's prior variance; less cannot be told from the draws' noise


def unlike_the_rest(fit: LossFit, firm: str) -> str | None:
    """The finding, if the firm lies far out among the others. Pooling then draws it too near them,
    and may do so in its tail too, where its own losses cannot show it."""
    assert fit._structure.sizes
    blocks = {block.name: block for block in fit._structure.sizes.firm_effects}
    if not (blocks or fit._structure.external):
        return None
    p, words = arrays(fit.draws(_DRAWS)), []
    for name, trait in TRAITS.items():
        deviations: list[float] = []
        if (block := blocks.get(f"firm_{name}")) and firm in block.labels:
            own = p[block.name][:, block.labels.index(firm)]
            # A few others say little of how firms vary, so the sd counts as one more of them.
            squares = (p[block.name] ** 2).sum(axis=1) - own**2 + p[block.sd] ** 2
            deviations.append(np.median(own / np.sqrt(squares / len(block.labels) + 1e-12)))
            if name == "tail":  # too light a tail only makes the capital cautious
                deviations.append(max(_before_pooling(own, p[block.sd]), 0))
        if f"external_{name}" in p:
            deviations.append(-np.median(p[f"external_{name}"]) / trait.external_sd)
        words += [trait.words[int(x > 0)] for x in deviations if abs(x) > _UNUSUAL]
    if not words:
        return None
    public = ", so the external losses may contradict its ledger" * bool(fit._structure.external)
    return (
        f"{firm} is unlike the other firms: its losses are {' and '.join(dict.fromkeys(words))}"
        f"{public}. Its capital is drawn toward theirs. Compare it with that of its ledger alone."
    )


def _before_pooling(effect: Floats, sd: Floats) -> float:
    """How many standard errors from 0 the firm's own losses put an effect. They say so little of a
    tail that its pooled effect always looks ordinary. But the posterior mean of an ordinary firm's
    varies only by as much as its losses take from the prior variance."""
    prior = np.mean(sd**2)
    return float(effect.mean() / np.sqrt(max(prior - effect.var(), _LEAST_LEARNT * prior, 1e-12)))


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
