"""One firm's losses next year, as a compound distribution: ours, and the paper's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.classical.two_step import TwoStepEstimate, count_design, severity_design
from tailcycle.data.thresholds import side_by_side
from tailcycle.errors import InputError
from tailcycle.models.losses.laws import Lognormal
from tailcycle.models.losses.mix import Mix
from tailcycle.models.losses.outlook import outlook
from tailcycle.models.losses.severity import Sizes
from tailcycle.models.losses.structure import Structure
from tailcycle.models.terms.effect import Values
from tailcycle.risk import markov
from tailcycle.risk.annual_limit import AnnualLimit
from tailcycle.risk.compound import Compound, Frequency, Regimes
from tailcycle.risk.severity import Severity


def next_year(structure: Structure, mix: Mix, p: Values, firm: str | None, seed: int) -> Compound:
    design, sizes, counts = structure.design, structure.sizes, structure.counts
    assert sizes and counts
    own = design.next_year(np.array([design.firm_row(firm)]))
    mean, zero = (value[:, 0] for value in counts.law(p, design.rows(own)))
    return Compound(
        coming_losses(sizes, structure, mix, p, firm, seed),
        Frequency(mean, counts.dispersion(p), zero, counts.rate.period_sd(p, len(mean))),
        _regimes(*outlook(structure, p, design.data.per_year, seed)),
    )


def coming_losses(
    sizes: Sizes, structure: Structure, mix: Mix, p: Values, firm: str | None, seed: int
) -> Severity:
    design, draws = structure.design, len(p["count_level"])
    own = design.next_year(np.array([design.firm_row(firm)]))
    shares = mix.shares(own["firm"].item(), draws, np.random.default_rng(seed))
    cells = mix.cells.merge(own, how="cross")
    if "threshold" in cells:
        apart = pd.Series(side_by_side(design.data, own["firm"].item(), mix.cells))
        cells["threshold"] = apart.fillna(cells["threshold"])
    return sizes.for_capital(p, design.rows(cells), shares)


def classical_year(
    paper: TwoStepEstimate, structure: Structure, mix: Mix, p: Values, firm: str | None, seed: int
) -> Compound:
    """The draws `p` give only the outlook of regimes that came from outside."""
    design, sizes, counts = structure.design, paper.severity, paper.frequency
    assert sizes and counts and structure.sizes
    own = design.coming(np.array([design.firm_row(firm)]))
    cells, slopes, mu, x = mix.cells.merge(own, how="cross"), sizes.for_next_year, [], []
    for high in (0.0, 1.0) if structure.chain.states > 1 else (None,):
        flags = None if high is None else np.full(len(cells), high)
        columns = severity_design(design.covariates(cells), cells, flags)
        mu.append(columns.reindex(columns=slopes.index, fill_value=0) @ slopes)
        x.append(count_design(design.covariates(own), None if flags is None else flags[:1]).iloc[0])
    one, rows, periods = np.ones(1), np.array(x), design.data.per_year
    zero = special.expit(rows @ counts.zero) if counts.zero.size else np.zeros(len(x))
    if hmm := paper.regimes:
        matrix = markov.transition_matrices(hmm.switch[:, 0], 2)
        first, transition = hmm.filtered[-1] @ matrix, np.array([matrix] * periods)
    else:
        first, transition = (value.mean(axis=0) for value in outlook(structure, p, periods, seed))
    shares = mix.mean(own["firm"].item())[None]
    shapes, maximum = {"sigma": sizes.sigma * one}, structure.sizes.maximum
    return Compound(
        Severity(Lognormal(), shapes, np.array([mu]), shares, 0 * one, maximum=maximum),
        Frequency(np.exp(rows @ counts.mean)[None], counts.dispersion * one, zero[None], 0 * one),
        _regimes(first[None], transition[None]),
    )


def _regimes(first: Floats, transition: Floats) -> Regimes:
    """The forecast chain, after a year that stays low and one that stays high."""
    if first.shape[1] == 1:
        return Regimes(first[:, None], transition[:, None])
    stay = np.broadcast_to(np.eye(2), transition.shape)
    first = np.concatenate([stay[:, 0], first[:, None]], axis=1)
    return Regimes(first, np.stack([stay, stay, transition], axis=1))


def forecast_alone(year: Compound) -> Compound:
    """Without the years that stay in one regime."""
    regimes = Regimes(year.regimes.first[:, -1:], year.regimes.transition[:, -1:])
    return replace(year, regimes=regimes)


def along(year: Compound, path: Sequence[str | int]) -> Compound:
    """Given each period's regime."""
    draws, _, periods, states, _ = year.regimes.transition.shape
    if states == 1:
        raise InputError("a path of regimes needs a model that has regimes")
    if isinstance(path, str) or len(path := list(path)) != periods:
        raise InputError(f"path needs a list of {periods} regimes, one for each period of a year")
    known: dict[str | int, int] = {"low": 0, "high": 1, 0: 0, 1: 1}
    for number, regime in enumerate(path, 1):
        if regime not in known:
            raise InputError(f"path, period {number}: {regime!r} is not 'low', 'high', 0 or 1")
    certain = np.eye(2)[[known[regime] for regime in path]]
    onward = np.roll(certain, -1, axis=0)[:, None].repeat(2, axis=1)
    regimes = Regimes(np.tile(certain[0], (draws, 1, 1)), np.tile(onward, (draws, 1, 1, 1, 1)))
    return replace(year, regimes=regimes)


def insured(
    year: Compound, deductible: float | None, limit: float | None, annual: float | None = None
) -> Compound:
    """An annual limit alone covers every loss from the first unit."""
    if annual is not None and not annual >= 0:
        raise InputError(f"the annual limit must be 0 or more; got {annual}")
    deductible, limit = check_insurance(deductible if annual is None else deductible or 0, limit)
    if annual == 0:
        return year
    net = year.with_sizes(lambda sizes: replace(sizes, deductible=deductible, limit=limit))
    if annual is None or annual == np.inf or not limit:
        return net
    return AnnualLimit(net.severity, net.frequency, net.regimes, net.others, annual)


def check_insurance(deductible: float | None, limit: float | None) -> tuple[float, float]:
    """The deductible and the limit as numbers. A deductible alone has no limit; neither is no
    cover."""
    limit = limit if limit is not None else 0.0 if deductible is None else np.inf
    if not (0 <= (deductible or 0) < np.inf and limit >= 0):
        raise InputError("the deductible and the limit must be 0 or more")
    return deductible or 0.0, limit
