"""Predictive quantiles for a ledger's held-out periods, by simulation from a fit to earlier ones.

A forecast knows nothing from its origin on. Firms keep the size that they had then, macro series
are projected, and each firm and period has random numbers of its own, so that not even the
noise of simulation depends on what happened.
"""

import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.exposure import CATEGORIES, Exposure
from tailcycle.models.losses.simulation import amounts_at, arrays, draw_spread
from tailcycle.models.losses.structure import frame
from tailcycle.risk import markov
from tailcycle.risk.futures import FUTURES, Forecasts, Futures, breach_depths, simulations_for
from tailcycle.risk.measures import sample_tail

if TYPE_CHECKING:
    from tailcycle.models.losses.fit import LossFit

_DRAWS = 500
_COLUMNS = ["period", "firm", "loss", "value_at_risk", "shortfall"]


class _Period(NamedTuple):
    """What all firms share in one period, for each simulation. The effects are those of the period
    and of the macro series' moves since the origin, on log sizes, log counts and zeros' log odds.
    """

    time: int
    regime: Ints
    size_effect: Floats
    count_effect: Floats
    zero_effect: Floats


def held_out(
    fit: "LossFit", data: Exposure, stop: int, levels: Sequence[float]
) -> dict[tuple[str, float], Forecasts]:
    """Forecasts by target and level, for the periods of `data` from the fit's end to `stop`."""
    origin, structure = _Origin(fit, data, stop, max(levels)), fit.model._structure
    targets = {"single loss": origin.single_losses} if structure.severity else {}
    if structure.counts:
        targets["firm total" if structure.severity else "firm count"] = origin.firm_totals
    return {
        (target, level): forecasts
        for target, forecast in targets.items()
        for level, forecasts in zip(levels, forecast(levels), strict=True)
    }


