"""How risk moves with each macro series: the papers' correlations beside the model's loadings."""

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.classical.correlation import correlate
from tailcycle.classical.robust import wild_estimates
from tailcycle.data.macro import macro_design, series_names
from tailcycle.data.macro.specification import Transform, parse
from tailcycle.data.readers import read_series
from tailcycle.data.reading.table import listing
from tailcycle.errors import InputError, check_choice, check_kind
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.fit import MIXTURE_DRAWS, CrossSectionFit, check_fit
from tailcycle.models.volatility.fit import GarchFit
from tailcycle.notices import quietly, warn
from tailcycle.wording import number


@checked
def cyclicality(
    fit: CrossSectionFit | GarchFit,
    level: float = 0.99,
    *,
    macro: object = None,
    series: str | list[str] | None = None,
    interval: float = 0.9,
    estimator: str = "likelihood",
) -> pd.DataFrame:
    """A row for each parameter, and the VaR, against each macro series.

    `correlation` and `p_value` are the papers': Pearson's, on the monthly point estimates. That
    test takes months as independent, and calls about half of all unrelated random walks related.
    `newey_west_` columns allow for some of the dependence. `posterior_` columns give the
    correlation of the true monthly values. `loading_` columns are the model's, and are the ones to
    believe.

    One wild estimate can decide `correlation`. `wild_periods` counts such estimates, a warning
    names them, and `robust_correlation` leaves them out.

    Args:
        fit: A fit of the cross-section, or of `GJRGarch`.
        level: The level of the VaR.
        macro: A table or file of macro series to use in place of the fit's own. They have no
            loadings, and each may cover only part of the sample: `periods` says how much.
        series: Columns of `macro`, with any steps, as in `"oil_price:growth"`. By default all.
        interval: The probability of the interval.
        estimator: `moments` takes a GPD's weighted-moment estimates, as Serguieva et al. do.

    Example:
        ```python
        tc.cyclicality(gpd)
        tc.cyclicality(garch, macro=macro, series="credit_spread")
        ```
    """
    loadings, moments = (
        None,
        check_choice("estimator", estimator, ("likelihood", "moments")) == "moments",
    )
    if moments and check_fit(fit).model.family != "gpd":
        raise InputError("only a fit of GPDTail has weighted-moment estimates")
    if isinstance(fit, CrossSectionFit):
        periods, groups, draws, points = _cross_section(fit, level, moments)
    else:
        fit = check_kind(fit, GarchFit, "a fit of returns")
        periods, groups, draws, points = _conditional(fit, level)
    if isinstance(fit, CrossSectionFit) and macro is None and series is None:
        loadings = fit.loadings(level, interval)
        values = pd.DataFrame(fit.model.design.values, columns=fit.model.design.names)
    else:
        values = monthly_series(periods, macro, series)
    if values.columns.empty:
        raise InputError("cyclicality needs macro series: in the model, or as `macro` and `series`")
    x, names, tables = values.to_numpy(float).T, list(values), []
    for g, group in enumerate(groups):
        seen = np.where(fit.model.has_data[g], x, np.nan) if isinstance(fit, CrossSectionFit) else x
        for name, drawn in draws.items():
            classical = correlate(points[name][g], x)
            wild = wild_estimates(points[name], drawn)[g]
            robust = correlate(np.where(wild, np.nan, points[name][g]), x)
            if name == "var" and wild.any():
                _name_wild(pd.Series(points[name][g], periods)[wild], fit, group)
            posterior = np.column_stack([_correlations(drawn[:, g], each) for each in seen])
            columns = {
                "correlation": classical.correlation,
                "p_value": classical.p_value,
                "newey_west_se": classical.newey_west_se,
                "newey_west_p_value": classical.newey_west_p_value,
            }
            columns |= {f"posterior_{k}": v for k, v in summarise(posterior, interval).items()}
            columns |= {"wild_periods": wild.sum(), "robust_correlation": robust.correlation}
            columns |= {"periods": np.asarray(classical.observations)}
            tables.append(
                pd.DataFrame({"group": group, "parameter": name, "series": names} | columns)
            )
    table = pd.concat(tables, ignore_index=True)
    if loadings is not None:
        keys = ["group", "parameter", "series"]
        loadings = loadings.set_index(keys).filter(["median", "lower", "upper", "p_positive"])
        table = table.join(loadings.add_prefix("loading_"), on=keys)
    return fit.marked(table)


def _name_wild(estimates: pd.Series, fit: CrossSectionFit | GarchFit, group: str) -> None:
    family = fit.model.family
    loss = "log loss" if isinstance(fit, CrossSectionFit) and fit.model.log_losses else "loss"
    worst = estimates.sort_values(key=abs, ascending=False)
    shown = listing(
        (f"{period} (a {loss} of {number(value)})" for period, value in worst.items()), 3
    )
    message = (
        f"The papers' {family.upper()} estimate of the VaR{f' of {group}' * (group != 'all')} is"
        f" wild in {shown}. That can decide their correlations: read robust_correlation."
    )
    warn(message)


