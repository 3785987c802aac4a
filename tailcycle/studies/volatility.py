"""Conditional VaR of one series of returns."""

from collections.abc import Sequence

import pandas as pd

from tailcycle.errors import check_horizon
from tailcycle.models.volatility.garch import GJRGarch
from tailcycle.studies.cyclicality import cyclicality, monthly_series
from tailcycle.studies.study import Fitter, Study, recessions_in
from tailcycle.wording import number, percent, with_interval


def volatility_study(
    model: GJRGarch,
    fitter: Fitter,
    levels: Sequence[float],
    horizon: int,
    macro: pd.DataFrame | None,
    series: str | None,
) -> Study:
    check_horizon(horizon)
    if macro is not None or series:
        monthly_series(model.periods, macro, series)  # refuse bad series before sampling
    fit = fitter("garch", model)
    study = Study("volatility", {"garch": fit}, recessions=recessions_in(macro))
    labels = {"group": "all", "model": model.family, "risk": model.risk}
    study.add("var", fit.summary(levels), **labels)
    study.add("forecast", fit.forecast(levels, horizon), **labels)
    study.add("parameters", fit.parameters().reset_index())
    tests = [fit.backtest(level) for level in levels]
    study.add("backtest", pd.concat([test.to_frame() for test in tests]), sample="in sample")
    if macro is not None or series:
        study.add(
            "cyclicality", cyclicality(fit, levels[0], macro=macro, series=series), level=levels[0]
        )
    study.check("garch", fit, levels)

    coming, past = (
        study.tables[name].loc[lambda t: t["level"] == levels[0]] for name in ("forecast", "var")
    )
    peak = past.loc[past["median"].idxmax()]
    study.findings = [
        (
            f"The {percent(levels[0])} VaR for the next period, {coming['period'].iloc[0]}, is "
            f"{with_interval(coming.iloc[0])}, in the units of the returns."
        ),
        (
            f"In a typical period the VaR was {number(past['median'].median())}, and in the worst,"
            f" {peak['period']}, {number(peak['median'])}."
        ),
        (
            f"In the fitted sample it was breached {tests[0].breaches} times, where"
            f" {tests[0].expected:.1f} were expected. {tests[0].verdict}"
        ),
    ]
    return study
