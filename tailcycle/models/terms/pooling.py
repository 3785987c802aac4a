"""Pooling across months, with macro loadings: the equations and their priors.

Each monthly parameter follows, on its link scale,

    link[t] = intercept + loadings . macro[t] + other terms[t] + persistent[t] + noise[t]

where `persistent` is a stationary AR(1) with coefficient `persistence`. The two random terms
together have standard deviation `sd`, and the AR(1) has `persistent_share` of their variance.
`dynamic` pooling has every term, `partial` lacks the persistent one, `complete` lacks both random
terms, and `none` fixes a wide distribution for the months, so that they learn nothing from each
other. With groups this is the common path, and each group adds a second equation of the same form,
whose priors are tighter. A parameter of shape has no random terms there.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Parameter, Prior, spread_prior
from tailcycle.models.terms.block import Block
from tailcycle.models.terms.cell_terms import CellTerms
from tailcycle.models.terms.chosen import Equations

POOLINGS = ("dynamic", "partial", "complete", "none")
OF_SHAPE: dict[str, Any] = {"response": 0.25, "group_path": False}  # see `Equation`


class Link:
    """The identity. `natural` takes `xp`, NumPy or PyTensor, and `link` is its inverse."""

    def natural(self, x: Any, xp: Any = np) -> Any:
        return x

    def link(self, x: Any, xp: Any = np) -> Any:
        return x


class Logit(Link):
    def natural(self, x: Any, xp: Any = np) -> Any:
        return 1 / (1 + xp.exp(-x))

    def link(self, x: Any, xp: Any = np) -> Any:
        return xp.log(xp.maximum(x, 1e-300)) - xp.log(xp.maximum(1 - x, 1e-300))


class Atanh(Link):
    def natural(self, x: Any, xp: Any = np) -> Any:
        return xp.tanh(x)

    def link(self, x: Any, xp: Any = np) -> Any:
        return xp.arctanh(x)


@dataclass(frozen=True)
class Log(Link):
    """The log of the distance above `floor`, bent as it nears any `ceiling`."""

    floor: float = 0.0
    ceiling: float | None = None

    def natural(self, x: Any, xp: Any = np) -> Any:
        if self.ceiling is None:
            return self.floor + xp.exp(x)
        return self.floor + (xp.exp(-2 * x) + (self.ceiling - self.floor) ** -2) ** -0.5

    def link(self, x: Any, xp: Any = np) -> Any:
        if self.ceiling is None:
            return xp.log(xp.maximum(x - self.floor, 1e-300))
        above = xp.maximum(x - self.floor, 1e-16)  # a draw far down rounds to the floor
        return -xp.log(xp.maximum(above**-2 - (self.ceiling - self.floor) ** -2, 1e-300)) / 2


@dataclass(frozen=True)
class Equation:
    """On the link scale: where the parameter may lie, and how much months usually differ.

    `response` is the usual size of a macro loading, as a share of `variation`. Without
    `group_path`, groups differ only by their intercepts and loadings: one group's month says too
    little about a shape, and the spreads of such paths hardly mix.
    """

    name: str
    link: Link
    centre: float
    spread: float
    variation: float
    response: float = 0.5
    group_path: bool = True

    @property
    def common(self) -> str:
        """The name of the link values that groups share."""
        return f"{self.name}_common"


class LayerNames(NamedTuple):
    """The names of one equation's parameters, in the order of the kernel's slots."""

    intercept: str
    loadings: str
    sd: str
    persistent_share: str
    persistence: str
    steps: str

    @classmethod
    def of(cls, equation: Equation, *, group: bool = False) -> "LayerNames":
        prefix = f"{equation.name}_group" if group else equation.name
        return cls(*(f"{prefix}_{term}" for term in cls._fields))

    def spreads(self, p: Mapping[Any, Any], equation: Equation) -> dict[str, Any]:
        """The path's `sd`, and the `share` and `rho` of its AR(1) if it has one."""
        spreads = {"sd": p.get(self.sd, equation.spread)}
        if self.persistence in p:
            spreads |= {"share": p[self.persistent_share], "rho": p[self.persistence]}
        return spreads


