"""Catastrophic and residual risk of a panel of returns."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tailcycle.errors import InputError, check_choice, check_horizon
from tailcycle.models.gpd_tail import GPDTail
from tailcycle.models.skewed_returns import SGEDReturns, SGTReturns
from tailcycle.studies import homogeneity, indices
from tailcycle.studies.cyclicality import cyclicality, placebo
from tailcycle.studies.study import Fitter, Study, percent, recessions_in, with_interval

MODELS = {model.family: model for model in (GPDTail, SGEDReturns, SGTReturns)}


def tails_study(
    returns: pd.DataFrame,
    fitter: Fitter,
    *,
    families: Sequence[str] = ("gpd", "sged"),
    levels: Sequence[float] = (0.99,),
    residuals: pd.DataFrame | None = None,
    horizon: int = 12,
    scenario: Mapping[str, float] | None = None,
    with_placebo: bool = False,
    **settings: Any,
) -> Study:
    """Fit each family to the returns, and to any residuals. `settings` go to the models that take
    them."""
    panels = {"": returns} if residuals is None else {"": returns, "_residual": residuals}
    models: dict[str, Any] = {}
    for family in families:
        model = MODELS[check_choice("model", family, MODELS)]
        taken = {k: v for k, v in settings.items() if k in inspect.signature(model).parameters}
        models |= {family + suffix: model(panel, **taken) for suffix, panel in panels.items()}
    # All that can be refused is refused before any sampling.
    check_horizon(horizon)
    for model in models.values():
        for level in levels:
            model._check_level(level)
        model._design.known(horizon, scenario)
        if with_placebo and not model._design.names:
            raise InputError("the placebo needs macro series")

    study = Study("tails", {name: fitter(name, model) for name, model in models.items()})
    for name, fit in study.fits.items():
        labels = {"model": fit.model.family, "risk": fit.model._risk}
        study.add("var", fit.summary(levels), **labels)
        study.add("forecast", fit.forecast(levels, horizon), **labels)
        study.add("loadings", fit.loadings(levels), **labels)
        study.add("classical", fit.model.classical(levels[0]), **labels, level=levels[0])
        if scenario:
            study.add("scenario", fit.forecast(levels, horizon, scenario), **labels)
        if fit.model._design.names:
            study.add("cyclicality", cyclicality(fit, levels[0]), **labels, level=levels[0])
        if len(fit.model._panel.groups) > 1:
            study.add("differences", fit.differences(levels[0]), **labels)
        if "market_cap" in fit.model._table:
            study.add("money", indices.money_at_risk(fit, levels[0]), **labels)
        if name.endswith("_residual"):
            for level in levels:
                ratio = indices.residual_ratio(fit, study.fits[fit.model.family], level)
                study.add("ratio", ratio, model=fit.model.family)
        study.check(name, fit)
    if {"gpd", "sged"} <= set(study.fits):
        study.add("catfin", indices.catfin(study.fits["gpd"], study.fits["sged"], levels[0]))
    if by := settings.get("by"):
        study.add("exceedance_rates", homogeneity.exceedance_rates(returns, by))
        study.add("poolable_years", homogeneity.poolable_years(returns))
    if with_placebo:
        study.add(
            "placebo",
            placebo(study.fits[families[0]], levels[0], progress=False),
            model=families[0],
        )
    study.recessions = recessions_in(settings.get("macro"))
    study.findings = _findings(study, families[0], levels[0])
    return study


def _share(value: float) -> str:
    return f"{100 * value:.1f}%"


def _findings(study: Study, family: str, level: float) -> list[str]:
    def rows(name: str, model: str = family) -> pd.DataFrame:
        table = study.tables[name].query(
            "model == @model and level == @level", local_dict={"model": model, "level": level}
        )
        return table[table["risk"] == "total"] if "risk" in table else table

    model = study.fits[family].model
    unit, odds = model._pooling.dim, f"{1 / (1 - level):,.0f}"
    loss = "log loss" if model._arguments["log_returns"] else "loss"
    findings = []
    for group, table in rows("var").groupby("group"):
        last, peak = table.iloc[-1], table.loc[table["median"].idxmax()]
        coming = rows("forecast").set_index("group").loc[[group]].iloc[0]
        findings.append(
            f"{f'{group}: ' * bool(model._pooling.groups)}In {last['period']} the {percent(level)}"
            f" VaR, the {loss} that one firm in {odds} exceeds in a {unit}, was"
            f" {with_interval(last, _share)}. A typical {unit} had"
            f" {_share(table['median'].median())}, and the worst, {peak['period']},"
            f" {_share(peak['median'])}. The forecast for {coming['period']} is"
            f" {_share(coming['predictive'])}."
        )
    for group, table in rows("loadings").groupby("group"):
        moves = [
            f"{row.series} by {100 * row.median:+.1f} ({100 * row.lower:+.1f} to"
            f" {100 * row.upper:+.1f})"
            for row in table.sort_values("median", key=abs, ascending=False).itertuples()
            if row.lower > 0 or row.upper < 0
        ]
        text = "No macro series clearly moves the VaR."
        if moves:
            rest = f" The other {len(table) - len(moves)} show no clear effect." * (
                len(table) > len(moves)
            )
            text = (
                "A rise of one standard deviation moves the VaR, in percentage points:"
                f" {'; '.join(moves)}.{rest}"
            )
        findings.append(f"{f'{group}: ' * bool(model._pooling.groups)}{text}")
    if "scenario" in study.tables:
        stressed, plain = rows("scenario").iloc[0], rows("forecast").iloc[0]
        findings.append(
            f"Under the scenario the forecast for {plain['period']} ({plain['group']}) is "
            f"{_share(stressed['predictive'])}, against {_share(plain['predictive'])} without it."
        )
    if "ratio" in study.tables:
        findings.append(
            f"In a typical {unit}, residual VaR is {rows('ratio')['median'].median():.2f} of total"
            " VaR."
        )
    others = [name for name in study.fits if name in MODELS and name != family]
    typical = "".join(
        f" The {name.upper()} puts a typical {unit} at"
        f" {_share(rows('var', name)['median'].median())}."
        for name in others
    )
    return [*findings, f"These figures are from the {family.upper()} model.{typical}"]
