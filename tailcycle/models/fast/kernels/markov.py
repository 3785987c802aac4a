"""Summing out a hidden path, with transitions that are logistic in covariates."""

import math
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Matrix, part
from tailcycle.compiled.special import exp, log
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back


class ChainData(NamedTuple):
    covariates: Matrix  # (period, covariate); row t governs the step into period t
    given: Matrix  # (period, state): probabilities known from outside, or empty
    terms: Linear  # by period: adds to the log odds of the first move, and takes from the second
    switch: int  # the positions of the moves' intercepts, and of their slopes (move, covariate)
    slopes: int
    odds: int  # for states without memory, of each one's log odds against the first; else -1


@part
def _transitions(theta: Floats, chain: ChainData, periods: int, states: int) -> Floats:
    """As (from, to, period), so that the loops over periods vectorise."""
    matrices, total = np.ones((states, states, periods)), np.empty(periods)
    count, move, terms = chain.covariates.shape[1], 0, predict(theta, chain.terms)
    for i in range(states):
        total.fill(0.0)
        for j in range(states):
            odds = matrices[i, j]
            if chain.given.size:
                for t in range(periods):
                    odds[t] = chain.given[t, j]
            elif chain.odds >= 0:
                odds[1:].fill(exp(theta[chain.odds + j - 1]) if j else 1.0)
            elif i != j:
                odds.fill(theta[chain.switch + move])
                for k in range(count):
                    slope = theta[chain.slopes + move * count + k]
                    for t in range(periods):
                        odds[t] += slope * chain.covariates[t, k]
                for t in range(periods):
                    odds[t] = exp(odds[t] + (1 - 2 * move) * terms[t])
                odds[0], move = 1.0, move + 1
            for t in range(periods):
                total[t] += odds[t]
        for j in range(states):
            for t in range(periods):
                matrices[i, j, t] /= total[t]
    return matrices


@part
def sum_out(theta: Floats, grad: Floats, chain: ChainData, emission: Floats) -> float:
    """The log-likelihood, from the log `emission` (period, state) and equal first probabilities.

    `emission` is overwritten by the smoothed probabilities, which are the gradient in it.
    """
    periods, states = emission.shape
    matrices = _transitions(theta, chain, periods, states)
    predicted, filtered = np.empty((periods, states)), np.empty((periods, states))
    value, totals, flat = 0.0, np.empty(periods), filtered.reshape(-1)
    for t in range(periods):
        peak = -math.inf
        for j in range(states):
            peak = max(peak, emission[t, j])
        for j in range(states):
            filtered[t, j] = emission[t, j] - peak
            value += 0 * emission[t, j]  # a NaN must not be lost in `exp`
        value += peak
    for i in range(flat.size):
        flat[i] = exp(flat[i])
    for t in range(periods):
        total = 0.0
        for j in range(states):
            before = 0.0
            for i in range(states):
                before += (filtered[t - 1, i] if t else 1 / states) * matrices[i, j, t]
            predicted[t, j], filtered[t, j] = before, before * filtered[t, j]
            total += filtered[t, j]
        for j in range(states):
            filtered[t, j] /= total
            emission[t, j] = filtered[t, j]
        totals[t] = total
    for t in range(periods):
        value += log(totals[t]) if totals[t] > 1e-306 else -math.inf

    count, d_terms = chain.covariates.shape[1], np.zeros(periods)
    for t in range(periods - 1, 0, -1):
        for j in range(states):
            if j and chain.odds >= 0:
                grad[chain.odds + j - 1] += emission[t, j] - matrices[0, j, t]
            predicted[t, j] = emission[t, j] / (predicted[t, j] + 1e-300)
        move = 0
        for i in range(states):
            onward = 0.0
            for j in range(states):
                onward += matrices[i, j, t] * predicted[t, j]
            emission[t - 1, i] = filtered[t - 1, i] * onward
            for j in range(states):
                if i != j and chain.switch >= 0:
                    pull = filtered[t - 1, i] * matrices[i, j, t] * (predicted[t, j] - onward)
                    grad[chain.switch + move] += pull
                    for k in range(count):
                        grad[chain.slopes + move * count + k] += pull * chain.covariates[t, k]
                    d_terms[t] += (1 - 2 * move) * pull
                    move += 1
    pull_back(grad, chain.terms, d_terms)
    return value
