"""Comparing fits to the same observations by how well they predict."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.errors import InputError, check_choice, check_kind
from tailcycle.evaluation.pareto_smoothing import leave_one_out, pareto_k_limit, smoothed_weights
from tailcycle.evaluation.scores import difference, stacking_weights, verdict
from tailcycle.inference.fit import Fit
from tailcycle.machine import in_threads
from tailcycle.notices import silenced, warn

SCORE_DRAWS = 1000
_UNFAIR = "not comparable"


class _Scores(NamedTuple):
    pointwise: Floats
    unreliable: int  # observations with a high Pareto k, or refits that did not converge


@checked
def compare(
    fits: Mapping[str, Fit[Any]], *, by: str = "observation", progress: bool = False
) -> pd.DataFrame:
    """Rank named fits by expected log predictive density (`elpd`), best first.

    Cross-sections are scored by PSIS leave-one-out. Models of a time series are scored by
    leave-future-out over their last two thirds, with refits as needed. A model with two-step
    regimes has seen what it predicts: it comes last, as `not comparable`.

    Args:
        fits: Two or more fits to the same observations, by name.
        by: What a cross-section holds out. By `observation` the period's own effect is known, so
            only laws can be told apart. By `period` it is not, which can choose series, terms and
            pooling. A time series is always scored by period.
        progress: Whether to show the progress of any refits.

    Returns:
        A row for each fit. `elpd_diff` and `se_diff` are against the best, and `weight` is the
        stacking weight. `verdict` is `best`, `worse` or `cannot tell`, and `attrs["verdict"]` says
        so in a sentence. `aic`, `bic` and the `lr_` columns are of the classical fits.

    Example:
        ```python
        alike = tc.GPDTail(returns, pooling="complete").fit(approximate=True)
        tc.compare({"pooled": gpd, "alike": alike}).attrs["verdict"]
        ```
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError(
            'compare needs two or more fits by name, as in {"pooled": fit, "separate": other}'
        )
    for fit in fits.values():
        check_kind(fit, Fit, "fits")
    whole = check_choice("by", by, ("observation", "period")) == "period"
    _require_same_observations(fits)
    sequential = any(fit.model.sequential for fit in fits.values())
    if sequential:
        scored = [_future(fit, progress) for fit in fits.values()]
    else:
        scored = in_threads(partial(_one_out, by_period=whole), fits.values())
    scores = dict(zip(fits, scored, strict=True))
    # A model that was told something about each observation has not predicted it.
    unfair = [name for name, fit in fits.items() if fit.model.two_step]
    for name in unfair:
        message = f"The regimes of {name} seem read off these same losses, which lifts its score."
        warn(message)
    unfair = unfair if len(unfair) < len(fits) else []
    names = sorted(scores, key=lambda name: (name in unfair, -scores[name].pointwise.sum()))
    fair = len(names) - len(unfair)
    pointwise = np.array([scores[name].pointwise for name in names])
    gaps = [difference(row, pointwise[0]) for row in pointwise]
    table = pd.DataFrame(
        {
            "model": names,
            "elpd": pointwise.sum(axis=1),
            "elpd_diff": [gap for gap, _ in gaps],
            "se_diff": [error for _, error in gaps],
            "weight": [*stacking_weights(pointwise[:fair]), *[0.0] * len(unfair)],
            "verdict": ["best", *(verdict(*gap) for gap in gaps[1:fair])] + [_UNFAIR] * len(unfair),
            "method": "leave-future-out"
            if sequential
            else f"leave-{'period' if whole else 'one'}-out",
            "unreliable": [scores[name].unreliable for name in names],
            "converged": [fits[name].diagnostics.converged for name in names],
        }
    )
    table = table.join(_classical({name: fits[name] for name in names}))
    if any(fit.diagnostics.approximate for fit in fits.values()):
        table["approximate"] = [fits[name].diagnostics.approximate for name in names]
    for name in names:
        problem = (
            "refits did not converge"
            if sequential
            else (
                f"of {pointwise.shape[1]:,} {by}s have a Pareto k above"
                f" {_limit(fits[name]):.2g}, so its score is likely too high"
            )
        )
        if scores[name].unreliable:
            warn(f"{name}: {scores[name].unreliable} {problem}.")
        if not fits[name].diagnostics.converged:
            warn(f"{name}: {fits[name].unreliable}")
    table.attrs = {"verdict": sentence(table), "simulated": fits[names[0]].model.simulated}
    return table


