"""Regimes in a loss ledger, and the capital that it needs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES, ONE_FIRM
from tailcycle.errors import InputError, TailcycleWarning
from tailcycle.models.losses.backtest import backtest_table, shortened
from tailcycle.models.losses.capital import (
    LEVELS,
    CapitalFit,
    capital_table,
    firm_doubts,
    firm_name,
    unfixed,
)
from tailcycle.models.losses.doubts import backtest_failure
from tailcycle.models.losses.model import LossModel
from tailcycle.models.losses.scale import in_proportion
from tailcycle.models.losses.year import check_insurance
from tailcycle.models.regimes.switching import RegimeSwitching
from tailcycle.studies.study import Fitter, Study
from tailcycle.wording import number, percent, with_interval

SEGMENT_DRAWS = 200


def regimes_study(model: RegimeSwitching, fitter: Fitter) -> Study:
    fit = fitter("regime_switching", model)
    study = Study("regimes", {"regime_switching": fit})
    study.add("regimes", fit.regimes())
    study.add("parameters", fit.parameters().reset_index())
    study.add("normality", fit.normality_tests().rename_axis("test").reset_index())
    study.check("regime_switching", fit)
    if model.chain.states == 1:
        study.findings = ["This model has one state, and so no regimes."]
    else:
        study.fits["one_state"] = fitter("one_state", model.without_regimes())
        support = fit.regime_support(study.fits["one_state"])
        study.facts["regimes_supported"] = support.supported
        study.add("durations", fit.durations())
        lasts = with_interval(study.tables["durations"].iloc[-1])
        doubt = "" if support.supported else "What follows holds only if there are regimes. "
        study.findings = [
            str(support),
            doubt + _high_periods(study),
            f"The expected length of a high spell, in periods, is {lasts}.",
        ]
    rejected = (study.tables["normality"]["p_value"] < 0.05).sum()
    study.findings.append(
        f"The model {f'fails {rejected} of' if rejected else 'passes all'} three tests of its fit,"
        " at the 5% level."
    )
    return study


def capital_study(
    model: LossModel,
    fitter: Fitter,
    *,
    levels: Sequence[float] = LEVELS,
    firm: str | None = None,
    deductible: float | None = None,
    limit: float | None = None,
) -> Study:
    """The model with regimes is held against the one without, and the findings use the better."""
    firm_name(model, firm)  # refuse what can be refused before sampling
    check_insurance(deductible, limit)
    study = Study("capital", {})
    chosen, support = "no_regime", "The ledger is too short to say whether there are regimes."
    if model.chain.states > 1:
        fit = study.fits["regime"] = fitter("regime", model)
        study.fits["no_regime"] = fitter("no_regime", model.without_regimes())
        verdict = fit.regime_support(study.fits["no_regime"])
        chosen, support = "regime" if verdict.supported else chosen, str(verdict)
        study.add("regimes", fit.regimes())
    else:
        study.fits["no_regime"] = fitter("no_regime", model)
        study.add(
            "regimes",
            pd.DataFrame({"period": model.periods.astype(str)}),
            filtered=0.0,
            smoothed=0.0,
        )
    study.facts = {"regimes_supported": chosen == "regime", "preferred_model": chosen}

    options: dict[str, Any] = {"firm": firm, "deductible": deductible, "limit": limit}
    for name, fit in study.fits.items():
        study.add(
            "capital", capital_table(fit, levels, firm, None, (deductible, limit)), model=name
        )
        classical = fit.model.classical().coefficients.rename(
            columns={"estimate": "classical", "standard_error": "classical_se"}
        )
        study.add(
            "coefficients", fit.coefficients().merge(_comparable(classical), how="left"), model=name
        )
        study.add("classical_coefficients", classical, model=name)
    fit = study.fits[chosen]
    for by in CATEGORIES:
        if len(model.coords.get(by, [])) > 1:
            study.add(
                "capital",
                capital_table(fit, levels, firm, by, (deductible, limit), SEGMENT_DRAWS),
                model=chosen,
            )
    study.add("stability", fit.stability(max(levels), **options), model=chosen)
    capital = study.tables["capital"].query("model == @chosen")
    for doubt in (*model.doubts, *firm_doubts(fit, firm), *unfixed(fit, capital)):
        study.fail(doubt)
    study.check(chosen, fit, levels)
    study.add("backtest", _backtest(fit, chosen, fitter, levels), model=chosen)
    if failure := backtest_failure(study.tables["backtest"]):
        study.fail(failure)
    study.findings = _capital_findings(study, chosen, max(levels), support, options)
    return study


def _comparable(classical: pd.DataFrame) -> pd.DataFrame:
    """The terms that mean the same in both routes. Intercepts and categories have other
    baselines."""
    terms = classical["term"]
    shifted = (
        (classical["part"] == "severity")
        & (terms == "high regime")
        & terms.str.contains(" x ").any()
    )
    return classical[(terms != "intercept") & ~terms.str.contains(": ") & ~shifted]


def _backtest(fit: CapitalFit, name: str, fitter: Fitter, levels: Sequence[float]) -> pd.DataFrame:
    try:
        past = shortened(fit.model)
    except InputError as error:
        warnings.warn(f"There is no backtest: {error}.", TailcycleWarning, stacklevel=2)
        return pd.DataFrame(columns=["target", "level"])
    return backtest_table(fit, fitter(f"backtest/{name}", past), levels)


def _high_periods(study: Study) -> str:
    table = study.tables["regimes"]
    last = table.iloc[-1]
    return (
        f"The high regime is the likelier in {(table['smoothed'] > 0.5).sum()} of {len(table)}"
        f" periods, and has probability {last['filtered']:.2f} in the last, {last['period']}."
    )


def _capital_findings(
    study: Study, chosen: str, level: float, support: str, options: dict[str, Any]
) -> list[str]:
    table = study.tables["capital"]
    rows = table[(table["segment"] == "total") & (table["level"] == level)].set_index(
        ["model", "regime"]
    )
    best = rows.loc[chosen, "forecast"]
    whose = "" if best["firm"] == ONE_FIRM else f" for {best['firm']}"
    if whose and options["firm"] is None:
        whose += ", the firm with the most losses,"
    insured = ", after insurance" * (
        options["deductible"] is not None or options["limit"] is not None
    )
    model = study.fits[chosen].model
    prices = f" at the prices of {model.periods[-1]}" * (model.arguments["price_index"] is not None)
    findings = [
        (
            f"Next year's economic capital{whose} at {percent(level)} is {with_interval(best)}, in"
            f" the units of the ledger{prices}{insured}. The expected loss, which that includes, is"
            f" {number(best['expected_loss'])}. {in_proportion(best)}"
        ),
        _stability_finding(study.tables["stability"]),
        (
            "Allowing for parameter uncertainty, the amount to hold is"
            f" {number(best['predictive'])}, with a simulation error of"
            f" {number(best['predictive_se'])}. Ignoring that uncertainty gives"
            f" {number(best['plug_in'])}{_change(best['plug_in'], best['predictive'])}."
        ),
        (
            f"{support} The figures above are from the model"
            f" {'with' if chosen == 'regime' else 'without'} them."
        ),
    ]
    if "regime" in study.fits:
        low, high, coming = (
            rows.loc[("regime", name), "median"] for name in ("low", "high", "forecast")
        )
        without = rows.loc[("no_regime", "forecast"), "median"]
        findings.append(
            f"{'With' if chosen == 'regime' else 'If there are'} regimes, capital is {number(low)}"
            f" for a low year, {number(high)} for a high one and {number(coming)} as forecast."
            " Ignoring them gives"
            f" {number(without)}{_change(without, coming)}. " + _high_periods(study)
        )
    return findings


def _stability_finding(table: pd.DataFrame) -> str:
    plausible = table[table["score"] >= table["score"].max() - np.fmax(2 * table["score_se"], 4)]
    finding = (
        "Among the laws and tails that predict the largest losses about as well as the best, the"
        f" median runs from {number(plausible['median'].min())} to"
        f" {number(plausible['median'].max())}."
    )
    dropped = table[table["change"] == "losses"].iloc[:1]
    whole = table["median"].iloc[0]
    moves = (x / whole - 1 for x in dropped["median"] if whole)
    return finding + "".join(f" Leaving out the largest loss moves it by {x:+.0%}." for x in moves)


def _change(value: float, base: float) -> str:
    return f", {abs(value / base - 1):.0%} {'less' if value < base else 'more'}" if base else ""
