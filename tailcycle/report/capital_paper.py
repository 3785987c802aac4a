"""The chapter on capital, in the order in which a committee reads it."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from tailcycle.evaluation.scores import DECISIVE_GAP
from tailcycle.report import plot
from tailcycle.report.page import Exhibit
from tailcycle.report.plot.records import plain_effects
from tailcycle.report.tables import BACKTEST, ESTIMATES, READING, shown, unmarked
from tailcycle.studies.capital_findings import gross
from tailcycle.studies.ledger import describe_losses
from tailcycle.studies.study import Study
from tailcycle.wording import number, percent

_AMOUNTS = {
    *ESTIMATES,
    *("expected_loss", "expected_lower", "expected_upper", "baseline_expected_loss"),
    *("baseline_median", "classical", "predictive_se", "amount", "total", "mean", "max"),
    *("allocated", "stand_alone", "diversification", "t_copula", "without_it"),
    *("bic", "loss_component", "capital", "capital_lower", "capital_upper"),
}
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

    def scaled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{name: table[name] / self.size for name in _AMOUNTS & {*table}})

    def table(self, name: str) -> pd.DataFrame:
        return self.scaled(self.study.tables.get(name, pd.DataFrame()))

    def picture(self) -> Exhibit:
        rows = self.total[
            (self.total["model"] == self.chosen) & (self.total["regime"] == "forecast")
        ]
        draw = partial(plot.aggregate_loss, rows, units=self.units)
        return Exhibit("Capital at each level", "", draw, width=5.2)

    def parts(self) -> dict[str, list[Exhibit]]:
        return {
            "The ledger": list(self._ledger()),
            "Capital and its stability": list(self._capital()),
            "Experts": list(self._experts()),
            "Stress": list(self._stress()),
            "Allocation": list(self._allocation()),
            "Regulatory capital": list(self._basel()),
            "What drives the losses": list(self._effects()),
            "Checks": list(self._backtest()),
        }

    def appendix(self) -> Iterator[Exhibit]:
        terms = self.study.tables["coefficients"].loc[lambda t: t["model"] == self.chosen]
        yield Exhibit(
            "Parameters",
            "On the log of a loss, the log of the mean count, and the log odds of an extra zero."
            " Classical is the paper's two-step estimate, where it means the same.",
            table=shown(terms, ["part", "term", *ESTIMATES, "classical"]),
        )

    def _ledger(self) -> Iterator[Exhibit]:
        losses = self.scaled(self.model.ledger)
        whose = f", of all {n:,} firms" if (n := len(self.model.coords["firm"])) > 1 else ""
        yield Exhibit(
            "Every loss",
            f"The {len(losses):,} losses that the model uses{whose}.",
            partial(plot.ledger, losses, units=self.units),
        )
        columns = ["year", "losses", "total", "median", "mean", "max"]
        yield Exhibit("By year", f"In {self.units}.", table=shown(self.table("ledger"), columns))
        largest = describe_losses(losses, "largest").iloc[:-2].head(_LARGEST)
        yield Exhibit(
            "The largest losses",
            f"In {self.units}, with their share of the total and their row in the file.",
            table=_shares(largest.drop(columns="losses").rename(columns={"total": "amount"})),
        )

    def _capital(self) -> Iterator[Exhibit]:
        rows = self.total[self.total["level"] == self.level]
        rows = rows.assign(model=rows["model"].map(_MODELS), year=rows["regime"].map(_YEARS))
        yield Exhibit(
            f"Capital at {percent(self.level)}",
            f"In {self.units}. {READING} Classical is the paper's two-step estimate.",
            table=shown(rows, ["model", "year", "expected_loss", *ESTIMATES, "classical"]),
        )
        table = self.table("stability")
        yield Exhibit(
            f"How stable is it{gross(table)}?",
            "Each row changes the law (blue), the tail (green) or the losses (red), and shows the"
            " median and its interval. The band is the fit's. The score is how much better than the"
            " fit it predicts the largest tenth of the losses, with its standard error. The data"
            " reject a row that trails the best by over 4 and by two standard errors, or by over"
            f" {DECISIVE_GAP}. The rows below the first approximate a refit,"
            " since only the law of the sizes is fitted again.",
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
                "effect on capital": table["effect"].map("{:+z.0%}".format),
                "contradicted": table["contradicted"],
            }
        )
        yield Exhibit(
            "The opinions, beside the ledger",
            f"Amounts are in {self.units}. Seen counts such losses in the ledger. The effect is on"
            " the median capital before insurance, against the fit without that one opinion, and is"
            " good to a few points. A cell without a loss has no estimate from the ledger alone.",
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
            f"In {self.units}, before insurance. In the baseline the series stay at their last"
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
            "capital_lower": "lower",
            "capital_upper": "upper",
        }
        columns = ["when", "years", "bic", "loss_component", "ilm", "capital", *list(names)[2:]]
        yield Exhibit(
            "Basel's standardised approach",
            f"In {self.units}, for a business indicator of"
            f" {number(table['business_indicator'].iloc[0] / self.size)}. Next year's losses are"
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
                " average one. Idle odds are those of a period in which a firm can have no loss."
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
