"""Comparing models of the tail with models of the whole distribution, on held-out firms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arguments import checked
from tailcycle.arrays import Flags, Floats, Ints
from tailcycle.data.log_losses import mark_log_losses
from tailcycle.data.panel import Panel
from tailcycle.errors import InputError, level_list, wrong_kind
from tailcycle.evaluation.comparison import sentence
from tailcycle.evaluation.scores import difference, stacking_weights, verdict
from tailcycle.inference.fit import Fit
from tailcycle.models.returns.cross_section import CrossSection, check_alike
from tailcycle.models.returns.fit import MIXTURE_DRAWS, CrossSectionFit, check_fit
from tailcycle.notices import quietly, warn
from tailcycle.risk.measures import mixture_quantile, pinball_loss

_SPLIT = "period", "by", "log_returns"


@checked
def compare_tails(
    models: Mapping[str, CrossSection[Any] | CrossSectionFit],
    level: float | Sequence[float] = (0.99, 0.999),
    *,
    training: float = 0.25,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit each model to a random share of the firms and score its tail on the rest.

    There is a row for each model and level, best first, then for their `stacked` mixture, their
    classical estimates and the empirical quantile. `pinball` and `breach_rate` are of the
    predictive VaR, over the periods where every estimate exists; `pinball_se` is that of the gap to
    the least. `elpd` is the censored log score: a loss beyond the training firms' 90% quantile
    (or a GPD's threshold, if higher) scores its density, and any other the probability of not being
    beyond. Standard errors treat periods as the independent units. `weight` is for
    `stacked_value_at_risk`.

    Args:
        models: Models of one panel of returns, or fits of them, by name. All are sampled afresh.
        level: One level of the VaR, or several.
        training: The share of the firms that the models are fitted to.
        seed: The seed of the choice of firms, and of the fits.
        progress: Whether to show the progress of fitting.

    Example:
        ```python
        tc.compare_tails({"gpd": gpd, "sged": sged}, 0.99, training=0.5)
        ```
    """
    levels = level_list(level)
    if not isinstance(models, Mapping):
        raise wrong_kind(models, 'models by name, as in {"gpd": model, "sged": other}')
    chosen = {name: m.model if isinstance(m, Fit) else m for name, m in models.items()}
    table = _shared_table(chosen)
    firms = np.sort(table["firm"].unique())
    count = round(training * firms.size)
    if not 0 < count < firms.size:
        raise InputError(f"a training share of {training:g} leaves no firms on one side")
    trained = table["firm"].isin(np.random.default_rng(seed).choice(firms, count, replace=False))
    fits = {
        name: quietly(m.replace, returns=table[trained]).fit(seed=seed, progress=progress)
        for name, m in chosen.items()
    }

    first = next(iter(fits.values())).model
    panel = first.panel
    held = Panel.of(table[~trained], **{name: first.arguments[name] for name in _SPLIT})
    group, time = np.divmod(held.cell_of, len(held.periods))
    group = pd.Index(panel.groups).get_indexer(held.groups)[group]
    time = panel.periods.get_indexer(held.periods)[time]
    cell = group * len(panel.periods) + time
    known = (group >= 0) & (time >= 0) & (panel.counts[cell] > 0)
    losses, cell, time = held.losses[known], cell[known], time[known]

    edge = np.max([panel.quantile(0.9), *(fit.model.explained for fit in fits.values())], axis=0)
    scores = {name: _censored_scores(fit, losses, cell, edge) for name, fit in fits.items()}
    names = sorted(scores, key=lambda name: -scores[name].sum())
    weights = dict(
        zip(names, stacking_weights(np.array([scores[name] for name in names])), strict=True)
    )
    scores["stacked"] = special.logsumexp(
        [scores[n] + np.log(w) for n, w in weights.items()], axis=0
    )

    rows = []
    for one in levels:
        estimates = {name: _mixture({name: fits[name]}, {name: 1.0}, one) for name in names}
        estimates["stacked"] = _mixture(fits, weights, one)
        estimates |= _point_estimates(fits, one) | {"empirical quantile": panel.quantile(one)}
        estimates, scored = _comparable(estimates, cell)
        pinball = {k: pinball_loss(losses, v[cell], one)[scored] for k, v in estimates.items()}
        least = min(pinball.values(), key=np.sum)
        for name, estimate in estimates.items():
            row = {
                "model": name,
                "level": one,
                "observations": scored.sum(),
                "pinball": pinball[name].mean(),
            }
            row["pinball_se"] = _by_period(pinball[name], least, time[scored])[1] / scored.sum()
            row["breach_rate"] = np.mean((losses > estimate[cell])[scored])
            if name in scores:
                gap = _by_period(scores[name], scores[names[0]], time)
                row |= {"elpd": scores[name].sum(), "elpd_diff": gap[0], "se_diff": gap[1]}
            if name in fits:
                row |= {
                    "weight": weights[name],
                    "verdict": "best" if name == names[0] else verdict(*gap),
                }
                row["converged"] = fits[name].diagnostics.converged
            rows.append(row)
    result = mark_log_losses(pd.DataFrame(rows), first.log_losses)
    result.attrs = {"verdict": sentence(result.iloc[: len(names)]), "simulated": first.simulated}
    return result


