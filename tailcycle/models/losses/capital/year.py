"""Next year's losses, as a compound distribution: ours, and the paper's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.classical.two_step import TwoStepEstimate, severity_design
from tailcycle.errors import InputError
from tailcycle.models.losses.capital.groups import Group, Tier, groups, tiers
from tailcycle.models.losses.counts.equation import matched_count
from tailcycle.models.losses.counts.laws import ZeroInflated
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.design import Firms
from tailcycle.models.losses.ledger.equations import RECENT_LOSSES
from tailcycle.models.losses.regimes.outlook import outlook
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.models.terms.block import Values
from tailcycle.risk import markov
from tailcycle.risk.annual_limit import AnnualLimit
from tailcycle.risk.compound import Compound, Frequency, Regimes
from tailcycle.risk.severity import Severity


def next_year(structure: Structure, mix: Mix, p: Values, firm: Firms, seed: int) -> Compound:
    regimes = _regimes(*outlook(structure, p, structure.design.data.per_year, seed))
    if len(stages := stages_of_next_year(structure)) > 1:
        regimes = replace(regimes, stages=tuple(range(len(stages))))
    return together(coming_losses(structure, mix, p, firm, seed, stages), regimes)


def stages_of_next_year(structure: Structure) -> list[dict[str, Any]]:
    """One stage for the whole year, or one for each period if a term is seasonal."""
    if not any(block.seasonal for block in structure.blocks):
        return [{}]
    data = structure.design.data
    return [{"time": len(data.periods) + t, "period": ""} for t in range(data.per_year)]


def together(sources: Sequence[tuple[Severity, Frequency]], regimes: Regimes) -> Compound:
    return Compound(*sources[0], regimes, tuple(sources[1:]))


def coming_losses(
    structure: Structure,
    mix: Mix,
    p: Values,
    firm: Firms,
    seed: int,
    stages: Sequence[Mapping[Any, Any]],
) -> list[tuple[Severity, Frequency]]:
    """A source for each group of firms. A stage changes next year's `time` or covariates."""
    design, sizes, counts = structure.design, structure.sizes, structure.counts
    assert sizes and counts
    draws, rng, sources = len(p["count_level"]), np.random.default_rng(seed), []
    for group in groups(structure, p, firm):
        members = [design.rows(group.members.assign(**x)) for x in stages]
        mean, zero = np.concatenate([counts.mean_and_zero(p, rows) for rows in members], axis=-1)
        if len(group.members) > 1:
            for tier in tiers(structure, p, group):
                count = counts.for_capital(p, mean, zero, tier.inside)
                sources.append((_pooled_sizes(structure, mix, p, group, tier, stages), count))
            continue
        cells, name = design.in_cells(group.typical, mix.cells), group.typical["firm"].item()
        shares = mix.shares(name, draws, rng)
        shares = structure.experts.shares(p, name, shares) if structure.experts else shares
        each = [sizes.for_capital(p, design.rows(cells.assign(**x)), shares) for x in stages]
        severity = replace(each[0], mu=np.hstack([one.mu for one in each]))
        sources.append((severity, counts.for_capital(p, mean, zero)))
    return sources


def _pooled_sizes(
    structure: Structure,
    mix: Mix,
    p: Values,
    group: Group,
    tier: Tier,
    stages: Sequence[Mapping[Any, Any]],
) -> Severity:
    """A loss of the group's typical row, moved to the mean of the tier's members."""
    design, sizes = structure.design, structure.sizes
    assert sizes
    cells = mix.cells.merge(group.typical, how="cross")
    shares = tier.weights @ np.array([mix.mean(firm) for firm in group.members["firm"]])
    by_cell = sizes.base.only(lambda block: block.chosen and not block.by_period)
    by_firm = replace(sizes.base, blocks=tuple(b for b in sizes.base.blocks if not b.chosen))
    firms = pd.concat([group.members, group.typical], ignore_index=True)
    weights = np.column_stack([tier.size_weights, -np.ones(len(shares))])

    def mean_move(values: Floats) -> Floats:
        return np.vecdot(weights, values)[:, None]

    def mu(stage: Mapping[Any, Any]) -> Floats:
        move = mean_move(by_firm.of(p, design.rows(firms.assign(**stage))))
        for i in range(len(firms) if by_cell.blocks else 0):
            rows = design.rows(mix.cells.merge(firms.iloc[[i]], how="cross").assign(**stage))
            move = move + weights[:, [i]] * by_cell.of(p, rows)
        return sizes.location(p, design.rows(cells.assign(**stage))).mT + move[:, None]

    typical = sizes.for_capital(p, design.rows(cells), shares)
    shapes = dict(typical.shapes)
    for name, logs in sizes.log_factors(p, design.rows(firms)):
        shapes[name] = shapes[name] * np.exp(mean_move(logs))
    return replace(typical, mu=np.hstack([mu(stage) for stage in stages]), shapes=shapes)


