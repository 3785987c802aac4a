"""Next month's VaR for each firm, the record of such forecasts, and the index in real time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from tailcycle.data.firm_history import MOST_CARRY, OWN_TERMS, FirmHistory
from tailcycle.errors import InputError
from tailcycle.evaluation.firm_record import FIFTHS, LONG_RECORD, OURS, RISKMETRICS, rate_is_wrong
from tailcycle.models.returns.firm_forecast import checked_shares
from tailcycle.models.returns.gpd import GPDTail
from tailcycle.models.returns.sged import SGEDReturns
from tailcycle.notices import quietly
from tailcycle.studies.growth.findings import add_growth, growth_in_words, planned, target_in
from tailcycle.studies.indices import catfin
from tailcycle.studies.monitor import Published
from tailcycle.studies.real_time import RealTime, Walk
from tailcycle.studies.study import Fitter, Study, recessions_in
from tailcycle.wording import number, percent

# The index follows each month's own returns, so its parameters matter less.
INDEX_REFIT, INDEX_WINDOW = 60, 120


def forecast_study(
    returns: pd.DataFrame,
    fitter: Fitter,
    *,
    start: str | None,
    levels: Sequence[float],
    losses: Sequence[float],
    covariates: Sequence[str],
    refit: int,
    horizon: int = 1,
    scenario: Any = None,
    target: str | None = None,
    published: Published | None = None,
    **macro: Any,
) -> Study:
    """Only a model's last refit is kept. After a `published` run, only the new months are done."""
    if published:
        returns, start = published.with_new_months(returns), published.first
    levels_of_target = target_in(macro["macro"], target) if target else None
    recessions = recessions_in(macro["macro"])
    if target and not macro["series"]:  # the table is there for the target alone
        macro = {}
    firms = GPDTail(returns, firm_terms=[*OWN_TERMS, *covariates], **macro)
    history = FirmHistory.of(firms.arguments["returns"])
    if not history.continuing[-1].any():
        raise InputError(
            f"every firm was delisted in {firms.periods[-1]}, so none has a next month"
        )
    asked = levels, checked_shares(losses), refit
    walks = {"firms": Walk(firms, start, *asked, horizon=horizon, scenario=scenario)}
    for kind in (GPDTail, SGEDReturns):
        walks[kind.family] = Walk(
            kind(returns, **macro), start, levels, [], INDEX_REFIT, INDEX_WINDOW
        )
    if levels_of_target is not None:  # so that a target that cannot serve is refused early
        months = pd.period_range(walks["gpd"].first, firms.periods[-1] + 1)
        quietly(planned, pd.Series(1.0, months), levels_of_target, horizon, published)
    since = published.coming if published else None

    def fit(name: str, origin: pd.Period, model: Any) -> Any:
        last = origin + walks[name].refit > firms.periods[-1] + 1
        if published and origin <= since:
            return published.fit(name, last)
        return fitter(name if last else f"{name}/{origin}", model, keep=last)

    # No progress bar: the fitter says how far the run has come.
    results = {name: walk.run(partial(fit, name), False, since) for name, walk in walks.items()}
    study = Study("forecast", {name: result.last_fit for name, result in results.items()})
    study.recessions, ours = recessions, results["firms"]
    index = pd.concat([catfin(results["gpd"], results["sged"], level) for level in levels])
    if published:
        index = published.continued("index", index)
        ours = replace(
            ours,
            firm_var=published.continued("firm_var", ours.firm_var),
            compounded=published.continued("compounded", ours.compounded),
            effects=published.continued("firm_effects", ours.effects, "origin"),
        )
    tables = {"firm_var": ours.firm_var, "firm_effects": ours.effects}
    tables |= {"watchlist": _watchlist(ours, levels[0]), "index": index}
    study.history = tables | {"returns": firms.arguments["returns"], "compounded": ours.compounded}
    for name, table in tables.items():
        study.add(name, table)
    study.add("scores", ours.scores())
    for by in ("period", "kind", *returns.filter(["sector"])):
        study.add("breaches", ours.breaches(by).rename(columns={by: "group"}), by=by)
    if horizon > 1:
        study.add("compounded", ours.compounded)
        for months_ahead in ours.horizons[1:]:
            study.add("compounded_scores", ours.scores(months_ahead), horizon=months_ahead)
    if firms.design.names:
        study.add("loadings", ours.last_fit.loadings(levels), model="gpd", risk="total")
    for doubt in (*firms.doubts, *ours.last_fit.model.doubts, *_failures(study, levels[0])):
        study.fail(doubt)
    study.findings = [*_findings(study, levels[0]), *history.delisting_notes()]
    if horizon > 1:
        study.findings.append(_compounded_in_words(study, levels[0]))
    if published:
        study.findings.insert(1, published.in_words(study.tables))
    if target and levels_of_target is not None:
        add_growth(study, planned(index, levels_of_target, horizon, published), fitter, published)
        study.findings.append(growth_in_words(study, target))
    return study


def _compounded_in_words(study: Study, level: float) -> str:
    table = study.tables["compounded"].query("level == @level")
    horizon = table["horizon"].max()
    coming = table[(table["period"] == table["period"].max()) & (table["horizon"] == horizon)]
    text = f"Over {horizon} months, the median firm's VaR is {coming['predictive'].median():.1%}"
    if "under_scenario" in coming and coming["under_scenario"].notna().any():
        text += f", and {coming['under_scenario'].median():.1%} under the scenario"
    scores = study.tables["compounded_scores"]
    for row in scores.query(
        "level == @level and horizon == @horizon and model == @OURS"
    ).itertuples():
        text += (
            f". Such forecasts were breached {row.breach_rate:.2%} of the time, and their pinball"
            f" loss was {row.ratio:.2f} of that of {RISKMETRICS}, scaled to the horizon"
        )
    return text + "."


