"""What the page shows of each kind of study."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from tailcycle.data.reading.table import listing
from tailcycle.report import plot
from tailcycle.report.assumptions import assumptions
from tailcycle.report.page import Chapter, Draw, Exhibit
from tailcycle.studies.study import Study
from tailcycle.wording import percent

_ESTIMATES = ["median", "lower", "upper", "predictive", "shortfall"]
_READING = (
    "Median, lower and upper say what the figure is and how well it is known. Predictive is the"
    " amount to hold, with that uncertainty included. Shortfall is the mean loss beyond the figure,"
    " and compares with the median."
)
_STEPS = 12
_BACKTEST = [
    "target",
    "level",
    "observations",
    "left_out",
    "breaches",
    "expected",
    "zone",
    "verdict",
]


def chapter(study: Study) -> Chapter:
    title, exhibits = _KINDS[study.kind]
    return Chapter(
        title,
        study.findings,
        study.failures,
        [*exhibits(study), *_checks(study)],
        assumptions(study),
    )


def _shown(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The columns that a table has, less the labels that never change."""
    table = table.filter(columns)
    same = [
        name for name in ("group", "risk", "model") if name in table and table[name].nunique() == 1
    ]
    table = table.drop(columns=same)
    return table.assign(level=table["level"].map(percent)) if "level" in table else table


def _unmarked(table: pd.DataFrame) -> pd.DataFrame:
    """Less the marks that the page gives once, at its top."""
    return table.drop(columns=["approximate", "converged"], errors="ignore")


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: 100 * table[name] for name in _ESTIMATES if name in table})


def _by_group(draw: Draw, table: pd.DataFrame, **options: Any) -> Draw | dict[str, Draw]:
    """A panel for each group: their bands would hide each other."""
    panels = {str(name): partial(draw, rows, **options) for name, rows in table.groupby("group")}
    return dict(panels) if len(panels) > 1 else partial(draw, table, **options)


