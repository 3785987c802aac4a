"""Pooling across months: from standardised draws to monthly parameters, and back for gradients.

A path `r` is an AR(1) plus white noise. The AR(1) is summed out by a Kalman filter. Neither the
centred nor the non-centred form suits every month, so `r` is written as standard normal steps `z`
through its own conditional posterior, as if each month's likelihood were the Gaussian
`exp(linear * r - precision * r**2 / 2)`. That stand-in only chooses coordinates: the density is
exact whatever it is, and the closer it is, the more nearly independent the `z` are.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import (
    Bound,
    Cube,
    IndexCube,
    Kernel,
    Matrix,
    Vector,
    call,
    part,
    unpack,
)
from tailcycle.compiled.special import softplus
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back

# The columns of `slots`, which hold positions in the flat parameter vector, or -1 for none.
INTERCEPT, SD, SHARE, PERSISTENCE, STEPS = range(5)
_NO_FLOOR = -1e300
_TAPE = 10


class PoolingData(NamedTuple):
    """An equation has a common row, then a row for each group. A cell is a group in a month."""

    months: int
    terms: Linear  # (equation, row, month), flat: what the loadings and other terms add
    slots: IndexCube  # (equation, row, column)
    fixed: Matrix  # (equation, 2): the centre and the spread of months that are left apart
    precision: Matrix  # (equation, cell)
    linear: Matrix  # (equation, cell)
    coupling: Cube  # (equation, earlier equation, cell): how `linear` moves with the earlier value
    common: Matrix  # (equation, cell): the part of a cell's precision that informs the common row
    floored: int  # an equation that the data keep above a floor, or -1
    # Takes the link values of the equation before that one, and fills (2, cell): the floor, and its
    # slope in them. It leaves alone a cell that has none.
    floor: Bound
    intercept_prior: Vector  # of the floored equation, if normal: its mean and standard deviation
    likelihood: Bound  # of the link values (equation, cell)
    # If `has_added`, a further log density of those that `out` would get, followed by the point.
    has_added: int
    added: Bound
    out: Vector  # if not empty, receives the link values (equation, row, month)


@part
def _variances(theta: Floats, slots: Ints, spread: float) -> tuple[float, float, float]:
    """The noise variance, the stationary variance of the AR(1), and its coefficient."""
    total = (theta[slots[SD]] if slots[SD] >= 0 else spread) ** 2
    if slots[SHARE] < 0:
        return total, 0.0, 0.0
    share = theta[slots[SHARE]]
    return total * (1 - share), total * share, theta[slots[PERSISTENCE]]


@part
def _path(
    z: Floats, n: float, stationary: float, rho: float, site: Floats, tape: Floats, r: Floats
) -> float:
    """Fill `r` from the steps `z`, and return its log prior plus the log Jacobian.

    `site` holds each month's precision, linear term and floor.
    """
    w, y, floor = site[0], site[1], site[2]
    q = stationary * (1 - rho * rho)
    information = pull = 0.0  # what later months say about the AR(1)
    for t in range(z.size - 1, -1, -1):
        c = 1 / (1 + n * w[t])
        tape[t, 0], tape[t, 1], tape[t, 2] = information, pull, c
        total = information + w[t] * c
        tape[t, 3] = d = 1 / (1 + q * total)
        information, pull = rho * rho * total * d, rho * (pull + y[t] * c) * d

    a, p, value, ratio = 0.0, stationary, 0.0, 1.0  # (a, p): the AR(1) given earlier months
    for t in range(z.size):
        e = 1 / (1 + p * tape[t, 0])
        ahead = p * e + n
        d = 1 / (1 + ahead * w[t])
        mean, sd = ((a + p * tape[t, 1]) * e + ahead * y[t]) * d, math.sqrt(ahead * d)
        r[t] = mean + sd * z[t]
        if r[t] - floor[t] < 30 * sd:
            above, slope = softplus((r[t] - floor[t]) / sd)
            r[t] = floor[t] + sd * above
            value += math.log(slope)
        f = 1 / (p + n)
        tape[t, 4], tape[t, 5], tape[t, 6], tape[t, 7], tape[t, 8], tape[t, 9] = a, p, e, d, sd, f
        surprise = r[t] - a
        value -= surprise * surprise * f / 2
        ratio *= ahead * d * f
        if t % 16 == 15 or t == z.size - 1:  # one logarithm serves sixteen months
            value, ratio = value + math.log(ratio) / 2, 1.0
        a, p = rho * (a + p * f * surprise), rho * rho * p * f * n + q
    return value


@part
def _path_pullback(
    z: Floats,
    n: float,
    stationary: float,
    rho: float,
    site: Floats,
    tape: Floats,
    r: Floats,
    d_r: Floats,
    d_z: Floats,
    d_site: Floats,
) -> tuple[float, float, float]:
    """`_path` in reverse. Fills `d_z`, and `d_site` for the linear term and the floor, and returns
    the gradient in the three variance parameters. `d_x` is always the gradient in `x`."""
    w, y, floor = site[0], site[1], site[2]
    d_information, d_y, d_floor, d_pull = d_site[0], d_site[1], d_site[2], d_site[3]
    q = stationary * (1 - rho * rho)
    d_a = d_p = d_n = d_q = d_rho = 0.0
    for t in range(z.size - 1, -1, -1):
        information, pull = tape[t, 0], tape[t, 1]
        a, p, e, d, sd, f = tape[t, 4], tape[t, 5], tape[t, 6], tape[t, 7], tape[t, 8], tape[t, 9]
        gain, surprise, ahead = p * f, r[t] - a, p * e + n
        mean = ((a + p * pull) * e + ahead * y[t]) * d

        d_rho += d_a * (a + gain * surprise) + d_p * 2 * rho * gain * n
        d_gain = d_a * rho * surprise + d_p * rho * rho * n
        d_surprise = d_a * rho * gain - surprise * f
        d_variance = (surprise * surprise * f - 1) * f / 2 - d_gain * gain * f
        d_n += d_p * rho * rho * gain + d_variance
        d_q += d_p

        d_mean, d_sd, d_floor[t] = d_r[t] + d_surprise, 1 / sd, 0.0
        if mean + sd * z[t] - floor[t] < 30 * sd:
            u = (mean + sd * z[t] - floor[t]) / sd
            above, slope = softplus(u)
            d_u = d_mean * sd * slope + 1 - slope
            d_sd += d_mean * above - d_u * u / sd
            d_floor[t] = d_mean - d_u / sd
            d_mean = d_u / sd
        d_z[t] = d_mean * sd
        d_sd += d_mean * z[t]

        d_y[t] = d_mean * ahead * d
        d_ahead = d_mean * d * (y[t] - mean * w[t]) + d_sd / (2 * sd) * d * d
        d_e = d_ahead * p + d_mean * d * (a + p * pull)
        d_n += d_ahead
        d_information[t], d_pull[t] = -d_e * e * e * p, d_mean * d * p * e
        d_a = d_a * rho - d_surprise + d_mean * d * e
        d_p = d_gain * f + d_variance + (d_ahead + d_mean * d * pull - d_e * e * information) * e

    for t in range(1, z.size):
        c, d = tape[t, 2], tape[t, 3]
        total, pulled = tape[t, 0] + w[t] * c, tape[t, 1] + y[t] * c
        earlier, earlier_pull = d_information[t - 1], d_pull[t - 1]
        d_rho += (earlier * 2 * rho * total + earlier_pull * pulled) * d
        d_d = (earlier * rho * total + earlier_pull * pulled) * rho
        d_total, d_pulled = (earlier * rho * rho - d_d * d * q) * d, earlier_pull * rho * d
        d_q -= d_d * d * d * total
        d_n -= (d_total * w[t] + d_pulled * y[t]) * c * c * w[t]
        d_information[t] += d_total
        d_pull[t] += d_pulled
        d_y[t] += d_pulled * c
    return d_n, d_p + d_q * (1 - rho * rho), d_rho - 2 * d_q * stationary * rho


@part
def _lift(
    theta: Floats, data: PoolingData, e: int, means: Floats, sites: Floats
) -> tuple[Any, ...]:
    """Under complete pooling no path can keep an equation above its floor, so its intercept is
    lifted instead.

    Returns the lift, the change in log density, the slope of each in the gap to the floor, and the
    group and month that set the floor.
    """
    gap, row, month = -_NO_FLOOR, 0, 0
    for g in range(1, means.shape[0]):
        for t in range(means.shape[1]):
            if means[g, t] - sites[g, 2, t] < gap:
                gap, row, month = means[g, t] - sites[g, 2, t], g, t
    width = (1 + data.precision[e].sum()) ** -0.5
    if gap > 30 * width or data.intercept_prior.size == 0:
        return 0.0, 0.0, 0.0, 0.0, 0, 0
    above, slope = softplus(gap / width)
    lift = width * above - gap
    offset, variance = (
        theta[data.slots[e, 0, INTERCEPT]] - data.intercept_prior[0],
        data.intercept_prior[1] ** 2,
    )
    value = math.log(slope) - lift * (offset + lift / 2) / variance
    d_value = (1 - slope) / width - (slope - 1) * (offset + lift) / variance
    return lift, value, slope - 1, d_value, row, month


@part
def _forward(
    theta: Floats,
    data: PoolingData,
    e: int,
    links: Floats,
    floors: Floats,
    means: Floats,
    sites: Floats,
) -> None:
    """For one equation: each row's mean, and each group's site before its mean is taken off.
    `means` comes with the terms in it."""
    rows, months = means.shape
    for g in range(rows):
        slots, mean = data.slots[e, g], means[g]
        level = data.fixed[e, 0] if g == 0 else 0.0
        if slots[INTERCEPT] >= 0:
            level = theta[slots[INTERCEPT]]
        for t in range(months):
            mean[t] += level + (means[0, t] if g else 0.0)
            sites[g, 0, t], sites[g, 1, t], sites[g, 2, t] = 0.0, 0.0, _NO_FLOOR
        for t in range(months if g else 0):
            cell = (g - 1) * months + t
            w, y = data.precision[e, cell], data.linear[e, cell]
            for i in range(e):
                y += data.coupling[e, i, cell] * links[i, cell]
            sites[g, 0, t], sites[g, 1, t] = w, y
            sites[0, 0, t] += data.common[e, cell] * w
            sites[0, 1, t] += data.common[e, cell] * (y - w * mean[t])
            if e == data.floored and floors[1, cell] != 0:
                sites[g, 2, t] = floors[0, cell]


@part
def _backward(
    grad: Floats,
    data: PoolingData,
    e: int,
    floors: Floats,
    d_links: Floats,
    d_means: Floats,
    d_sites: Floats,
) -> None:
    """`_forward` in reverse."""
    rows, months = d_means.shape
    for g in range(rows - 1, -1, -1):
        slots, d_mean = data.slots[e, g], d_means[g]
        for t in range(months if g else 0):
            cell = (g - 1) * months + t
            common = data.common[e, cell] * d_sites[0, 1, t]
            d_mean[t] -= common * data.precision[e, cell]
            d_means[0, t] += d_mean[t]
            for i in range(e):
                d_links[i, cell] += data.coupling[e, i, cell] * (d_sites[g, 1, t] + common)
            if e == data.floored:
                d_links[e - 1, cell] += d_sites[g, 2, t] * floors[1, cell]
        if slots[INTERCEPT] >= 0:
            grad[slots[INTERCEPT]] += d_mean.sum()


@Kernel
def pooled(size: int, point: Any, gradient: Any, address: Any) -> float:
    """The log prior of the paths plus the log-likelihood; with `out`, the latter alone."""
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, PoolingData)
    equations, rows, months = data.slots.shape[0], data.slots.shape[1], data.months
    cells = (rows - 1) * months
    links, d_links = np.empty((equations, cells)), np.zeros((equations, cells))
    means = predict(theta, data.terms).reshape(equations, rows, months)
    paths = np.zeros((equations, rows, months))
    sites, tapes = (
        np.empty((equations, rows, 3, months)),
        np.empty((equations, rows, months, _TAPE)),
    )
    floors = np.zeros((2, cells if data.floored >= 0 else 0))
    seen = data.out if data.out.size else np.empty((means.size + size) * data.has_added)
    value, lift, lift_slope, lift_pull, lift_row, lift_month = 0.0, 0.0, 0.0, 0.0, 0, 0

    for e in range(equations):
        if e == data.floored:
            call(data.floor, links[e - 1], floors)
        _forward(theta, data, e, links, floors, means[e], sites[e])
        if e == data.floored and data.slots[e, 1, STEPS] < 0:
            lift, change, lift_slope, lift_pull, lift_row, lift_month = _lift(
                theta, data, e, means[e], sites[e]
            )
            value += change
            for t in range(months):
                paths[e, 0, t] = lift
        for g in range(rows):
            slots, site, mean, path = data.slots[e, g], sites[e, g], means[e, g], paths[e, g]
            for t in range(months if g else 0):
                mean[t] += paths[e, 0, t]
                site[1, t] -= site[0, t] * mean[t]
                site[2, t] -= mean[t]
            if slots[STEPS] >= 0:
                z = theta[slots[STEPS] : slots[STEPS] + months]
                n, stationary, rho = _variances(theta, slots, data.fixed[e, 1])
                value += _path(z, n, stationary, rho, site, tapes[e, g], path)
            for t in range(months if g else 0):
                links[e, (g - 1) * months + t] = mean[t] + path[t]
            for t in range(months if seen.size else 0):
                seen[(e * rows + g) * months + t] = mean[t] + path[t]

    likelihood = call(data.likelihood, links, d_links)
    if data.out.size:
        return likelihood

    d_seen = np.zeros(seen.size)
    if data.has_added:
        for i in range(size):
            seen[means.size + i] = theta[i]
        value += call(data.added, seen, d_seen)
        for i in range(size):
            grad[i] += d_seen[means.size + i]

    d_terms, d_sites = np.zeros((equations, rows, months)), np.empty((rows, 4, months))
    d_common = np.empty(months)
    for e in range(equations - 1, -1, -1):
        d_means = d_terms[e]
        d_common.fill(0.0)
        d_sites.fill(0.0)
        for t in range(months if data.has_added else 0):
            d_means[0, t] = d_common[t] = d_seen[e * rows * months + t]
        for cell in range(cells if data.has_added else 0):
            d_links[e, cell] += d_seen[(e * rows + 1) * months + cell]
        for g in range(rows - 1, -1, -1):
            slots, site, d_site = data.slots[e, g], sites[e, g], d_sites[g]
            d_path = d_links[e, (g - 1) * months : g * months] if g else d_common
            if slots[STEPS] >= 0:
                first, last = slots[STEPS], slots[STEPS] + months
                n, stationary, rho = _variances(theta, slots, data.fixed[e, 1])
                d_n, d_stationary, d_rho = _path_pullback(
                    theta[first:last], n, stationary, rho, site, tapes[e, g], paths[e, g],
                    d_path, grad[first:last], d_site,
                )  # fmt: skip
                if slots[SD] >= 0:
                    grad[slots[SD]] += 2 * (d_n * n + d_stationary * stationary) / theta[slots[SD]]
                if slots[SHARE] >= 0:
                    grad[slots[SHARE]] += (d_stationary - d_n) * (n + stationary)
                    grad[slots[PERSISTENCE]] += d_rho
            for t in range(months if g else 0):
                d_means[g, t] = d_path[t] - site[0, t] * d_site[1, t] - d_site[2, t]
                d_common[t] += d_means[g, t]
        if e == data.floored and lift_row:
            d_gap = d_common.sum() * lift_slope + lift_pull
            d_means[lift_row, lift_month] += d_gap
            d_sites[lift_row, 2, lift_month] = -d_gap
            grad[data.slots[e, 0, INTERCEPT]] -= lift / data.intercept_prior[1] ** 2
        _backward(grad, data, e, floors, d_links, d_means, d_sites)
    pull_back(grad, data.terms, d_terms.reshape(-1))
    return value + likelihood
