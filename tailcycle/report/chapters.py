"""What the page shows of each kind of study."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from tailcycle.data.log_losses import has_log_losses
from tailcycle.data.reading.table import listing
from tailcycle.inference.sensitivity import SENSITIVE
from tailcycle.report import firm_forecasts, plot
from tailcycle.report.assumptions import assumptions
from tailcycle.report.capital_paper import Paper
from tailcycle.report.page import Chapter, Draw, Exhibit
from tailcycle.report.tables import BACKTEST, ESTIMATES, READING, shown, unmarked
from tailcycle.studies.study import Study

_CAPITAL = "operational risk capital"
_STEPS = 12
_MOST_EFFECTS = 10
_TAIL_LINE = (
    "A line above the band means more large losses than the model expects. The model has seen these"
    " data, which pulls the line down."
)
_TAIL_TABLE = (
    "The table sets the data beside data simulated from the model: a p-value near 0 or 1 is a"
    " misfit."
)


def chapter(study: Study) -> Chapter:
    if study.kind == "capital":
        return _capital(study)
    if study.kind == "forecast":
        found = {title: part for title, part in firm_forecasts.parts(study).items() if part}
        return Chapter(
            "next month's value at risk", study.findings, study.failures, found, assumptions(study)
        )
    title, exhibits = _KINDS[study.kind]
    parts = {"Evidence": [*exhibits(study), *_checks(study)]}
    return Chapter(title, study.findings, study.failures, parts, assumptions(study))


def first_answer(study: Study) -> Chapter:
    """The headline of a study of capital or of tails, with its picture."""
    said = study.findings[:1], study.failures
    if study.kind == "capital":
        picture = Paper(study).picture()
        return Chapter(_CAPITAL, *said, {}, assumptions(study), study.headline, picture)
    parts = {"Evidence": [next(_tails(study))]}
    return Chapter(_KINDS[study.kind][0], *said, parts, assumptions(study))


def _capital(study: Study) -> Chapter:
    paper = Paper(study)
    parts = paper.parts()
    parts["What drives the losses"] += _regimes(study) if "regime" in study.fits else []
    checks = list(_checks(study))
    parts["Checks"] += [replace(checks[0], table=None, caption=_TAIL_LINE)]
    appendix = [*paper.appendix(), replace(checks[0], draw=None, caption=_TAIL_TABLE), *checks[1:]]
    return Chapter(
        _CAPITAL,
        study.findings,
        study.failures,
        {title: exhibits for title, exhibits in parts.items() if exhibits},
        assumptions(study),
        study.headline,
        paper.picture(),
        appendix,
    )


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: 100 * table[name] for name in ESTIMATES if name in table})


def _by_group(draw: Draw, table: pd.DataFrame, **options: Any) -> Draw | dict[str, Draw]:
    """A panel for each group: their bands would hide each other."""
    panels = {str(name): partial(draw, rows, **options) for name, rows in table.groupby("group")}
    return dict(panels) if len(panels) > 1 else partial(draw, table, **options)


def _tails(study: Study) -> Iterator[Exhibit]:
    tables, level = study.tables, study.tables["var"]["level"].iloc[0]
    logs = has_log_losses(tables["var"])
    units = "% of log loss" if logs else "% of value"
    points = "percentage points of log loss" if logs else "percentage points"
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
            f" {points}, when they move by one standard deviation together. One with a"
            " minus sign falls as the first rises.",
            table=_in_percent(shown(joint, ["group", "model", "risk", "series", *ESTIMATES])),
        )
    yield from _correlations(study)
    for name, title in (("forecast", "Forecast"), ("scenario", "Forecast under the scenario")):
        if name in tables:
            ends = tables[name][tables[name]["period"].isin(tables[name]["period"].iloc[[0, -1]])]
            chosen = shown(ends, ["period", "group", "model", "risk", "level", *ESTIMATES])
            yield Exhibit(title, f"VaR in {units}. {READING}", table=_in_percent(chosen))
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
        about = ["model", "risk", "of", "versus", "level", "periods"]
        chosen = shown(gaps, [*about, *ESTIMATES, "p_positive"])
        yield Exhibit(
            "Differences between groups",
            f"In the VaR, in {points}, averaged over the periods in which both have data.",
            table=_in_percent(chosen),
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
            yield Exhibit(title, caption, table=shown(table, columns))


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
        shown(tables["backtest"], BACKTEST),
    )
    yield Exhibit(
        "Forecast",
        f"VaR in the units of the returns, for the first {_STEPS} periods at most. {READING}",
        table=shown(
            tables["forecast"].groupby("level").head(_STEPS), ["period", "level", *ESTIMATES]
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
            yield Exhibit(title, text, table=unmarked(study.tables[name]))


def _checks(study: Study) -> Iterator[Exhibit]:
    checked = study.tables["predictive_check"]
    residual = [f"{fit.model.family}_residual" for fit in study.fits.values()]
    fits = {name: study.fits[name] for name in checked["fit"].unique() if name not in residual}

    def draw(ax: Any) -> None:
        for name, fit in fits.items():
            plot.tail_check(fit, label="The losses" if study.headline else name, ax=ax)

    yield Exhibit(
        "Does the tail fit?",
        f"{_TAIL_LINE} {_TAIL_TABLE}",
        draw,
        unmarked(checked),
    )
    if "prior_sensitivity" in study.tables:
        caption = (
            "How much the answer moves when the priors, or the data, get a little more weight."
            " Above 0.05 is sensitive."
        )
        table = study.tables["prior_sensitivity"]
        effects = table[~table["headline"] & (table["prior"] >= SENSITIVE)]
        if not table["headline"].all():
            caption += (
                f" Of {(~table['headline']).sum()} loadings or slopes, {len(effects)} are"
                f" sensitive. At most {_MOST_EFFECTS} of those are shown, the worst first."
            )
        table = pd.concat([table[table["headline"]], effects.nlargest(_MOST_EFFECTS, "prior")])
        yield Exhibit(
            "Do the priors matter?", caption, table=unmarked(table.drop(columns="headline"))
        )


_KINDS = {
    "tails": ("tail risk", _tails),
    "volatility": ("conditional value at risk", _volatility),
    "regimes": ("loss regimes", _regimes),
}