@checked
def stacked_value_at_risk(
    fits: Mapping[str, CrossSectionFit],
    weights: pd.DataFrame | Mapping[str, float],
    level: float = 0.99,
) -> pd.DataFrame:
    """Each period's VaR under a mixture of the fits' predictive distributions.

    Args:
        fits: Fits to one panel of returns, by name.
        weights: A weight for each name, or the table from `compare_tails` or `compare`.
        level: The level of the VaR.

    Returns:
        A row for each period and group, with the VaR in `predictive`.

    Example:
        ```python
        tc.stacked_value_at_risk({"gpd": gpd, "sged": sged}, {"gpd": 0.7, "sged": 0.3})
        ```
    """
    if isinstance(weights, pd.DataFrame):
        weights = dict(weights.dropna(subset="weight")[["model", "weight"]].to_numpy())
    if not (isinstance(fits, Mapping) and isinstance(weights, Mapping)):
        raise InputError("this needs the fits by name, and their weights by name or as a table")
    if set(weights) != set(fits) or min(weights.values()) < 0 or not sum(weights.values()) > 0:
        raise InputError(f"each of {', '.join(fits)} needs a weight, and none may be negative")
    _shared_table({name: check_fit(fit).model for name, fit in fits.items()})
    first = next(iter(fits.values()))
    table = first.model.cell_table().assign(level=level, predictive=_mixture(fits, weights, level))
    for fit in fits.values():
        fit.marked(table)
    return table


def _shared_table(models: Mapping[str, Any]) -> pd.DataFrame:
    if not models or not all(
        isinstance(m, CrossSection) and "firm" in m.arguments["returns"] for m in models.values()
    ):
        raise InputError("tails are compared between models of a panel of returns")
    for model in models.values():
        check_alike(model, "Compare the scores of real_time")
    (name, first), *others = models.items()
    columns = ["month", "firm", "return"]
    for other_name, other in others:
        same = all(first.arguments[setting] == other.arguments[setting] for setting in _SPLIT)
        if first.log_losses != other.log_losses:
            raise InputError(
                f"{name} and {other_name} have different returns: one takes their logs"
            )
        if not (
            same and first.arguments["returns"][columns].equals(other.arguments["returns"][columns])
        ):
            raise InputError(f"{name} and {other_name} have different returns, periods or groups")
    return first.arguments["returns"]


def _mixture(
    fits: Mapping[str, CrossSectionFit], weights: Mapping[str, float], level: float
) -> Floats:
    parts = [
        (fit.law(MIXTURE_DRAWS), weights[name] / sum(weights.values()))
        for name, fit in fits.items()
    ]
    for fit in fits.values():
        fit.model.check_level(level)
    each = np.vstack([law.quick_value_at_risk(level) for law, _ in parts])

    def survival(x: Floats) -> Any:
        return sum(weight * law.survival(x).mean(axis=0) for law, weight in parts)

    return mixture_quantile(survival, level, each.min(axis=0), each.max(axis=0)).ravel()


def _censored_scores(fit: CrossSectionFit, losses: Floats, cell: Ints, edge: Floats) -> Floats:
    """With the exact density, whichever likelihood was fitted."""
    law = fit.law(MIXTURE_DRAWS).by_cell()
    with np.errstate(divide="ignore"):
        scores = np.log1p(-law.survival(edge).mean(axis=0))[cell]
    beyond = np.flatnonzero(losses > edge[cell])
    for part in np.array_split(beyond, 1 + beyond.size // 2000):
        density = law[:, cell[part]].log_density(losses[part])
        scores[part] = special.logsumexp(density, axis=0) - np.log(len(density))
    # A loss beyond the end point of every draw would otherwise decide the whole comparison.
    return np.maximum(scores, -50)


def _point_estimates(fits: Mapping[str, CrossSectionFit], level: float) -> dict[str, Floats]:
    estimates = {}
    for model in {fit.model.family: fit.model for fit in fits.values()}.values():
        estimates[f"{model.family} maximum likelihood"] = model.point_estimates(level)[
            "value_at_risk"
        ].to_numpy()
        if model.family == "gpd":
            estimates["gpd weighted moments"] = model.point_estimates(level)[
                "pwm_value_at_risk"
            ].to_numpy()
    return estimates


def _comparable(estimates: dict[str, Floats], cell: Ints) -> tuple[dict[str, Floats], Flags]:
    """The estimates that have periods in common, and the losses in those periods."""
    kept, scored = {}, np.ones(cell.size, dtype=bool)
    for name, estimate in estimates.items():
        common = scored & np.isfinite(estimate)[cell]
        if common.any():
            kept[name], scored = estimate, common
        else:
            message = f"The training firms are too few for {name}, so it is left out."
            warn(message)
    return kept, scored


def _by_period(scores: Floats, others: Floats, time: Ints) -> tuple[float, float]:
    position = np.unique(time, return_inverse=True)[1]
    return difference(np.bincount(position, scores), np.bincount(position, others))