@checked
def placebo(
    fit: CrossSectionFit, level: float = 0.99, *, seed: int = 0, progress: bool = True
) -> pd.DataFrame:
    """The `cyclicality` table of the same model on simulated returns that ignore the economy.

    As in Allen and Bali's section VIII.C, they are independent normal draws with the panel's mean
    and standard deviation. A sound method finds nothing beyond chance here.

    Args:
        fit: A fit to a panel of returns, with macro series. If it is approximate, so is the new
            fit.
        level: The level of the VaR.
        seed: The seed of the simulated returns, and of their fit.
        progress: Whether to show the progress of fitting.

    Example:
        ```python
        tc.placebo(gpd, seed=1)
        ```
    """
    table = check_fit(fit).model.arguments["returns"]
    if "return" not in table:
        raise InputError("the placebo needs a panel of returns")
    values = np.random.default_rng(seed).normal(
        table["return"].mean(), table["return"].std(), len(table)
    )
    model = quietly(
        fit.model.replace, returns=table.assign(**{"return": values}), log_returns=False
    )
    simulated = model.fit(seed=seed, approximate=fit.diagnostics.approximate, progress=progress)
    return cyclicality(simulated, level).assign(
        simulated=True, converged=simulated.diagnostics.converged
    )


def monthly_series(index: pd.Index, macro: object, series: str | list[str] | None) -> pd.DataFrame:
    """Series for every period that `index` spans, with days taken by month. Each is NaN before its
    first value and after its last."""
    if not isinstance(index, pd.PeriodIndex):
        raise InputError("cyclicality needs returns with dates")
    index = index.asfreq("M") if index.freqstr == "D" else index
    periods, table = (
        pd.period_range(index[0], index[-1]),
        pd.DataFrame() if macro is None else read_series(macro),
    )
    found, names = {}, series_names(series)
    for name in list(table) if names is None else names:
        own, term = periods, parse(name, list(table))
        if isinstance(term, Transform):
            dates = table[term.column].dropna().index
            if dates.size:
                own = periods[
                    (periods.end_time >= dates[0].start_time)
                    & (periods.start_time <= (dates[-1] + term.lag).end_time)
                ]
            if own.size < 3:
                raise InputError(f"macro series {name} covers under three of the periods")
        design = macro_design(table, [name], own)
        for note in design.notes:
            warn(note)
        found[name] = design.table[name]
    return pd.DataFrame(found, periods)


type _Series = tuple[pd.Index, list[str], dict[str, Floats], dict[str, Floats]]


def _cross_section(fit: CrossSectionFit, level: float, moments: bool) -> _Series:
    """The periods, the groups, draws (draw, group, period) and point estimates (group, period)."""
    model = fit.model
    monthly = fit.monthly(MIXTURE_DRAWS)
    draws = {equation.name: monthly[equation.name] for equation in model.pooling.equations}
    draws["var"] = fit.law(MIXTURE_DRAWS).quick_value_at_risk(model.check_level(level))
    estimates = model.point_estimates(level)
    if moments:
        names = "scale", "shape", "value_at_risk"
        estimates = estimates.assign(**{name: estimates[f"pwm_{name}"] for name in names})
    estimates = estimates.rename(columns={"value_at_risk": "var"})
    if "rate" in draws:
        estimates["rate"] = estimates["exceedances"] / estimates["observations"]
    points = {name: estimates[name].to_numpy(float).reshape(model.panel.shape) for name in draws}
    return model.panel.periods, model.panel.groups, draws, points


def _conditional(fit: GarchFit, level: float) -> _Series:
    """The same for a GARCH model's VaR. Daily values are averaged by month."""
    index = fit.model.periods
    if not isinstance(index, pd.PeriodIndex):
        raise InputError("cyclicality needs returns with dates")
    values = fit.value_at_risk(level).to_numpy().reshape(-1, len(index))[::4]
    table = pd.DataFrame(np.vstack([fit.summary(level)["classical"], values]).T, index)
    table = table.groupby(index.asfreq("M") if index.freqstr == "D" else index).mean()
    periods = pd.period_range(table.index[0], table.index[-1])
    values = table.reindex(periods).to_numpy().T
    return periods, ["all"], {"var": values[1:, None]}, {"var": values[:1]}


def _correlations(draws: Floats, series: Floats) -> Floats:
    """Each draw's with one series, over the periods that have both."""
    seen = np.isfinite(draws).all(axis=0) & np.isfinite(series)
    a, b = (v[..., seen] - v[..., seen].mean(axis=-1, keepdims=True) for v in (draws, series))
    with np.errstate(invalid="ignore", divide="ignore"):
        return a @ b / (np.linalg.norm(a, axis=1) * np.linalg.norm(b))