@dataclass(frozen=True)
class Pooling:
    """The equations of one model. Those that pool most tightly come first."""

    kind: str
    equations: tuple[Equation, ...]
    terms: CellTerms
    dim: str

    @cached_property
    def design(self) -> Floats:
        """The standardised macro series, as (period, series)."""
        return self.terms.macro.values

    @property
    def groups(self) -> int:
        """Their number, which is 0 without groups."""
        return len(self.terms.groups)

    def with_chosen_terms(
        self, chosen: Equations, precision: Floats, note: Callable[[str], None]
    ) -> "Pooling":
        """With the user's terms that are no plain slopes. `precision` (equation, cell) is that of a
        rough estimate of each link value."""
        information, sizes, own = {}, {}, {}
        for e, each in zip(self.equations, precision, strict=True):
            path = 0 if self.kind == "complete" else e.variation**2 * max(self.groups, 1)
            information[e.name], sizes[e.name] = each / (1 + path * each), e.response * e.variation
            own[e.name] = self.own_blocks(e)
        return replace(self, terms=self.terms.with_blocks(chosen, information, sizes, own, note))

    def own_blocks(self, equation: Equation) -> list[Block]:
        """The groups' intercepts as a term, if they have any."""
        if not self.groups or self.kind == "none":
            return []
        return [self.terms.group_effect(LayerNames.of(equation, group=True).intercept)]

    @property
    def cell_dims(self) -> tuple[str, ...]:
        return ("group", self.dim) if self.groups else (self.dim,)

    def layers(self, equation: Equation) -> list[LayerNames]:
        """The common equation, and the groups' if there are any."""
        return [
            LayerNames.of(equation, group=group) for group in (False, True)[: 1 + bool(self.groups)]
        ]

    def parameters(self) -> Iterator[Parameter]:
        for equation in self.equations:
            series = len(self.terms.slopes[equation.name])
            # Beyond four series the prior variance of their joint effect stops growing.
            shrink = min(1, 2 / math.sqrt(series)) if series else 0
            for group, terms in enumerate(self.layers(equation)):
                dims = ("group",) * group
                variation = equation.variation / (1 + group)
                if self.kind != "none":
                    mu, sigma = (0, 4 * variation) if group else (equation.centre, equation.spread)
                    yield Parameter(terms.intercept, Prior("Normal", mu=mu, sigma=sigma), dims)
                if series:
                    # Narrow, so that a chance likeness of two slow drifts is shrunk away, and
                    # heavy-tailed, so that a large effect is not.
                    sigma = equation.response * variation * shrink
                    prior = Prior("StudentT", mu=0, sigma=sigma, nu=4)
                    yield Parameter(
                        terms.loadings, prior, (*dims, self.terms.slope_dim(equation.name))
                    )
                if not self.is_random(equation, bool(group)):
                    continue
                if self.kind != "none":
                    yield Parameter(terms.sd, spread_prior(variation))
                if self.kind == "dynamic":
                    yield Parameter(terms.persistent_share, Prior("Beta", alpha=2, beta=2))
                    yield Parameter(terms.persistence, Prior("Beta", alpha=6, beta=1.5))
                yield Parameter(terms.steps, None, (*dims, self.dim))
        yield from (one for block in self.terms.every_block for one in block.parameters())

    def is_random(self, equation: Equation, group: bool) -> bool:
        """Whether a layer has a random path."""
        if self.kind == "none":
            return group or not self.groups
        return self.kind != "complete" and (equation.group_path or not group)

    # In what follows, `draws` holds arrays whose first axis is the draw, and a layer's values are
    # (draw, group, period), where the common layer has one group.

    def mean(
        self,
        draws: Mapping[Any, Any],
        equation: Equation,
        group: bool,
        design: Floats,
        start: int = 0,
    ) -> Floats:
        """A layer's intercept and terms. `design` is (draw or 1, period, series), for the periods
        from the position `start`."""
        terms = LayerNames.of(equation, group=group)
        mean = np.full((1, 1, design.shape[1]), 0.0 if group else equation.centre)
        if terms.intercept in draws:
            intercept = np.asarray(draws[terms.intercept])
            mean = 0 * mean + intercept.reshape(len(intercept), -1, 1)
        if terms.loadings in draws:
            loadings = np.asarray(draws[terms.loadings]) @ self.terms.picks(equation.name)
            mean = mean + loadings.reshape(len(loadings), -1, design.shape[2]) @ design.mT
        return mean + self.terms.effect_by_draw(draws, equation.name, group, design, start)

    def loadings(self, draws: Mapping[Any, Any], equation: Equation) -> Floats:
        """Each group's whole loading, (draw, group, series), or 0 where there is no slope."""
        if not self.terms.slopes[equation.name]:
            return np.zeros((1, max(self.groups, 1), self.design.shape[1]))
        common, *own = (np.asarray(draws[terms.loadings]) for terms in self.layers(equation))
        return (common[:, None] + sum(own)) @ self.terms.picks(equation.name)

    def intercept(self, p: Mapping[str, Any], equation: Equation, common: Any) -> Any:
        """Under complete pooling, from the common link values (..., period). The kernel may have
        lifted the intercept, and the series have mean 0."""
        effect = self.terms.effect(p, equation.name, False, self.design)
        return (common[..., None, :] - effect).mean(axis=(-2, -1))

    def extend(
        self,
        draws: Mapping[Any, Any],
        equation: Equation,
        design: Floats,
        rng: np.random.Generator,
        past: list[Floats] | None = None,
    ) -> list[Floats]:
        """Draw the link values of new periods: the common ones, then the groups'.

        `design` is (draw, period, series). The periods follow `past`, given in the same form as the
        result; without it they are the data's periods,
        drawn from the prior.
        """
        values: list[Floats] = []
        start, means = (0, design[:1]) if past is None else (len(self.design), design)
        for group, terms in enumerate(self.layers(equation)):
            shape = len(design), self.groups if group else 1, design.shape[1]
            value = self.mean(draws, equation, bool(group), means, start) + np.zeros(shape)
            if self.is_random(equation, bool(group)):
                history = np.empty((*shape[:2], 0))
                if past is not None:
                    history = past[group] - self.mean(
                        draws, equation, bool(group), self.design[None]
                    )
                    history -= past[0] if group else 0
                (stream,) = rng.spawn(1)  # so that no period's draws depend on the horizon
                value += continued(history, terms.spreads(draws, equation), shape[2], stream)
            values.append(value + (values[0] if group else 0))
        return values


