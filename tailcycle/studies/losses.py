"""Regimes in a loss ledger."""

from tailcycle.models.regimes.switching import RegimeSwitching
from tailcycle.studies.study import Fitter, Study
from tailcycle.wording import with_interval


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
            doubt + high_periods(study),
            f"The expected length of a high spell, in periods, is {lasts}.",
        ]
    rejected = (study.tables["normality"]["p_value"] < 0.05).sum()
    study.findings.append(
        f"The model {f'fails {rejected} of' if rejected else 'passes all'} three tests of its fit,"
        " at the 5% level."
    )
    return study


def high_periods(study: Study) -> str:
    table = study.tables["regimes"]
    last = table.iloc[-1]
    return (
        f"The high regime is the likelier in {(table['smoothed'] > 0.5).sum()} of {len(table)}"
        f" periods, and has probability {last['filtered']:.2f} in the last, {last['period']}."
    )
