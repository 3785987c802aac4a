"""A ledger as the loss models see it: frozen data, labels, and standardised covariates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.classical.two_step import HIGH
from tailcycle.data.exposure import CATEGORIES, Exposure, Note, recent_counts
from tailcycle.data.thresholds import Recorded, side_by_side
from tailcycle.errors import InputError
from tailcycle.inference.priors import Prior, normal
from tailcycle.models.losses.ledger.equations import RECENT_LOSSES, slopes_of, vocabularies
from tailcycle.models.terms.block import Block, Rows
from tailcycle.models.terms.chosen import Equations
from tailcycle.models.terms.inputs import Input, Vocabulary
from tailcycle.models.terms.kinds import UNSEEN, Flagged, KnownLabels, Pooled
from tailcycle.models.terms.linear import Predictor
from tailcycle.models.terms.placing import Site

ALL_FIRMS = "all"
FIRM_WITH_LOSSES = "firm_with_losses"  # the dimension of the firms' effects on sizes
EXTERNAL = "external"  # a column that only the frames of external losses have
_USUAL_EFFECT = 0.3  # of a chosen term, on a log scale

type Firms = str | Sequence[str] | None
"""One firm, several that are merged, `all`, or the one with the most losses."""
type Planned = Mapping[str, float | Mapping[str, float]]
"""By their columns in a frame: the coming value of macro series, or some firms' of covariates."""