def continued(
    history: Floats, spreads: Mapping[str, Any], steps: int, rng: np.random.Generator
) -> Floats:
    """Filter an AR(1) plus noise through `history` (draw, group, period), and draw what follows."""
    sd, share, rho = (np.c_[np.ravel(spreads.get(k, 0.0))] for k in ("sd", "share", "rho"))
    known = history.shape[2]
    path = np.empty((*history.shape[:2], steps))
    noise, stationary = sd**2 * (1 - share), sd**2 * share
    mean, variance = np.zeros(history.shape[:2]), stationary
    for t in range(known + steps):
        if t < known:
            value = history[..., t]
        else:
            shock = np.sqrt(variance + noise) * rng.standard_normal(mean.shape)
            value = path[..., t - known] = mean + shock
        mean, variance = kalman_step(value, mean, variance, rho, noise, stationary)
    return path


def kalman_step(
    value: Floats, mean: Floats, variance: Floats, rho: Floats, noise: Floats, stationary: Floats
) -> tuple[Floats, Floats]:
    """An AR(1)'s mean and variance in the next period, once it is seen with noise as `value`."""
    total = variance + noise
    return (
        rho * (mean + variance / total * (value - mean)),
        rho**2 * variance * noise / total + stationary * (1 - rho**2),
    )
