"""What each expert's opinion does to capital, and what the ledger alone says of it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.evaluation.scores import pareto_k_limit, smoothed_weights
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.table import CAPITAL_DRAWS, year_of
from tailcycle.models.losses.capital.year import forecast_alone
from tailcycle.models.losses.checks.expert_conflicts import (
    beside_the_ledger,
    of_new_cells,
    return_periods,
)
from tailcycle.models.losses.experts.likelihood import MIX_EFFECT
from tailcycle.models.terms.effect import Values
from tailcycle.risk.soundness import sound_table

_LEAST_DRAWS = 200  # effective ones, after reweighting


def opinions_table(
    fit: LossFit,
    level: float,
    firm: str | None,
    refit: Callable[[int | None, Any], LossFit],
    interval: float,
) -> pd.DataFrame:
    """`refit` fits a model that lacks the opinion in one row, or with None all of them."""
    structure, model = fit._structure, fit.model
    if not (experts := structure.experts):
        raise InputError("this model has no opinions: give them with experts=")
    rows, new, refits = experts.opinions.index, of_new_cells(structure), {}

    @cache
    def without(row: int | None) -> float:
        refits[row] = refit(row, model.without_experts(row))  # type: ignore[attr-defined]
        return float(np.median(_each_capital(refits[row], level, firm)))

    alone, p = without(None), arrays(fit.draws(CAPITAL_DRAWS))
    other = refits[None]
    if (
        other._structure.experts
        or not other.model.observed().equals(model.observed())
        or other.model.chain.states != model.chain.states
    ):
        raise InputError("without= needs a fit of model.without_experts()")
    rates = structure.opinion_rates(p)
    own = structure.opinion_rates(_completed(arrays(other.draws(CAPITAL_DRAWS)), p))
    data = {k: np.where(new, np.nan, v) for k, v in return_periods("data", own, interval).items()}
    table = beside_the_ledger(structure, own)
    table = table.assign(**data, **return_periods("fitted", rates, interval))

    logs, pareto_k = smoothed_weights(-experts.log_terms(rates).T)
    weights, capital = special.softmax(logs, axis=1), _each_capital(fit, level, firm)
    sound = pareto_k <= pareto_k_limit(len(rates))
    sound &= 1 / (weights**2).sum(axis=1) >= _LEAST_DRAWS
    # A cell that only an opinion knows goes with it, which no weights can show.
    sound &= ~new & (len(rows) > 1)
    others = np.array(
        [
            np.quantile(capital, 0.5, weights=weight, method="inverted_cdf")
            if reweighted
            else without(row if len(rows) > 1 else None)
            for row, weight, reweighted in zip(rows, weights, sound, strict=True)
        ]
    )
    table = table.assign(level=level, capital=np.median(capital), without_it=others)
    table = table.assign(effect=table["capital"] / table["without_it"] - 1, without_any=alone)
    table = sound_table(table, "the table of opinions")
    converged = all(one.diagnostics.converged for one in refits.values())
    return fit.marked(table.assign(refitted=~sound, refit_converged=converged).reset_index())


def _each_capital(fit: LossFit, level: float, firm: str | None) -> Floats:
    year = forecast_alone(year_of(fit, fit.draws(CAPITAL_DRAWS), firm))
    return year.value_at_risk([level], year.resolution([level], rough=True))[:, 0, 0]


def _completed(alone: Values, p: Values) -> Values:
    """Draws from the ledger alone, with the parameters that opinions bring. The shares keep their
    prior, which is the ledger's. A cell that has had no loss is like the others."""
    draws = len(alone["count_level"])
    added: dict[str, Any] = {
        k: np.zeros((draws, *v.shape[1:])) for k, v in p.items() if k not in alone
    }
    if MIX_EFFECT in added:
        added[MIX_EFFECT] = np.random.default_rng(0).normal(added[MIX_EFFECT])
    return {**alone, **added}