@dataclass(frozen=True)
class Design:
    """A frame has a row for each of some losses, cells, firms or periods, with their labels and
    their covariates (`x:name`). Covariates are centred where the losses are, and scaled by their
    spread over the exposure."""

    data: Exposure
    macro: pd.DataFrame  # by period
    labels: dict[str, list[str]]
    mean: pd.Series  # by covariate
    sd: pd.Series
    recorded: Recorded | None  # None for a table of counts
    equations: dict[str, list[str]]  # the covariates that have a slope in each
    chosen: Equations  # the terms that the user gave
    vocabularies: dict[str, Vocabulary]
    moving_mix: bool = False  # whether a firm's mix of Basel cells moves through time
    switch_terms: Predictor = field(default_factory=Predictor)  # those that are no plain slopes
    planned: Planned = field(default_factory=dict)  # all else stays at its last value

    @classmethod
    def of(
        cls, data: Exposure, macro: pd.DataFrame, usual: list[str], chosen: Equations | None
    ) -> "Design":
        """An equation that is not `chosen` has the `usual` macro series."""
        categories = data.losses.filter(CATEGORIES)
        labels = {
            "firm": sorted(data.rows["firm"].unique()),
            "period": list(map(str, data.periods)),
        } | {name: sorted(column.unique()) for name, column in categories.items()}
        values = _covariates(
            _frame(data, macro, data.cell_time, data.cell_row), [*data.covariates, *macro]
        )
        mean = values.mul(data.counts, axis=0).sum() / data.counts.sum()
        sd = values.std(ddof=0).where(varies(values), np.inf)
        recorded = Recorded.of(data.losses, data.threshold) if len(data.losses) else None
        known = vocabularies(data.periods, data.covariates, list(macro), list(categories))
        slopes = slopes_of(chosen, known, [*data.covariates, *usual])
        return cls(data, macro, labels, mean, sd, recorded, slopes, chosen or {}, known)

    def effect(self, name: str, label: str, prior: Prior, information: Floats) -> Block:
        """One of the model's own pooled effects, with a coefficient for each of a kind of label."""
        term, reads = KnownLabels(label, self.labels[label]), Input(label, label, label == "period")
        known = self.vocabularies["severity"]
        return Block(term, name, label, self.labels[label], prior, information, [reads], known)

    def firm_effect(self, name: str, prior: Prior, information: pd.Series) -> Block:
        """The same for the firms in the index of `information`. In a ledger of several, one more
        coefficient follows the prior, and is that of any other firm."""
        labels, known = sorted(information.index), self.vocabularies["severity"]
        labels += [UNSEEN] * (len(self.labels["firm"]) > 1)
        term = KnownLabels("firm", labels)
        each = information.reindex(labels, fill_value=0).to_numpy(float)
        reads = [Input("firm", "firm", by_period=False)]
        return Block(term, name, FIRM_WITH_LOSSES, labels, prior, each, reads, known)

    def external_effect(self, name: str, sigma: float) -> Block:
        """What all external losses have in common, against the ledger's."""
        reads, known = [Input(EXTERNAL, EXTERNAL, by_period=False)], self.vocabularies["severity"]
        prior = Prior("Normal", mu=0, sigma=sigma)
        return Block(Flagged(EXTERNAL), name, None, (), prior, np.empty(0), reads, known)

    def with_chosen_terms(
        self, equation: str, own: Predictor, frame: pd.DataFrame, information: Floats, note: Note
    ) -> Predictor:
        """An equation's `own` predictor with the user's terms added. It explains the rows of
        `frame`, each of which has about this `information` on it."""
        if equation not in self.chosen:
            return own
        site = Site(equation, self.vocabularies[equation], frame, information, _USUAL_EFFECT)
        whole = own.adding(*site.blocks(self.chosen[equation], own.blocks))
        for doubt in site.doubts(self.equations[equation], whole.blocks):
            note(doubt)
        for block in whole.only(lambda b: b.chosen and isinstance(b.term, Pooled)).blocks:
            dates = {one.name.lower() for one in block.inputs if one.column == "time"}
            if self.data.per_year > 1 and ("period" in dates or {"year"} < dates):
                note(
                    f"{block.term} has a new label in each part of next year, and those share one"
                    " draw. Their effects do not then average out, so capital is overstated."
                )
        return whole

    def with_switch_terms(self, note: Note) -> "Design":
        """The design with the user's terms in the log odds of moving to the high regime."""
        frame = self.frame(np.arange(len(self.macro)), None)
        frame[f"x:{RECENT_LOSSES}"] = self._recent(self.data.totals)[:-1]
        each = np.full(len(frame), 0.1)  # a switch is rare, so a period tells little
        terms = self.with_chosen_terms("switch", Predictor(), frame, each, note)
        return replace(self, switch_terms=terms)

    def frame(self, time: Ints | None, row: Ints | None) -> pd.DataFrame:
        """Of some periods, or exposure rows, or pairs of them."""
        return _frame(self.data, self.macro, time, row)

    def cells(self) -> pd.DataFrame:
        """Each exposed firm in each period."""
        data = self.data
        frame = self.frame(data.cell_time, data.cell_row)
        parts = data.parts[data.cell_time] * (1 if data.cell_parts is None else data.cell_parts)
        if (parts != 1).any():
            frame["part"] = parts
        return frame if data.thresholds is None else frame.assign(threshold=data.thresholds)

    def losses(self, losses: pd.DataFrame | None = None) -> pd.DataFrame:
        """Each loss, with its categories, and any threshold and limit of its own."""
        losses = self.data.losses if losses is None else losses
        frame = self.frame(losses["time"].to_numpy(), losses["row"].to_numpy())
        own = losses.filter([*CATEGORIES, "threshold", "limit"])
        return frame.assign(**{name: column.to_numpy() for name, column in own.items()})

    def coming(self, row: Ints) -> pd.DataFrame:
        """Exposure rows in a period to come, with each covariate as planned or as it last was."""
        frame = self.frame(np.full(len(row), -1), row).drop(columns=["period", "time"])
        for name, value in self.planned.items():
            by_firm = isinstance(value, Mapping)
            frame[name] = frame["firm"].map(value).fillna(frame[name]) if by_firm else value
        return frame

    @property
    def coming_macro(self) -> Floats:
        """The macro series in a period to come."""
        last = self.macro.add_prefix("x:").iloc[-1]
        return np.array([self.planned.get(name, x) for name, x in last.items()], dtype=float)

    def next_year(self, row: Ints) -> pd.DataFrame:
        """The same in the middle of the coming year, each under its latest threshold."""
        data = self.data
        frame = self.coming(row).assign(time=len(data.periods) + (data.per_year - 1) / 2)
        if data.thresholds is None:
            return frame
        latest = pd.Series(data.thresholds).groupby(data.cell_row).last()
        return frame.assign(threshold=latest[row].to_numpy())

    def in_cells(self, firm: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
        """One row of a frame in each of some Basel cells, under any threshold of the cell's own."""
        frame = cells.merge(firm, how="cross")
        if "threshold" in frame:
            apart = side_by_side(self.data, firm["firm"].item(), cells.filter(CATEGORIES))
            frame["threshold"] = pd.Series(apart).fillna(frame["threshold"])
        return frame

    def firm_row(self, firm: str | None) -> int:
        """A firm's latest exposure row. By default, of the last year's firm with the most
        losses."""
        data = self.data
        firms = data.rows["firm"]
        if firm is None:
            tally = pd.Series(data.counts).groupby(firms.to_numpy()[data.cell_row]).sum()
            firm = tally[firms[data.rows["year"] == data.rows["year"].max()]].idxmax()
        for names, name in ((firms, firm), (firms.str.casefold(), str(firm).strip().casefold())):
            if (names == name).any():
                return int(np.flatnonzero(names == name)[-1])
        known = self.labels["firm"]
        raise InputError(
            f"no firm {firm!r}: the data have {', '.join(known[:8])}{', ...' * (len(known) > 8)}"
        )

    def firm_rows(self, firm: Firms) -> Ints:
        """The same for several, or for `all` those of every firm in the last year that has any."""
        rows = self.data.rows
        if not (firm is None or isinstance(firm, str)):
            found = np.array([self.firm_row(name) for name in firm], dtype=int)
            if not 0 < found.size == np.unique(found).size:
                raise InputError(f"firms to merge must be named once each; got {list(firm)}")
            return np.sort(found)
        if firm != ALL_FIRMS or ALL_FIRMS in self.labels["firm"]:
            return np.array([self.firm_row(firm)])
        return np.flatnonzero(rows["year"] == rows["year"].max())

    def covariates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """In their own units and under their own names. One that the frame lacks is NaN."""
        return _covariates(frame, self.mean.index)

    def rows(self, frame: pd.DataFrame | None = None) -> Rows:
        """A frame as predictors take it. What it lacks is at the centre, as is all without one."""
        frame = pd.DataFrame(index=[0]) if frame is None else frame
        centred = self.covariates(frame).to_numpy(float) - self.mean.to_numpy(float)
        rows = Rows(frame, {"covariates": np.nan_to_num(centred / self.sd.to_numpy(float))})
        for name, column in frame.filter(["part", "threshold", "limit"]).items():
            rows[f"log_{name}"] = np.log(column.to_numpy(float))
        if "threshold" in frame and self.recorded:
            rows["log_recorded"] = self.recorded.log_share(frame["threshold"].to_numpy(float))
        return rows

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels, the covariates, and those of each equation that lacks some."""
        own = {self._dim(name): self.equations[name] for name in ("severity", "count", "zero")}
        return self.labels | own | {"covariate": list(self.mean.index)}

    def _dim(self, equation: str) -> str:
        whole = len(self.equations[equation]) == len(self.mean)
        return "covariate" if whole else f"{equation}_covariate"

    def slopes(self, equation: str, sigma: float) -> Predictor:
        """Beyond four covariates the prior variance of their joint effect stops growing."""
        if not (names := self.equations[equation]):
            return Predictor()
        sigma, dim = sigma * min(1, 2 / len(names) ** 0.5), self._dim(equation)
        picks = None if dim == "covariate" else np.eye(len(self.mean))[self.mean.index.isin(names)]
        return Predictor(normal(f"{equation}_slopes", sigma=sigma, dims=(dim,)), picks=picks)

    def coefficients(
        self, equation: str, levels: Floats, slopes: Floats
    ) -> Iterator[tuple[str, Floats]]:
        """An equation's terms by name, from its values (draw, regime) at the centre and its
        standardised slopes."""
        yield "intercept", levels[:, 0]
        if levels.shape[1] > 1:
            yield HIGH, levels[:, 1] - levels[:, 0]
        for name in self.equations[equation]:
            yield name, slopes[:, self.sd.index.get_loc(name)] / self.sd[name]

    @property
    def memory(self) -> int:
        """The number of periods whose losses drive a switch of regime."""
        return 3 if self.data.per_year == 12 else 1

    def drivers(self, totals: Floats) -> Floats:
        """Those of a switch (period, driver): for each period of `totals`, and for the next."""
        recent = self._recent(totals)
        time = np.arange(recent.size)
        macro = self.macro.to_numpy(float)[time.clip(max=len(self.macro) - 1)]
        return self.drivers_at(recent, macro, time)

    def drivers_at(self, recent: Floats, macro: Floats, time: Any) -> Floats:
        """The same (..., driver), from log counts (...), every macro series (..., series) and the
        periods' positions. The columns of any `switch_terms` follow those that have slopes."""
        names = [RECENT_LOSSES, *self.macro]
        macro = np.broadcast_to(macro, (*recent.shape, macro.shape[-1]))
        values = np.concatenate([recent[..., None], macro], axis=-1)
        drivers = [values[..., [names.index(name) for name in self.equations["switch"]]]]
        if self.switch_terms.blocks:
            frame = pd.DataFrame(values.reshape(-1, len(names)), columns=names).add_prefix("x:")
            rows = Rows(frame.assign(time=(time + 0 * recent).ravel(), period=""))
            drivers += [b.dense(rows).reshape(*recent.shape, -1) for b in self.switch_terms.blocks]
        return np.concatenate(drivers, axis=-1)

    def _recent(self, totals: Floats) -> Floats:
        return recent_counts(self.data.completed(totals), self.memory)


def _frame(
    data: Exposure, macro: pd.DataFrame, time: Ints | None, row: Ints | None
) -> pd.DataFrame:
    parts = []
    if row is not None:
        parts.append(data.rows[["firm", *(f"x:{name}" for name in data.covariates)]].iloc[row])
    if time is not None:
        labels = {"period": list(map(str, data.periods)), "time": range(len(data.periods))}
        parts.append(macro.add_prefix("x:").assign(**labels).iloc[time])
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def _covariates(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    return frame.reindex(columns=[f"x:{name}" for name in names]).set_axis(list(names), axis=1)
