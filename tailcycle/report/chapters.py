"""What the page shows of each kind of study."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from tailcycle.report import plot
from tailcycle.report.page import Chapter, Exhibit
from tailcycle.report.plot import paths, style
from tailcycle.studies.study import Study, percent

_ESTIMATES = ["median", "lower", "upper", "predictive", "shortfall"]
_READING = (
    "Median, lower and upper describe what the data say the figure is. Predictive is the figure to "
    "hold, with that uncertainty included. Shortfall is the mean loss beyond the figure, "
    "as a posterior median."
)
_BACKTEST = ["target", "level", "observations", "breaches", "expected", "zone", "verdict"]


def chapter(study: Study) -> Chapter:
    title, exhibits, assumptions = _KINDS[study.kind]
    return Chapter(title, study.findings, [*exhibits(study), *_checks(study)], assumptions)


def _shown(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The columns that a table has, less the labels that never change."""
    table = table.filter(columns)
    same = [
        name for name in ("group", "risk", "model") if name in table and table[name].nunique() == 1
    ]
    table = table.drop(columns=same)
    return table.assign(level=table["level"].map(percent)) if "level" in table else table


def _tails(study: Study) -> Iterator[Exhibit]:
    tables, level = study.tables, study.tables["var"]["level"].iloc[0]
    for (model, risk), table in tables["var"].groupby(["model", "risk"], sort=False):
        yield Exhibit(
            f"{str(risk).capitalize()} VaR through time: {str(model).upper()}",
            "Periods share their information, so the line is steadier than estimates made for each"
            " alone.",
            partial(plot.value_at_risk, table, level, recessions=study.recessions),
        )
    if len(loadings := tables["loadings"]):
        sets = len(loadings[["model", "risk", "group"]].drop_duplicates())
        yield Exhibit(
            "What moves the VaR",
            "The effect of each macro series with the others held still. An interval that includes"
            " 0 is no clear effect. These are associations, not causes.",
            partial(plot.loadings, loadings, level=level),
            rows=round(loadings["series"].nunique() * max(1, sets / 2.5)),
        )
    for name, title in (("forecast", "Forecast"), ("scenario", "Forecast under the scenario")):
        if name in tables:
            ends = tables[name][tables[name]["period"].isin(tables[name]["period"].iloc[[0, -1]])]
            shown = _shown(ends, ["period", "group", "model", "risk", "level", *_ESTIMATES])
            yield Exhibit(title, f"Losses as fractions of value. {_READING}", table=shown)
    if "ratio" in tables:
        ratio = tables["ratio"].loc[
            lambda t: (t["model"] == t["model"].iloc[0]) & (t["level"] == level)
        ]
        yield Exhibit(
            "Residual VaR as a share of total VaR",
            "The interval takes the residuals as known, and the two fits as independent. Periods"
            " whose total VaR may be 0 or less are not shown.",
            lambda ax: style.finish(
                paths.bands(
                    style.prepare(ax),
                    ratio[ratio["p_total_positive"] == 1].drop(columns="classical"),
                ),
                ratio,
                ylabel="Ratio",
            ),
        )
    if "differences" in tables:
        gaps = (
            tables["differences"]
            .loc[lambda t: t["parameter"] == "var"]
            .rename(columns={"group": "of"})
        )
        shown = _shown(gaps, ["model", "risk", "of", "versus", "level", *_ESTIMATES, "p_positive"])
        yield Exhibit(
            "Differences between groups",
            "In the VaR, as a fraction of value, averaged over time.",
            table=shown,
        )
    if "catfin" in tables:
        yield Exhibit(
            "Systemic risk index (CATFIN)",
            "The mean of the GPD, SGED and empirical VaR.",
            partial(
                plot.value_at_risk,
                tables["catfin"].drop(columns="classical"),
                level,
                recessions=study.recessions,
            ),
        )


def _volatility(study: Study) -> Iterator[Exhibit]:
    tables, level = study.tables, study.tables["var"]["level"].iloc[0]
    caption = (
        "Each period's VaR uses only the returns before it, with parameters from the whole sample."
    )
    yield Exhibit(
        "VaR through time",
        caption,
        partial(plot.value_at_risk, tables["var"], level, recessions=study.recessions),
    )
    yield Exhibit(
        "Backtest, in sample",
        "Losses beyond the VaR are marked.",
        partial(plot.backtest, tables["var"], level),
        _shown(tables["backtest"], _BACKTEST),
    )
    yield Exhibit(
        "Forecast",
        _READING,
        table=_shown(tables["forecast"].head(30), ["period", "level", *_ESTIMATES]),
    )


def _regimes(study: Study) -> Iterator[Exhibit]:
    caption = (
        "If the data do not support regimes, this shows only how the model would divide the"
        " periods."
    )
    yield Exhibit(
        "When the high regime held", caption, partial(plot.regimes, study.tables["regimes"])
    )
    for name, title, text in (
        (
            "parameters",
            "Parameters",
            "Levels and scales are in the units of the series: logs, for a ledger.",
        ),
        ("normality", "Tests of the pseudo-residuals", "A small p-value speaks against the model."),
    ):
        if name in study.tables:
            yield Exhibit(title, text, table=study.tables[name])


