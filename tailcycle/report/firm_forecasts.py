"""The chapter on forecasts for named firms: who is at risk, and then the record."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailcycle.report import plot
from tailcycle.report.page import Exhibit
from tailcycle.report.plot import style
from tailcycle.report.tables import shown
from tailcycle.studies.study import Study
from tailcycle.wording import percent

_TOP, _MOVERS = 15, 5
_SCORES = "observations", "ratio", "ratio_se", "breach_rate"


def parts(study: Study) -> dict[str, list[Exhibit]]:
    level = study.tables["watchlist"]["level"].iloc[0]
    return {
        "Next month": list(_coming(study.tables["watchlist"], level)),
        "Further ahead": list(_compounded(study, level)),
        "Growth at risk": list(_growth(study)),
        "The record": list(_record(study, level)),
        "What lies behind it": list(_behind(study, level)),
    }


def _coming(table: pd.DataFrame, level: float) -> Iterator[Exhibit]:
    names = {"predictive": "VaR", "month_before": "month before", "change": "change"}
    names |= {"last_return": "last return", "shortfall": "shortfall"}
    names |= {
        k: f"chance of losing {k.removeprefix('p_loss_')}%" for k in table.filter(like="p_loss_")
    }
    rows = (100 * table.set_index("firm")[list(names)]).round(2).rename(columns=names).reset_index()
    first, money = rows, ""
    if "money_at_risk" in table:
        first = rows.copy()
        first.insert(1, "money at risk", table["money_at_risk"].to_numpy())
        money = " The money at risk is the VaR times the market value, in that value's units."
    yield Exhibit(
        f"The firms most at risk in {table['period'].iloc[0]}",
        f"The {percent(level)} VaR is the loss that the firm exceeds as seldom as that level"
        f" says, and shortfall is the mean loss beyond it. All is in %, and no loss passes 100."
        f" In the CSV files this VaR is the column predictive.{money}",
        table=first.head(_TOP),
    )
    if len(moved := rows.dropna(subset="change").sort_values("change", ascending=False)):
        ends = pd.concat([moved.head(_MOVERS), moved.tail(_MOVERS)]).drop_duplicates("firm")
        yield Exhibit(
            "What changed most",
            "The largest rises in VaR, then the largest falls.",
            table=ends.iloc[:, :5],
        )


def _compounded(study: Study, level: float) -> Iterator[Exhibit]:
    if (table := study.tables.get("compounded")) is None:
        return
    coming = table[(table["period"] == table["period"].max()) & (table["level"] == level)]
    figures = coming.dropna(axis=1, how="all").filter(["predictive", "shortfall", "under_scenario"])
    medians = 100 * figures.groupby(coming["horizon"].rename("months")).median()
    yield Exhibit(
        "The median firm's compounded loss",
        f"In %, at {percent(level)}, from the start of {coming['period'].iloc[0]}.",
        table=medians.rename(columns={"predictive": "VaR"}).reset_index(),
    )
    if len(scores := study.tables["compounded_scores"]):
        yield Exhibit(
            "The record of such forecasts",
            "The ratio is of the pinball loss to that of RiskMetrics, times the root of the"
            " horizon.",
            table=shown(scores, ["horizon", "level", "model", *_SCORES]),
        )


def _growth(study: Study) -> Iterator[Exhibit]:
    if (table := study.tables.get("growth_at_risk")) is None:
        return
    yield Exhibit(
        "What the tail says of coming growth",
        "Each forecast is dated by the period in which it was made, from the index and the series'"
        " own past. The ratio is of the pinball loss to that from the own past alone.",
        partial(plot.growth_at_risk, table, recessions=study.recessions),
        shown(study.tables["growth_scores"], ["quantile", "model", *_SCORES]),
    )


def _record(study: Study, level: float) -> Iterator[Exhibit]:
    if (scores := study.tables["scores"]).empty:
        return
    rates = study.tables["breaches"].query("level == @level")
    yield Exhibit(
        "Breaches through time",
        "Each forecast was made from the months before it alone. Firms fall together, so most"
        " breaches come in a few months.",
        partial(_through_time, rates.query("by == 'period'"), level, study.recessions),
    )
    kinds = rates.query("by != 'period'").head(20)
    yield Exhibit(
        "Breaches by kind of firm",
        "With two standard errors, which take months as the units. They are too small for a record"
        " without a crash. The line is the expected rate.",
        partial(_by_kind, kinds, level),
        rows=len(kinds),
    )
    table = scores.assign(
        pinball=1000 * scores["pinball"],
        breaches=100 * scores["breach_rate"],
        error=100 * scores["breach_rate_se"],
    )
    names = {
        "pinball": "pinball x 1,000",
        "ratio": "over RiskMetrics",
        "ratio_se": "standard error",
        "breaches": "breaches (%)",
        "error": "standard error (points)",
    }
    yield Exhibit(
        "Scores against simple rules",
        "A lower pinball loss is better. RiskMetrics is a normal quantile times the firm's"
        " volatility. Scaled history is volatility to the power 0.6, times a quantile of a year"
        " of all firms' losses so scaled. Last month's GPD is the papers' estimate, needs 30"
        " firms, and is the same"
        " for every firm. Firms count once they have twelve months of returns.",
        table=shown(table, ["level", "model", "observations", *names]).rename(columns=names),
    )


def _behind(study: Study, level: float) -> Iterator[Exhibit]:
    effects = study.tables["firm_effects"]
    latest = effects[effects["origin"] == effects["origin"].iloc[-1]]
    yield Exhibit(
        "What sets a firm's scale",
        f"At the refit for {latest['origin'].iloc[0]}. For the two volatilities the effect is a"
        f" power."
        " For the rest, 0.1 is about 10% more VaR for one standard deviation in the month's"
        " ranking.",
        table=shown(
            latest.assign(term=latest["term"].str.replace("_", " ")),
            ["term", "median", "lower", "upper"],
        ),
    )
    if len(index := study.tables["index"]):
        yield Exhibit(
            "Systemic risk index (CATFIN), as known at each month's end",
            "The mean of the GPD, SGED and empirical VaR across firms.",
            partial(plot.value_at_risk, index, level, recessions=study.recessions),
        )


def _through_time(
    table: pd.DataFrame, level: float, recessions: pd.Series | None, ax: Axes
) -> None:
    style.prepare(ax).bar(
        style.times(table["group"]),
        table["rate"],
        np.timedelta64(30, "D"),
        color=style.BLUE,
        label="Seen",
    )
    ax.axhline(1 - level, color=style.RED, linestyle="--", linewidth=1, label="Expected")
    ax.set_yscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ax.set_ylim(bottom=0)
    ax.set_yticks([x for x in (0, 0.01, 0.05, 0.1, 0.25, 0.5, 1) if x <= ax.get_ylim()[1]])
    style.in_percent(ax.yaxis)
    style.shade(ax, recessions)
    style.finish(ax, table, ylabel=f"Firms beyond their {percent(level)} VaR (%)")


def _by_kind(table: pd.DataFrame, level: float, ax: Axes) -> None:
    style.prepare(ax, len(table))
    ax.errorbar(
        table["rate"],
        range(len(table)),
        xerr=2 * table["rate_se"].fillna(0),
        fmt="o",
        color=style.BLUE,
    )
    ax.axvline(1 - level, color=style.RED, linestyle="--", linewidth=1)
    ax.set_xlim(left=0)
    style.name_rows(ax, table["group"])
    style.in_percent(ax.xaxis)
    style.finish(ax, table, xlabel=f"Breaches of the {percent(level)} VaR (%)")
