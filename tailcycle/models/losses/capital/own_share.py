"""How far a firm's own losses decide its capital, beside those of other firms."""

from collections.abc import Sequence

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.functions import NUMPY
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.ledger.design import Firms
from tailcycle.models.losses.severity.traits import traits_of

_DRAWS = 1000


def own_weights(fit: LossFit, firm: Firms, levels: Sequence[float]) -> Floats:
    """For each level, Bühlmann's credibility of the firm's own losses: the mean of that for its
    size, its spread and its tail, each weighted by how far it moves a loss as rare as the level. It
    is 1 for the only firm, 0 if all firms have one severity, and NaN for a total of several."""
    design, sizes = fit._structure.design, fit._structure.sizes
    assert sizes
    if len(rows := design.firm_rows(firm)) > 1:
        return np.full(len(levels), np.nan)
    only = len(design.labels["firm"]) == 1
    if not (fit._structure.external if only else sizes.firm_effects):
        return np.full(len(levels), float(only))
    p, own = arrays(fit.draws(_DRAWS)), design.next_year(rows)
    traits = traits_of(sizes.law, design.data.losses["amount"])
    count = (design.data.loss_firms == own["firm"].item()).sum()
    a_year = max(count * design.data.per_year / len(design.data.periods), 1)
    log_chances, coded = np.log((1 - np.array(levels)) / a_year), design.rows(own)
    mu, shapes = sizes.location(p, coded).mean(axis=-1, keepdims=True), sizes.local(p, coded)
    powers = {"spread": sizes.law.spread_powers, "tail": {str(sizes.law.by_event_type): 1.0}}
    usual, moves, credibilities = sizes.law.inverse(log_chances, mu, shapes, NUMPY), [], []
    for name, trait in traits.items():
        prior = fit.model.priors.get(f"external_{name}", {})
        learnt = p.get(f"firm_{name}_sd", trait.firm_sd)
        sd = prior.get("sigma", trait.external_sd) if only else np.median(learnt)
        changed = {k: x * np.exp(powers.get(name, {}).get(k, 0) * sd) for k, x in shapes.items()}
        moved = sizes.law.inverse(log_chances, mu + sd * (name == "size"), changed, NUMPY)
        moves.append(np.median(moved - usual, axis=0)[0] ** 2 + 1e-12)
        credibilities.append(count / (count + 1 / (trait.information * sd**2 + 1e-300)))
    return credibilities @ np.array(moves) / np.sum(moves, axis=0)
