"""A capital paper's findings, in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tailcycle.data.exposure import ONE_FIRM
from tailcycle.data.reading.table import listing
from tailcycle.evaluation.scores import rejected
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.scale import in_proportion
from tailcycle.models.losses.fit import STABILITY_DRAWS
from tailcycle.models.losses.model import LossModel
from tailcycle.money import Money
from tailcycle.risk.backtest import TOO_SHORT
from tailcycle.studies.capital_evidence import bridge_in_words, evidence_in_words
from tailcycle.studies.losses import high_periods
from tailcycle.studies.study import Headline, Study
from tailcycle.wording import number, percent, with_interval


def headline_of(
    study: Study, asked: CapitalRequest, true_capital: float | None
) -> tuple[Headline, str]:
    """The capital for a page's first screen, and as a paragraph. Only the amount to hold is called
    the capital. That of a simulated bank stands beside its `true_capital`."""
    chosen, money, level = study.facts["preferred_model"], study.money, max(asked.levels)
    best, model = totals_at_top_level(study).loc[chosen, "forecast"], study.fits[chosen].model
    several = len(model.coords["firm"]) > 1
    whose = f" for {best['firm']}"
    if asked.firm is None and several:
        whose += ", the firm with the most losses,"
    if best["firm"] == ONE_FIRM:
        whose = " for all firms together" * several
    terms = [
        "" if money.currency else ", in the units of the ledger",
        f", at the prices of {model.periods[-1]}" * (model.settings.price_index is not None),
        ", under the plan" if asked.plan is not None or asked.planned else "",
        ", after insurance" * any(part is not None for part in asked.cover),
    ]
    what = f"economic capital{whose} at {percent(level)}"
    when = f"the year after {model.periods[-1]}"
    worst = f"The loss that one year in {1 / (1 - level):,.0f} exceeds"
    truth = ""
    if true_capital is not None:
        known = money(true_capital)
        truth = f" The bank is simulated, so its true figure is known: {known} at {percent(level)}."
    headline = Headline(
        money(best["predictive"]),
        f"The {what}, to hold for {when}{''.join(terms)}.",
        f"{worst} lies between {money(best['lower'])} and {money(best['upper'])}, with 90%"
        " probability. The capital allows for that uncertainty, and has a simulation error of"
        f" {money(best['predictive_se'])}.{truth}",
    )
    return headline, (
        f"Next year's {what}, the amount to hold, is {money(best['predictive'])}{''.join(terms)}."
        f" {worst} is {with_interval(best, money)}, and the capital allows for that uncertainty. It"
        f" includes the expected loss of {money(best['expected_loss'])}."
        f" {in_proportion(best, _learns_from_others(model, best))}{truth}"
    )


def further_findings(study: Study, support: str) -> list[str]:
    """All that follow the headline. `support` is the test of regimes, in words."""
    chosen, money, rows = study.facts["preferred_model"], study.money, totals_at_top_level(study)
    best = rows.loc[chosen, "forecast"]
    others = _learns_from_others(study.fits[chosen].model, best)
    moved = [study.tables[name] for name in ("bridge", "bridge_losses") if name in study.tables]
    said = [
        *([bridge_in_words(moved[0], moved[1], money)] if moved else []),
        *evidence_in_words(study),
        *(_among_others(best, rows, money) if others else ()),
        *_plan(study.facts.get("capital_without_plan"), best, money),
        _stability(study.tables["stability"], money),
        f"Ignoring parameter uncertainty would give {money(best['plug_in'])}"
        f"{_change(best['plug_in'], best['predictive'])}. The amount to hold has a simulation error"
        f" of {money(best['predictive_se'])}.",
        *_regimes(study, rows, support),
    ]
    if "opinions" in study.tables:
        said.append(
            _experts(study.tables["opinions"], best, rows.loc["no_experts", "forecast"], money)
        )
    for name, words in (("stress", _stress), ("allocation", _allocation), ("standardised", _basel)):
        if len(study.tables.get(name, ())):
            said.append(" ".join([words(study.tables[name], money), *study.notes.get(name, ())]))
    return [*said, *_short_backtests(study.tables.get("backtest", pd.DataFrame()))]


def totals_at_top_level(study: Study) -> pd.DataFrame:
    """The firm's capital at the highest level, by model and regime."""
    table = study.tables["capital"]
    rows = table[(table["segment"] == "total") & (table["level"] == table["level"].max())]
    return rows.set_index(["model", "regime"])


def _learns_from_others(model: LossModel, capital: pd.Series) -> bool:
    others = len(model.coords["firm"]) > 1 or model.settings.external is not None
    return others and not np.isnan(capital["own_weight"])


def contradiction(together: pd.Series, alone: pd.Series) -> str | None:
    """The finding, if external losses take the median capital outside the ledger's own interval."""
    if alone["lower"] <= together["median"] <= alone["upper"]:
        return None
    side = "below" if together["median"] < alone["lower"] else "above"
    return (
        f"The external losses contradict the ledger: they put the median VaR {side} the"
        " whole interval that the ledger gives alone. Check their units, and that their firms are"
        " like this one."
    )


def _among_others(best: pd.Series, rows: pd.DataFrame, money: Money) -> Iterator[str]:
    text = (
        f"The firm's own losses have a weight of {best['own_weight']:.0%} in the size of its"
        " largest ones, and other firms' have the rest."
    )
    if "no_external" in rows.index:
        alone = rows.loc["no_external", "forecast"]
        text += f" Without the external losses, {_instead(alone, best, money)}"
    yield text


