"""A capital paper: the figure, and what a committee asks of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.errors import InputError
from tailcycle.models.losses.bridge.steps import another_ledger
from tailcycle.models.losses.capital.allocation import allocation_table
from tailcycle.models.losses.capital.backtest import backtest_table, shortened
from tailcycle.models.losses.capital.influence import opinions_table
from tailcycle.models.losses.capital.request import CapitalRequest, Cover
from tailcycle.models.losses.capital.stability import stability_table
from tailcycle.models.losses.capital.stress import path_for
from tailcycle.models.losses.capital.table import (
    capital_table,
    firm_doubts,
    firm_name,
    too_wide_warnings,
)
from tailcycle.models.losses.capital.year import check_cover
from tailcycle.models.losses.checks.expert_conflicts import contradictions, diluted
from tailcycle.models.losses.checks.warnings import backtest_failure
from tailcycle.models.losses.fit import STABILITY_DRAWS, CapitalFit
from tailcycle.models.losses.model import LossModel
from tailcycle.money import Money
from tailcycle.notices import quietly, silenced, warn
from tailcycle.progress import steps
from tailcycle.risk.standardised import standardised_capital
from tailcycle.studies.capital_evidence import add_bridge, add_evidence
from tailcycle.studies.capital_findings import (
    contradiction,
    further_findings,
    headline_of,
    totals_at_top_level,
)
from tailcycle.studies.capital_request import Request
from tailcycle.studies.ledger import describe_losses
from tailcycle.studies.study import Runner, Study

SEGMENT_DRAWS = 200
_ASIDE_ERROR = 0.04  # the simulation error aimed at in a capital that only stands beside the answer


def start_main_fit(model: LossModel, runner: Runner) -> None:
    """Let it sample in the background, before `capital_study` is called."""
    runner.start(_name_of(model), model)


def _name_of(model: LossModel) -> str:
    return "regime" if model.chain.states > 1 else "no_regime"


def capital_study(model: LossModel, runner: Runner, asked: Request) -> Study:
    """The findings use the model with regimes, if it has any, and set the one without beside it.
    The headline is announced after the first fit. The others then sample while its tables are made.
    """
    kinds = [name for name in CATEGORIES if len(model.coords.get(name, [])) > 1]
    _refuse_early(model, asked, kinds)
    total = asked.of_total(model)
    aside = replace(total, error=_ASIDE_ERROR)
    study = Study("capital", {}, money=Money.of(asked.currency))
    extras = model.settings.experts is not None or asked.scenario is not None or asked.basel
    public = model.settings.external is not None
    optional = model.chain.states > 1, public, extras, asked.last_year
    step = steps("Capital", 5 + sum(map(bool, optional)), shown=runner.progress)
    step("the fit")
    chosen = _choose(study, model, runner)
    fit = study.fits[chosen]
    step("capital and its checks")
    row = _announce_capital(study, runner, total, asked)

    _start_simpler_fits(study, model, runner)
    backtest = _start_backtest(fit, chosen, runner)

    study.check(chosen, fit, asked.levels)
    by = asked.by or next(iter(kinds), None)
    if extras:
        step("opinions, stress or Basel's figure")
    _add_stress_and_basel(study, fit, asked, total.plan, by)
    study.add("ledger", describe_losses(model.ledger))
    add_evidence(study, fit, total, kinds, row["predictive"], asked.equity)
    step("segments, stability and allocation")
    _add_parts(study, fit, total, kinds, by, row["predictive"])

    if model.chain.states > 1:
        step("the fit without regimes, and their test")
    support = _add_regimes(study, model, runner, aside)
    for name, each in study.fits.items():
        _add_coefficients(study, name, each)
    if public:
        step("the fit without external losses")
        _add_ledger_alone(study, runner.result("no_external"), aside)
    if model.settings.experts is not None:
        _add_opinions(study, fit, runner, aside)
    if asked.last_year:
        step("the bridge from the previous run")
        add_bridge(study, fit, total, row, asked.last_year, runner.fit)
    step("the backtest's fit")
    past = runner.result(backtest) if backtest else None
    step("scoring the backtest")
    _add_backtest(study, fit, past, asked.levels)
    study.tables["capital"] = _totals_first(study.tables["capital"])
    study.findings += further_findings(study, support)
    study.facts["headline"] = _for_the_record(study, row, asked.currency)
    if asked.true_capital is not None:
        study.facts["true_capital"] = asked.true_capital
    return study


def _start_simpler_fits(study: Study, model: LossModel, runner: Runner) -> None:
    """Those without regimes, external losses or experts, which stand beside the chosen fit."""
    fit = study.fits[study.facts["preferred_model"]]
    if "no_regime" not in study.fits:
        runner.start("no_regime", model.without_regimes(), like=fit)
    if model.settings.external is not None:
        runner.start("no_external", fit.model.without_external(), like=fit)
    if model.settings.experts is not None:
        runner.start("no_experts", fit.model.without_experts(), like=fit)


def _add_stress_and_basel(
    study: Study, fit: CapitalFit, asked: Request, plan: pd.DataFrame | None, by: str | None
) -> None:
    if asked.scenario is not None:
        planned: dict[str, Any] = {"plan": plan, "covariates": asked.covariates, "firm": asked.firm}
        with study.noting("stress"):
            level = max(asked.levels)
            table = fit.stress(asked.scenario, asked.horizon, level=level, by=by, **planned)
        study.add("stress", table)
    if asked.basel:
        with study.noting("standardised"):
            table = fit.standardised(**asked.basel, currency=asked.currency, firm=asked.firm)
        study.add("standardised", table)


def _add_backtest(
    study: Study, fit: CapitalFit, past: CapitalFit | None, levels: Sequence[float]
) -> None:
    """Without a fit to the `past` alone, the table is empty."""
    table = backtest_table(fit, past, levels) if past else pd.DataFrame(columns=["target", "level"])
    study.add("backtest", table, model=study.facts["preferred_model"])
    if failure := backtest_failure(study.tables["backtest"]):
        study.fail(failure)


def _totals_first(capital: pd.DataFrame) -> pd.DataFrame:
    """The rows in their published order: totals, then segments, then the model without experts."""
    place = capital["model"].map({"regime": 0, "no_regime": 1, "no_external": 2, "no_experts": 4})
    place = place.mask(capital["segment"] != "total", 3)
    return capital.iloc[np.argsort(place.to_numpy(), kind="stable")].reset_index(drop=True)


def _for_the_record(study: Study, row: pd.Series, currency: str | None) -> dict[str, Any]:
    fit = study.fits[study.facts["preferred_model"]]
    names = "level", "predictive", "predictive_se", "median", "lower", "upper", "expected_loss"
    figures = {name: None if np.isnan(row[name]) else float(row[name]) for name in names}
    about = {"firm": row["firm"], "as_of": str(fit.model.periods[-1]), "currency": currency}
    return about | {"text": study.findings[0]} | figures


def _add_parts(
    study: Study,
    fit: CapitalFit,
    total: CapitalRequest,
    kinds: list[str],
    by: str | None,
    capital: float,
) -> None:
    """Segments, stability, allocation and any plan. No segment has an annual limit to itself, and
    the cover without its limit would flatter it. So with one there are no segments, and stability
    and allocation are before insurance."""
    chosen, limited = study.facts["preferred_model"], total.cover.annual_limit is not None
    for kind in () if limited else kinds:
        parts = capital_table(fit, replace(total, by=kind, draws=SEGMENT_DRAWS))
        study.add("capital", parts, model=chosen)
    gross = {"before_insurance": True} if limited else {}
    asked = replace(total, levels=[max(total.levels)], cover=Cover() if limited else total.cover)
    table = stability_table(fit, replace(asked, draws=STABILITY_DRAWS))
    study.add("stability", table.assign(**gross), model=chosen)
    if by and capital > 0:
        known = None if limited else capital
        table = fit.marked(allocation_table(fit, replace(asked, by=by), capital=known))
        study.add("allocation", table.assign(**gross), by=by)
    elif by:
        study.add(
            "allocation",
            pd.DataFrame(columns=["segment", "level", "stand_alone", "allocated"]),
            by=by,
        )
    if total.plan is not None:
        study.add("plan", total.plan.reset_index(drop=True))
    if total.plan is not None or total.planned:
        as_today = replace(total, levels=[max(total.levels)], plan=None, planned={})
        without = quietly(capital_table, fit, as_today)["predictive"].iloc[-1]
        study.facts["capital_without_plan"] = None if np.isnan(without) else float(without)


def _refuse_early(model: LossModel, asked: Request, kinds: list[str]) -> None:
    """What can be refused before sampling."""
    firm_name(model, asked.firm)
    check_cover(*asked.cover)
    if asked.by not in (None, *kinds):
        have = " or ".join(kinds) or "none"
        raise InputError(
            f"cannot split capital by {asked.by!r}: of segments, the ledger has {have}"
        )
    if asked.equity is not None and not 0 < asked.equity < np.inf:
        raise InputError(f"the equity must be a positive amount; got {asked.equity:g}")
    if asked.last_year and (
        doubt := another_ledger(asked.last_year.fit.model, model, CapitalRequest((), asked.firm))
    ):
        raise InputError(f"the previous run does not match. {doubt}")
    if asked.scenario is not None:
        path_for(model, asked.scenario, asked.horizon)
    if asked.basel:
        buckets = {k: v for k, v in asked.basel.items() if k == "buckets"}
        with silenced():  # its units are questioned once the ledger's are known
            standardised_capital(asked.basel["business_indicator"], **buckets)


def _choose(study: Study, model: LossModel, runner: Runner) -> str:
    """Make the fit that gives the figures, and return its name.

    The model with regimes has that without as a special case, so its posterior already weighs the
    two. Choosing by the test would make the figure jump when the test passes its line.
    """
    chosen = _name_of(model)
    fit = study.fits[chosen] = runner.fit(chosen, model)
    if chosen == "regime" and (fit.diagnostics.failed or model.two_step):
        plain = study.fits["no_regime"] = runner.fit("no_regime", model.without_regimes())
        if model.two_step or not (plain.diagnostics.failed or fit.regime_support(plain).supported):
            chosen = "no_regime"
    study.facts = {"regimes_supported": False, "preferred_model": chosen}
    return chosen


def _announce_capital(
    study: Study, runner: Runner, total: CapitalRequest, asked: Request
) -> pd.Series:
    """Work out the chosen fit's capital and give it to the user. Returns the headline's row."""
    chosen = study.facts["preferred_model"]
    fit = study.fits[chosen]
    study.add("capital", capital := capital_table(fit, total), model=chosen)
    doubts = *firm_doubts(fit, asked.firm), *too_wide_warnings(fit, capital)
    for doubt in (*fit.model.doubts, *doubts):
        study.fail(doubt)
    study.headline, paragraph = headline_of(study, total, asked.true_capital)
    study.findings = [paragraph]
    runner.announce(study)
    return capital.query("regime == 'forecast'").nlargest(1, "level").iloc[0]


def _add_regimes(study: Study, model: LossModel, runner: Runner, aside: CapitalRequest) -> str:
    """The model that was not chosen, and the regimes. Returns their test, in words."""
    if model.chain.states == 1:
        periods = pd.DataFrame({"period": model.periods.astype(str)})
        study.add("regimes", periods, filtered=0.0, smoothed=0.0)
        if model.settings.regimes is False:
            return "No regimes were fitted, as asked."
        return "The ledger is too short to say whether there are regimes."
    if "no_regime" not in study.fits:
        study.fits["no_regime"] = runner.result("no_regime")
    for name in study.fits.keys() - {study.facts["preferred_model"]}:
        study.add("capital", capital_table(study.fits[name], aside), model=name)
    study.add("regimes", study.fits["regime"].regimes())
    verdict = study.fits["regime"].regime_support(study.fits["no_regime"])
    study.facts["regimes_supported"] = verdict.supported
    return str(verdict)


def _add_coefficients(study: Study, name: str, fit: CapitalFit) -> None:
    """The classical estimate stands beside the terms that mean the same in both routes. Intercepts
    and categories have other baselines."""
    paper = fit.model.classical()
    classical = paper.coefficients.rename(
        columns={"estimate": "classical", "standard_error": "classical_se"}
    )
    terms = classical["term"]
    shifted = (
        (classical["part"] == "severity")
        & (terms == "high regime")
        & terms.str.contains(" x ").any()
    )
    alike = classical[(terms != "intercept") & ~terms.str.contains(": ") & ~shifted]
    both = fit.coefficients().merge(alike.drop(columns="p_value"), how="left")
    study.add("coefficients", fit.marked(both), model=name)
    study.add("classical_coefficients", classical, model=name)
    study.add("classical_statistics", paper.statistics, model=name)


def _add_ledger_alone(study: Study, alone: CapitalFit, total: CapitalRequest) -> None:
    with silenced():  # its doubts are those that the external losses are there to settle
        study.add("capital", capital_table(alone, total), model="no_external")
    rows = totals_at_top_level(study).xs("forecast", level="regime")
    if doubt := contradiction(rows.loc[study.facts["preferred_model"]], rows.loc["no_external"]):
        study.fail(doubt)


def _add_opinions(study: Study, fit: CapitalFit, runner: Runner, total: CapitalRequest) -> None:
    alone = runner.result("no_experts")

    def refit(row: int | None, model: LossModel) -> Any:
        if row is None:
            return alone
        runner.start(name := f"opinions/without_row_{row}", model, like=fit)
        return runner.result(name)

    study.add("opinions", opinions_table(fit, replace(total, levels=[max(total.levels)]), refit))
    study.add("capital", capital_table(alone, total), model="no_experts")
    by_row = study.tables["opinions"].set_index("row")
    for doubt in contradictions(by_row):
        study.fail(doubt)
    for note in diluted(by_row):
        warn(note)


def _start_backtest(fit: CapitalFit, name: str, runner: Runner) -> str | None:
    """Start the fit without the last periods, if there can be one, and return its name."""
    try:
        past = shortened(fit.model)
    except InputError as error:
        warn(f"There is no backtest: {error}.")
        return None
    runner.start(f"backtest/{name}", past, like=fit)
    return f"backtest/{name}"
