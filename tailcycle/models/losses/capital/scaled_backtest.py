"""Dionne and Saissi Hassani's backtest (section 5.1): a year's losses, scaled to one firm and to
every Basel cell, against that firm's classical capital for the year's path of regimes."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats
from tailcycle.classical.two_step import severity_design
from tailcycle.data.exposure import CATEGORIES
from tailcycle.errors import InputError
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.capital.backtest import shortened
from tailcycle.models.losses.capital.groups import ONE, Group
from tailcycle.models.losses.capital.year import classical_losses, given_path, together
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.risk.backtest import christoffersen, dynamic_quantile, kupiec
from tailcycle.risk.compound import Regimes


def scaled_backtest_table(
    model: LossBase[Any], levels: Sequence[float], firm: str | None
) -> pd.DataFrame:
    structure, design = model._structure, model._structure.design
    periods, past = design.data.per_year, shortened(model, design.data.per_year)
    start, paper = len(past.periods), past.classical()
    losses = design.data.losses[design.data.losses["time"] >= start]
    if losses.empty or past.chain.states != model.chain.states:
        raise InputError("a scaled backtest needs losses in the last year, and enough years before")
    assert paper.severity
    # As in the paper, the year's regimes are read off the whole ledger.
    path, hmm = None, model.classical().regimes
    if model.chain.states > 1:
        path = hmm.path if hmm else (structure.drivers[:, 1] > 0.5).astype(int)
    own = design.next_year(np.array([design.firm_row(firm)]))
    mix = Mix.of(past._structure.design)
    source = classical_losses(paper, structure, mix, Group(own, own, ONE, ONE))
    regimes = Regimes.none(1, periods) if path is None else given_path(path[start:][:periods], 1)
    capital = together([source], regimes).quantiles(levels).value_at_risk[0, 0]

    def location(frame: pd.DataFrame) -> Floats:
        assert paper.severity
        high = None if path is None else path[frame["time"]].astype(float)
        return paper.severity.predict(severity_design(design.covariates(frame), frame, high))

    frame, names = design.losses(losses), list(mix.cells.filter(CATEGORIES))
    residuals = losses["amount"].to_numpy() / np.exp(location(frame))
    frame = frame.assign(**{f"x:{k}": own[f"x:{k}"].item() for k in design.data.covariates})
    scaled = {
        cell: residuals * np.exp(location(frame.assign(**dict(zip(names, cell, strict=True)))))
        for cell in product(*(sorted(mix.cells[name].unique()) for name in names))
    }
    scaled = {("all",) * len(names): np.concatenate(list(scaled.values()))} | scaled
    return pd.DataFrame(
        {"firm": own["firm"].item(), **dict(zip(names, cell, strict=True))}
        | {"level": level, "value_at_risk": value}
        | _tests(amounts > value, level)
        for cell, amounts in scaled.items()
        for level, value in zip(levels, capital, strict=True)
    )


def _tests(hits: Flags, level: float) -> dict[str, Any]:
    row = {"observations": hits.size, "breaches": hits.sum(), "expected": hits.size * (1 - level)}
    for test in (kupiec, dynamic_quantile, christoffersen):
        enough = hits.size > 4 or test is kupiec
        row[test.__name__], row[f"{test.__name__}_p_value"] = (
            test(hits, level) if enough else (np.nan, np.nan)
        )
    return row
