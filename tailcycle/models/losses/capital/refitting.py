"""Another law of severity, fitted to the same losses in seconds.

A whole refit would take minutes. So each draw keeps its counts, its regimes and its
effects on the sizes, and only the law's own parameters are sampled again, given those. Where losses
are dropped, the effects that set the firm apart are sampled again too: other firms' losses would
else hold it in place.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.censoring import ROUNDING
from tailcycle.evaluation.pareto_smoothing import leave_one_out
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import PriorSpec, override
from tailcycle.inference.user_terms import UserTerms
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.losses.severity.free_tail import FreeTail
from tailcycle.models.losses.severity.law import SeverityLaw
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.models.losses.severity.splice import Spliced
from tailcycle.models.losses.severity.traits import TRAITS
from tailcycle.models.terms.block import Rows, Values

_SCORED = 0.1  # the score asks only of the other losses that they were not among these
_EXACT, _STRATA = 120, 280  # the largest losses, and those that stand for the rest
_STEPS = 80
_IMPOSSIBLE = -1e300  # a log density, kept finite for the optimiser
# SciPy's BFGS swaps the whole process's warning filters, so two at once let its own warnings out.
_ONE_SEARCH_AT_A_TIME = threading.Lock()


class Variant(NamedTuple):
    change: str
    name: str
    law: SeverityLaw
    dropped: int = 0  # of the largest losses
    threshold: float = 0.0  # below which losses are left out too

    @property
    def has_all_losses(self) -> bool:
        return not (self.dropped or self.threshold)


class _OwnEffect(NamedTuple):
    """The entries `marked` of the parameter `name`, with each draw's prior mean and sd."""

    name: str
    marked: Floats
    mean: float
    sd: Floats