def _plan(without: float | None, best: pd.Series, money: Money) -> Iterator[str]:
    if without is not None:
        change = _change(without, best["predictive"])
        yield f"Without the plan, the amount to hold would be {money(without)}{change}."


def _short_backtests(table: pd.DataFrame) -> list[str]:
    """A sentence on the levels that the backtest can neither pass nor fail, if there are any."""
    short = table[table["zone"] == TOO_SHORT] if len(table) else table
    if short.empty:
        return []
    tests = (
        f"a {target} at {' or '.join(map(percent, rows['level']))}"
        for target, rows in short.groupby("target", sort=False)
    )
    return [
        f"The backtest is too short to tell whether the VaR is right for {', or for '.join(tests)}."
    ]


def _regimes(study: Study, rows: pd.DataFrame, support: str) -> Iterator[str]:
    supported, money = study.facts["regimes_supported"], study.money
    if study.facts["preferred_model"] != "regime":
        yield f"{support} The figures are from the model without regimes."
    else:
        either = "" if supported else " all the same, since it includes the case of having none"
        yield f"{support} The figures are from the model with regimes{either}."
    if "regime" in study.fits:
        low, high, coming = (
            rows.loc[("regime", name), "predictive"] for name in ("low", "high", "forecast")
        )
        without = rows.loc[("no_regime", "forecast"), "predictive"]
        yield (
            f"{'With' if supported else 'If there are'} regimes, a year known to be low would need"
            f" {money(low)}, and one known to be high {money(high)}."
            f" A model without regimes gives {money(without)} for next year"
            f"{_change(without, coming)}{' than the capital' if coming else ''}."
            f" {high_periods(study)}"
        )


def _stability(table: pd.DataFrame, money: Money) -> str:
    out = rejected(table["score"].to_numpy(), table["score_se"].to_numpy())
    plausible = table[table["score"].notna() & ~out]
    finding = (
        "Among the laws and tails that predict the largest losses about as well as the best, the"
        f" median VaR{gross(table)} runs from"
        f" {money(plausible['median'].min())} to {money(plausible['median'].max())}."
    )
    if out.any():
        finding += f" The data reject the rest: {listing(table['variant'][out], len(table))}."
    dropped = table[table["change"] == "losses"].iloc[:1]
    whole = table["median"].iloc[0]
    moves = (x / whole - 1 for x in dropped["median"] if whole)
    finding += "".join(
        f" Leaving out the largest loss moves that median by {x:+z.0%}." for x in moves
    )
    higher = table["median"][(table["change"] == "threshold") & bool(whole)]
    if changes := " or ".join(f"{x / whole - 1:+z.0%}" for x in higher):
        finding += f" A higher collection threshold moves it by {changes}."
    if len(dropped) + len(higher) and (first := table.iloc[0])["lower"] > 0:
        # Of the difference of two medians, each of so many lognormal draws.
        error = np.sqrt(np.pi / STABILITY_DRAWS) * np.log(first["upper"] / first["lower"]) / 3.29
        finding += f" Such a move has a simulation error of about {error:.0%}."
    return finding


def _experts(table: pd.DataFrame, best: pd.Series, alone: pd.Series, money: Money) -> str:
    most = table.loc[np.log1p(table["effect"]).abs().fillna(0).idxmax()]
    return (
        f"Without the experts, {_instead(alone, best, money)} The"
        f" opinion that moves it most is in row {most['row']}: a loss above {money(most['amount'])}"
        f" once in {number(most['every'])} years changes the median by {most['effect']:+z.0%}."
        + " In an approximate run these effects can have the wrong sign."
        * ("approximate" in table)
    )


def _stress(table: pd.DataFrame, money: Money) -> str:
    rows = table[table["segment"] == "total"]
    whole, periods = rows.iloc[-1], rows["period"].iloc[:-1]
    return (
        f"Along the stress path, from {periods.iloc[0]} to {periods.iloc[-1]}, the expected loss"
        f" before firm-wide insurance is {money(whole['expected_loss'])} (90% interval"
        f" {money(whole['expected_lower'])} to {money(whole['expected_upper'])}), against"
        f" {money(whole['baseline_expected_loss'])} if the economy stays as it is."
    )


def _allocation(table: pd.DataFrame, money: Money) -> str:
    top = table.nlargest(1, "share").iloc[0]
    total, alone = table["allocated"].sum(), table["stand_alone"].sum()
    return (
        f"{top['segment']} takes the largest part of the amount to hold{gross(table)},"
        f" {top['share']:.0%}. Held"
        f" apart, the segments would need {money(alone)}{_change(alone, total)}."
        + " With so heavy a tail, pooling them saves nothing."
        * bool(alone < total)
    )


def _basel(table: pd.DataFrame, money: Money) -> str:
    now, coming = (table.iloc[i] for i in (0, 1))
    return (
        f"Basel's standardised approach requires {money(now['capital'])}, with a loss multiplier of"
        f" {now['ilm']:.2f}. Next year's multiplier is {coming['ilm']:.2f} (90% interval"
        f" {coming['ilm_lower']:.2f} to {coming['ilm_upper']:.2f})."
    )


def _instead(other: pd.Series, best: pd.Series, money: Money) -> str:
    return (
        f"the amount to hold would be {money(other['predictive'])}"
        f"{_change(other['predictive'], best['predictive'])}, and the interval"
        f" {money(other['lower'])} to {money(other['upper'])}."
    )


def gross(table: pd.DataFrame) -> str:
    return " before firm-wide insurance" if "before_insurance" in table else ""


def _change(value: float, base: float) -> str:
    return (
        f", which is {abs(value / base - 1):.0%} {'less' if value < base else 'more'}"
        if base
        else ""
    )
