"""A loss model's terms and data, as its kernels take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.censoring import censored
from tailcycle.inference.density import Layout
from tailcycle.models.fast.chain import chain_data
from tailcycle.models.fast.effects import linear_of
from tailcycle.models.fast.kernels.effects import Linear
from tailcycle.models.losses.counts.equation import THRESHOLD_POWER, Counts
from tailcycle.models.losses.counts.laws import stock
from tailcycle.models.losses.fast.kernels.counts import CountData
from tailcycle.models.losses.fast.kernels.ledger import LedgerData
from tailcycle.models.losses.fast.kernels.severity import SeverityData
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.losses.severity.free_tail import FreeTail
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.models.losses.severity.splice import Spliced
from tailcycle.models.terms.block import Columns
from tailcycle.models.terms.linear import Predictor

_NONE = Predictor()
LAW_PARAMETERS = "log_excess", "sigma", "tail_weight", "tail_taper", "tail_scale", "tail_shape"


def has_kernel(part: Sizes | Counts) -> bool:
    """Whether the law of the sizes, or of the counts, is one that the kernels know."""
    if isinstance(part, Counts):
        return stock(part.law) is not None
    if isinstance(part.law, Spliced):
        return type(part.law.body) is Lognormal
    return type(part.law) in (Lognormal, FreeTail)


def compiled_part(structure: Structure) -> Structure:
    """The structure without any part whose law has no kernel."""
    sizes, counts = structure.sizes, structure.counts
    return replace(
        structure,
        sizes=sizes if sizes and has_kernel(sizes) else None,
        counts=counts if counts and has_kernel(counts) else None,
    )


def ledger_data(structure: Structure, layout: Layout, by_time: bool = False) -> LedgerData:
    """With `by_time`, `layout` has an effect for each period of the data, fitted or not."""
    packer, chain = Packer(structure, layout, by_time), structure.chain
    return LedgerData(
        packer.severity(),
        packer.counts(),
        chain_data(chain, layout, structure.drivers),
        len(structure.design.data.periods),
        chain.states,
        np.empty((0, 0, 0)),
    )


def left_out(structure: Structure) -> Floats:
    """What the kernel leaves out of each period: factorials, and a GPD tail's change of
    variable."""
    data = structure.design.data
    tail = data.losses[(data.losses["amount"] > tail_threshold(structure)) & ~censored(data.losses)]
    total = np.bincount(tail["time"], np.log(tail["amount"]), len(data.periods))
    if structure.counts:
        total = total - np.bincount(data.cell_time, special.gammaln(data.counts + 1), total.size)
    return total


def tail_threshold(structure: Structure) -> float:
    """Where a GPD takes over from the law of sizes; infinite if it never does."""
    sizes = structure.sizes
    return sizes.law.limit if sizes and isinstance(sizes.law, Spliced) else np.inf


@dataclass(frozen=True)
class Packer:
    structure: Structure
    layout: Layout
    by_time: bool = False

    def linear(
        self,
        predictor: Predictor,
        frame: pd.DataFrame,
        more: Sequence[tuple[Any, Any]] = (),
        *,
        within_periods: bool = False,
    ) -> Linear:
        """A predictor on a frame, plus `more` entries. With `within_periods` it leaves out what all
        rows of a period share, which is then worked out once, on `periods`."""
        design, entries, offset = self.structure.design, [*more], self.layout.offset
        shared = list(design.macro.add_prefix("x:")) if within_periods else []
        rows = design.rows(frame.drop(columns=shared, errors="ignore")).seeing(frame)
        if self.by_time and "period" in frame:
            rows.columns["period"] = Columns(frame["time"].to_numpy())
        if predictor.slopes:
            first, columns = offset(predictor.slopes.name), rows["covariates"].T
            columns = columns if predictor.picks is None else predictor.picks @ columns
            entries += [(first + k, column) for k, column in enumerate(columns) if column.any()]
        if predictor.constant:
            entries.append((offset(predictor.constant.name), 1.0))
        for block in predictor.blocks:
            if not (within_periods and block.by_period):
                entries += block.entries(rows, offset)
        return linear_of(entries, len(frame))

    @property
    def periods(self) -> pd.DataFrame:
        design = self.structure.design
        return design.frame(np.arange(len(design.data.periods)), None)

    def severity(self) -> SeverityData:
        design, sizes = self.structure.design, self.structure.sizes
        losses = design.data.losses if sizes else design.data.losses.iloc[:0]
        keys = ["time", *(name for name in losses if name in design.labels)]
        blocks = sizes.base.blocks if sizes else ()
        by_firm = any(one.column == "firm" for block in blocks for one in block.inputs)
        keys += ["row"] if by_firm or design.data.covariates else []
        cell = losses.groupby([losses[key] for key in keys]).ngroup().to_numpy()
        cells = design.losses(losses.iloc[np.unique(cell, return_index=True)[1]])
        period = self.linear(sizes.base if sizes else _NONE, self.periods)
        losses = losses.assign(cell=cell, exact=~censored(losses))
        return self.losses(losses, cells, period, within_periods=True)

    def losses(
        self,
        losses: pd.DataFrame,
        cells: pd.DataFrame,
        period: Linear,
        *,
        within_periods: bool = False,
    ) -> SeverityData:
        """Each has a `time`, a `cell`, an `amount` that may be `exact`, and any `threshold`."""
        sizes, start = self.structure.sizes, tail_threshold(self.structure)
        cell, amounts, exact = (losses[name].to_numpy() for name in ("cell", "amount", "exact"))
        first, in_tail = np.unique(cell, return_index=True)[1], amounts > start
        body = pd.DataFrame({"cell": cell, "log": np.log(amounts)})[exact & ~in_tail]
        body = body.sort_values(["cell", "log"])
        grouped, every = body.groupby("cell")["log"], np.arange(first.size + 1)
        threshold = sizes.threshold if sizes else 1.0
        lower = {"cell": cell, "at": np.asarray(losses.get("threshold", threshold)), "power": -1.0}
        upper = {"cell": cell, "at": np.minimum(amounts, start), "power": 1.0}
        bounds = pd.concat([pd.DataFrame(lower), pd.DataFrame(upper)[in_tail | ~exact]])
        bounds = bounds.groupby(["cell", "at"], as_index=False).sum()

        free = sizes.law if sizes and isinstance(sizes.law, FreeTail) else None
        base, shift, weight, spread = sizes.predictors if sizes else [_NONE] * 4
        return SeverityData(
            losses["time"].to_numpy()[first],
            np.searchsorted(body["cell"], every),
            body["log"].to_numpy(),
            grouped.size().reindex(every[:-1], fill_value=0).to_numpy(float),
            grouped.mean().reindex(every[:-1], fill_value=0).to_numpy(),
            (grouped.var(ddof=0) * grouped.size()).reindex(every[:-1], fill_value=0).to_numpy(),
            np.searchsorted(bounds["cell"], every),
            bounds["cell"].to_numpy(),
            np.log(bounds["at"].to_numpy(float)),
            bounds["power"].to_numpy(),
            np.log(losses["amount"].groupby(cell).max().to_numpy(float)),
            self.linear(base, cells, within_periods=within_periods),
            self.linear(shift, cells),
            self.linear(weight, cells),
            self.linear(spread, cells),
            period,
            np.log(threshold),
            free.deviations if free else 0.0,
            amounts[in_tail] - start,
            exact[in_tail].astype(float),
            losses["time"].to_numpy()[in_tail],
            *(self.layout.offset(name) if sizes else -1 for name in LAW_PARAMETERS),
        )

    def counts(self) -> CountData:
        design, counts = self.structure.design, self.structure.counts
        data, some = design.data, design.data.counts > 0
        first, frame, (by_row, log_parts), by_period, place = self._shared_rows()
        sizes = data.last - data.first
        time, within = data.cell_time[some], place[data.cell_row[some]]
        rate, zeros = (counts.rate, counts.zeros) if counts else (_NONE, _NONE)
        power = self.layout.offset(THRESHOLD_POWER) if counts else -1
        learnt = power >= 0  # it is not, by a fit whose own periods had one threshold
        names = "count_level", "count_shift", "zero_level", "zero_shift", "dispersion"
        return CountData(
            first,
            first + sizes,
            time,
            first[time] + within,
            data.counts[some].astype(float),
            *np.unique(data.counts[some], return_inverse=True),
            self.linear(rate, frame, [(power, by_row)] if learnt else (), within_periods=True),
            self.linear(zeros, frame, within_periods=True),
            self.linear(rate, self.periods, [(power, by_period)] if learnt else ()),
            self.linear(zeros, self.periods),
            log_parts + (0 if learnt else by_row),
            np.log(data.parts) + (0 if learnt else by_period),
            *(self.layout.offset(name) if counts else -1 for name in names),
        )

    def _shared_rows(self) -> tuple[Ints, pd.DataFrame, Floats, Floats, Ints]:
        """The kernel takes a mean as a row's factor times a period's. So periods share a block of
        rows for as long as the firms, their covariates, and the shares that their thresholds let
        through stay the same against each other, unless a term has both a firm's and a period's
        inputs.

        Returns each period's first row, a frame of the rows, their log shares and log `cell_parts`
        as (2, row), the periods' log shares, and each exposure row's place in its block.
        """
        design = self.structure.design
        data, recorded = design.data, design.recorded
        shares = np.zeros(data.counts.size)
        if data.thresholds is not None and recorded is not None:
            shares = recorded.log_share(data.thresholds)
        logs = np.array(
            [shares, 0 * shares if data.cell_parts is None else np.log(data.cell_parts)]
        )
        each = np.split(logs, np.cumsum(data.last - data.first)[:-1], axis=1)
        by_period = np.array([x[0, 0] if x.size else 0 for x in each])
        keys = ["firm", *(f"x:{name}" for name in data.covariates)]
        kind = data.rows.groupby(keys).ngroup().to_numpy()
        # Small firms come first. With assets, they do already.
        size = np.bincount(kind[data.cell_row], data.counts, kind.max() + 1)[kind]
        size *= "log_assets" not in data.covariates

        first, place = np.zeros_like(data.first), np.zeros(len(data.rows), dtype=int)
        rows: list[Ints] = []
        by_row: list[Floats] = []
        times: list[int] = []
        counts = self.structure.counts
        blocks = (*counts.rate.blocks, *counts.zeros.blocks) if counts else ()
        separable = all(block.steady or block.by_period for block in blocks)
        for t, (a, b) in enumerate(zip(data.first, data.last, strict=True)):
            order = np.argsort(size[a:b], kind="stable")
            place[a + order], own = np.arange(b - a), each[t][:, order] - [[by_period[t]], [0]]
            same = separable and t and np.array_equal(kind[a + order], kind[rows[-1]])
            if not (same and np.array_equal(own, by_row[-1])):
                start = sum(map(len, rows))
                rows.append(a + order)
                by_row.append(own)
                times += [t] * (b - a)
            first[t] = start
        frame = design.frame(np.array(times, dtype=int), np.concatenate(rows))
        return first, frame, np.hstack(by_row), by_period, place