def classical_year(
    paper: TwoStepEstimate, structure: Structure, mix: Mix, p: Values, firm: Firms, seed: int
) -> Compound:
    """The draws `p` give only the groups of firms, and the outlook of regimes from outside."""
    periods = structure.design.data.per_year
    if hmm := paper.regimes:
        # Macro series stay where they are. The count of recent losses returns to its mean.
        chain = structure.chain
        held = chain.standardise(structure.drivers[-1])[: len(chain.drivers)] * [
            name != RECENT_LOSSES for name in chain.drivers
        ]
        matrix = markov.transition_matrices(hmm.switch @ [1, *held], 2)
        first, transition = hmm.filtered[-1] @ matrix, np.array([matrix] * periods)
    else:
        first, transition = (value.mean(axis=0) for value in outlook(structure, p, periods, seed))
    sources = [
        classical_losses(paper, structure, mix, group) for group in groups(structure, p, firm)
    ]
    return together(sources, _regimes(first[None], transition[None]))


def classical_losses(
    paper: TwoStepEstimate, structure: Structure, mix: Mix, group: Group
) -> tuple[Severity, Frequency]:
    design, sizes, counts = structure.design, paper.severity, paper.frequency
    assert sizes and counts and structure.sizes
    cells, mu, x = mix.cells.merge(group.typical, how="cross"), [], []
    for high in (0.0, 1.0) if structure.chain.states > 1 else (None,):
        flags, own = (
            None if high is None else np.full(len(f), high) for f in (cells, group.members)
        )
        mu.append(sizes.predict(severity_design(design.covariates(cells), cells, flags)))
        x.append(paper.count_law(design.covariates(group.members), own))
    one, (mean, zero) = np.ones(1), np.stack(x, axis=-1)[:, None]
    shapes, shares = {"sigma": sizes.sigma * one}, group.mean_mix(mix)[None]
    maximum = structure.sizes.maximum.of(group.typical["firm"]).item()
    severity = Severity(Lognormal(), shapes, np.array([mu]), shares, 0 * one, maximum=maximum)
    if len(group.members) == 1:
        return severity, Frequency(mean[:, 0], counts.dispersion * one, zero[:, 0], 0 * one)
    total, excess = ZeroInflated().moments(mean, zero, {"dispersion": counts.dispersion})
    return severity, matched_count(total.sum(axis=1), excess.sum(axis=1), 0 * one)


def _regimes(first: Floats, transition: Floats) -> Regimes:
    """The forecast chain, after a year that stays low and one that stays high."""
    if first.shape[1] == 1:
        return Regimes(first[:, None], transition[:, None])
    stay = np.broadcast_to(np.eye(2), transition.shape)
    first = np.concatenate([stay[:, 0], first[:, None]], axis=1)
    return Regimes(first, np.stack([stay, stay, transition], axis=1))


def forecast_alone(year: Compound) -> Compound:
    """Without the years that stay in one regime."""
    first, transition = year.regimes.first[:, -1:], year.regimes.transition[:, -1:]
    regimes = replace(year.regimes, first=first, transition=transition)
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
    regimes = given_path([known[regime] for regime in path], draws)
    return replace(year, regimes=replace(regimes, stages=year.regimes.stages))


def given_path(path: Sequence[int] | Ints, draws: int) -> Regimes:
    certain = np.eye(2)[np.asarray(path)]
    onward = np.roll(certain, -1, axis=0)[:, None].repeat(2, axis=1)
    return Regimes(np.tile(certain[0], (draws, 1, 1)), np.tile(onward, (draws, 1, 1, 1, 1)))


def insured(
    year: Compound, deductible: float | None, limit: float | None, annual: float | None = None
) -> Compound:
    """What the firm keeps of the year's losses. Without cover that is `year` itself."""
    deductible, limit = check_cover(deductible, limit, annual)
    if annual == 0 or not limit:
        return year
    if annual is not None and limit >= annual:  # the year's cover runs out before a loss's does
        limit = np.inf
    net = year.with_sizes(lambda sizes: replace(sizes, deductible=deductible, limit=limit))
    if annual is None or annual == np.inf:
        return net
    return AnnualLimit(**vars(net), annual_limit=annual)


def check_cover(
    deductible: float | None, limit: float | None, annual: float | None = None
) -> tuple[float, float]:
    """The deductible and the limit as numbers. A deductible alone has no limit, and an annual limit
    alone covers every loss from the first unit. None of the three is no cover."""
    for name, amount in (("deductible", deductible), ("limit", limit), ("annual limit", annual)):
        if amount is not None and not (isinstance(amount, Real) and amount >= 0):
            raise InputError(f"the {name} must be 0 or more, as one number; got {amount!r}")
    if deductible == np.inf:
        raise InputError("the deductible must be finite: for no cover, leave it out")
    if limit is None:
        limit = 0.0 if deductible is None and annual is None else np.inf
    return float(deductible or 0), float(limit)