class _Origin:
    """What is known at the end of a fit, and simulations of the periods that follow."""

    def __init__(self, fit: "LossFit", data: Exposure, stop: int, level: float) -> None:
        self.fit, self.data, self.structure = fit, data, fit.model._structure
        self.draws = fit.draws(_DRAWS)
        self.p = arrays(self.draws)
        self.size = simulations_for(level, 10_000)
        self.draw = np.arange(self.size) % self.draws.sizes["draw"]
        past = fit.model._data
        self.macro = fit.model._macro.add_prefix("x:").iloc[-1].to_dict()
        latest = np.flatnonzero(~past.rows["firm"].duplicated(keep="last"))
        self.firms = self._frame(past, latest).set_index("firm", drop=False)
        # In a table of counts a name may repeat within a period. Rows are then their covariates.
        cells = pd.MultiIndex.from_arrays(
            [past.cell_time, past.rows["firm"].to_numpy()[past.cell_row]]
        )
        self.named = cells.is_unique
        self.periods = list(self._simulate(len(past.periods), stop))

    def _frame(self, data: Exposure, rows: Ints) -> pd.DataFrame:
        return frame(data, self.fit.model._macro, None, rows).assign(**self.macro)

    def _rng(self, *keys: object) -> np.random.Generator:
        return np.random.default_rng([self.fit.seed, *(zlib.crc32(str(k).encode()) for k in keys)])

    def _simulate(self, start: int, stop: int) -> Iterator[_Period]:
        first, transition = self.fit._outlook(self.draws, stop - start)
        chances, rng, moves = first[self.draw], self._rng(), self._macro_moves(stop - start)
        for t in range(start, stop):
            regime = markov.choose(chances, rng)
            size, count = (
                self.p[name][self.draw] * rng.standard_normal(self.size)
                if name in self.p
                else np.zeros(self.size)
                for name in ("severity_period_effect_sd", "count_period_effect_sd")
            )
            by_size, by_count, by_zero = (
                np.vecdot(self.p[name][self.draw], moves[:, t - start]) if name in self.p else 0
                for name in ("severity_slopes", "count_slopes", "zero_slopes")
            )
            if "zero_level" in self.p:  # as in `Structure.count_laws`
                by_count = by_count + by_zero * special.expit(self.p["zero_level"][self.draw])
            yield _Period(
                t, regime, size + by_size, count + by_count, by_zero + np.zeros(self.size)
            )
            chances = transition[self.draw, t - start, regime]

    def _macro_moves(self, horizon: int) -> Floats:
        """How far each covariate moves from the origin (simulation, period, covariate), in its
        standard deviations. Only macro series do."""
        design, sd = self.fit.model._design, self.structure.sd
        paths = design.mean + design.sd * design.simulate(horizon, self.size, self._rng("macro"))
        moves = np.zeros((self.size, horizon, len(sd)))
        moves[..., sd.index.get_indexer(design.names)] = paths - list(self.macro.values())
        return moves / sd.to_numpy(float)

    def _amounts(self, mu: Floats, draw: Ints, chances: Floats) -> Floats:
        shapes = {
            k: v[draw] for k, v in self.p.items() if k in ("sigma", "tail_scale", "tail_shape")
        }
        return amounts_at(self.structure, mu, shapes, chances)

    def single_losses(self, levels: Sequence[float]) -> list[Forecasts]:
        """Each loss, given its firm and cell, and given that it happened: a regime counts by its
        share of the losses, not of the periods."""
        data, rates = self.data, self._rates()
        losses = data.losses[data.losses["time"].isin([period.time for period in self.periods])]
        firms = data.rows["firm"].to_numpy()[losses["row"]]
        # Where size matters, a firm that was not there at the origin has no forecast.
        known = np.isin(firms, self.firms.index) | (not self.fit.model._data.covariates)
        rows = self.firms.reindex(firms[known]).assign(firm=firms[known], **self.macro)
        rows = rows.assign(**{k: losses[k].to_numpy()[known] for k in CATEGORIES if k in losses})
        losses = losses[known]
        expected = [rates[self.draw, p.regime] * np.exp(p.count_effect) for p in self.periods]
        # A future has as many losses as were seen, in the periods where its own regimes bring them.
        shares = np.transpose(expected)[:FUTURES]
        spread = self._rng("futures").multinomial(len(losses), shares / shares.sum(axis=1)[:, None])
        typical = self.structure.log_means(self.p, pd.DataFrame(self.macro, index=[0]))
        tables: list[list[pd.DataFrame]] = [[] for _ in levels]
        futures: list[list[Futures]] = [[] for _ in levels]
        for period, rate, counts in zip(self.periods, expected, spread.T, strict=True):
            rng, now = self._rng(period.time), (losses["time"] == period.time).to_numpy()
            mu = np.concatenate([typical, self.structure.log_means(self.p, rows[now])], axis=1)
            _, distinct, kind = np.unique(mu[0], axis=0, return_index=True, return_inverse=True)
            at = rng.choice(self.size, self.size, p=rate / rate.sum())
            centres = mu[self.draw[at, None], distinct, period.regime[at, None]]
            strata = (np.arange(self.size) + rng.random(self.size)) / self.size
            sizes = self._amounts(
                centres + period.size_effect[at, None], self.draw[at, None], strata[:, None]
            )
            sizes.sort(axis=0)

            at = np.repeat(np.arange(FUTURES), counts)
            centres = typical[self.draw[at], 0, period.regime[at]] + period.size_effect[at]
            others = self._amounts(centres, self.draw[at], rng.random(at.size))
            for level, table, future in zip(levels, tables, futures, strict=True):
                var, shortfall = (x[kind] for x in sample_tail(sizes, level, ascending=True))
                seen = rows["firm"][now].to_numpy(), losses["amount"][now].to_numpy()
                table.append(self._table(period, *seen, var[1:], shortfall[1:]))
                hits, depths = others > var[0], breach_depths(others, var[0], shortfall[0])
                breaches, depths = (np.bincount(at, x, FUTURES) for x in (hits, hits * depths))
                future.append(Futures(counts[:, None], breaches[:, None], depths))
        return [
            Forecasts(
                pd.concat(table, ignore_index=True), Futures.joined(future), int((~known).sum())
            )
            for table, future in zip(tables, futures, strict=True)
        ]

    def _rates(self) -> Floats:
        """The expected number of losses in a period, as (draw, regime)."""
        past = self.fit.model._data
        if self.structure.counts:
            present = self.firms[self.firms.index.isin(past.rows["firm"][past.first[-1] :])]
            mean, zero = self.structure.count_laws(self.p, present if len(present) else self.firms)
            return (mean * (1 - zero)).sum(axis=1)
        # Counts are not modelled, so go by those that each regime has had, and one usual period.
        smoothed = self.fit._conditional(self.draws)[1]
        return (past.totals @ smoothed + past.totals.mean()) / (smoothed.sum(axis=1) + 1)

    def firm_totals(self, levels: Sequence[float]) -> list[Forecasts]:
        """Each firm's total in each period, or its count if sizes are not modelled.

        A firm that was not there at the origin is left out. So is one whose VaR is 0 at that level,
        for which any loss would be a breach. Both choices are made before the losses are seen.
        """
        data, structure, exposed = self.data, self.structure, 0
        amounts = np.bincount(data.loss_cell, data.losses["amount"], data.counts.size)
        outcomes, cell_time = amounts if structure.severity else data.counts, data.cell_time
        mixes = self._mixes() if structure.severity else {}
        tables: list[list[tuple[object, ...]]] = [[] for _ in levels]
        futures: list[list[Futures]] = [[] for _ in levels]
        for period in self.periods:
            rows = self._frame(data, np.arange(data.first[period.time], data.last[period.time]))
            seen, exposed = outcomes[cell_time == period.time], exposed + len(rows)
            if self.named:
                at = self.firms.index.get_indexer(rows["firm"])
                order = np.argsort(at, kind="stable")[np.sum(at < 0) :]
                rows, seen = self.firms.iloc[at[order]], seen[order]
            mean, zero = structure.count_laws(self.p, rows)
            sizes = (
                np.broadcast_to(structure.predictor("severity", rows).of(self.p), mean.shape[:2])
                if mixes
                else None
            )
            parts: list[list[Futures]] = [[] for _ in levels]
            usual = np.exp(period.count_effect).mean()
            for i in np.flatnonzero(mean.mean(axis=(0, 2)) * usual > (1 - max(levels)) / 2):
                firm = rows["firm"].iloc[i]
                rng = self._rng(period.time, firm if self.named else i)
                totals = self._counts(period, mean[:, i], zero[:, i], rng)
                if sizes is not None:
                    totals = self._totals(period, totals, sizes[:, i], mixes[firm], rng)
                ordered = np.sort(totals)
                for level, table, part in zip(levels, tables, parts, strict=True):
                    var, shortfall, chance = _tail(ordered, level, whole=sizes is None)
                    if var > 0:
                        label = str(data.periods[period.time])
                        table.append((label, firm, seen[i], var, shortfall, chance))
                        part.append(Futures.of(totals[:FUTURES, None], var, shortfall))
            for future, part in zip(futures, parts, strict=True):
                future.append(Futures.joined(part).merged())
        frames = (pd.DataFrame(table, columns=[*_COLUMNS, "chance"]) for table in tables)
        return [
            Forecasts(
                table.drop(columns="chance") if structure.severity else table,
                Futures.joined(future),
                exposed - len(table),
            )
            for table, future in zip(frames, futures, strict=True)
        ]

    def _mixes(self) -> dict[str, Floats]:
        """Each firm's cumulative shares (draw, cell)."""
        count, mix = self.draws.sizes["draw"], self.fit._mix
        return {
            firm: mix.shares(firm, count, self._rng(firm)).cumsum(axis=1)
            for firm in self.firms.index
        }

    def _counts(self, period: _Period, mean: Floats, zero: Floats, rng: np.random.Generator) -> Any:
        dispersion = self.p["dispersion"][self.draw] if "dispersion" in self.p else None
        rate = mean[self.draw, period.regime] * np.exp(period.count_effect)
        odds = (zero / (1 - zero + 1e-300))[self.draw, period.regime] * np.exp(period.zero_effect)
        present = rng.random(self.size) * (1 + odds) < 1
        return rng.poisson(
            np.minimum(rate * draw_spread(dispersion, self.size, rng), 1e9) * present
        )

    def _totals(
        self, period: _Period, counts: Ints, own: Floats, mix: Floats, rng: np.random.Generator
    ) -> Floats:
        at = np.repeat(np.arange(self.size), counts)
        draw, cells = self.draw[at], mix.shape[1]
        # Each draw's shares lie one higher than the last's, so that one search serves them all.
        bounds = (mix + np.arange(len(mix))[:, None]).ravel()
        cell = np.clip(
            np.searchsorted(bounds, draw + rng.random(at.size)) - draw * cells, 0, cells - 1
        )
        mu = self._by_cell[draw, cell, period.regime[at]] + own[draw] + period.size_effect[at]
        return np.bincount(at, self._amounts(mu, draw, rng.random(at.size)), self.size)

    @cached_property
    def _by_cell(self) -> Floats:
        return self.structure.log_means(self.p, self.fit._mix.cells)

    def _table(self, period: _Period, *columns: Floats) -> pd.DataFrame:
        label = str(self.data.periods[period.time])
        return pd.DataFrame(dict(zip(_COLUMNS, (label, *columns), strict=True)))


def _tail(ordered: Floats, level: float, *, whole: bool) -> tuple[Any, Any, float]:
    """The VaR of ascending simulations, their mean beyond it, and the chance of that."""
    if not whole:
        return *sample_tail(ordered, level, ascending=True), 1 - level
    value_at_risk = np.quantile(ordered, level, method="inverted_cdf")
    beyond = ordered[ordered > value_at_risk]
    return (
        value_at_risk,
        beyond.mean() if beyond.size else value_at_risk + 1,
        beyond.size / ordered.size,
    )
