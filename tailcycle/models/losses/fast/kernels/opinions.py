"""The likelihood of a ledger together with experts' opinions."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound, Indices, Kernel, Matrix, Vector, call, part, unpack
from tailcycle.compiled.special import softplus
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back
from tailcycle.models.losses.fast.kernels.severity import SeverityData, add_severity, pull_severity


class OpinionData(NamedTuple):
    """A point is one cell of one opinion, at one node of the period's effect. To `severity` it is
    a period with one loss, censored at the opinion's amount."""

    ledger: Bound
    severity: SeverityData
    opinion: Indices  # of each point
    share: Indices  # its place in the flat (firm, cell)
    node_weights: Vector
    weights: Matrix  # (firm, cell)
    tilts: Linear  # what multiplies them, as a flat log
    mean: Linear  # of each opinion's firm
    zero: Linear
    offset: Vector
    events: Vector
    years: Vector
    regimes: Vector  # their probabilities, unless `switch` gives them
    level: int  # positions in the flat vector, or -1
    shift: int
    zero_level: int
    zero_shift: int
    period_sd: int
    switch: int


@part
def _at(theta: Floats, slot: int) -> float:
    return theta[slot] if slot >= 0 else 0.0


@part
def _add(grad: Floats, slot: int, pull: float) -> None:
    if slot >= 0:
        grad[slot] += pull


@part
def _regimes(theta: Floats, data: OpinionData) -> tuple[Floats, float, float]:
    """The long-run probabilities, and each move's chance."""
    regimes = data.regimes.copy()
    if data.switch < 0:
        return regimes, 0.0, 0.0
    up, down = softplus(theta[data.switch])[1], softplus(theta[data.switch + 1])[1]
    regimes[0], regimes[1] = down / (up + down), up / (up + down)
    return regimes, up, down


@part
def _shares(theta: Floats, data: OpinionData) -> Floats:
    shares, (firms, cells) = predict(theta, data.tilts), data.weights.shape
    for f in range(firms):
        total = 0.0
        for c in range(cells):
            shares[f * cells + c] = data.weights[f, c] * math.exp(shares[f * cells + c])
            total += shares[f * cells + c]
        for c in range(cells):
            shares[f * cells + c] /= total
    return shares


@part
def _pull_shares(grad: Floats, data: OpinionData, shares: Floats, pulls: Floats) -> None:
    """Given the slopes in the logs of the shares."""
    firms, cells = data.weights.shape
    for f in range(firms):
        total = 0.0
        for c in range(cells):
            total += pulls[f * cells + c]
        for c in range(cells):
            pulls[f * cells + c] -= total * shares[f * cells + c]
    pull_back(grad, data.tilts, pulls)


@part
def _counts(theta: Floats, data: OpinionData, moves: Floats, regimes: Floats) -> Floats:
    """Each regime's part (opinion, regime) of the yearly count."""
    means, counts = predict(theta, data.mean), np.empty((moves.size, regimes.size))
    level = theta[data.level] + _at(theta, data.period_sd) ** 2 / 2
    for o in range(moves.size):
        for s in range(regimes.size):
            sign = s - (regimes.size - 1) / 2
            value = level + means[o] + data.offset[o] + sign * _at(theta, data.shift)
            if data.zero_level >= 0:
                logit = theta[data.zero_level] + sign * _at(theta, data.zero_shift)
                value += softplus(logit)[0] - softplus(logit + moves[o])[0]
                value += softplus(theta[data.zero_level])[1] * moves[o]
            counts[o, s] = regimes[s] * math.exp(value)
    return counts


@part
def _pull_counts(
    theta: Floats, grad: Floats, data: OpinionData, moves: Floats, pulls: Floats
) -> None:
    """Given the slopes (opinion, regime) in the logs of `_counts`."""
    regimes, up, down = _regimes(theta, data)
    d_mean, d_move = np.zeros(moves.size), np.zeros(moves.size)
    for o in range(moves.size):
        for s in range(regimes.size):
            sign, pull = s - (regimes.size - 1) / 2, pulls[o, s]
            d_mean[o] += pull
            grad[data.level] += pull
            _add(grad, data.shift, sign * pull)
            _add(grad, data.period_sd, pull * _at(theta, data.period_sd))
            if data.switch >= 0:
                grad[data.switch] += pull * (s - regimes[1]) * (1 - up)
                grad[data.switch + 1] -= pull * (s - regimes[1]) * (1 - down)
            if data.zero_level >= 0:
                logit = theta[data.zero_level] + sign * _at(theta, data.zero_shift)
                usual, own = softplus(theta[data.zero_level])[1], softplus(logit + moves[o])[1]
                by_logit = pull * (softplus(logit)[1] - own)
                grad[data.zero_level] += by_logit + pull * usual * (1 - usual) * moves[o]
                _add(grad, data.zero_shift, sign * by_logit)
                d_move[o] += pull * (usual - own)
    pull_back(grad, data.mean, d_mean)
    pull_back(grad, data.zero, d_move)


@Kernel
def with_opinions(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, OpinionData)
    value = call(data.ledger, theta, grad)
    moves, shares = predict(theta, data.zero), _shares(theta, data)
    counts = _counts(theta, data, moves, _regimes(theta, data)[0])
    terms, rates = np.zeros((data.opinion.size, data.regimes.size)), np.full(moves.size, 1e-300)
    slopes = add_severity(theta, data.severity, terms)
    for i in range(terms.shape[0]):
        o, weight = data.opinion[i], data.node_weights[i] * shares[data.share[i]]
        for s in range(terms.shape[1]):
            terms[i, s] = weight * counts[o, s] * math.exp(terms[i, s])
            rates[o] += terms[i, s]
    for o in range(rates.size):
        value += data.events[o] * math.log(rates[o]) - data.years[o] * rates[o]

    d_counts, d_shares = np.zeros(counts.shape), np.zeros(shares.size)
    for i in range(terms.shape[0]):
        o = data.opinion[i]
        for s in range(terms.shape[1]):
            terms[i, s] *= data.events[o] / rates[o] - data.years[o]
            d_counts[o, s] += terms[i, s]
            d_shares[data.share[i]] += terms[i, s]
    pull_severity(theta, grad, data.severity, slopes, terms)
    _pull_shares(grad, data, shares, d_shares)
    _pull_counts(theta, grad, data, moves, d_counts)
    return value