def sentence(table: pd.DataFrame) -> str:
    """The verdict of a table of models in order, in words."""
    best = table["model"].iloc[0]
    close, worse, unfair = (
        list(table["model"][table["verdict"] == word]) for word in ("cannot tell", "worse", _UNFAIR)
    )
    apart = f"Not comparable, for two-step regimes: {', '.join(unfair)}." * bool(unfair)
    if close:
        rest = f" Clearly worse: {', '.join(worse)}." if worse else ""
        return (
            f"We cannot tell {best} from {' or '.join(close)} on these data.{rest} {apart}".strip()
        )
    if unfair and not worse:
        return f"Only {best} can be scored fairly. {apart}"
    return f"{best} predicts best, by more than two standard errors. {apart}".strip()


def _require_same_observations(fits: Mapping[str, Fit[Any]]) -> None:
    (first, ours), *others = ((name, fit.model.observed()) for name, fit in fits.items())
    for name, theirs in others:
        if ours.equals(theirs):
            continue
        ours_said, theirs_said = (
            " and ".join(f"{v.size:,} values of {k}" for k, v in observed.data_vars.items())
            for observed in (ours, theirs)
        )
        reason = f"{first} explains {ours_said}, and {name} {theirs_said}"
        if ours_said == theirs_said:
            reason = f"{first} and {name} each explain {ours_said}, but not the same values"
        if any(fit.model.arguments.get("firm_terms") for fit in fits.values()):
            reason += ". Firm terms rescale the losses, so compare the scores of real_time"
        elif any(v.attrs.get("tail_of") for v in (*ours.values(), *theirs.values())):
            reason += ". To compare tails on held-out firms, use compare_tails, or compare --tails"
        raise InputError(f"fits to different observations cannot be compared: {reason}.")


def _limit(fit: Fit[Any]) -> float:
    """The limit on Pareto k for the draws by which a fit is scored."""
    sizes = fit.posterior.sizes
    return pareto_k_limit(min(sizes["chain"] * sizes["draw"], SCORE_DRAWS))


def _one_out(fit: Fit[Any], by_period: bool) -> _Scores:
    chunks, order = fit.pointwise(SCORE_DRAWS, by_period=by_period)
    pointwise, pareto_k = leave_one_out(chunks)
    return _Scores(pointwise[order], int((pareto_k > _limit(fit)).sum()))


def _future(fit: Fit[Any], progress: bool) -> _Scores:
    """Score each period from those before it. A fit to the past is carried forward by importance
    sampling, and is made again once its Pareto k is too high (Buerkner, Gabry and Vehtari)."""
    model, periods = fit.model, len(fit.model.periods)
    scores, failed, t = [], 0, periods // 3
    while t < periods:
        try:
            with silenced():
                past = model.before(t).fit(
                    seed=fit.seed, approximate=fit.diagnostics.approximate, progress=progress
                )
        except InputError as error:
            raise InputError(
                f"the first {t} periods are too few for leave-future-out: {error}"
            ) from None
        failed += past.diagnostics.failed
        terms = past.one_step(model, past.draws(SCORE_DRAWS))
        ratios = np.zeros(len(terms))
        while t < periods:
            weights, pareto_k = smoothed_weights(ratios[None])
            if not pareto_k[0] <= pareto_k_limit(ratios.size):
                break
            scores.append(special.logsumexp(weights[0] + terms[:, t]))
            ratios, t = ratios + terms[:, t], t + 1
    return _Scores(np.array(scores), failed)


def _classical(fits: Mapping[str, Fit[Any]]) -> pd.DataFrame:
    """AIC and BIC, and for each model a likelihood-ratio test against the largest that it nests."""
    fitted = {
        name: found for name, fit in fits.items() if (found := fit.model.classical_likelihood())
    }
    size = sum(
        int(v.count()) for v in next(iter(fits.values())).model.observed().data_vars.values()
    )
    rows = []
    for name, fit in fits.items():
        loglik, count = fitted.get(name, (np.nan, 0))
        row: dict[str, Any] = {
            "aic": 2 * count - 2 * loglik,
            "bic": count * np.log(size) - 2 * loglik,
        }
        nested = [k for k, (_, n) in fitted.items() if n < count and fit.model.nests(fits[k].model)]
        if nested:
            versus = max(nested, key=lambda other: fitted[other][1])
            statistic = max(2 * (loglik - fitted[versus][0]), 0)
            p_value = special.chdtrc(count - fitted[versus][1], statistic)
            row |= {"lr_versus": versus, "lr_statistic": statistic, "lr_p_value": p_value}
        rows.append(row)
    return pd.DataFrame(rows, columns=["aic", "bic", "lr_versus", "lr_statistic", "lr_p_value"])
