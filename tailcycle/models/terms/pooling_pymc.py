"""The pooling equations in PyMC.

Each monthly parameter is a variable in its own units, whose density is the equation's. So a fit's
draws are all that PyMC needs, however they were sampled. The sampler's coordinates are a transform.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from tailcycle.arrays import Floats
from tailcycle.models.terms.custom import Inputs, joint
from tailcycle.models.terms.pooling import Link, Pooling, continued

type Floor = Callable[[Mapping[str, Any]], Any]
"""The least link value of each cell that the data allow, given the earlier equations' values."""


def monthly_parameters(
    pooling: Pooling, p: Inputs, estimates: Floats, precision: Floats, floors: Mapping[str, Floor]
) -> dict[str, Any]:
    """Inside a `pm.Model`: add each equation, and return its parameter ([group,] period).

    The rough `estimates`, their `precision` (equation, cell) and the `floors` only guide the
    sampler.
    """
    periods, series = pooling.design.shape
    shape = (pooling.groups, periods) if pooling.groups else (periods,)
    macro: Any = series and pm.Data("macro", pooling.design, dims=(pooling.dim, "series"))
    pooled = (block for block in pooling.terms.every_block if block.term.pooled)
    p = {**p, **{block.name: block.pooled_in_pymc(p) for block in pooled}}
    monthly: dict[str, Any] = {}
    for equation, rough, weight in zip(pooling.equations, estimates, precision, strict=True):
        name, layers = equation.name, pooling.layers(equation)
        rough, weight = rough.reshape(shape), weight.reshape(shape)
        means = [pt.full(periods, equation.centre), pt.zeros(shape)][: len(layers)]
        for i, terms in enumerate(layers):
            if terms.intercept in p:
                means[i] = pt.zeros_like(means[i]) + p[terms.intercept][..., None]
            if terms.loadings in p:
                means[i] += p[terms.loadings] @ pooling.terms.picks(name) @ macro.T
            if any(pooling.terms.in_layer(name, bool(i))):
                effect = pooling.terms.effect(p, name, bool(i), pooling.design)
                means[i] += effect if i else effect[0]
        mean, own_path = sum(means), pooling.is_random(equation, bool(pooling.groups))

        if pooling.groups:
            common, dims = means[0], pooling.dim
            if pooling.is_random(equation, False):
                apart = (equation.variation / 2) ** 2 if own_path else 0
                shared = weight / (1 + weight * apart)
                guide = {"weight": shared.sum(0), "pull": (shared * (rough - mean)).sum(0)}
                spreads = layers[0].spreads(p, equation)
                common = _path(equation.common, Link(), common, spreads | guide, dims)
            else:
                pm.Deterministic(equation.common, common, dims=dims)
            mean = common + means[1]

        if own_path:
            guide = {"weight": weight, "pull": weight * (rough - mean)}
            if name in floors:
                guide["floor"] = floors[name](monthly)
            spreads = layers[-1].spreads(p, equation)
            value = _path(name, equation.link, mean, spreads | guide, pooling.cell_dims)
        else:
            value = pm.Deterministic(name, equation.link.natural(mean, pt), dims=pooling.cell_dims)
        monthly[name] = value
    return monthly


def _path(name: str, link: Link, mean: Any, inputs: Inputs, dims: Any) -> Any:
    """On the link scale: `mean`, plus an AR(1) and noise."""
    inputs = {"mean": mean, **inputs}

    def logp(value: Any, x: Inputs) -> Any:
        linked = link.link(value, pt)
        path, expected, sd = _filter(linked - x["mean"], x, guided=False)
        return pm.logp(pm.Normal.dist(expected, sd), path).sum() + _log_slope(linked, value)

    def random(rng: np.random.Generator, x: Inputs) -> Floats:
        rows = np.atleast_2d(x["mean"])
        path = continued(np.empty((1, len(rows), 0)), x, rows.shape[1], rng)
        return link.natural(x["mean"] + path.reshape(x["mean"].shape), np)

    steps = _Steps(link, tuple(inputs))

    def start(x: Inputs) -> Any:
        return steps.backward(pt.zeros_like(x["mean"]), *x.values())

    return joint(name, mean, inputs, logp, random, start, dims=dims, default_transform=steps)


@dataclass(frozen=True)
class _Steps(Transform):
    """A path as standard normal steps, each through its period's posterior given the earlier ones
    and the rough estimate. That is non-centred for a thin period and centred for a full one. A
    floor is kept by a softplus."""

    link: Link
    names: tuple[str, ...]
    name = "steps"

    def _named(self, inputs: tuple[Any, ...]) -> tuple[Inputs, Any]:
        x = dict(zip(self.names, inputs[-len(self.names) :], strict=True))
        return x, (x["weight"] + 1 / x["sd"] ** 2) ** -0.5

    def _parts(self, steps: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        x, width = self._named(inputs)
        path, _, sd = _filter(steps, x, guided=True, of_steps=True)
        free = linked = x["mean"] + path
        if "floor" in x:
            linked = x["floor"] + width * pt.softplus((free - x["floor"]) / width)
        return self.link.natural(linked, pt), free, sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._parts(value, inputs)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        natural, free, sd = self._parts(value, inputs)
        return pt.log(sd).sum() + _log_slope(natural, free)

    def forward(self, value: Any, *inputs: Any) -> Any:
        (x, width), linked = self._named(inputs), self.link.link(value, pt)
        if "floor" in x:
            linked += width * pt.log1mexp((x["floor"] - linked) / width)
        path, expected, sd = _filter(linked - x["mean"], x, guided=True)
        return (path - expected) / sd


def _log_slope(result: Any, argument: Any) -> Any:
    """The log Jacobian of a rising function that acts on each entry alone."""
    return pt.log(pt.grad(result.sum(), argument)).sum()


def _filter(series: Any, x: Inputs, *, guided: bool, of_steps: bool = False) -> list[Any]:
    """The Kalman filter along the last axis: each value, and its mean and sd given those before it
    and, if `guided`, its rough estimate. `series` holds the values, or else standard steps."""

    def step(*values: Any) -> list[Any]:
        entry, *guide, state, variance, noise, shock, rho = values
        mean, spread = state, variance + noise
        if guided:
            weight, pull = guide
            mean, spread = (mean + spread * pull) / (1 + spread * weight), 1 / (1 / spread + weight)
        value = mean + pt.sqrt(spread) * entry if of_steps else entry
        gain = variance / (variance + noise)
        following = rho * (state + gain * (value - state)), rho**2 * gain * noise + shock
        return [*following, value, mean, pt.sqrt(spread)]

    sequences = [series, x["weight"], x["pull"]] if guided else [series]
    if "share" not in x:
        return step(*sequences, 0.0, 0.0, x["sd"] ** 2, 0.0, 0.0)[2:]
    stationary, rho, zero = x["sd"] ** 2 * x["share"], x["rho"], pt.zeros_like(series.T[0])
    outputs = pytensor.scan(
        step,
        sequences=[sequence.T for sequence in sequences],
        outputs_info=[zero, zero + stationary, None, None, None],
        non_sequences=[x["sd"] ** 2 - stationary, stationary * (1 - rho**2), rho],
        n_steps=x["weight"].type.shape[-1],  # JAX needs a fixed number
        return_updates=False,
    )
    return [output.T for output in outputs[2:]]
