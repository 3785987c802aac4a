"""Returns that can make a model's answer wrong: wild values, and the zeros of stale prices.

Each finding is a sentence that names the place, the harm and the remedy. Nothing is dropped.
"""

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats
from tailcycle.data.panel import group_labels
from tailcycle.data.reading.table import count, listing

_FEWEST = 8  # returns from which a period's own spread, or its share of zeros, is judged
_MOST_ZEROS = 0.1  # as a share of one series, which must also have _FEWEST of them
_SHORTEST_HALT = 10  # periods
_SHOWN = 3
_CHECK = "Look for a split or a wrong price, and correct or remove what is an error."


def panel_doubts(table: pd.DataFrame, *, gains: bool = True, by: str | None = None) -> list[str]:
    """Findings in a tidy table of returns. Without `gains`, only losses can be wild."""
    return wild_returns(table, gains=gains) + _stale_months(table, by)


def wild_returns(table: pd.DataFrame, *, gains: bool = True) -> list[str]:
    """The finding, if any, on returns far outside the spread of their month."""
    returns = table["return"].to_numpy(float)
    spreads = _in_spreads(returns, table["month"].array.asi8)
    wild = _are_wild(spreads) & (gains | (spreads < 0))
    if not wild.any():
        return []
    rows = table[wild].iloc[np.argsort(-np.abs(spreads[wild]))]
    places = (
        f"{firm} in {month} ({value:+,.0%})"
        for firm, month, value in zip(rows["firm"], rows["month"], rows["return"], strict=True)
    )
    return [
        f"Kept {count(wild.sum(), 'return')} far beyond the others of the month:"
        f" {listing(places, _SHOWN)}. One such value can multiply that month's VaR. {_CHECK}"
    ]


def series_doubts(series: pd.Series) -> list[str]:
    """Findings in one series of returns, in any units, for a model of its volatility."""
    returns, found = series.to_numpy(float), []
    dated = isinstance(series.index, pd.PeriodIndex)

    def place(position: int) -> str:
        return str(series.index[position]) if dated else f"position {position}"

    spreads = _in_spreads(returns, np.zeros(returns.size))
    if (wild := np.flatnonzero(_are_wild(spreads))).size:
        places = (f"{place(t)} ({returns[t]:+,.4g})" for t in wild[np.argsort(-abs(spreads[wild]))])
        found.append(
            f"Kept {count(wild.size, 'return')} far beyond the others: {listing(places, _SHOWN)}."
            f" One such value sets the scale of the model, and can distort every VaR. {_CHECK}"
        )
    zero = returns == 0
    runs = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2)
    halts = runs[runs[:, 1] - runs[:, 0] >= _SHORTEST_HALT]
    if len(halts):
        spans = (f"from {place(first)} to {place(stop - 1)}" for first, stop in halts)
        found.append(
            f"Every return is exactly zero {listing(spans, _SHOWN)}, which suggests a halt in"
            " trading or stale prices. The model takes that for calm, so its VaR can fall toward"
            " zero. Leave those periods out, as with --start or --end."
        )
    halted = np.diff(halts).sum()
    if zero.sum() - halted > max(_MOST_ZEROS * (zero.size - halted), _FEWEST):
        found.append(
            f"{zero.mean():.0%} of the returns are exactly zero, the first at"
            f" {place(int(zero.argmax()))}, which suggests stale prices. The model has no place"
            " for ties, so its VaR can be far off and sampling may fail. Keep only the periods"
            " with trades, or use returns over longer periods."
        )
    return found


def _stale_months(table: pd.DataFrame, by: str | None) -> list[str]:
    keys = (
        [table["month"]]
        if by is None
        else [table["month"], group_labels(table, by).rename("group")]
    )
    cells = (table["return"] == 0).groupby(keys).agg(["sum", "size"])
    stale = cells[(cells["size"] >= _FEWEST) & (2 * cells["sum"] > cells["size"])]
    if stale.empty:
        return []
    places = (
        f"{', '.join(map(str, key))} ({zeros} of {size})"
        for *key, zeros, size in stale.reset_index().itertuples(index=False)
    )
    return [
        f"Most returns are exactly zero in {listing(places, _SHOWN)}, which suggests stale prices"
        " or gaps filled with 0. The model takes them for calm, so the VaR there can be far off."
        " Leave out the returns of firms that did not trade."
    ]


def _in_spreads(returns: Floats, periods: np.ndarray) -> Floats:
    """Distances from the period's median, in spreads: upper quartiles of those distances.

    A thin period is measured against all periods, and so is one that is calmer than the whole.
    """
    values = pd.Series(returns)
    thin = values.groupby(periods).transform("size") < _FEWEST
    distance = values - values.groupby(periods).transform("median").mask(thin, values.median())
    # Stale prices would shrink the spread to nothing.
    size = distance.abs().where((distance != 0) & (values != 0))
    own = size.groupby(periods).transform("quantile", 0.75, interpolation="lower").mask(thin)
    return (distance / np.fmax(own, size.quantile(0.75, interpolation="lower"))).to_numpy()


def _are_wild(spreads: Floats) -> Flags:
    """Among n draws from Student's t with 2 degrees of freedom, one beyond 6 sqrt(n) spreads has a
    chance of 1%. The floor spares a crash in a short series. The ceiling keeps a price that is
    wrong a hundredfold in sight in a large panel, whose real extremes reach about 200."""
    return np.abs(spreads) > np.clip(6 * np.sqrt(spreads.size), 100, 1000)
