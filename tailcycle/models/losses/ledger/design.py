"""A ledger as the loss models see it: frozen data, labels, and standardised covariates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.classical.two_step import HIGH
from tailcycle.data.exposure import CATEGORIES, Exposure, recent_counts
from tailcycle.data.thresholds import Recorded, side_by_side
from tailcycle.errors import InputError
from tailcycle.inference.priors import normal
from tailcycle.models.losses.ledger.equations import RECENT_LOSSES, Equations, equations_of
from tailcycle.models.terms.linear import Predictor, Rows

ALL_FIRMS = "all"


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
    equations: Equations

    @classmethod
    def of(cls, data: Exposure, macro: pd.DataFrame, chosen: Equations | None) -> "Design":
        labels = {
            "firm": sorted(data.rows["firm"].unique()),
            "period": list(map(str, data.periods)),
        } | {
            name: sorted(column.unique()) for name, column in data.losses.filter(CATEGORIES).items()
        }
        values = _covariates(
            _frame(data, macro, data.cell_time, data.cell_row), [*data.covariates, *macro]
        )
        mean = values.mul(data.counts, axis=0).sum() / data.counts.sum()
        sd = values.std(ddof=0).where(varies(values), np.inf)
        recorded = Recorded.of(data.losses, data.threshold) if len(data.losses) else None
        equations = equations_of(chosen, data.covariates, list(macro))
        return cls(data, macro, labels, mean, sd, recorded, equations)

    def frame(self, time: Ints | None, row: Ints | None) -> pd.DataFrame:
        """Of some periods, or exposure rows, or pairs of them."""
        return _frame(self.data, self.macro, time, row)

    def cells(self) -> pd.DataFrame:
        """Each exposed firm in each period."""
        data = self.data
        frame = self.frame(data.cell_time, data.cell_row)
        if (data.parts < 1).any():
            frame["part"] = data.parts[data.cell_time]
        return frame if data.thresholds is None else frame.assign(threshold=data.thresholds)

    def losses(self, losses: pd.DataFrame | None = None) -> pd.DataFrame:
        """Each loss, with its categories, and any threshold and limit of its own."""
        losses = self.data.losses if losses is None else losses
        frame = self.frame(losses["time"].to_numpy(), losses["row"].to_numpy())
        own = losses.filter([*CATEGORIES, "threshold", "limit"])
        return frame.assign(**{name: column.to_numpy() for name, column in own.items()})

    def coming(self, row: Ints) -> pd.DataFrame:
        """Exposure rows in a period to come, with the macro series at their last values."""
        return self.frame(np.full(len(row), -1), row).drop(columns=["period", "time"])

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

    def firm_rows(self, firm: str | None) -> Ints:
        """The same, or for `all` those of every firm in the last year that has any."""
        rows = self.data.rows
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
        rows = {"covariates": np.nan_to_num(centred / self.sd.to_numpy(float))} | {
            dim: pd.Index(labels).get_indexer(frame[dim])
            for dim, labels in self.labels.items()
            if dim in frame
        }
        for name, column in frame.filter(["part", "threshold", "limit"]).items():
            rows[f"log_{name}"] = np.log(column.to_numpy(float))
        if "threshold" in frame and self.recorded:
            rows["log_recorded"] = self.recorded.log_share(frame["threshold"].to_numpy(float))
        return rows | ({"time": frame["time"].to_numpy()} if "time" in frame else {})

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
        recent = recent_counts(totals / self.data.parts[: len(totals)], self.memory)
        time = np.arange(recent.size).clip(max=len(self.macro) - 1)
        return self.drivers_at(recent, self.macro.to_numpy(float)[time])

    def drivers_at(self, recent: Floats, macro: Floats) -> Floats:
        """The same (..., driver), from log counts (...) and every macro series (..., series)."""
        macro = np.broadcast_to(macro, (*recent.shape, macro.shape[-1]))
        at = [[RECENT_LOSSES, *self.macro].index(name) for name in self.equations["switch"]]
        return np.concatenate([recent[..., None], macro], axis=-1)[..., at]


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
