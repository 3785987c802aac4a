"""The pooling equations in plain PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from tailcycle.arrays import Floats
from tailcycle.models.terms.pooling import Pooling


def monthly_parameters(
    pooling: Pooling, priors: Mapping[str, Any], estimates: Floats, precision: Floats
) -> dict[str, Any]:
    """Inside a `pm.Model`: add each equation, and return its parameter with one value a cell.

    `estimates` and `precision` are rough ones, (equation, cell). They choose the centred form for
    a parameter whose months differ by clearly more than their sampling error.
    """
    periods, series = pooling.design.shape
    macro = pm.Data("macro", pooling.design, dims=(pooling.dim, "series")) if series else None
    monthly = {}
    for equation, rough, weight in zip(pooling.equations, estimates, precision, strict=True):
        centred = bool(np.var(rough) * np.median(weight) > 4)
        link = pt.full(periods, 0.0 if pooling.kind != "none" else equation.centre)
        for group, terms in enumerate(pooling.layers(equation)):
            dims = ("group", pooling.dim) if group else (pooling.dim,)
            link = link + pt.zeros((pooling.groups, 1)) if group else link
            if terms.intercept in priors:
                link = link + priors[terms.intercept][..., None]
            if macro is not None:
                link = link + priors[terms.loadings] @ macro.T
            if pooling.is_random(equation, bool(group)):
                spreads = [priors.get(terms.sd, equation.spread)]
                spreads += [priors[name] for name in terms[3:5] if name in priors]
                name = terms.steps.removesuffix("_steps")
                link = _path(name, link, spreads, dims, centred and not group)
        value = equation.link.natural(link, pt)
        monthly[equation.name] = pm.Deterministic(
            equation.name, value, dims=pooling.cell_dims
        ).ravel()
    return monthly


def _path(name: str, mean: Any, spreads: list[Any], dims: tuple[str, ...], centred: bool) -> Any:
    """`mean` plus noise, and plus an AR(1) if `spreads` goes on to its share and coefficient."""
    if not centred:
        steps = pm.Normal(f"{name}_steps", dims=dims)
        return mean + (
            steps * spreads[0] if len(spreads) == 1 else _filter(steps, spreads, standard=True)[0]
        )
    if len(spreads) == 1:
        return pm.Normal(f"{name}_link", mean, spreads[0], dims=dims)

    def logp(value: Any, mean: Any, *spreads: Any) -> Any:
        _, expected, sd = _filter(value - mean, spreads, standard=False)
        return pm.logp(pm.Normal.dist(mean + expected, sd), value).sum()

    def random(mean: Floats, *spreads: Floats, rng: Any, size: Any) -> Floats:
        sd, share, rho = spreads
        lags = np.abs(np.subtract.outer(*[np.arange(mean.size)] * 2))
        covariance = sd**2 * np.where(lags, share * rho**lags, 1)
        return rng.multivariate_normal(mean, covariance, size=size or None, method="cholesky")

    return pm.CustomDist(
        f"{name}_link",
        mean,
        *spreads,
        logp=logp,
        random=random,
        support_point=lambda rv, size, mean, *spreads: mean,
        signature="(t),(),(),()->(t)",
        dims=dims,
    )


def _filter(series: Any, spreads: Sequence[Any], *, standard: bool) -> list[Any]:
    """The Kalman filter of an AR(1) plus noise along the last axis: each value, and its mean and sd
    given those before. `series` holds standard normal steps if `standard`, and else the values."""

    def step(x: Any, mean: Any, variance: Any, noise: Any, shock: Any, rho: Any) -> list[Any]:
        sd, gain = pt.sqrt(variance + noise), variance / (variance + noise)
        value = mean + sd * x if standard else x
        return [
            rho * (mean + gain * (value - mean)),
            rho**2 * gain * noise + shock,
            value,
            mean,
            sd,
        ]

    sd, share, rho = spreads
    zero = pt.zeros_like(series.T[0])
    outputs = pytensor.scan(
        step,
        sequences=[series.T],
        outputs_info=[zero, zero + sd**2 * share, None, None, None],
        non_sequences=[sd**2 * (1 - share), sd**2 * share * (1 - rho**2), rho],
        return_updates=False,
    )
    return [output.T for output in outputs[2:]]
