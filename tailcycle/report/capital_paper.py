"""The chapter on capital, in the order in which a committee reads it."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.table import count
from tailcycle.evaluation.scores import DECISIVE_GAP
from tailcycle.models.losses.capital.table import MERGED
from tailcycle.models.losses.evidence.goodness import FEWEST_TESTED
from tailcycle.models.losses.ledger.design import ALL_FIRMS
from tailcycle.report import plot
from tailcycle.report.page import Exhibit
from tailcycle.report.plot.records import plain_effects
from tailcycle.report.plot.yearly_round import MOST_PANELS, rows_for_panels
from tailcycle.report.tables import AMOUNTS, BACKTEST, ESTIMATES, READING, shown, unmarked
from tailcycle.studies.capital_findings import gross
from tailcycle.studies.ledger import describe_losses
from tailcycle.studies.study import Study
from tailcycle.wording import number, percent

_MODELS = {
    "regime": "With regimes",
    "no_regime": "No regimes",
    "no_experts": "No experts",
    "no_external": "No external losses",
}
_YEARS = {"forecast": "As forecast", "low": "A low year", "high": "A high year"}
_LARGEST = 5


class Paper:
    """Every amount in its tables and figures is in the same `units`."""

    def __init__(self, study: Study) -> None:
        self.study, self.chosen = study, study.facts["preferred_model"]
        capital = study.tables["capital"]
        self.level, self.model = capital["level"].max(), study.fits[self.chosen].model
        self.size, self.units = study.money.for_tables(capital["predictive"].max())
        self.capital = self.scaled(capital)
        self.total = self.capital[self.capital["segment"] == "total"]
        self.firm = capital["firm"].iloc[0]
        self.firms = (
            [self.firm] if self.firm in self.model.coords["firm"] else self.firm.split(MERGED)
        )

    def scaled(self, table: pd.DataFrame) -> pd.DataFrame:
        amounts = table.filter(AMOUNTS).select_dtypes("number")
        return table.assign(**{str(name): x / self.size for name, x in amounts.items()})

    def table(self, name: str) -> pd.DataFrame:
        return self.scaled(self.study.tables.get(name, pd.DataFrame()))

    def picture(self) -> Exhibit:
        rows = self.total[
            (self.total["model"] == self.chosen) & (self.total["regime"] == "forecast")
        ]
        draw = partial(plot.aggregate_loss, rows, units=self.units)
        return Exhibit("Next year's loss at each level", "", draw, width=5.2)

    def parts(self) -> dict[str, list[Exhibit]]:
        return {
            "Why the capital has moved": list(self._bridge()),
            "The ledger": list(self._ledger()),
            "Next year's plan": list(self._plan()),
            "Capital and its stability": list(self._capital()),
            "Experts": list(self._experts()),
            "Stress": list(self._stress()),
            "Allocation": list(self._allocation()),
            "Regulatory capital": list(self._basel()),
            "What drives the losses": list(self._effects()),
            "Checks": [*self._own_record(), *self._backtest()],
        }

    def appendix(self) -> Iterator[Exhibit]:
        rows = self.total[self.total["level"] == self.level]
        rows = rows.assign(model=rows["model"].map(_MODELS), year=rows["regime"].map(_YEARS))
        yield Exhibit(
            f"Every estimate at {percent(self.level)}",
            f"In {self.units}. {READING} Classical is the paper's two-step estimate.",
            table=shown(rows, ["model", "year", "expected_loss", *ESTIMATES, "classical"]),
        )
        terms = self.study.tables["coefficients"].loc[lambda t: t["model"] == self.chosen]
        yield Exhibit(
            "Parameters",
            "On the log of a loss, the log of the mean count, and the log odds of an extra zero."
            " Classical is the paper's two-step estimate, where it means the same.",
            table=shown(terms, ["part", "term", *ESTIMATES, "classical"]),
        )

    def _bridge(self) -> Iterator[Exhibit]:
        if (table := self.table("bridge")).empty:
            return
        names = {"least": "in other orders, from", "most": "to", "detail": "what changed"}
        yield Exhibit(
            "From the previous run to this one",
            f"In {self.units}. Each step changes one thing, and keeps the steps before it. A year"
            " with fewer or smaller losses than the model expected lowers the figure. A"
            " whisker shows how far the order of the steps matters, and the error is that of"
            " simulation. " + " ".join(self.study.notes["bridge"]),
            partial(plot.bridge, table, units=self.units),
            table[["step", "change", "error", *names]].rename(columns=names),
        )
        if len(losses := self.table("bridge_losses")):
            yield Exhibit(
                "The single losses that moved it most",
                f"In {self.units}, among those that are new, revised or gone. Each is set against"
                " the model without it, so they do not add up. A rough one is only a guide.",
                table=losses.drop(columns=["whose", "business_line"], errors="ignore"),
            )

    def _ledger(self) -> Iterator[Exhibit]:
        every = self.scaled(self.model.ledger)
        own = every
        if "firm" in every and self.firm != ALL_FIRMS:
            own = every[every["firm"].str.casefold().isin([x.casefold() for x in self.firms])]
        others = []
        if len(own) < len(every):
            others.append(f"{len(every) - len(own):,} losses of other firms in the ledger")
        if (public := self.model.settings.external) is not None:
            others.append(f"a file of {len(public):,} external losses")
        also = f" The model also learns from {', and '.join(others)}." if others else ""
        yield Exhibit(
            "The firm's own losses",
            f"It has {count(len(own), 'loss')}.{also}",
            partial(plot.ledger, own, units=self.units) if len(own) else None,
        )
        if len(own):
            largest = describe_losses(own, "largest").iloc[:-2].head(_LARGEST)
            yield Exhibit(
                "Its largest losses",
                f"In {self.units}, with their share of the total and their row in the file.",
                table=_shares(largest.drop(columns="losses").rename(columns={"total": "amount"})),
            )

    def _plan(self) -> Iterator[Exhibit]:
        if len(table := self.table("plan")):
            yield Exhibit(
                "What is to change",
                f"Amounts are in {self.units}. A factor multiplies the number or the size of"
                " losses, and a blank label is any. The figures take the plan as certain. Those"
                " that are before firm-wide insurance keep any cover that is planned here.",
                table=table,
            )

    def _own_record(self) -> Iterator[Exhibit]:
        table = self.table("years")
        rows = pd.DataFrame(
            {
                "year": table["year"].astype(str),
                "losses": table["losses"],
                "the model's range": [
                    f"{a:,.0f} to {b:,.0f}"
                    for a, b in table[["losses_lower", "losses_upper"]].to_numpy()
                ],
                "total": table["total"],
                "the model's median": table["median"],
                "from": table["lower"],
                "to": table["upper"],
            }
        )
        yield Exhibit(
            "The firm's own years",
            f"In {self.units}. About nine years in ten should lie within the model's range, or a"
            " few more, since the model has seen them.",
            partial(plot.yearly_check, table, units=self.units),
            rows,
        )
        fit, tests = self.study.fits[self.chosen], self.study.tables["goodness_of_fit"]
        for by, rows in tests.groupby("by", sort=False):
            kinds = {"total": [], "cell": list(CATEGORIES)}.get(str(by), [by])
            whole = (
                "Each loss is set against the model's law for it, allowing for the threshold, any"
                " limit, and the fitting. Points above the line are larger than expected. A small"
                " p-value speaks against the model, and a rejection allows for the number of"
                f" tests in its table. A segment needs {FEWEST_TESTED} losses."
            )
            yield Exhibit(
                f"Test of fit, by {str(by).replace('_', ' ')}" if kinds else "Test of fit",
                "" if kinds else whole,
                partial(
                    plot.goodness_of_fit,
                    fit,
                    kinds,
                    firm=self.firms if self.firm != ALL_FIRMS else ALL_FIRMS,
                ),
                rows[["segment", "losses", "p_value", "rejected"]].infer_objects(),
                rows=rows_for_panels(min(len(rows), MOST_PANELS)),
            )

    def _capital(self) -> Iterator[Exhibit]:
        if len(table := self.table("yardsticks")):
            yield Exhibit(
                "The capital beside other measures",
                f"In {self.units}. The plain model has Poisson counts and lognormal sizes, fitted"
                " to the firm's own losses. It ignores uncertainty, trends and any plan, and so is"
                " usually lower.",
                table=unmarked(table).rename(columns={"ratio": "the capital over it"}),
            )
        table = self.table("stability")
        yield Exhibit(
            f"How stable is it{gross(table)}?",
            "Each row changes the law (blue), the tail (green), the losses (red) or the collection"
            " threshold (orange), and shows the median VaR with its interval."
            " The band is the fit's. The score is how much better than the"
            " fit it predicts the largest tenth of the losses, with its standard error. The data"
            " reject a row whose score is far below the best: by more than both 4 points and two"
            f" standard errors, or by {DECISIVE_GAP} points. The rows below the first approximate"
            " a refit,"
            " since only the law of the sizes is fitted again. In an approximate run the first"
            " does too.",
            partial(plot.capital_stability, table, units=self.units),
            rows=len(table),
        )

    def _experts(self) -> Iterator[Exhibit]:
        if (table := self.table("opinions")).empty:
            return
        cells = table[["firm", "business_line", "event_type"]].astype(object)
        cells = cells.iloc[:, int(cells["firm"].nunique() == 1) :]
        rows = pd.DataFrame(
            {
                "row": table["row"],
                "where": [", ".join(row.dropna()) or "Anywhere" for _, row in cells.iterrows()],
                "a loss above": table["amount"],
                "once in (years)": table["every"],
                "worth (years)": table["experience"],
                "seen": table["seen"],
                "effect": table["effect"].map("{:+z.0%}".format),
                "contradicted": table["contradicted"],
            }
        )
        yield Exhibit(
            "The opinions, beside the ledger",
            f"Amounts are in {self.units}. Seen counts such losses in the ledger. The effect is on"
            " the median VaR before firm-wide insurance, against the fit without that one opinion."
            " Unless the run is approximate, it is good to a few points. A cell without a loss"
            " has no estimate from the ledger alone.",
            partial(plot.opinions, table),
            rows,
            rows=len(table) + 2,
        )

    def _stress(self) -> Iterator[Exhibit]:
        if (table := self.table("stress")).empty:
            return
        names = {
            "expected_loss": "expected loss",
            "expected_lower": "lower",
            "expected_upper": "upper",
            "baseline_expected_loss": "baseline",
            "ratio": "ratio",
            "predictive": f"loss at {percent(self.level)}",
        }
        notes = " ".join(self.study.notes.get("stress", ()))
        yield Exhibit(
            "Losses along the path",
            f"In {self.units}, before firm-wide insurance. In the baseline the series stay at"
            " their last"
            f" values. Each figure is a median of its own, so the ratio is not quite that of the"
            f" two columns. {notes}",
            partial(plot.stress, table, units=self.units),
            table.query("segment == 'total'")[["period", *names]].rename(columns=names),
        )
        if len(parts := table.query("period == 'total' and segment != 'total'")):
            rows = parts[["segment", *names]].rename(columns=names)
            yield Exhibit("The whole path, by segment", f"In {self.units}.", table=rows)

    def _allocation(self) -> Iterator[Exhibit]:
        if (table := self.table("allocation")).empty:
            return
        columns = ["allocated", "share", "stand_alone", "diversification", "t_copula"]
        rows = table.sort_values("allocated", ascending=False)[["segment", *columns]]
        sums, first = rows[columns].sum(), table.iloc[0]
        rows = pd.concat([rows, sums.to_frame().T.assign(segment="Total")])
        yield Exhibit(
            f"The amount to hold{gross(table)}, by {first['by'].replace('_', ' ')}",
            f"In {self.units}. A segment is allocated its mean loss in the years that are as bad as"
            " the capital. Diversification is what that saves it against standing alone.",
            partial(plot.allocation, table, units=self.units),
            _shares(rows),
            rows=len(table),
        )
        copula = (
            f"Assumed: a t copula, with correlation {first['copula_correlation']:g} and"
            f" {first['copula_freedom']:g} degrees of freedom"
        )
        names = [
            "As learnt: shared regimes, months and parameters",
            copula,
            "Assumed: full dependence",
        ]
        totals = sums[["allocated", "t_copula", "stand_alone"]].to_numpy()
        yield Exhibit(
            "If the segments depended on each other in other ways",
            f"In {self.units}{gross(table)}. The ledger cannot tell these apart so far out in the"
            f" tail.",
            table=pd.DataFrame({"dependence": names, "amount to hold": totals}),
        )

    def _basel(self) -> Iterator[Exhibit]:
        if (table := self.table("standardised")).empty:
            return
        names = {
            "bic": "indicator component",
            "ilm": "multiplier",
            "capital": "requirement",
            "capital_lower": "lower",
            "capital_upper": "upper",
        }
        columns = ["when", "years", "bic", "loss_component", "ilm", *list(names)[2:]]
        yield Exhibit(
            "Basel's standardised approach",
            f"In {self.units}, for a business indicator of"
            f" {number(table['business_indicator'].iloc[0])}. Next year's losses are"
            " forecast before recoveries, and the indicator stays as it is. "
            + " ".join(self.study.notes.get("standardised", ())),
            table=table[columns].rename(columns=names),
        )

    def _effects(self) -> Iterator[Exhibit]:
        terms = self.study.tables["coefficients"].loc[lambda t: t["model"] == self.chosen]
        if rows := len(plain_effects(terms)):
            yield Exhibit(
                "Effects on the size and the number of losses",
                "Each with the rest held still, and with its 90% interval. One whose interval"
                " includes 1 is no clear effect. A business line or event type is set against the"
                " average one. The odds of no loss are those of a wholly quiet period."
                " Sizes are those before the threshold hides the smallest. These are"
                " associations, not causes.",
                partial(plot.effects, terms),
                rows=round(0.7 * rows) + 1,
            )

    def _backtest(self) -> Iterator[Exhibit]:
        if len(table := unmarked(self.study.tables["backtest"])):
            experts = " and without the experts" * ("opinions" in self.study.tables)
            caption = (
                f"The model was refitted without the periods from {table['held_out_from'].iloc[0]}"
                f"{experts}, and forecast them. Left out are firms that were not there before,"
                f" losses"
                " whose VaR is beyond their limit, and a firm's periods with a VaR of 0, of which a"
                " higher level has fewer. The verdicts allow for losses that are breached together."
                " A row that is too short to tell has not passed."
            )
            yield Exhibit("Backtests", caption, table=shown(table, BACKTEST))


def _shares(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(share=100 * table["share"]).rename(columns={"share": "share (%)"})
