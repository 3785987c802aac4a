"""A ledger as the loss models see it: frozen data, labels, and standardised covariates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.classical.two_step import HIGH
from tailcycle.data.exposure import CATEGORIES, Exposure, recent_counts
from tailcycle.data.thresholds import Recorded
from tailcycle.errors import InputError
from tailcycle.inference.priors import Parameter, normal
from tailcycle.models.terms.linear import Rows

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

    @classmethod
    def of(cls, data: Exposure, macro: pd.DataFrame) -> "Design":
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
        return cls(data, macro, labels, mean, sd, recorded)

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

    def slopes(self, name: str, sigma: float) -> Parameter | None:
        """Beyond four covariates the prior variance of their joint effect stops growing."""
        sigma *= min(1, 2 / max(len(self.mean), 1) ** 0.5)
        return normal(name, sigma=sigma, dims=("covariate",)) if len(self.mean) else None

    def coefficients(self, levels: Floats, slopes: Floats) -> Iterator[tuple[str, Floats]]:
        """An equation's terms by name, from its values (draw, regime) at the centre and its
        standardised slopes."""
        yield "intercept", levels[:, 0]
        if levels.shape[1] > 1:
            yield HIGH, levels[:, 1] - levels[:, 0]
        yield from ((name, slopes[:, k] / sd) for k, (name, sd) in enumerate(self.sd.items()))

    @property
    def memory(self) -> int:
        """The number of periods whose losses drive a switch of regime."""
        return 3 if self.data.per_year == 12 else 1

    def recent_losses(self, totals: Floats) -> Floats:
        """That driver, as a column: for each period of `totals`, and for the next."""
        return recent_counts(totals / self.data.parts[: len(totals)], self.memory)[:, None]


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
