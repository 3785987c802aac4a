"""A firm's own years, beside those that the model would give it."""

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.inference.draws import arrays, summarise
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.table import firm_name, firm_names
from tailcycle.models.losses.ledger.design import ALL_FIRMS, Firms

_REPLICATES, _MOST_LOSSES = 600, 3e6
_MOST_KINDS, _KINDS_IN_ALL = 20, 5000  # of loss, that stand for a cell's and for all cells'


def years_table(fit: LossFit, firm: Firms, interval: float) -> pd.DataFrame:
    """The table of `CapitalFit.yearly_check`."""
    structure, design = fit._structure, fit._structure.design
    sizes, counts, data = structure.sizes, structure.counts, design.data
    assert sizes and counts
    names, rng = firm_names(fit.model, firm), np.random.default_rng(fit.seed)
    mine = structure.cells.frame["firm"].isin(names).to_numpy() | (firm == ALL_FIRMS)
    cells, own = structure.cells.frame[mine], data.losses[mine[data.loss_cell]]
    time = cells["time"].to_numpy()
    years, year = np.unique(data.periods.year[time], return_inverse=True)
    kinds = int(np.clip(_KINDS_IN_ALL // len(cells), 1, _MOST_KINDS))
    rows = design.rows(
        _kinds_of_loss(cells, own if len(own) else data.losses, kinds, data.per_year, rng)
    )
    p = arrays(fit.draws(int(np.clip(_MOST_LOSSES / (len(own) + len(cells)), 50, _REPLICATES))))
    numbers, totals, exposed = [], [], design.rows(cells)
    for at, path in enumerate(fit._conditional(p).paths(rng)):
        one = {name: values[at] for name, values in p.items()}
        options = counts.law.draw(*counts.mean_and_zero(one, exposed), counts.shapes(one, ()), rng)
        cell = np.repeat(np.arange(len(cells)), options[np.arange(len(cells)), path[time]])
        row = cell * kinds + rng.integers(kinds, size=cell.size)
        shapes = {
            k: x[row] if np.ndim(x) and len(x) == len(rows.frame) else x
            for k, x in sizes.local(one, rows).items()
        }
        logs = sizes.draw(sizes.location(one, rows)[row], shapes, path[time[cell]], rng)
        numbers.append(np.bincount(year[cell], minlength=years.size))
        totals.append(np.bincount(year[cell], np.exp(logs), years.size))
    seen = own["amount"].groupby(data.periods.year[own["time"]]).agg(["size", "sum"])
    seen = seen.reindex(years, fill_value=0)
    columns = {"firm": firm_name(fit.model, firm), "year": years, "losses": seen["size"].to_numpy()}
    columns |= {f"losses_{k}": x for k, x in summarise(np.array(numbers, float), interval).items()}
    total = seen["sum"].to_numpy(float)
    columns |= {"total": total} | summarise(np.array(totals), interval)
    rank = (np.less(totals, total) + np.equal(totals, total) / 2).mean(axis=0)
    return fit.marked(pd.DataFrame(columns | {"rank": rank}))


def _kinds_of_loss(
    cells: pd.DataFrame, losses: pd.DataFrame, kinds: int, per_year: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each cell so many times, with the labels of losses from about its year. A limit goes with
    them only if all have the same one."""
    ordered = losses.sort_values("time")
    frame = cells.iloc[np.repeat(np.arange(len(cells)), kinds)].reset_index(drop=True)
    ends = (np.searchsorted(ordered["time"], frame["time"] + x) for x in (-per_year, per_year + 1))
    first, last = ends
    picks = np.where(
        last > first,
        rng.integers(first, np.maximum(last, first + 1)),
        rng.integers(len(ordered), size=len(frame)),
    )
    one_limit = "limit" in losses and losses["limit"].nunique() == 1
    labels = ordered.filter([*CATEGORIES, "limit"] if one_limit else CATEGORIES)
    return frame.assign(**{name: column.to_numpy()[picks] for name, column in labels.items()})