def _watchlist(result: RealTime, level: float) -> pd.DataFrame:
    """The coming month's firms, the most at risk first, with what has changed in a month. Where
    market values are known, that is by the money at risk."""
    last, returns = result.model.periods[-1], result.model.arguments["returns"]
    table = result.firm_var[result.firm_var["level"] == level]
    coming, before = (table[table["period"] == str(p)].set_index("firm") for p in (last + 1, last))
    coming = coming.assign(
        month_before=before["predictive"],
        change=coming["predictive"] - before["predictive"].reindex(coming.index),
        last_return=returns[returns["month"] == last].set_index("firm")["return"],
    )
    # Shortfall and probabilities part those whose VaR is at its cap.
    order = ["predictive", "shortfall", *coming.filter(like="p_loss_")]
    if "market_cap" in returns:
        values = returns[returns["month"] >= last - MOST_CARRY].sort_values("month")
        values = values.groupby("firm")["market_cap"].last().reindex(coming.index)
        if values.notna().any():
            coming = coming.assign(market_cap=values, money_at_risk=values * coming["predictive"])
            order.insert(0, "money_at_risk")
    return coming.sort_values(order, ascending=False).reset_index()


def _failures(study: Study, level: float) -> list[str]:
    rates = study.tables["breaches"].query("by == 'kind' and level == @level")
    scores = study.tables["scores"].query("level == @level and model == @OURS")
    if scores.empty:
        return []
    months = int(scores["months"].iloc[0])
    found = [
        ("all firms", row.breach_rate, row.breach_rate_se, row.observations)
        for row in scores.itertuples()
    ]
    found += [
        (f"the {row.group}", row.rate, row.rate_se, row.observations)
        for row in rates.itertuples()
        if row.group in FIFTHS
    ]
    wrong = [
        f"{rate:.1%} for {name}"
        for name, rate, error, count in found
        if rate_is_wrong(rate, error, count, months, level)
    ]
    if not wrong:
        return []
    return [
        f"The record fails a check: the {percent(level)} VaR should be breached"
        f" {percent(round(1 - level, 10))} of the"
        f" time, and over {months} months the rate was {', '.join(wrong)}. That says little of"
        " any one month to come, since breaches cluster. Try firm columns with --covariates."
    ]


def _findings(study: Study, level: float) -> list[str]:
    table = study.tables["watchlist"]
    named = ", ".join(f"{row.firm} ({row.predictive:.0%})" for row in table.head(3).itertuples())
    findings = [
        f"In {table['period'].iloc[0]}, the firms most at risk by their {percent(level)} VaR are"
        f" {named}. That of the median firm, of {len(table):,}, is"
        f" {table['predictive'].median():.1%}."
    ]
    if "money_at_risk" in table:
        top = table.dropna(subset="money_at_risk").head(3).itertuples()
        named = ", ".join(
            f"{x.firm} ({number(x.money_at_risk)}, or {x.predictive:.0%})" for x in top
        )
        findings[0] = (
            f"In {table['period'].iloc[0]}, the firms most at risk by their {percent(level)} VaR in"
            f" the units of their market values are {named}. The VaR of the median firm, of"
            f" {len(table):,}, is {table['predictive'].median():.1%}."
        )
        if unknown := table["money_at_risk"].isna().sum():
            findings[0] += f" Firms without a market value come last: there are {unknown:,}."
    elif (capped := (table["predictive"] == 1).sum()) > 1:
        findings[0] += (
            f" For {capped} firms it is a total loss: those are ranked by the chance of a large"
            f" one."
        )
    if table["change"].notna().any():
        row = table.loc[table["change"].idxmax()]
        findings.append(
            f"The median change in a month is {100 * table['change'].median():+.1f} points. The"
            f" worst is that of {row['firm']}, from {row['month_before']:.1%} to"
            f" {row['predictive']:.1%}, after a return of {row['last_return']:+.1%}."
        )
    scores = study.tables["scores"].query("level == @level").set_index("model")
    if OURS not in scores.index:
        return [*findings, "There is no record yet: start earlier, with --from."]
    ours, index = scores.loc[OURS], study.tables["index"].query("level == @level").iloc[-1]
    sureness = f" (standard error {ours['breach_rate_se']:.2%})."
    if ours["months"] < LONG_RECORD:
        sureness = (
            f". A record of under {LONG_RECORD} months is too short to bear the VaR out, or to show"
            " that it has room to spare: breaches cluster in rare crashes, so most years have"
            " fewer than their share."
        )
    return [
        *findings,
        f"Over {ours['months']:.0f} months, forecasts for firms with a year of returns were"
        f" breached {ours['breach_rate']:.2%} of"
        f" the time{sureness} Their pinball loss was"
        f" {ours['ratio']:.3f} of that of {RISKMETRICS} (standard error {ours['ratio_se']:.3f});"
        " below 1 is better.",
        f"The index of systemic risk, CATFIN, stood at {index['median']:.1%} in {index['period']}.",
    ]
