"""What each expert's opinion does to capital, and what the ledger alone says of it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.evaluation.pareto_smoothing import pareto_k_limit, smoothed_weights
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import forecast_of
from tailcycle.models.losses.checks.expert_conflicts import (
    beside_the_ledger,
    of_new_cells,
    return_periods,
)
from tailcycle.models.losses.experts.likelihood import MIX_EFFECT
from tailcycle.models.terms.block import Values
from tailcycle.risk.soundness import sound_table

_LEAST_DRAWS = 200  # effective ones, after reweighting


def opinions_table(
    fit: LossFit,
    asked: CapitalRequest,
    refit: Callable[[int | None, Any], LossFit],
) -> pd.DataFrame:
    """`refit` fits a model that lacks the opinion in one row, or with None all of them."""
    structure, model, level, interval = fit._structure, fit.model, asked.level, asked.interval
    if not (experts := structure.experts):
        raise InputError("this model has no opinions: give them with experts=")
    rows, new, refits = experts.opinions.index, of_new_cells(structure), {}

    @cache
    def without(row: int | None) -> float:
        refits[row] = refit(row, model.without_experts(row))  # type: ignore[attr-defined]
        return float(np.median(_each_capital(refits[row], asked)))

    without_any, p = without(None), arrays(fit.draws(asked.draws))
    other = refits[None]
    if (
        other._structure.experts
        or not other.model.observed().equals(model.observed())
        or other.model.chain.states != model.chain.states
    ):
        raise InputError("without= needs a fit of model.without_experts()")
    rates = structure.opinion_rates(p)
    own = structure.opinion_rates(_completed(arrays(other.draws(asked.draws)), p))
    data = {k: np.where(new, np.nan, v) for k, v in return_periods("data", own, interval).items()}
    table = beside_the_ledger(structure, own)
    table = table.assign(**data, **return_periods("fitted", rates, interval))

    logs, pareto_k = smoothed_weights(-experts.log_terms(rates).T)
    weights, capital = special.softmax(logs, axis=1), _each_capital(fit, asked)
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
    table = table.assign(effect=table["capital"] / table["without_it"] - 1, without_any=without_any)
    table = sound_table(table, "the table of opinions")
    converged = all(one.diagnostics.converged for one in refits.values())
    return fit.marked(table.assign(refitted=~sound, refit_converged=converged).reset_index())


def _each_capital(fit: LossFit, asked: CapitalRequest) -> Floats:
    year = forecast_of(fit, asked)
    return year.value_at_risk(asked.levels, year.resolution(asked.levels, rough=True))[:, 0, 0]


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
