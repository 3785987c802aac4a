"""What was known of each firm before each month. Row t of any array here uses nothing from month t
on, and there is one more row than there are months."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import signal, special

from tailcycle.arrays import Flags, Floats, Ints
from tailcycle.data.delisted import marked_delisted
from tailcycle.data.reading.table import count, listing
from tailcycle.errors import InputError

VOLATILITY, RECENT, PAST_RETURN = "volatility", "recent_volatility", "past_return"
OWN_TERMS = VOLATILITY, RECENT, PAST_RETURN
HALF_LIFE, SHORT_HALF_LIFE = 12, 3  # months
_BORROWED = 2.0  # months of the typical firm's returns that every firm starts with
MOST_CARRY = 15  # months, so that a yearly figure lasts until the next


@dataclass(frozen=True)
class FirmHistory:
    """A tidy `table` of returns, whose rows lie at `time` and `firm` in arrays (month, firm)."""

    table: pd.DataFrame
    months: pd.PeriodIndex
    firms: pd.Index
    time: Ints
    firm: Ints

    @classmethod
    def of(cls, table: pd.DataFrame) -> "FirmHistory":
        months = pd.period_range(table["month"].min(), table["month"].max())
        firm, firms = pd.factorize(table["firm"], sort=True)
        return cls(table, months, firms, table["month"].array.asi8 - months[0].ordinal, firm)

    def wide(self, column: str) -> Floats:
        """A column by its own month, without the extra row."""
        values = np.full((len(self.months), len(self.firms)), np.nan)
        values[self.time, self.firm] = self.table[column].to_numpy(float)
        return values

    @cached_property
    def returns(self) -> Floats:
        return self.wide("return")

    @cached_property
    def listed(self) -> np.ndarray:
        """Whether it had a return the month before."""
        return _lagged(np.isfinite(self.returns)) > 0

    @cached_property
    def delisted(self) -> Flags:
        """Whether it left the exchange in the month before, and has no return since."""
        marked, dated = self._delisting_marks
        # A mark that it bore the month before too does not say when it left.
        newly = marked & (_lagged(marked[:-1]) == 0)
        gone = ~np.vstack([np.isfinite(self.returns), np.zeros(len(self.firms), dtype=bool)])
        return (dated | newly) & gone

    def delisting_notes(self) -> list[str]:
        """Sentences on the firms that have no month after the last, or may have none."""
        left, last = self.delisted[-1], self.months[-1]
        unclear, notes = self._delisting_marks[0][-1] & ~left, []
        if left.any():
            notes.append(
                f"There is no forecast for {count(left.sum(), 'firm')} delisted in {last}:"
                f" {listing(self.firms[left], 20)}."
            )
        if unclear.any():
            notes.append(
                f"The forecast keeps {count(unclear.sum(), 'firm')} marked as delisted both in and"
                f" before {last}, which does not say when: {listing(self.firms[unclear], 20)}. Mark"
                " only a firm's last month, or give a column delisting_date."
            )
        return notes

    @cached_property
    def _delisting_marks(self) -> Flags:
        """The two results of `marked_delisted`, each for the month before."""
        marks = np.zeros((2, len(self.months) + 1, len(self.firms)), dtype=bool)
        marks[:, self.time + 1, self.firm] = marked_delisted(self.table)
        return marks

    @cached_property
    def continuing(self) -> Flags:
        """Whether it had a return the month before, and was not delisted then."""
        return self.listed & ~self.delisted

    @cached_property
    def months_seen(self) -> Floats:
        return _lagged(np.isfinite(self.returns).cumsum(axis=0))

    def plain_volatility(self) -> Floats:
        """RiskMetrics': the root of the weighted mean squared return."""
        total, weight = _weighted(self.returns**2, HALF_LIFE)
        return np.sqrt(total / np.where(weight > 0, weight, np.nan))

    def terms(self, names: Sequence[str]) -> Floats:
        """As (month, firm, term). NaN where nothing is known of any firm."""
        return np.stack([self._term(name) for name in names], axis=-1)

    def _term(self, name: str) -> Floats:
        if name == VOLATILITY:
            return self._log_volatility(HALF_LIFE)
        if name == RECENT:
            return np.nan_to_num(self._log_volatility(SHORT_HALF_LIFE) - self._term(VOLATILITY))
        if name == PAST_RETURN:
            total, weight = _weighted(self._logs, 2 * SHORT_HALF_LIFE)
            return self._scores(np.where(weight > 0, total, np.nan))
        if name not in self.table or self.table[name].dtype.kind not in "fiub" or name == "return":
            columns = self.table.select_dtypes("number").columns.drop("return")
            raise InputError(
                f"no firm term {name!r}: there are {listing([*OWN_TERMS, *columns], 15)}"
            )
        values = pd.DataFrame(self.wide(name)).replace([np.inf, -np.inf], np.nan)
        return self._scores(_lagged(values.ffill(limit=MOST_CARRY).to_numpy(), np.nan))

    @cached_property
    def _logs(self) -> Floats:
        """Held within a factor of e, so that one wild price does not decide a firm's next years."""
        return np.log1p(np.clip(self.returns, np.expm1(-1), np.expm1(1)))

    def _log_volatility(self, half_life: float) -> Floats:
        total, weight = _weighted(self._logs**2, half_life)
        own = np.where(self.listed & (total > 0), total / np.maximum(weight, 1e-300), np.nan)
        typical = pd.DataFrame(own).median(axis=1).ffill().to_numpy()[:, None]
        return np.log((total + _BORROWED * typical) / (weight + _BORROWED)) / 2

    def _scores(self, values: Floats) -> Floats:
        """Normal scores of each month's ranking, with an sd of 1. A firm without one is at 0."""
        frame = pd.DataFrame(np.where(self.listed, values, np.nan))
        scores = special.ndtri(frame.rank(axis=1).div(frame.count(axis=1) + 1, axis=0).to_numpy())
        ranked = pd.DataFrame(scores)  # unlike NumPy, it does not warn of a month with no firms
        scores = scores - ranked.mean(axis=1).to_numpy()[:, None]
        spread = ranked.std(axis=1, ddof=0).to_numpy()[:, None]
        return np.nan_to_num(scores / np.where(spread > 1e-9, spread, np.inf)).clip(-4, 4)


def _lagged(values: np.ndarray, first: float = 0.0) -> Floats:
    return np.vstack([np.full((1, values.shape[1]), first), values])


def _weighted(values: Floats, half_life: float) -> tuple[Floats, Floats]:
    """The weighted sum of the earlier values that are there, and the sum of their weights."""
    decay = [1, -(0.5 ** (1 / half_life))]
    total, weight = (
        _lagged(signal.lfilter([1], decay, x, axis=0))
        for x in (np.nan_to_num(values), np.isfinite(values) * 1.0)
    )
    return total, weight