def _tails(study: Study) -> Iterator[Exhibit]:
    tables, level = study.tables, study.tables["var"]["level"].iloc[0]
    for (model, risk), table in tables["var"].groupby(["model", "risk"], sort=False):
        yield Exhibit(
            f"{str(risk).capitalize()} VaR through time: {str(model).upper()}",
            "The loss that a firm exceeds as seldom as the level says. The dots are the papers'"
            " estimates, each from its own period alone.",
            _by_group(plot.value_at_risk, table, level=level, recessions=study.recessions),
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
    if len(tables.get("joint_loadings", ())):
        joint = tables["joint_loadings"].loc[lambda t: t["level"] == level]
        joint = joint.assign(series=[listing(names.split(", "), 6) for names in joint["series"]])
        yield Exhibit(
            "Series that move together",
            "Their separate effects are hard to tell apart. This is the change in VaR, in"
            " percentage points, when they move by one standard deviation together. One with a"
            " minus sign falls as the first rises.",
            table=_in_percent(_shown(joint, ["group", "model", "risk", "series", *_ESTIMATES])),
        )
    yield from _correlations(study)
    for name, title in (("forecast", "Forecast"), ("scenario", "Forecast under the scenario")):
        if name in tables:
            ends = tables[name][tables[name]["period"].isin(tables[name]["period"].iloc[[0, -1]])]
            shown = _shown(ends, ["period", "group", "model", "risk", "level", *_ESTIMATES])
            yield Exhibit(title, f"VaR in % of value. {_READING}", table=_in_percent(shown))
    if "ratio" in tables:
        ratio = tables["ratio"].loc[
            lambda t: (t["model"] == t["model"].iloc[0]) & (t["level"] == level)
        ]
        yield Exhibit(
            "Residual VaR against total VaR",
            "The ratio passes 1 when the market rises, since the common gain hides part of each"
            " firm's own loss. The interval takes the residuals as known, and the two fits as"
            " independent. A period is blank where either VaR may be 0 or less.",
            _by_group(plot.residual_ratio, ratio),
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
            "In the VaR, in percentage points, averaged over time.",
            table=_in_percent(shown),
        )
    if "catfin" in tables:
        yield Exhibit(
            "Systemic risk index (CATFIN)",
            "The mean of the GPD, SGED and empirical VaR.",
            _by_group(
                plot.value_at_risk,
                tables["catfin"].drop(columns="classical"),
                level=level,
                recessions=study.recessions,
            ),
        )


def _correlations(study: Study) -> Iterator[Exhibit]:
    columns = [
        "group",
        "series",
        "correlation",
        "p_value",
        "newey_west_p_value",
        "robust_correlation",
        "wild_periods",
    ]
    for name, title, caption in (
        (
            "cyclicality",
            "Correlation of the VaR with each macro series",
            "The papers' test, one series at a time. Its p-value takes periods as independent, and"
            " so finds too much; Newey and West's allows for some of their dependence. The robust"
            " correlation leaves out the periods whose estimate is wild.",
        ),
        (
            "placebo",
            "The same on simulated returns that ignore the economy",
            "There should be nothing here beyond chance.",
        ),
    ):
        if name in study.tables:
            table = study.tables[name].loc[lambda t: t["parameter"] == "var"]
            for column in table.filter(["model", "risk"]):  # those of the findings
                table = table[table[column] == table[column].iloc[0]]
            yield Exhibit(title, caption, table=_shown(table, columns))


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
        f"VaR in the units of the returns, for the first {_STEPS} periods at most. {_READING}",
        table=_shown(
            tables["forecast"].groupby("level").head(_STEPS), ["period", "level", *_ESTIMATES]
        ),
    )
    yield from _correlations(study)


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
            yield Exhibit(title, text, table=_unmarked(study.tables[name]))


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
        f"{_READING} Classical is the paper's two-step estimate, and the last column is the"
        " simulation error of predictive.",
        table=_shown(total[total["level"] == top], [*columns, "predictive_se"]),
    )
    yield Exhibit(
        f"How stable is the capital at {percent(top)}?",
        "Each row changes the law (blue), the tail (green) or the losses (red), and shows the"
        " median and its interval. The band is the fit's. The score is how much"
        " better than the fit it predicts the largest tenth of the losses, with its standard error:"
        " a row far below 0 is one that the data reject. The rows below the first approximate a"
        " refit, since only the law of the sizes is fitted again.",
        partial(plot.capital_stability, tables["stability"]),
        rows=len(tables["stability"]),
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
            f" {tables['backtest']['held_out_from'].iloc[0]}, and forecast them. Left out are firms"
            " that were not there before, losses whose VaR is beyond their limit, and a firm's"
            " periods with a VaR of 0, of which a higher"
            " level has fewer. The verdicts allow for losses that are breached together."
        )
        yield Exhibit("Backtests", caption, table=_shown(tables["backtest"], _BACKTEST))


def _checks(study: Study) -> Iterator[Exhibit]:
    checked = study.tables["predictive_check"]
    residual = [f"{fit.model.family}_residual" for fit in study.fits.values()]
    fits = {name: study.fits[name] for name in checked["fit"].unique() if name not in residual}

    def draw(ax: Any) -> None:
        for name, fit in fits.items():
            plot.tail_check(fit, label=name, ax=ax)

    yield Exhibit(
        "Does the tail fit?",
        "A line above the band means more large losses than the model expects. The model has seen"
        " these data, which pulls the line down. The table sets the data beside data simulated"
        " from the model: a p-value near 0 or 1 is a misfit.",
        draw,
        _unmarked(checked),
    )
    if "prior_sensitivity" in study.tables:
        caption = (
            "How much the answer moves when the priors, or the data, get a little more weight."
            " Above 0.05 is sensitive."
        )
        yield Exhibit(
            "Do the priors matter?", caption, table=_unmarked(study.tables["prior_sensitivity"])
        )


_KINDS = {
    "tails": ("tail risk", _tails),
    "volatility": ("conditional value at risk", _volatility),
    "regimes": ("loss regimes", _regimes),
    "capital": ("operational risk capital", _capital),
}