@dataclass(frozen=True)
class Refitter:
    """The losses from the largest down, each with its location's distance from the centre under
    each of the draws `p`. In a long ledger a small loss stands for `weights` like it."""

    structure: Structure
    p: Values
    logs: Floats
    weights: Floats
    offsets: Floats  # (draw, loss)
    rows: Rows
    user_terms: UserTerms | None = None

    @classmethod
    def of(
        cls, structure: Structure, p: Values, paths: Ints, user_terms: UserTerms | None = None
    ) -> "Refitter":
        sizes, losses = structure.sizes, structure.design.data.losses
        assert sizes
        order = np.argsort(-losses["amount"].to_numpy(), kind="stable")
        edges = np.arange(order.size + 1)
        if order.size > _EXACT + _STRATA:
            strata = np.geomspace(_EXACT, order.size, _STRATA + 1).round().astype(int)
            edges = np.unique([*edges[:_EXACT], *strata])
        at = order[(edges[:-1] + edges[1:]) // 2]
        rows = structure.design.rows(structure.losses.frame.iloc[at])
        regimes = paths[:, losses["time"].to_numpy()[at], None]
        mu = np.take_along_axis(sizes.location(p, rows), regimes, axis=-1)[..., 0]
        offsets = mu - sizes.law.centre(p, np.log(sizes.threshold), NUMPY)[:, None]
        logs = np.log(losses["amount"].to_numpy()[at])
        return cls(structure, p, logs, np.diff(edges).astype(float), offsets, rows, user_terms)

    def takes_user_terms(self, law: SeverityLaw) -> bool:
        """Whether `law` has, with the same meaning, each parameter that the user's terms use."""
        sizes = self.structure.sizes
        assert sizes
        if not self.user_terms:
            return False
        shared = {one.name for one in sizes.under(law, self.structure.design).own}
        if _body(law) is not _body(sizes.law):
            shared = set()
        return self.user_terms.parameters <= shared

    def refit(
        self, variant: Variant, priors: Mapping[str, PriorSpec], firms: list[str], seed: int
    ) -> tuple[Sizes, Values]:
        """The user's `priors` hold wherever the law has parameters of their names, and their PyMC
        terms wherever it `takes_user_terms`."""
        assert self.structure.sizes
        sizes = self.structure.sizes.under(variant.law, self.structure.design)
        chosen = {one.name: priors[one.name] for one in sizes.own if one.name in priors}
        related = type(variant.law) in (
            FreeTail,
            Lognormal,
            Spliced,
            type(self.structure.sizes.law),
        )
        own = override(sizes.own, chosen if related else None)
        added = self.user_terms if self.takes_user_terms(variant.law) else None
        fixed = added.fixed if added else set()
        laws = {one.name: one.prior.frozen() for one in own if one.prior and one.name not in fixed}
        if not laws:
            return sizes, self.p
        weights = np.where(np.arange(self.logs.size) < variant.dropped, 0, self.weights)
        recorded = (self.structure.design.data.losses["amount"] >= variant.threshold).sum()
        weights = np.clip(recorded - (self.weights.cumsum() - self.weights), 0, weights)
        other = replace(self.structure, sizes=sizes)
        factors = [block.name for block in (*sizes.tail.blocks, *sizes.spread.blocks)]
        effects = [] if variant.has_all_losses else list(self._own_effects(sizes, firms, priors))
        moved = sizes.base.only(lambda block: block.name in [effect.name for effect in effects])
        held = list(self.p) if other.experts or other.external or added else factors
        before = moved.of(self.p, self.rows) + 0 * self.offsets

        def values(points: Floats, draws: Any) -> dict[str, Floats]:
            """In the points' own coordinates, each of the law's priors is standard normal. The rest
            are steps from a draw's own effects, in standard deviations of their priors."""
            chances = special.ndtr(np.clip(points.T[: len(laws)], -7, 7))
            p = {k: law.ppf(u) for (k, law), u in zip(laws.items(), chances, strict=True)}
            for (name, marked, _, sd), steps in zip(effects, points.T[len(laws) :], strict=True):
                p[name] = p.get(name, self.p[name][draws]) + np.multiply.outer(
                    sd[draws] * steps, marked
                )
            return p

        def log_posterior(points: Floats, draws: Any) -> Floats:
            p = {name: self.p[name][draws] for name in held} | values(points, draws)
            y, mu, shapes = self._given(sizes, p, draws)
            mu = mu + (moved.of(p, self.rows) - before[draws])[..., None]
            if variant.threshold:
                floor = np.maximum(shapes.get("log_threshold", -np.inf), np.log(variant.threshold))
                y, shapes = np.maximum(y, floor), {**shapes, "log_threshold": floor}
            with np.errstate(all="ignore"):
                terms = sizes.log_density(y, mu, shapes)[:, weights > 0, 0]
                total = terms @ weights[weights > 0] - (points[:, : len(laws)] ** 2).sum(axis=1) / 2
                for name, marked, mean, sd in effects:
                    total -= ((np.dot(p[name], marked) - mean) / sd[draws]) ** 2 / 2
                total += other.opinion_likelihood(p) + other.external_likelihood(p)
                if added:
                    total += added.log_density(p)
                    total -= sum(laws[name].logpdf(p[name]) for name in added.replaced)
            return np.nan_to_num(total, nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)

        start = np.zeros(len(laws) + len(effects))
        for at, (name, law) in enumerate(laws.items()):
            if added and name in added.parameters:  # the terms may rule the priors' centre out
                start[at] = np.clip(special.ndtri(law.cdf(np.median(self.p[name]))), -6, 6)
        points = _sampled(log_posterior, len(self.offsets), start, np.random.default_rng(seed))
        return sizes, {**self.p, **values(points, slice(None))}

    def _own_effects(
        self, sizes: Sizes, firms: list[str], priors: Mapping[str, PriorSpec]
    ) -> Iterator[_OwnEffect]:
        """The firm's own effects, and those by which all external losses differ from it."""
        for block in sizes.firm_effects:
            for firm in (firm for firm in firms if firm in block.labels):
                marked = np.array([label == firm for label in block.labels], float)
                yield _OwnEffect(block.name, marked, 0.0, self.p[block.sd] + 1e-9)
        for name, trait in TRAITS.items():
            if (key := f"external_{name}") in self.p:
                prior = {"mu": 0.0, "sigma": trait.external_sd} | dict(priors.get(key, {}))
                sd = np.full(len(self.offsets), prior["sigma"])
                yield _OwnEffect(key, np.array(1.0), prior["mu"], sd)

    def scores(self, sizes: Sizes, p: Values) -> Floats:
        """Each loss's log score, left out in turn: its density if it is among the largest, and else
        the chance that it was not."""
        y, mu, shapes = self._given(sizes, p, slice(None))
        cut = np.interp(_SCORED * self.weights.sum(), self.weights.cumsum(), self.logs)
        with np.errstate(all="ignore"):
            below = np.log1p(-np.minimum(sizes.survival(cut + 0 * y, mu, shapes), 1 - 1e-12))
            terms = np.where(
                (y >= cut) | (y >= shapes.get("log_limit", np.inf) - ROUNDING),
                sizes.log_density(y, mu, shapes),
                below,
            )
        return leave_one_out([np.maximum(terms[..., 0], -700)])[0]

    def _given(self, sizes: Sizes, p: Values, draws: Any) -> tuple[Floats, Floats, Values]:
        centre = sizes.law.centre(p, np.log(sizes.threshold), NUMPY)
        mu = centre[:, None] + self.offsets[draws]
        return self.logs[:, None], mu[..., None], sizes.local(p, self.rows)


def _body(law: SeverityLaw) -> type[SeverityLaw]:
    """The class of the law that holds below any tail."""
    if isinstance(law, Spliced):
        return _body(law.body)
    return Lognormal if isinstance(law, FreeTail) else type(law)


def _sampled(
    log_posterior: Callable[[Floats, Any], Floats],
    draws: int,
    start: Floats,
    rng: np.random.Generator,
) -> Floats:
    """One point for each draw, from a Metropolis chain of its own. The chains start at the mode,
    and take their steps from the differences between other chains (ter Braak's method)."""
    size, some = start.size, np.arange(0, draws, max(draws // 6, 1))
    shifts = np.vstack([np.zeros(size), 1e-5 * np.eye(size)])

    def cost(point: Floats) -> tuple[float, Floats]:
        near = np.repeat(point + shifts, some.size, axis=0)
        heights = log_posterior(near, np.tile(some, size + 1)).reshape(size + 1, -1).mean(axis=1)
        return -heights[0], (heights[0] - heights[1:]) / 1e-5

    with np.errstate(all="ignore"), _ONE_SEARCH_AT_A_TIME:
        best = optimize.minimize(cost, start, jac=True, options={"gtol": 0.05, "maxiter": 60})
    variances, axes = np.linalg.eigh(np.nan_to_num(best.hess_inv))
    points = best.x + rng.normal(size=(draws, size)) @ (axes * np.sqrt(variances.clip(1e-6, 1))).T
    points[log_posterior(points, slice(None)) <= _IMPOSSIBLE] = best.x
    heights = log_posterior(points, slice(None))
    for _ in range(_STEPS):
        a, b = rng.permutation(draws), rng.permutation(draws)
        reach = rng.choice([0.3, 0.7, 1.0], (draws, 1))
        proposed = points + reach * (points[a] - points[b])
        new = log_posterior(proposed, slice(None))
        taken = -rng.exponential(size=draws) < new - heights
        points[taken], heights[taken] = proposed[taken], new[taken]
    return points
