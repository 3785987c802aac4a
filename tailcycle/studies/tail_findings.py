"""The findings of a study of tails, in words."""

import math
from typing import Any

import pandas as pd

from tailcycle.data.reading.table import listing
from tailcycle.studies.study import Study
from tailcycle.wording import percent, with_interval


def tail_findings(study: Study, family: str, level: float) -> list[str]:
    """Sentences about the total risk at one level, from the model of one family."""

    def rows(name: str, model: str = family) -> pd.DataFrame:
        table = study.tables[name]
        table = table[(table["model"] == model) & (table["level"] == level)]
        if "observations" in table:  # a period without returns has only the model's guess
            table = table[table["observations"] > 0]
        return table[table["risk"] == "total"] if "risk" in table else table

    def coming(name: str, group: Any) -> pd.Series:
        return rows(name).set_index("group").loc[[group]].iloc[0]

    model = study.fits[family].model
    unit, grouped = model.pooling.dim, len(model.panel.groups) > 1
    findings = [headline(rows("var"), level, model.log_losses)]
    share = _log_loss if model.log_losses else _share
    for group, table in rows("var").groupby("group"):
        peak, forecast = table.loc[table["median"].idxmax()], coming("forecast", group)
        text = (
            f"A typical {unit} had {share(table['median'].median())}, and the worst,"
            f" {peak['period']}, {share(peak['median'])}. The forecast for {forecast['period']},"
            f" with its uncertainty included, is {share(forecast['predictive'])}."
        )
        if "scenario" in study.tables:
            text += f" Under the scenario it is {share(coming('scenario', group)['predictive'])}."
        latest = table.iloc[-1]
        when = "" if latest["period"] == str(model.periods[-1]) else f" in {latest['period']}"
        findings.append(f"{group}: {share(latest['median'])}{when}. " * grouped + text)
    for group, table in rows("loadings").groupby("group"):
        joint = rows("joint_loadings").loc[lambda t, group=group: t["group"] == group]
        findings.append(f"{group}: " * grouped + _movers(table, joint, model.log_losses))
    if "ratio" in study.tables:
        findings.append(
            f"In a typical {unit}, residual VaR is {rows('ratio')['median'].median():.2f} of total"
            " VaR."
        )
    others = "".join(
        f" The {name.upper()} puts a typical {unit} at"
        f" {share(rows('var', name)['median'].median())}{', over all groups' * grouped}."
        for name in study.tables["var"]["model"].unique()
        if name != family
    )
    return [*findings, f"These figures are from the {family.upper()} model.{others}"]


def _share(value: float) -> str:
    return f"{100 * value:.1f}%"


def _log_loss(value: float) -> str:
    return f"a log loss of {_share(value)} ({_share(-math.expm1(-value))} of value)"


def headline(table: pd.DataFrame, level: float, log_returns: bool) -> str:
    """The latest VaR in one fit's summary, as a sentence."""
    table = table[(table["level"] == level) & (table["observations"] > 0)]
    period = table["period"].max()
    latest = table[table["period"] == period].sort_values("median")
    low, high = latest.iloc[0], latest.iloc[-1]
    answer = with_interval(high, _share)
    if len(latest) > 1:
        answer = (
            f"highest for {high['group']}, at {answer}, and lowest for {low['group']}, at"
            f" {with_interval(low, _share)}"
        )
    return (
        f"In {period} the {percent(level)} VaR, the {'log ' * log_returns}loss that one firm in"
        f" {1 / (1 - level):,.0f} exceeds in a month, was {answer}."
    )


def _movers(loadings: pd.DataFrame, joint: pd.DataFrame, logs: bool) -> str:
    points = "percentage points of log loss" if logs else "percentage points"

    def clear(table: pd.DataFrame) -> pd.DataFrame:
        table = table[(table["lower"] > 0) | (table["upper"] < 0)]
        return table.sort_values("median", key=abs, ascending=False)

    def effect(row: Any) -> str:
        return f"{100 * row.median:+.1f} ({100 * row.lower:+.1f} to {100 * row.upper:+.1f})"

    moves = [f"{row.series} by {effect(row)}" for row in clear(loadings).itertuples()]
    together = "".join(
        f" {row.members} series move together ({listing(row.series.split(', '), 4)}), and jointly"
        f" one standard deviation of them moves the VaR by {effect(row)} {points}."
        for row in clear(joint).itertuples()
    )
    if not moves and together:
        return (
            f"The macro series are too alike to say which of them matters.{together} To see one"
            " alone, keep it with --series."
        )
    if not moves:
        return "No macro series clearly moves the VaR."
    rest = " No other series has a clear effect of its own." * (len(loadings) > len(moves))
    return (
        f"A rise of one standard deviation moves the VaR, in {points}:"
        f" {'; '.join(moves)}.{rest}{together}"
    )
