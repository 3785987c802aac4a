"""Losses along a path of the macro series, beside those if the series stay where they are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.macro.stress_path import StressPath, stress_path
from tailcycle.errors import check_horizon, interval_ends
from tailcycle.inference.draws import arrays, summarise
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.capital.plan import under_plan
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import firm_name, segments_of
from tailcycle.models.losses.capital.year import coming_losses, insured, together
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.design import Firms
from tailcycle.models.losses.regimes.outlook import outlook
from tailcycle.models.terms.block import Values
from tailcycle.models.terms.reporting import beyond_their_data
from tailcycle.risk.compound import Compound, Regimes, Resolution
from tailcycle.risk.soundness import sound_table
from tailcycle.wording import number

TOTAL = "total"


def path_for(model: LossBase[Any], scenario: Any, horizon: int | None) -> StressPath:
    if horizon is None:
        horizon = 27 if model._structure.design.data.per_year == 12 else 3
    return stress_path(model._macro, scenario, check_horizon(horizon))


def stress_table(fit: LossFit, asked: CapitalRequest, path: StressPath) -> pd.DataFrame:
    """The table of `CapitalFit.stress`."""
    structure, p = fit._structure.planning(asked.planned), arrays(fit.draws(asked.draws))
    table = Stress(structure, fit._mix, p, asked, fit.seed).table(path, segments_of(fit, asked.by))
    table = sound_table(table, "the table of stress")
    table.insert(0, "firm", firm_name(fit.model, asked.firm))
    return table


def terms_beyond_their_data(structure: Structure, firm: Firms, path: StressPath) -> list[str]:
    """A sentence for each of the user's terms that the path takes beyond its data."""
    design, series = structure.design, path.stressed.add_prefix("x:").reset_index(drop=True)
    series = series.assign(time=len(design.data.periods) + series.index, period="")
    frame = design.frame(None, design.firm_rows(firm)).merge(series, how="cross")
    equations = structure.equations.items()
    return [
        text for name, each in equations for text in beyond_their_data(name, each.blocks, frame)
    ]


@dataclass(frozen=True)
class Stress:
    structure: Structure
    mix: Mix
    p: Values
    asked: CapitalRequest
    seed: int

    def table(self, path: StressPath, segments: pd.Series) -> pd.DataFrame:
        """`segments` names each cell's."""
        levels, interval = self.asked.levels, self.asked.interval
        spans = zip(self._spans(path.stressed), self._spans(path.baseline), strict=True)
        tables = []
        for (period, stressed), (_, usual) in spans:
            resolution = stressed.resolution(levels)
            for segment in dict.fromkeys([TOTAL, *segments]):
                cells = ((segments == segment) | (segment == TOTAL)).to_numpy()
                pair = stressed.of_cells(cells), usual.of_cells(cells)
                columns = _compared(*pair, levels, resolution, interval)
                labels = {"period": period, "segment": segment, "level": levels}
                tables.append(pd.DataFrame(labels | columns))
        return pd.concat(tables, ignore_index=True)

    def _spans(self, path: pd.DataFrame) -> Iterator[tuple[str, Compound]]:
        """Each quarter, or each year of a yearly ledger, and then the whole path."""
        data, horizon = self.structure.design.data, len(path)
        first, moves = outlook(self.structure, self.p, horizon, self.seed, path.to_numpy(float))
        chances, length = [first], 3 if data.per_year == 12 else 1
        for matrices in np.moveaxis(moves, 1, 0):
            chances.append((chances[-1][:, None] @ matrices)[:, 0])
        frame = path.add_prefix("x:").reset_index(drop=True)
        # Like months of a quarter share a stage, which has the drift of their middle.
        # Steady growth is alike but for rounding.
        moved = ~np.isclose(frame, frame.shift(), rtol=1e-9, atol=0).all(axis=1)
        seasonal = any(block.seasonal for block in self.structure.blocks)
        fresh = pd.Series(moved | seasonal | (frame.index % length == 0))
        frame["time"] = len(data.periods) + frame.index
        spans = [slice(start, start + length) for start in range(0, horizon, length)]
        names = [_name(pd.PeriodIndex(path.index[at])) for at in spans]
        for name, at in zip([*names, TOTAL], [*spans, slice(0, horizon)], strict=True):
            stage = fresh.iloc[at].cumsum() - 1
            stages = frame.iloc[at].groupby(stage).mean().assign(period="").to_dict("records")
            known = self.structure, self.mix, self.p, self.asked.firm, self.seed
            regimes = Regimes(chances[at.start][:, None], moves[:, None, at], tuple(stage))
            losses = together(coming_losses(*known, stages), regimes)
            planned = under_plan(losses, self.asked.plan, self.mix.cells)
            yield name, insured(planned, *self.asked.cover)


def _name(periods: pd.PeriodIndex) -> str:
    if len(periods) == 1:
        return str(periods[0])
    quarters = periods.asfreq("Q").unique()
    whole = len(periods) == 3 and len(quarters) == 1
    return str(quarters[0]) if whole else f"{periods[0]} to {periods[-1]}"


def _compared(
    stressed: Compound,
    usual: Compound,
    levels: Sequence[float],
    resolution: Resolution,
    interval: float,
) -> dict[str, Any]:
    result, base = (each.quantiles(levels, resolution) for each in (stressed, usual))
    columns = summarise(result.value_at_risk[:, 0], interval)
    finite = np.isfinite(result.mean + base.mean) & (base.mean > 0)
    ratio = result.mean[finite] / base.mean[finite] if finite.any() else np.full(1, np.nan)
    expected, times = _ordered(result.mean[:, 0], interval), summarise(ratio, interval)
    return (
        {"expected_loss": expected[0], "expected_lower": expected[1], "expected_upper": expected[2]}
        | columns
        | {
            "predictive": stressed.predictive(levels, resolution, columns["median"][None])[0][0],
            "shortfall": np.median(result.shortfall[:, 0], axis=0),
            "baseline_expected_loss": np.median(base.mean),
        }
        | {f"baseline_{k}": v for k, v in summarise(base.value_at_risk[:, 0], interval).items()}
        | {"ratio": times["median"], "ratio_lower": times["lower"], "ratio_upper": times["upper"]}
        | {"infinite_mean": np.isinf(result.mean).mean()}
    )


def _ordered(means: Floats, interval: float) -> Floats:
    """The median and the interval, without interpolating, since a mean may be infinite."""
    return np.quantile(means, [0.5, *interval_ends(interval)], method="nearest")


def stress_doubts(table: pd.DataFrame) -> Iterator[str]:
    whole = table[(table["period"] == TOTAL) & (table["segment"] == TOTAL)].iloc[0]
    if whole["infinite_mean"] > 0.01:
        yield (
            f"With probability {whole['infinite_mean']:.2f}, the expected loss along the path is"
            " infinite. The ratio to the baseline leaves those draws out."
        )
    if whole["ratio_lower"] < 1 < whole["ratio_upper"]:
        yield (
            "The loadings are too weak to carry this path: it multiplies the expected loss by"
            f" anything from {number(whole['ratio_lower'])} to {number(whole['ratio_upper'])}. The"
            " ledger does not show whether these series raise losses or lower them."
        )
