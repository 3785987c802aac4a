"""Catastrophic and residual risk of a panel of returns."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tailcycle.errors import InputError, check_choice, check_horizon
from tailcycle.models.returns.gpd import GPDTail
from tailcycle.models.returns.sged import SGEDReturns
from tailcycle.models.returns.sgt import SGTReturns
from tailcycle.progress import steps
from tailcycle.studies import homogeneity, indices
from tailcycle.studies.cyclicality import cyclicality, placebo
from tailcycle.studies.study import Runner, Study, recessions_in
from tailcycle.studies.tail_findings import headline, tail_findings

MODELS = {model.family: model for model in (GPDTail, SGEDReturns, SGTReturns)}


def tails_study(
    returns: pd.DataFrame,
    runner: Runner,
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
            model.check_level(level)
        model.design.known(horizon, scenario)
        if with_placebo and not model.design.names:
            raise InputError("the placebo needs macro series")

    study = Study("tails", {}, recessions=recessions_in(settings.get("macro")))
    step = steps("Tails", 2 * len(models) + with_placebo, shown=runner.progress)
    for name in list(models)[1:]:
        runner.start(name, models[name])
    for name, model in models.items():
        step(f"the {name} fit")
        fit = study.fits[name] = runner.fit(name, model)
        step(f"tables and checks for {name}")
        labels = {"model": fit.model.family, "risk": fit.model.risk}
        study.add("var", fit.summary(levels), **labels)
        if not study.findings:
            study.findings = [headline(study.tables["var"], levels[0], model.log_losses)]
            runner.announce(study)
        study.add("forecast", fit.forecast(levels, horizon), **labels)
        study.add("loadings", fit.loadings(levels), **labels)
        study.add("classical", fit.model.classical(levels[0]), **labels, level=levels[0])
        if scenario:
            study.add("scenario", fit.forecast(levels, horizon, scenario), **labels)
        if fit.model.design.names:
            study.add("cyclicality", cyclicality(fit, levels[0]), **labels, level=levels[0])
            study.add("joint_loadings", fit.joint_loadings(levels), **labels)
        if len(fit.model.panel.groups) > 1:
            study.add("differences", fit.differences(levels[0]), **labels)
        if "market_cap" in fit.model.arguments["returns"]:
            study.add("money", indices.money_at_risk(fit, levels[0]), **labels)
        if name != fit.model.family:
            for level in levels:
                ratio = indices.residual_ratio(fit, study.fits[fit.model.family], level)
                study.add("ratio", ratio, model=fit.model.family)
                pair = fit, study.fits[fit.model.family]
                share = indices.residual_ratio(*pair, level, net_of_market=True)
                study.add("net_ratio", share, model=fit.model.family)
        study.check(name, fit, levels, aside=name != families[0])
    if {"gpd", "sged"} <= set(study.fits):
        study.add("catfin", indices.catfin(study.fits["gpd"], study.fits["sged"], levels[0]))
    if by := settings.get("by"):
        study.add("exceedance_rates", homogeneity.exceedance_rates(returns, by))
        study.add("poolable_years", homogeneity.poolable_years(returns))
    if with_placebo:
        step("the placebo")
        study.add(
            "placebo",
            placebo(study.fits[families[0]], levels[0], progress=runner.progress),
            model=families[0],
        )
    study.findings = tail_findings(study, families[0], levels[0])
    return study
