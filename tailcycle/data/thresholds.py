"""Collection thresholds that differ by loss, by firm or by period."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.data.censoring import censored, money_column
from tailcycle.data.exposure import Exposure, Note, without
from tailcycle.data.panel import parse_period
from tailcycle.data.reading.table import listing
from tailcycle.data.unused import unused_note
from tailcycle.errors import InputError, wrong_kind

THRESHOLD_NAMES = "threshold", "collectionthreshold", "reportingthreshold"
_IN_A_STEP = 25  # losses
_REVERSALS = 3  # more than these, and thresholds are in force side by side, not one after another

type Threshold = float | dict[str, float] | None


class Recorded(NamedTuple):
    """The share of the losses that a threshold lets through, against the ledger's lowest.

    It assumes no law. The hazard of log losses is constant between `edges`, and is learnt from the
    losses whose own threshold could have shown them there.
    """

    edges: Floats
    log_shares: Floats

    @classmethod
    def of(cls, losses: pd.DataFrame, lowest: float) -> "Recorded":
        logs = np.log(losses["amount"].to_numpy())
        starts = np.log(losses["threshold"].to_numpy()) if "threshold" in losses else np.log(lowest)
        step = max(_IN_A_STEP, logs.size // 100)
        edges = np.unique([np.log(lowest), *np.sort(logs)[step::step], logs.max() + 1e-6])
        at_risk = np.diff([np.clip(edge - starts, 0, logs - starts).sum() for edge in edges])
        ended = np.histogram(logs[~censored(losses)], edges)[0]
        # A step that few losses could have shown leans on the hazard of them all.
        usual = max(at_risk.sum() / logs.size, 0.01)
        falls = np.diff(edges) * (ended + 2) / (at_risk + 2 * usual)
        return cls(edges, -np.cumsum([0, *falls]))

    def log_share(self, thresholds: Floats) -> Floats:
        """Below the lowest threshold, the first hazard goes on."""
        logs, hazard = np.log(thresholds), -self.log_shares[1] / np.diff(self.edges)[0]
        return np.interp(logs, *self) + hazard * np.maximum(self.edges[0] - logs, 0)

    def threshold(self, log_shares: Floats) -> Floats:
        return np.exp(np.interp(-log_shares, -self.log_shares, self.edges))


def checked_threshold(given: Any) -> Threshold:
    """The argument, in a form that can be saved."""
    if given is None or isinstance(given, Real):
        return given  # type: ignore[return-value]
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise wrong_kind(given, "a number, or a dict by firm or by date, as threshold")
    for key, value in given.items():
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"the threshold for {key} must be a positive number; got {value!r}")
    return {str(key): float(value) for key, value in given.items()}


def stated(ledger: pd.DataFrame, firms: pd.DataFrame | None, given: Threshold) -> bool:
    """Whether the user has said, in any of these places, what was recorded."""
    tables = (table for table in (ledger, firms) if table is not None)
    return bool(given) or any(money_column(table, THRESHOLD_NAMES) is not None for table in tables)


def with_thresholds(
    data: Exposure, ledger: pd.DataFrame, firms: pd.DataFrame | None, given: Threshold, note: Note
) -> Exposure:
    """The exposure under the highest of the thresholds that `given`, the firms' column and the
    ledger's column each state."""
    ledger = ledger.loc[data.losses.index]
    own = money_column(ledger, THRESHOLD_NAMES, note)
    listed = None if firms is None else money_column(firms, THRESHOLD_NAMES, note)
    if own is None and listed is None and not isinstance(given, dict):
        return data
    by_row = np.full(len(data.rows), np.nan)
    if firms is not None and listed is not None:
        keys = pd.MultiIndex.from_frame(data.rows[["firm", "year"]])
        by_row = listed.set_axis(pd.MultiIndex.from_frame(firms[["firm", "year"]]))
        by_row = by_row.reindex(keys).to_numpy()

    def in_force(row: Ints, dates: Any) -> Floats:
        return np.fmax(by_row[row], _given(given, data.rows["firm"], row, pd.PeriodIndex(dates)))

    by_cell = in_force(data.cell_row, data.periods[data.cell_time])
    for finding in _unused_keys(given, data):
        note(finding)
    by_loss = in_force(data.losses["row"].to_numpy(), ledger["date"])
    losses = data.losses.assign(threshold=by_loss if own is None else np.fmax(by_loss, own))
    below = losses["amount"] < losses["threshold"]
    if below.all():
        raise InputError("every loss is below its threshold: are they in the same units?")
    data = data.with_losses(without(losses, below, "below their threshold", note))
    losses, smallest = data.losses, data.losses["amount"].min()
    if own is not None and losses["threshold"].notna().any():
        nearby, blank = _read_off_the_losses(data), losses["threshold"].isna()
        if (blank & (losses["amount"] < nearby[data.loss_cell])).any():
            least = losses["amount"][blank].min()
            note(
                f"{blank.sum()} losses have no threshold, and some lie below that of their"
                f" neighbours, so the smallest of them is used: {least:g}."
            )
            losses = losses.assign(threshold=losses["threshold"].fillna(least))
            nearby = _read_off_the_losses(replace(data, losses=losses))
        by_cell = np.fmax(by_cell, nearby)
    if np.isnan(by_cell).any():
        unknown = data.rows["firm"].iloc[data.cell_row[np.isnan(by_cell)]].unique()
        note(f"{listing(unknown)}: where no threshold is given, the smallest loss is used.")
    by_cell = np.nan_to_num(by_cell, nan=smallest)
    usual = pd.Series(by_cell[data.loss_cell], losses.index)
    usual = usual.where(usual <= losses["amount"], smallest)
    losses = losses.assign(threshold=losses["threshold"].fillna(usual))
    lowest = float(min(losses["threshold"].min(), by_cell.min()))
    if max(losses["threshold"].max(), by_cell.max()) == lowest:
        return replace(data, losses=losses.drop(columns="threshold"), threshold=lowest)
    return replace(data, losses=losses, threshold=lowest, thresholds=by_cell)


