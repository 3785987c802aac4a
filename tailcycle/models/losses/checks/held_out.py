"""Predictive quantiles for a ledger's held-out periods, by simulation from a fit to earlier ones.

A forecast knows nothing from its origin on. Firms keep the size that they had then, thresholds and
limits are taken as set in advance, macro series are projected, and each firm and period has random
numbers of its own, so that not even the noise of simulation depends on what happened.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.data.censoring import ROUNDING
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.macro import Design as MacroDesign
from tailcycle.data.thresholds import side_by_side
from tailcycle.machine import in_threads
from tailcycle.models.losses.counts.equation import Counts
from tailcycle.models.losses.counts.laws import counts_above_zero, stock
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.losses.regimes.emissions import hidden_chain
from tailcycle.models.losses.regimes.outlook import outlook
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.losses.severity.law import Shapes
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.linear import Predictor
from tailcycle.risk import markov
from tailcycle.risk.futures import FUTURES, Forecasts, Futures, breach_depths, simulations_for
from tailcycle.risk.measures import sample_tail

_COLUMNS = ["period", "firm", "loss", "value_at_risk", "shortfall"]
# Times the largest count seen. Years ahead, a wild drift would ask for more losses than fit in
# memory.
_MOST_GROWTH = 30
_LONG = 5000  # simulated losses of a firm in a period
_BLOCK = 50_000  # losses at a time: longer arrays cost more to allocate than to fill
_RECENT = 20  # losses of a firm, whose limits its next ones will have


class _Period(NamedTuple):
    """What all firms share in one period, for each simulation. The effects are those of the period,
    of the drift and of the macro series' moves since the origin, on log sizes, log counts and
    zeros' log odds.
    """

    time: int
    regime: Ints
    size_effect: Floats
    count_effect: Floats
    zero_effect: Floats
    frame: pd.DataFrame  # the macro series in each simulation, and the period's position


class HeldOut:
    """What is known at the end of a fit, whose draws are `p`, and simulations of the periods of
    `later` that follow, up to `stop`."""

    def __init__(
        self,
        structure: Structure,
        macro: MacroDesign,
        p: Values,
        seed: int,
        later: Design,
        stop: int,
        levels: Sequence[float],
    ) -> None:
        self.structure, self.design = structure, structure.design
        self.later, self.data = later, later.data
        self.p, self.seed, self.levels = p, seed, levels
        self.count, self.size = len(next(iter(p.values()))), simulations_for(max(levels), 10_000)
        self.draw, past = np.arange(self.size) % self.count, self.design.data
        self.macro = self.design.macro.add_prefix("x:").iloc[-1].to_dict()
        self._at_origin = pd.DataFrame(self.macro, index=[0])
        latest = np.flatnonzero(~past.rows["firm"].duplicated(keep="last"))
        self.firms = self.design.coming(latest).set_index("firm", drop=False)
        # In a table of counts a name may repeat within a period. Rows are then their covariates.
        self.named = not self.design.cells().duplicated(["period", "firm"]).any()
        self._apart = cache(lambda firm: np.log(side_by_side(past, firm, self._mix.cells)))
        self._law_in_cells = cache(self._law_of)
        self.periods = list(self._simulate(macro, len(past.periods), stop))

    def forecasts(self) -> dict[tuple[str, float], Forecasts]:
        """By target and level."""
        sizes, counts = self.structure.sizes, self.structure.counts
        targets = {"single loss": self._single_losses(sizes)} if sizes else {}
        if counts:
            targets["firm total" if sizes else "firm count"] = self._firm_totals(counts)
        return {
            (target, level): forecasts
            for target, each in targets.items()
            for level, forecasts in zip(self.levels, each, strict=True)
        }

    def _rng(self, *keys: object) -> np.random.Generator:
        return np.random.default_rng([self.seed, *(zlib.crc32(str(k).encode()) for k in keys)])

    def _simulate(self, macro: MacroDesign, start: int, stop: int) -> Iterator[_Period]:
        first, transition = outlook(self.structure, self.p, stop - start, self.seed)
        chances, rng = first[self.draw], self._rng()
        paths = macro.mean + macro.sd * macro.simulate(stop - start, self.size, self._rng("macro"))
        sizes, counts, none = self.structure.sizes, self.structure.counts, np.zeros(self.size)
        for t in range(start, stop):
            regime = markov.choose(chances, rng)
            frame = pd.DataFrame(paths[:, t - start], columns=list(self.macro))
            frame = frame.assign(time=t, period="")
            size = self._period_effect(sizes.base, frame, rng) if sizes else none
            rate = zeros = none
            if counts:
                rate, zeros = (
                    self._period_effect(x, frame, rng) for x in (counts.rate, counts.zeros)
                )
                rate = rate + counts.usual_zeros(self.p)[self.draw] * zeros
            yield _Period(t, regime, size, rate, zeros, frame)
            chances = transition[self.draw, t - start, regime]

    def _period_effect(
        self, predictor: Predictor, frame: pd.DataFrame, rng: np.random.Generator
    ) -> Floats:
        """What a new period adds to a predictor in each simulation, for all rows alike. The slopes
        add the macro series' moves since the origin."""
        p, draw, rows = self.p, self.draw, self.design.rows(frame)
        total = np.zeros(self.size)
        if predictor.slopes:
            moves = rows["covariates"] - self.design.rows(self._at_origin)["covariates"]
            total = np.vecdot(predictor.slope(p)[draw], moves)
        total = sum((b.each_at(p, draw, rows) for b in predictor.blocks if b.by_period), total)
        noise = (p[e.sd][draw] * rng.standard_normal(self.size) for e in predictor.period_effects)
        return sum(noise, total)

    def _own_effect(
        self, terms: Predictor, period: _Period, at: Ints, labels: Mapping[Any, Any]
    ) -> Any:
        """What these terms add in the simulations `at`, for rows with these labels and
        covariates."""
        if not terms.blocks:
            return 0.0
        own = {name: value for name, value in labels.items() if name not in period.frame}
        rows = Rows(period.frame.iloc[at].assign(**own))
        return sum(block.each_at(self.p, self.draw[at], rows) for block in terms.blocks)

    def _rows(self, frame: pd.DataFrame) -> Rows:
        """Rows at the origin. The slopes see the macro series, and other terms get them later."""
        return self.design.rows(frame).seeing(frame.drop(columns=list(self.macro), errors="ignore"))

    def _amounts(self, mu: Floats, local: Shapes, draw: Ints, row: Any, chances: Floats) -> Floats:
        """`local` is the law's parameters for some rows, of which these are wanted."""
        sizes = self.structure.sizes
        assert sizes
        shapes = {}
        for name, values in local.items():
            values = np.atleast_2d(values[..., 0])
            shapes[name] = values[draw if len(values) > 1 else 0, row if values.shape[1] > 1 else 0]
        return np.exp(sizes.log_quantile(chances, mu, shapes))

    def _single_losses(self, sizes: Sizes) -> list[Forecasts]:
        """Each loss, given its firm and cell, and given that it happened: a regime counts by its
        share of the losses, not of the periods."""
        data, levels, rates = self.data, self.levels, self._rates()
        losses = data.losses[data.losses["time"].isin([period.time for period in self.periods])]
        firms = data.loss_firms[losses.index].to_numpy()
        # Where size matters, a firm that was not there at the origin has no forecast.
        known = np.isin(firms, self.firms.index) | (not self.design.data.covariates)
        rows = self.firms.reindex(firms[known]).assign(firm=firms[known], **self.macro)
        own = losses.filter([*CATEGORIES, "threshold"])
        rows = rows.assign(**{name: column.to_numpy()[known] for name, column in own.items()})
        losses = losses[known]
        expected = [rates[self.draw, p.regime] * np.exp(p.count_effect) for p in self.periods]
        # A future has as many losses as were seen, in the periods where its own regimes bring them.
        shares = np.transpose(expected)[:FUTURES]
        spread = self._rng("futures").multinomial(len(losses), shares / shares.sum(axis=1)[:, None])
        typical, moving = self._at_origin.copy(), sizes.base.only(_differs_in_time)
        if "threshold" in losses:
            typical["threshold"] = sizes.threshold
        limits = np.broadcast_to(losses.get("limit", np.inf), len(losses))

        def of_period(t: int) -> list[tuple[pd.DataFrame, Futures]]:
            period, rate, counts, found = self.periods[t], expected[t], spread[:, t], []
            rng, now = self._rng(period.time), (losses["time"] == period.time).to_numpy()
            coded = self._rows(pd.concat([typical, rows[now]], ignore_index=True))
            mu, local = sizes.location(self.p, coded), sizes.local(self.p, coded)
            apart = [one.column for block in moving.blocks for one in block.inputs]
            others = coded.frame.filter(["event_type", "threshold", *dict.fromkeys(apart)])
            features = [mu[0], *(column.factorize(sort=True)[0] for _, column in others.items())]
            features += [local["log_maximum"][:, 0].clip(max=1e3)] if "log_maximum" in local else []
            _, distinct, kind = np.unique(
                np.column_stack(features), axis=0, return_index=True, return_inverse=True
            )
            at = rng.choice(self.size, self.size, p=rate / rate.sum())
            centres = mu[self.draw[at, None], distinct, period.regime[at, None]]
            strata = (np.arange(self.size) + rng.random(self.size)) / self.size
            centres += period.size_effect[at, None]
            for k, row in enumerate(distinct if moving.blocks else ()):
                centres[:, k] += self._own_effect(moving, period, at, dict(coded.frame.iloc[row]))
            amounts, draws = np.empty_like(centres), self.draw[at, None]
            for some in _blocks(self.size, distinct.size):
                chances = strata[some, None]
                amounts[some] = self._amounts(centres[some], local, draws[some], distinct, chances)
            amounts.sort(axis=0)

            at = np.repeat(np.arange(FUTURES), counts)
            centres = mu[self.draw[at], 0, period.regime[at]] + period.size_effect[at]
            others = self._amounts(centres, local, self.draw[at], 0, rng.random(at.size))
            for level in levels:
                var, shortfall = (x[kind] for x in sample_tail(amounts, level, ascending=True))
                seen = rows["firm"][now].to_numpy(), losses["amount"][now].to_numpy()
                # A loss cannot be seen to pass a VaR that is at its limit, or beyond.
                testable = var[1:] < limits[now] * (1 - ROUNDING)
                table = self._table(period, *seen, var[1:], shortfall[1:])[testable]
                tested = rng.binomial(counts, testable.mean()) if not testable.all() else counts
                hits, depths = others > var[0], breach_depths(others, var[0], shortfall[0])
                hits &= np.arange(at.size) - (counts.cumsum() - counts)[at] < tested[at]
                breaches, depths = (np.bincount(at, x, FUTURES) for x in (hits, hits * depths))
                found.append((table, Futures(tested[:, None], breaches[:, None], depths)))
            return found

        forecasts = []
        for parts in zip(*in_threads(of_period, range(len(self.periods))), strict=True):
            table = pd.concat([part for part, _ in parts], ignore_index=True)
            futures = Futures.joined(part for _, part in parts)
            forecasts.append(Forecasts(table, futures, known.size - len(table)))
        return forecasts

    def _rates(self) -> Floats:
        """The expected number of losses in a period, as (draw, regime)."""
        past = self.design.data
        if self.structure.counts:
            present = self.firms[self.firms.index.isin(past.rows["firm"][past.first[-1] :])]
            counts, rows = (
                self.structure.counts,
                self._rows(present if len(present) else self.firms),
            )
            return counts.summed(self.p, *counts.mean_and_zero(self.p, rows))[0]
        # Counts are not modelled, so go by those that each regime has had, and one usual period.
        smoothed = hidden_chain(self.structure, self.p, integrate=False).smoothed()
        return (past.totals @ smoothed + past.totals.mean()) / (smoothed.sum(axis=1) + 1)

    def _firm_totals(self, counts: Counts) -> list[Forecasts]:
        """Each firm's total in each period, or its count if sizes are not modelled.

        A firm that was not there at the origin is left out. So is one whose VaR is 0 at that level,
        for which any loss would be a breach. Both choices are made before the losses are seen.
        """
        data, sizes, exposed = self.data, self.structure.sizes, 0
        amounts = np.bincount(data.loss_cell, data.losses["amount"], data.counts.size)
        outcomes, cell_time = amounts if sizes else data.counts, data.cell_time
        tables: list[list[tuple[object, ...]]] = [[] for _ in self.levels]
        futures: list[list[Futures]] = [[] for _ in self.levels]
        for period in self.periods:
            exposure = np.arange(data.first[period.time], data.last[period.time])
            rows = self.later.frame(None, exposure).assign(**self.macro)
            seen, exposed = outcomes[cell_time == period.time], exposed + len(rows)
            known = pd.DataFrame({"part": data.parts[period.time]}, index=rows.index)
            if data.thresholds is not None:
                known["threshold"] = data.thresholds[cell_time == period.time]
            if self.named:
                at = self.firms.index.get_indexer(rows["firm"])
                order = np.argsort(at, kind="stable")[np.sum(at < 0) :]
                rows, seen, known = self.firms.iloc[at[order]], seen[order], known.iloc[order]
            rows = rows.assign(**{k: v.to_numpy() for k, v in known.items()})
            label, firms = str(data.periods[period.time]), rows["firm"].to_numpy()
            found = self._tails_of_firms(counts, period, rows)
            for k, (table, future) in enumerate(zip(tables, futures, strict=True)):
                own = {i: tails[k] for i, tails in found.items() if k in tails}
                table += [(label, firms[i], seen[i], *tail) for i, (tail, _) in own.items()]
                future.append(Futures.joined(part for _, part in own.values()).merged())
        frames = (pd.DataFrame(table, columns=[*_COLUMNS, "chance"]) for table in tables)
        unwanted = ["chance"] if sizes else []
        return [
            Forecasts(table.drop(columns=unwanted), Futures.joined(future), exposed - len(table))
            for table, future in zip(frames, futures, strict=True)
        ]

    def _tails_of_firms(
        self, counts: Counts, period: _Period, rows: pd.DataFrame
    ) -> dict[int, dict[int, tuple[Any, Futures]]]:
        """`_tail` and the futures, by the place of the row and of each level with a VaR above 0."""
        sizes, coded, firms = self.structure.sizes, self._rows(rows), rows["firm"].to_numpy()
        mean, zero = counts.mean_and_zero(self.p, coded)
        own = np.broadcast_to(sizes.base.of(self.p, coded) if sizes else 0, mean.shape[:2])
        growth, lift = np.exp(period.count_effect), np.exp(period.zero_effect)
        picks, rarest = self.draw * mean.shape[2] + period.regime, 1 - max(self.levels)
        shapes, every = counts.shapes(self.p, self.draw), np.arange(self.size)
        moving = [each.only(_differs_in_time) for each in (counts.rate, counts.zeros)]
        usual_zeros = counts.usual_zeros(self.p)[self.draw]
        most = _MOST_GROWTH * self.design.data.totals.max()

        labels = rows.to_dict("records")

        def of_firm(i: int) -> dict[int, tuple[Any, Futures]]:
            rng = self._rng(period.time, firms[i] if self.named else i)
            rate = mean[:, i].take(picks) * growth
            odds = (zero[:, i] / (1 - zero[:, i] + 1e-300)).take(picks) * lift
            if any(terms.blocks for terms in moving):
                up, zeros = (self._own_effect(x, period, every, labels[i]) for x in moving)
                rate, odds = rate * np.exp(up + usual_zeros * zeros), odds * np.exp(zeros)
            at, values = counts_above_zero(counts.law, np.minimum(rate, most), odds, shapes, rng)
            if at.size < rarest * self.size - 2:
                return {}
            totals = np.zeros(self.size, dtype=int)
            totals[at] = values
            if sizes:
                lowest = coded["log_threshold"][i] if "log_threshold" in coded else None
                totals = self._totals(
                    period, np.repeat(at, values), own[:, i], lowest, labels[i], rng
                )
            ordered = np.zeros_like(totals)
            ordered[self.size - at.size :] = np.sort(totals[at])
            tails = (_tail(ordered, level, whole=sizes is None) for level in self.levels)
            return {
                k: (tail, Futures.of(totals[:FUTURES, None], *tail[:2]))
                for k, tail in enumerate(tails)
                if tail[0] > 0
            }

        usual = mean.mean(axis=(0, 2)) * growth.mean()
        bounded = stock(counts.law) and not any(terms.blocks for terms in moving)
        chosen = np.flatnonzero(usual > (rarest / 2 if bounded else 0)).tolist()
        # Threads pay only where a firm's simulations are long arrays.
        busy = usual.sum() * self.size > _LONG * len(chosen)
        results = in_threads(of_firm, chosen) if busy else list(map(of_firm, chosen))
        return dict(zip(chosen, results, strict=True))

    def _totals(
        self,
        period: _Period,
        at: Ints,
        own: Floats,
        log_threshold: float | None,
        labels: Mapping[Any, Any],
        rng: np.random.Generator,
    ) -> Floats:
        """Each simulation's total, given the simulation of each loss and the firm's `labels`."""
        (by_cell, bounds), firm = self._cells, labels["firm"]
        assert self.structure.sizes
        local = self._law_in_cells(firm)
        joint = self.structure.sizes.base.only(
            lambda b: _differs_in_time(b) or _of_firm_and_cell(b)
        )
        if log_threshold is not None:
            apart = np.nan_to_num(self._apart(firm), nan=log_threshold)
            local = {**local, "log_threshold": apart[:, None]}
        cells, (picks, amounts) = by_cell.shape[1], rng.random((2, at.size))
        for some in _blocks(at.size):
            draw, each = self.draw[at[some]], at[some]
            cell = np.searchsorted(bounds[firm], draw + picks[some]) - draw * cells
            cell = np.clip(cell, 0, cells - 1)
            mu = by_cell[draw, cell, period.regime[each]] + own[draw] + period.size_effect[each]
            if joint.blocks:
                in_cell = {name: x.to_numpy()[cell] for name, x in self._mix.cells.items()}
                mu += self._own_effect(joint, period, each, {**labels, **in_cell})
            amounts[some] = self._amounts(mu, local, draw, cell, amounts[some])
        if "limit" in (past := self.design.data).losses:
            limits = past.losses["limit"][past.loss_firms == firm]
            if len(limits):
                amounts = np.minimum(amounts, rng.choice(limits.to_numpy()[-_RECENT:], at.size))
        return np.bincount(at, amounts, self.size)

    def _law_of(self, firm: str) -> Shapes:
        """The parameters of the law of sizes in each of a firm's Basel cells."""
        assert self.structure.sizes
        return self.structure.sizes.local(
            self.p, self.design.rows(self._mix.cells.assign(firm=firm))
        )

    @cached_property
    def _mix(self) -> Mix:
        return Mix.of(self.design)

    @cached_property
    def _cells(self) -> tuple[Floats, dict[str, Floats]]:
        """`mu` (draw, Basel cell, regime), and each firm's cumulative shares
        of the cells. Each draw's shares lie one higher than the last's, so that one search serves
        them all."""
        mix, sizes, steps = self._mix, self.structure.sizes, np.arange(self.count)
        assert sizes
        rows = self.design.rows(mix.cells)
        return (
            sizes.location(self.p, rows),
            {
                firm: (
                    mix.shares(firm, self.count, self._rng(firm)).cumsum(axis=1).T + steps
                ).T.ravel()
                for firm in self.firms.index
            },
        )

    def _table(self, period: _Period, *columns: Floats) -> pd.DataFrame:
        label = str(self.data.periods[period.time])
        return pd.DataFrame(dict(zip(_COLUMNS, (label, *columns), strict=True)))


def _differs_in_time(block: Block) -> bool:
    """Whether a term reads both a period's inputs and a row's own."""
    return not (block.steady or block.by_period)


def _of_firm_and_cell(block: Block) -> bool:
    """Whether a term reads both a Basel cell's inputs and a firm's."""
    return len({one.column in CATEGORIES for one in block.inputs if not one.by_period}) > 1


def _blocks(rows: int, width: int = 1) -> Iterator[slice]:
    step = max(_BLOCK // width, 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def _tail(ordered: Floats, level: float, *, whole: bool) -> tuple[Any, Any, float]:
    """The VaR of ascending simulations, their mean beyond it, and the chance of that."""
    if not whole:
        return *sample_tail(ordered, level, ascending=True), 1 - level
    value_at_risk = np.quantile(ordered, level, method="inverted_cdf")
    beyond = ordered[ordered > value_at_risk]
    shortfall = beyond.mean() if beyond.size else value_at_risk + 1
    return value_at_risk, shortfall, beyond.size / ordered.size
