"""The likelihood of each period's observations together, given the other periods.

A period's own effect would absorb any series, so it is integrated out: over its distribution given
the effects of all other periods. For that, each cell's log-likelihood is replaced by the quadratic
that fits it best over the posterior's draws, which is an approximation.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.machine import in_threads
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.terms.pooling import Equation, Pooling, kalman_step

_FEWEST_DRAWS = 100  # for a quadratic in up to five parameters


def period_log_likelihoods(model: CrossSection[Any], draws: xr.Dataset) -> Floats:
    """As (draw, period), for the periods that have data."""
    if (count := draws.sizes["draw"]) < _FEWEST_DRAWS:
        raise InputError(f"holding out periods needs at least {_FEWEST_DRAWS} draws; got {count}")
    pooling, monthly = model.pooling, model._by_cell(draws)
    law, (groups, periods) = model._law(monthly).by_cell(), model.panel.shape
    links = np.stack([e.link.link(monthly[e.name]) for e in pooling.equations], -1)
    priors = [
        _given_others(pooling, draws, e, links[..., k]) for k, e in enumerate(pooling.equations)
    ]
    means, shared, own = (np.stack(part, -1) for part in zip(*priors, strict=True))
    size = len(pooling.equations)

    def period(t: int) -> Floats:
        height, slope = np.zeros(count), np.zeros((count, groups, size))
        curvature = np.zeros((groups, size, groups, size))
        for g in np.flatnonzero(model.has_data[:, t]).tolist():
            cell, at = g * periods + t, links[:, g, t]
            exact = model._cell_log_likelihood(law[:, cell, None], cell, at)
            if pooling.kind == "complete":
                height += exact
                continue
            value, slope[:, g], curvature[g, :, g] = _quadratic(at, exact, means[:, g, t])
            height += value
        # The groups share one shock, and each may have another.
        variance = (
            shared[:, 0, t, None, None] + own[:, 0, t, None, None] * np.eye(groups)[..., None]
        )
        covariance = np.einsum("sghe,ef->sgehf", variance, np.eye(size))
        covariance, slope = (
            covariance.reshape(count, -1, groups * size),
            slope.reshape(count, -1, 1),
        )
        widened = np.eye(groups * size) + curvature.reshape(groups * size, -1) @ covariance
        gain = slope.mT @ covariance @ np.linalg.solve(widened, slope)
        return height + (gain.ravel() - np.linalg.slogdet(widened)[1]) / 2

    return np.transpose(in_threads(period, np.flatnonzero(model.has_data.any(axis=0)).tolist()))


def _quadratic(points: Floats, values: Floats, at: Floats) -> tuple[Floats, Floats, Floats]:
    """The height and the slope `at` other points, and minus the curvature, of the concave quadratic
    that is nearest to these `values`."""
    finite = np.isfinite(values)  # an approximate fit's draws may rule a loss out
    points, values, size = points[finite], values[finite], points.shape[1]
    centre, unit = points.mean(axis=0), points.std(axis=0) + 1e-12
    z, pairs = (points - centre) / unit, list(combinations_with_replacement(range(size), 2))
    linear = np.column_stack([np.ones(len(z)), z])
    products = np.column_stack([z[:, i] * z[:, j] for i, j in pairs])
    second = np.zeros((size, size))
    second[*np.transpose(pairs)] = np.linalg.lstsq(np.hstack([linear, products]), values)[0][
        1 + size :
    ]
    scales, axes = np.linalg.eigh(-second - second.T)
    curvature = (axes * scales.clip(0)) @ axes.T
    height, *slope = np.linalg.lstsq(linear, values + np.vecdot(z @ curvature, z) / 2)[0]
    x = (at - centre) / unit
    value = height + x @ slope - np.vecdot(x @ curvature, x) / 2
    return value, (slope - x @ curvature) / unit, curvature / np.outer(unit, unit)


def _given_others(
    pooling: Pooling, draws: xr.Dataset, equation: Equation, links: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each period's link values (draw, group, period), given those of the other periods: their
    mean, the variance that the groups share, and that of each group alone."""
    layers = [links]
    if pooling.groups:
        common = draws[equation.common].to_numpy()[:, None]
        layers = [common, links - common]
    mean, variances = np.zeros(links.shape), np.zeros((2, len(links), 1, links.shape[2]))
    for group, (names, values) in enumerate(zip(pooling.layers(equation), layers, strict=True)):
        expected = pooling.mean(draws, equation, bool(group), pooling.design[None])
        mean += expected
        if pooling.is_random(equation, bool(group)):
            shift, variances[group] = _between(values - expected, names.spreads(draws, equation))
            mean += shift
    return mean, variances[0], variances[1]


def _between(path: Floats, spreads: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """The mean and the variance of each value of an AR(1) plus noise, given all the others. The
    process is the same backward, so one filter serves for the past and for the future."""
    sd, share, rho = (np.c_[np.ravel(spreads.get(k, 0.0))] for k in ("sd", "share", "rho"))
    noise, stationary = sd**2 * (1 - share), np.maximum(sd**2 * share, 1e-100)
    weighted, precision = np.zeros(path.shape), np.zeros((len(path), 1, path.shape[2]))
    for order in (range(path.shape[2]), reversed(range(path.shape[2]))):
        mean, variance = np.zeros(path.shape[:2]), stationary
        for t in order:
            weighted[..., t] += mean / variance
            precision[..., t] += 1 / variance - 0.5 / stationary
            mean, variance = kalman_step(path[..., t], mean, variance, rho, noise, stationary)
    return weighted / precision, 1 / precision + noise[..., None]
