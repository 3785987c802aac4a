"""Forecasts of a series' growth from the tail index, as they could have been made at the time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.classical.quantile_regression import quantile_regression
from tailcycle.data.panel import parse_period
from tailcycle.data.reading.table import count, listing
from tailcycle.data.simulate import is_simulated
from tailcycle.errors import ConvergenceWarning, InputError
from tailcycle.evaluation.firm_record import OURS, ratio_of_sums
from tailcycle.inference.draws import summarise, summarise_effect
from tailcycle.inference.model import resolve_seed
from tailcycle.models.growth.model import INDEX, INDEX_ENDS, OUTCOME, GrowthFit, GrowthModel
from tailcycle.notices import quietly, warn
from tailcycle.progress import progress_bar
from tailcycle.risk.measures import mixture_quantile, pinball_loss
from tailcycle.studies.growth.inputs import LEAST_YEARS, PAST, Predictors
from tailcycle.studies.growth.overlap import periods_per_observation

OWN_PAST, REGRESSION = "own past", "quantile regression"
_COLUMNS = (
    "period at horizon quantile predictive median lower upper p_fall outcome converged approximate"
)
_DRAWS = 400
_STEP = 0.05  # of a term's sd, over which its slope is taken

type GrowthFitter = Callable[[str, GrowthModel], GrowthFit]


@dataclass(frozen=True, repr=False)
class GrowthAtRisk:
    """The result of `growth_at_risk`. Growth is log growth, in percent a year.

    Attributes:
        table: A row for each origin (`period`), `horizon` and `quantile`. `predictive` is the
            forecast of that quantile, and `median`, `lower` and `upper` are its posterior. `p_fall`
            is the probability that the series falls, and `outcome` is blank until it is known. The
            other models' forecasts follow, by their names.
        fits: For each horizon, the fit to all the outcomes that are known.
        rivals: The names of the rival indices.
    """

    table: pd.DataFrame
    fits: dict[int, GrowthFit]
    rivals: Sequence[str] = ()

    def scores(self, start: str | None = None, end: str | None = None) -> pd.DataFrame:
        """Each model's mean `pinball` loss, its `ratio` to that of a quantile regression on the
        series' own past, and its `breach_rate`. Standard errors take blocks of two horizons, or of
        six periods if that is longer, as the units.

        Args:
            start: The first origin that is scored.
            end: The last.
        """
        periods = pd.PeriodIndex([pd.Period(period) for period in self.table["period"]])
        table = self.table.assign(at=periods.asi8, **{OURS: self.table["predictive"]})
        table = table.set_axis(periods).sort_index().loc[start:end]
        rows = []
        for (horizon, quantile), own in table.groupby(["horizon", "quantile"]):
            for model in (OURS, OWN_PAST, REGRESSION, *self.rivals):
                if (part := own.dropna(subset=[OUTCOME, model])).empty:
                    continue
                score, base = (
                    pinball_loss(part[OUTCOME], part[name], quantile) for name in (model, OWN_PAST)
                )
                row = {"horizon": horizon, "quantile": quantile, "model": model}
                row["observations"], each = len(part), pd.Series(1.0, part.index)
                for name, pair in {
                    "pinball": (score, each),
                    "ratio": (score, base),
                    "breach_rate": (part[OUTCOME] < part[model], each),
                }.items():
                    blocks = part["at"] // max(2 * horizon, 6)
                    row[name], row[f"{name}_se"] = ratio_of_sums(*pair, blocks)
                rows.append(row)
        columns = None if rows else ["horizon", "quantile", "model", "pinball", "ratio"]
        return self._marked(pd.DataFrame(rows, columns=columns))

    def effects(self, interval: float = 0.9) -> pd.DataFrame:
        """How far one unit more of each `term` moves each quantile, on average over the periods,
        from all the data. `classical` is the slope of a quantile regression.

        Args:
            interval: The probability between `lower` and `upper`.
        """
        rows = []
        for horizon, fit in self.fits.items():
            table, names = fit.model.arguments["table"], fit.model.coords["term"]
            draws = fit.draws(_DRAWS)
            for quantile in self.table["quantile"].unique():
                slopes = quantile_regression(table[OUTCOME].to_numpy(), table[names], quantile)[1:]
                for term, classical in zip(names, slopes, strict=True):
                    step = _STEP * table[term].std() or 1
                    some = table[names].iloc[:: len(table) // 100 + 1]
                    low, high = (
                        fit.model.law(draws, some.assign(**{term: some[term] + x})).quantile(
                            quantile
                        )
                        for x in (-step, step)
                    )
                    effect = summarise_effect((high - low).mean(axis=(1, 2)) / (2 * step), interval)
                    about = {"horizon": horizon, "quantile": quantile, "term": term}
                    rows.append(about | effect | {"classical": classical})
        return self._marked(pd.DataFrame(rows))

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        if "approximate" in self.table:
            table["approximate"] = True
        if "converged" in self.table:
            table["converged"] = False
        table.attrs = dict(self.table.attrs)
        return table

    def __repr__(self) -> str:
        periods = self.table["period"]
        last = self.table[periods == periods.max()].drop(columns=OUTCOME).round(2)
        title = f"Growth at risk from {periods.min()}, in percent a year."
        return f"{title} The last forecast is under predictive:\n{last.to_string()}"


@checked
def growth_at_risk(
    index: Any,
    target: Any,
    horizon: int | Sequence[int] = 6,
    quantiles: float | Sequence[float] = (0.1, 0.5),
    start: str | None = None,
    controls: Any = None,
    seed: int | None = 0,
    *,
    rivals: Any = None,
    approximate: bool = False,
    progress: bool = True,
) -> GrowthAtRisk:
    """The law of a series' coming growth, given its own past and the tail index, in real time.

    `GrowthModel` is fitted at `start` and once a year after it, to the outcomes that had come by
    then. Every value counts as known at the end of its period.

    Args:
        index: A result of `real_time`, a table such as that of `catfin`, a fit of the
            cross-section, or a dated series. All but the last carry their uncertainty through.
        target: A dated series of levels, by month or by quarter.
        horizon: One or several: up to 12 months, or 8 quarters.
        quantiles: One or several, such as 0.1.
        start: The first origin. By default the middle one.
        controls: Further terms: a dated series, or a table or a dict of them.
        seed: None draws a fresh one.
        rivals: Other indices in the same form. Each takes the place of `index` in turn.
        approximate: Whether the fits are Laplace approximations.
        progress: Whether to show a progress bar.

    Example:
        ```python
        months = pd.period_range("2000-01", periods=120, freq="M")
        stress = pd.Series(np.random.default_rng(0).gamma(2, size=120), months)
        output = np.exp((0.005 - 0.002 * stress.shift(fill_value=2)).cumsum())
        tc.growth_at_risk(stress, output, 1, start="2009-01", approximate=True).scores()
        ```
    """
    seed = resolve_seed(seed)

    def fitter(_: str, model: GrowthModel) -> GrowthFit:
        return quietly(model.fit, seed=seed, approximate=approximate, progress=False)

    known = Predictors.of(index, target, controls, rivals)
    result = GrowthRecord(known, np.ravel(horizon).tolist(), np.ravel(quantiles).tolist(), start)
    found = result.run(fitter, progress)
    source = getattr(index, "model", None)
    if getattr(source, "simulated", False) or is_simulated(index):
        found.table.attrs["simulated"] = 1
    return found


@dataclass(frozen=True)
class GrowthRecord:
    """A real-time study of growth, checked before any fitting."""

    known: Predictors
    horizons: Sequence[int]
    quantiles: Sequence[float]
    start: str | None

    def __post_init__(self) -> None:
        if not (self.quantiles and all(0 < quantile < 1 for quantile in self.quantiles)):
            raise InputError(f"quantiles lie between 0 and 1, such as 0.1; got {self.quantiles}")
        if not self.horizons:
            raise InputError("at least one horizon is needed, such as 6")
        if taken := {*self.known.rivals} & {OURS, OWN_PAST, REGRESSION, *_COLUMNS.split()}:
            raise InputError(f"a rival cannot be called {listing(sorted(taken))}: rename it")
        if not self._earliest <= self.first <= self.known.terms.index[-1]:
            raise InputError(
                f"cannot forecast from {self.first}: origins run from {self._earliest} to"
                f" {self.known.terms.index[-1]}. Before that the target is too short, since a first"
                f" fit needs {LEAST_YEARS} years of outcomes beside the index"
            )

    @property
    def _earliest(self) -> pd.Period:
        needed = LEAST_YEARS * self.known.per_year
        tables = {h: self.known.with_outcomes(h).dropna() for h in self.horizons}
        return max(table.index[needed - 1] + int(h) for h, table in tables.items())

    @property
    def first(self) -> pd.Period:
        origins = self.known.terms.index
        if self.start is None:
            return max(self._earliest, origins[len(origins) // 2])
        return parse_period("start", self.start).asfreq(origins.freq, "start")

    def run(
        self, fitter: GrowthFitter, progress: bool, since: pd.Period | None = None
    ) -> GrowthAtRisk:
        """With `since`, it leaves out the refits whose forecasts all come before that."""
        year, fits = self.known.per_year, {}
        parts: list[pd.DataFrame] = []
        refits = pd.period_range(self.first, self.known.terms.index[-1])[::year]
        refits = refits if since is None else refits[refits + year > min(since, refits[-1])]
        horizons = list(dict.fromkeys(map(int, self.horizons)))
        with progress_bar("Growth", len(refits) * len(horizons), 0, shown=progress) as advance:
            for horizon in horizons:
                table = self.known.with_outcomes(horizon)
                for origin in refits:
                    parts += self._forecasts(table, horizon, origin, fitter)
                    advance()
                fits[horizon] = _fitted(fitter, f"growth/{horizon}", table.dropna(), horizon)
        table = pd.concat(parts).sort_values(["horizon", "period", "quantile"], ignore_index=True)
        failed = ~table.pop("converged")
        if failed.any() or any(fit.diagnostics.failed for fit in fits.values()):
            table["converged"] = ~failed
            warn(
                "Some fits of growth did not converge, which touches"
                f" {count(failed.sum(), 'forecast')}"
                " and perhaps the effects: see the column converged.",
                ConvergenceWarning,
            )
        if fits[horizons[0]].diagnostics.approximate:
            table["approximate"] = True
        return GrowthAtRisk(table.assign(**self.known.marks), fits, list(self.known.rivals))

    def _forecasts(
        self, table: pd.DataFrame, horizon: int, origin: pd.Period, fitter: GrowthFitter
    ) -> Iterator[pd.DataFrame]:
        """Those of the year from `origin`, for each quantile."""
        past = table.loc[: origin - horizon].dropna()
        if (year := table.loc[origin : origin + self.known.per_year - 1]).empty:
            return
        fit = _fitted(fitter, f"growth/{horizon}/{origin}", past, horizon)
        rivals = dict(self._rival_fits(table, horizon, origin, fitter))
        law, weights = fit.model.law(fit.draws(_DRAWS), year), fit.model.node_weights
        node = np.searchsorted(weights.cumsum(), (np.arange(len(law.mode)) * 0.618034) % 1)
        for quantile in sorted(set(self.quantiles)):
            own = law.quantile(quantile)[np.arange(node.size), :, node]
            columns = {"period": year.index.astype(str), "horizon": horizon, "quantile": quantile}
            columns |= {"predictive": _predictive(fit, year, quantile)} | summarise(own)
            columns |= {"p_fall": (law.cdf(0) @ weights).mean(axis=0), OUTCOME: year[OUTCOME]}
            for name, terms in ((OWN_PAST, [PAST]), (REGRESSION, fit.model.coords["term"])):
                slopes = quantile_regression(past[OUTCOME].to_numpy(), past[terms], quantile)
                columns[name] = slopes[0] + year[terms] @ slopes[1:]
            columns |= dict.fromkeys(self.known.rivals, np.nan)
            for name, (other, rows) in rivals.items():
                columns[name] = pd.Series(_predictive(other, rows, quantile), rows.index)
            failed = any(x.diagnostics.failed for x in (fit, *(x for x, _ in rivals.values())))
            yield pd.DataFrame(columns | {"converged": not failed}, year.index)

    def _rival_fits(
        self, table: pd.DataFrame, horizon: int, origin: pd.Period, fitter: GrowthFitter
    ) -> Iterator[tuple[str, tuple[GrowthFit, pd.DataFrame]]]:
        """For each rival that has enough of a past: its fit, and its terms in the coming year."""
        for at, (name, values) in enumerate(self.known.rivals.items()):
            own = table.drop(columns=list(INDEX_ENDS), errors="ignore").assign(**{INDEX: values})
            past = own.loc[: origin - horizon].dropna()
            year = own.loc[origin : origin + self.known.per_year - 1].dropna(subset=INDEX)
            if len(year) and len(past) >= LEAST_YEARS * self.known.per_year:
                label = f"growth/{horizon}/{origin}/rival_{at + 1}"
                yield str(name), (_fitted(fitter, label, past, horizon), year)


def _fitted(fitter: GrowthFitter, name: str, table: pd.DataFrame, horizon: int) -> GrowthFit:
    return fitter(name, GrowthModel(table, overlap=periods_per_observation(table, horizon)))


def _predictive(fit: GrowthFit, terms: pd.DataFrame, quantile: float) -> Floats:
    """The quantile of the mixture over draws and nodes. Each period is solved alone, so that not
    even the solver's last digits depend on later ones."""
    law, weights = fit.model.law(fit.draws(_DRAWS), terms), fit.model.node_weights
    parts, found = law.quantile(quantile), []
    for t in range(len(terms)):
        one = law._replace(mode=law.mode[:, t], below=law.below[:, t], above=law.above[:, t])
        one = one._replace(freedom=law.freedom[:, 0])

        def survival(x: Floats, one: Any = one) -> Floats:
            return np.array([1 - (one.cdf(x) @ weights).mean()])

        ends = (np.array([x]) for x in (parts[:, t].min(), parts[:, t].max()))
        found.append(mixture_quantile(survival, quantile, *ends).item())
    return np.array(found)