def _capital(study: Study) -> Iterator[Exhibit]:
    tables, chosen = study.tables, study.facts["preferred_model"]
    capital = tables["capital"]
    total, top = capital[capital["segment"] == "total"], capital["level"].max()
    caption = "The total of next year's losses that is exceeded as seldom as the level says."
    yield Exhibit(
        "Capital at each level",
        caption,
        partial(plot.aggregate_loss, total[total["model"] == chosen]),
    )
    columns = ["model", "regime", "expected_loss", *_ESTIMATES, "classical"]
    yield Exhibit(
        f"Capital at {percent(top)}",
        f"{_READING} Classical is the paper's two-step estimate.",
        table=_shown(total[total["level"] == top], columns),
    )
    parts = capital[
        (capital["segment"] != "total")
        & (capital["level"] == top)
        & (capital["regime"] == "forecast")
    ]
    if len(parts):
        caption = "Each segment stands alone, so the figures do not add up to the total."
        caption += " Business lines come first, then event types."
        yield Exhibit(
            f"Capital at {percent(top)}, by segment",
            caption,
            table=_shown(parts, ["segment", *columns[2:-1]]),
        )
    if "regime" in study.fits:
        yield from _regimes(study)
    terms = tables["coefficients"].loc[
        lambda t: (t["model"] == chosen) & ~t["term"].str.contains(" x ")
    ]
    caption = (
        "Effects on the log of a loss, the log of the mean count, and the log odds of an extra"
        " zero."
    )
    yield Exhibit(
        "What drives severity and frequency",
        caption,
        table=_shown(terms, ["part", "term", *_ESTIMATES, "classical"]),
    )
    if len(tables["backtest"]):
        caption = (
            "The model was refitted without the periods from"
            f" {tables['backtest']['held_out_from'].iloc[0]}, and forecast them."
        )
        yield Exhibit("Backtests", caption, table=_shown(tables["backtest"], _BACKTEST))


def _checks(study: Study) -> Iterator[Exhibit]:
    checked = study.tables["predictive_check"]
    fits = {
        name: study.fits[name] for name in checked["fit"].unique() if not name.endswith("_residual")
    }

    def draw(ax: Any) -> None:
        for name, fit in fits.items():
            plot.tail_check(fit, label=name, ax=ax)

    yield Exhibit(
        "Does the tail fit?",
        "A line above the band means more large losses than the model expects. The table sets the"
        " data beside data simulated from the model: a p-value near 0 or 1 is a misfit.",
        draw,
        checked.drop(columns="approximate", errors="ignore"),
    )
    if "prior_sensitivity" in study.tables:
        caption = (
            "How much the answer moves when the priors, or the data, get a little more weight."
            " Above 0.05 is sensitive."
        )
        yield Exhibit("Do the priors matter?", caption, table=study.tables["prior_sensitivity"])


_KINDS = {
    "tails": (
        "tail risk",
        _tails,
        [
            (
                "In one period, the returns of the firms in a group are independent draws from one"
                " distribution. The VaR is that of a firm picked at random, not of a portfolio."
            ),
            "Firms that failed must be in the data: a panel of survivors understates the tail.",
            (
                "The fast SGED and SGT likelihood is an approximation. It compresses each period"
                " and rounds the density's cusp."
            ),
            (
                "Macro series enter linearly. In a forecast, each follows an AR(1) unless a"
                " scenario fixes it."
            ),
        ],
    ),
    "volatility": (
        "conditional value at risk",
        _volatility,
        [
            (
                "Volatility follows a stationary GJR-GARCH, and standardised errors are independent"
                " with one distribution."
            ),
            (
                "Forecasts beyond one period are simulated, and the noise of that widens their"
                " intervals."
            ),
        ],
    ),
    "regimes": (
        "loss regimes",
        _regimes,
        [
            (
                "Regimes follow a Markov chain, and a period without losses says nothing about its"
                " level."
            ),
            "A change in how losses were collected looks just like a change of regime.",
        ],
    ),
    "capital": (
        "operational risk capital",
        _capital,
        [
            "This is economic capital. Regulatory capital follows Basel's standardised approach.",
            (
                "Only losses at or above the collection threshold count, and every one of them was"
                " recorded. A change in collection looks like a change of regime."
            ),
            (
                "Given the regime and the period, losses are independent and lognormal, unless a"
                " GPD tail was asked for. A quantile far beyond the largest loss rests on that"
                " shape."
            ),
            (
                "The firm's size and the macro series stay at their last values, and amounts are"
                " not adjusted for inflation."
            ),
            (
                "In the forecast, regime changes are averaged over the number of recent losses that"
                " drives them, apart from the firm's own total."
            ),
            "Totals use 1,000 posterior draws, and segments 200.",
        ],
    ),
}