def side_by_side(data: Exposure, firm: str, cells: pd.DataFrame) -> Floats:
    """The threshold that a firm keeps for each of these Basel cells alone, or NaN."""
    if data.thresholds is None or cells.columns.empty:
        return np.full(len(cells), np.nan)
    losses = data.losses.assign(apart=data.losses["threshold"] / data.thresholds[data.loss_cell])
    own = losses[data.rows["firm"].to_numpy()[losses["row"]] == firm]
    latest = own.groupby(list(cells)).tail(5).groupby(list(cells))
    last, steady = latest.last(), latest["threshold"].max() < 1.25 * latest["threshold"].min()
    kept = last.loc[steady & ~np.isclose(last["apart"], 1), "threshold"]
    return cells.merge(kept.reset_index(), how="left")["threshold"].to_numpy(float)


def _unused_keys(given: Threshold, data: Exposure) -> list[str]:
    if not isinstance(given, dict):
        return []
    firms = set(data.rows["firm"].str.casefold())
    used = [key for key in given if key.strip().casefold() in firms]
    advice = (
        "A dict by firm takes only firms of the ledger. For thresholds that differ by firm and by"
        " date, give the ledger or the table of firms a column threshold."
    )
    if not used:
        used = [key for key in given if _start_of(key) <= data.periods[-1].end_time]
        advice = f"The data end in {data.periods[-1]}, and forecasts keep the threshold of then."
    return unused_note("threshold", "key", given, used, advice)


def _start_of(key: str) -> pd.Timestamp:
    return parse_period("a key of threshold that is no firm of the ledger", key).start_time


def _given(given: Threshold, firms: pd.Series, row: Ints, dates: pd.PeriodIndex) -> Floats:
    if not isinstance(given, dict):
        return np.full(len(row), given or np.nan)
    names = firms.str.casefold()
    by_firm = {key.strip().casefold(): value for key, value in given.items()}
    if names.isin(by_firm).any():
        if missing := list(firms[~names.isin(by_firm)].unique()):
            raise InputError(f"threshold is given by firm, but not for {listing(missing)}")
        return names.map(by_firm).to_numpy(float)[row]
    steps = pd.Series({_start_of(key): value for key, value in given.items()}).sort_index()
    codes, distinct = dates.factorize()
    if distinct.min().end_time < steps.index[0]:
        raise InputError(
            f"threshold is given from {steps.index[0]:%Y-%m-%d}, but the data start in"
            f" {distinct.min()}. Give the threshold of that time too, or a later start"
        )
    middles = distinct.start_time + (distinct.end_time - distinct.start_time) / 2
    return steps.to_numpy()[np.maximum(steps.index.searchsorted(middles, "right") - 1, 0)][codes]


def _read_off_the_losses(data: Exposure) -> Floats:
    """Each cell's threshold. A period without a loss has that of the loss before it: the firm's
    own, unless the date alone explains the thresholds as well.

    Where several are in force side by side, as for business lines, a year has the one threshold
    that would have let as many losses through.
    """
    known = data.losses.dropna(subset="threshold")
    firm, names = data.rows["firm"].factorize()
    values, group = known["threshold"], firm[known["row"]]
    firsts = values.groupby(group).first().nunique()
    changes = values.groupby(group).diff().fillna(0).ne(0).sum() + firsts - 1
    common = _by_period(data, known, 0 * group).iloc[0]
    if values.diff().fillna(0).ne(0).sum() <= changes:
        return common.to_numpy()[data.cell_time]
    table = _by_period(data, known, group).reindex(range(len(names))).fillna(common)
    return table.to_numpy()[firm[data.cell_row], data.cell_time]


def _by_period(data: Exposure, known: pd.DataFrame, group: Ints) -> pd.DataFrame:
    """Thresholds (group, period)."""
    values, time, years = known["threshold"], known["time"].to_numpy(), data.periods.year
    recorded = Recorded.of(known, values.min())
    signs = np.sign(values.groupby(group).diff()).replace(0, np.nan).groupby(group).ffill()
    mixed = signs.groupby(group).diff().abs().eq(2).groupby(group).transform("sum") > _REVERSALS
    # One or two odd rows are no step.
    runs = values.set_axis(range(len(values))).groupby(group).rolling(5, 1, center=True)
    smooth = runs.quantile(0.5, interpolation="lower").droplevel(0).sort_index().to_numpy()
    values = values.where(mixed, smooth)
    keys = [group, np.where(mixed, np.searchsorted(years, years[time]), time)]
    behind = pd.Series(np.exp(-recorded.log_share(values.to_numpy()))).groupby(keys).mean()
    least, most = (values.groupby(keys).agg(which) for which in ("min", "max"))
    one = np.clip(recorded.threshold(-np.log(behind.to_numpy())), least, most)
    table = pd.Series(one, least.index).unstack().reindex(columns=range(len(data.periods)))
    return table.ffill(axis=1).bfill(axis=1)
