"""A posterior density over one flat vector: its layout, its mode and its curvature."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from tailcycle.arrays import Flags, Floats, Ints
from tailcycle.compiled.kernel import Bound
from tailcycle.inference.posterior_kernel import (
    EASING_SLOPE,
    LEAST_RADIUS,
    PosteriorData,
    log_posterior,
)
from tailcycle.inference.priors import FAMILIES, Parameter, Prior
from tailcycle.machine import in_threads


class Layout:
    """Where each parameter lies in the flat vector that a kernel sees."""

    def __init__(self, parameters: Sequence[Parameter], coords: Mapping[str, Sized]) -> None:
        self.parameters, self.coords = list(parameters), coords
        self.shapes = {p.name: tuple(len(coords[dim]) for dim in p.dims) for p in parameters}
        self.slices: dict[str, slice] = {}
        self.size = 0
        self._located: set[str] = set()
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        self._priors = [(self.slices[p.name], p.prior) for p in parameters if p.prior]
        rotated = [(self.slices[p.name], p.prior) for p in parameters if p.prior or p.rotated]
        entries = [(i, prior) for at, prior in rotated for i in range(at.start, at.stop)]
        self.dense = np.array([i for i, _ in entries], dtype=np.int64)
        self.priors = [prior for _, prior in entries]

    def offset(self, name: str) -> int:
        """The position of a parameter's first entry, or -1 if the model does without it. A kernel
        learns where a parameter is in no other way."""
        self._located.add(name)
        return self.slices[name].start if name in self.slices else -1

    @property
    def unread(self) -> list[str]:
        """The parameters whose position no kernel has been given, so that it cannot read them."""
        return [p.name for p in self.parameters if p.name not in self._located and p.in_likelihood]

    def rotating(self, names: Collection[str]) -> "Layout":
        """The same, with these latent parameters decorrelated too."""
        parameters = [replace(p, rotated=p.rotated or p.name in names) for p in self.parameters]
        return Layout(parameters, self.coords)

    def split(self, flat: Floats) -> dict[str, Floats]:
        """The last axis, by name."""
        return {
            name: flat[..., at].reshape(flat.shape[:-1] + self.shapes[name])
            for name, at in self.slices.items()
        }

    def joined(self, draws: Mapping[str, Floats], entries: Ints | None = None) -> Floats:
        """The flat values (draw, entry) of draws that are given by name. With ascending `entries`,
        only those are copied."""
        parts = []
        for name, at in self.slices.items():
            values = draws[name].reshape(len(draws[name]), -1)
            if entries is not None:
                values = values[:, entries[(at.start <= entries) & (entries < at.stop)] - at.start]
            parts.append(values)
        return np.hstack(parts)

    def constrain(self, free: Floats) -> Floats:
        """Map unconstrained points to the parameters' own ranges, in place."""
        for at, prior in self._priors:
            lower, upper = prior.support
            if math.isfinite(upper):
                free[..., at] = lower + (upper - lower) * special.expit(free[..., at])
            elif math.isfinite(lower):
                free[..., at] = np.exp(free[..., at])
        return free

    def start(self, values: Mapping[str, Floats | float]) -> Floats:
        """An unconstrained point from `values`. One that is absent or out of range starts at its
        prior's median, and a latent effect at 0."""
        free = np.zeros(self.size)
        for parameter in self.parameters:
            value = np.ravel(values.get(parameter.name, np.nan))
            if parameter.prior:
                value = _unconstrain(value, parameter.prior)
            free[self.slices[parameter.name]] = np.nan_to_num(value)
        return free


def _unconstrain(value: Floats, prior: Prior) -> Floats:
    lower, upper = prior.support
    value = np.where((lower < value) & (value < upper), value, prior.frozen().median())
    if math.isfinite(upper):
        return special.logit((value - lower) / (upper - lower))
    return np.log(value) if math.isfinite(lower) else value


def matrix_power(matrix: Floats, exponent: float) -> Floats:
    """Of a symmetric matrix with positive eigenvalues."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12) ** exponent) @ axes.T


class Shear(NamedTuple):
    """Adds `size * gap * tanh(up - down)` to `target`, where these are unconstrained entries with
    priors. It straightens a posterior in the shape of a cross, in which `target` moves with `gap`
    or against it as `up` passes `down`. With a `scale`, both are logs, of t and s, and the sum is
    added to `t - s**2 / t`."""

    target: int
    gap: int
    up: int
    down: int
    size: float
    scale: int = -1

    def apply(self, free: Floats) -> None:
        """In place, along the last axis."""
        target, gap, up, down, size, scale = self
        move = size * free[..., gap] * np.tanh(free[..., up] - free[..., down])
        if scale < 0:
            free[..., target] += move
        else:
            log_s = free[..., scale]
            after = np.sinh(free[..., target] - log_s) + move * np.exp(-log_s) / 2
            free[..., target] = log_s + np.arcsinh(after)


class Flare(NamedTuple):
    """Moves some unconstrained entries outward together, from r of their `widths` to sinh(r). It
    rounds off a posterior that is a narrow peak on a wide plateau."""

    entries: Sequence[int] = ()
    widths: Sequence[float] = ()

    def radius(self, free: Floats) -> Floats:
        """How many widths the points lie from 0, along the last axis, which is kept."""
        scaled = free[..., list(self.entries)] / np.array(self.widths)
        return np.hypot(np.linalg.norm(scaled, axis=-1, keepdims=True), LEAST_RADIUS)

    def apply(self, free: Floats, outward: Callable[[Floats], Floats] = np.sinh) -> None:
        """In place. `np.arcsinh` undoes it."""
        radius = self.radius(free)
        free[..., list(self.entries)] *= outward(radius) / radius


class Easing(NamedTuple):
    """Lets some positive parameters grow in step with their coordinates above their `knees`, which
    are logs, where they would grow exponentially. On the log scale a standard deviation has a long
    slope to the left and a wall to the right, at which trajectories diverge. The `entries` must be
    no part of a shear or a flare."""

    entries: Sequence[int] = ()
    knees: Sequence[float] = ()

    def apply(self, free: Floats) -> None:
        """In place, along the last axis."""
        at, knees = list(self.entries), np.array(self.knees)
        heights = np.logaddexp(0, EASING_SLOPE * (free[..., at] - knees))
        free[..., at] = knees + np.log(heights / math.log(2))


_NO_FLARE, _NO_EASING = Flare(), Easing()


@dataclass(frozen=True)
class Density:
    """A log posterior, in coordinates `x` that are about standard normal once it is `centred`.

    The parameters with a prior are rotated by the curvature at the mode, which removes their
    correlation, and so the cost of collinear series, before the sampler sees them. With a `blur`,
    the mode and the curvature are those of the log density averaged over these offsets of `x`.
    """

    layout: Layout
    likelihood: Bound
    centre: Floats
    factor: Floats
    blur: Floats | None = None
    held: Flags | bool = False  # entries that stay where they start in the search for the mode
    flare: Flare = _NO_FLARE
    shears: Sequence[Shear] = ()
    easing: Easing = _NO_EASING

    @classmethod
    def near(
        cls, layout: Layout, likelihood: Bound, start: Mapping[str, Floats | float]
    ) -> "Density":
        """The density around a starting point, given by name in the parameters' own units."""
        widths = [
            p.arguments["sigma"] if p and p.dist in ("Normal", "StudentT") else 1.0
            for p in layout.priors
        ]
        return cls(layout, likelihood, layout.start(start), 0.02 * np.diag(widths))

    def bind(self) -> Bound:
        priors = self.layout.priors
        family = np.array(
            [list(FAMILIES).index(p.dist) if p else -1 for p in priors], dtype=np.int64
        )
        arguments = np.reshape(
            [(*(p.arguments.values() if p else ()), 1, 1, 1)[:3] for p in priors], (-1, 3)
        )
        dense = self.layout.dense
        places = np.reshape([(*shear[:4], shear.scale) for shear in self.shears], (-1, 5))
        bends = (
            np.where(places < 0, -1, np.searchsorted(dense, places)),
            np.array([shear.size for shear in self.shears]),
            np.searchsorted(dense, self.flare.entries),
            np.array(self.flare.widths, dtype=float),
            np.searchsorted(dense, self.easing.entries),
            np.array(self.easing.knees, dtype=float),
        )
        return log_posterior.bind(
            PosteriorData(
                self.centre, dense, self.factor, family, arguments, *bends, self.likelihood
            )
        )

    def unconstrained(self, x: Floats) -> Floats:
        """The unconstrained points for the sampler's coordinates, in place."""
        x[..., self.layout.dense] = x[..., self.layout.dense] @ self.factor.T
        x += self.centre
        return x

    def values(self, x: Floats) -> Floats:
        """The flat parameter values for the sampler's coordinates, in place."""
        return self._constrained(self.unconstrained(x))

    @property
    def mode(self) -> Floats:
        """The flat parameter values at the centre."""
        return self._constrained(self.centre.copy())

    def _constrained(self, free: Floats) -> Floats:
        self.flare.apply(free)
        for shear in self.shears:
            shear.apply(free)
        self.easing.apply(free)
        return self.layout.constrain(free)

    @property
    def height(self) -> float:
        """The log density at the centre, up to a constant."""
        return self._surface()(np.zeros(self.layout.size))[0]

    def centred(self, rounds: int = 2, steps: int = 150) -> "Density":
        """The same density, centred on its mode and scaled by the curvature there."""
        density = self._rescaled()
        for _ in range(rounds):
            density = density._climbed(steps)._rescaled()
        return density

    def eased(self) -> "Density":
        """The same density, with an `Easing` from the centre on for each parameter whose prior
        falls exponentially or faster. Its scale at the centre stays as it is."""
        bent = {*self.flare.entries, *(i for s in self.shears for i in (*s[:4], s.scale))}
        entries = [
            int(i)
            for i, prior in zip(self.layout.dense, self.layout.priors, strict=True)
            if prior and prior.dist in ("Gamma", "Exponential", "HalfNormal") and i not in bent
        ]
        return replace(self, easing=Easing(entries, self.centre[entries].tolist()))

    def curvature(self, direction: Floats) -> float:
        """At the centre, along a unit vector of `x`. It is 1 for a standard normal."""
        bound = self._surface()
        return float((bound(-direction)[1] - bound(direction)[1]) @ direction / 2)

    def rotating(self, names: Collection[str]) -> "Density":
        """The same density, with these latent parameters decorrelated too."""
        if not names:
            return self
        layout = self.layout.rotating(names)
        factor, before = np.eye(layout.dense.size), np.searchsorted(layout.dense, self.layout.dense)
        factor[np.ix_(before, before)] = self.factor
        return replace(self, layout=layout, factor=factor)._rescaled()

    def fitted_to(self, x: Floats) -> "Density":
        """The same density, in coordinates that suit these draws (draw, entry) of `x`. Where the
        posterior is far from normal, they are much better than those from the curvature at the
        mode. The new scale is the geometric mean of the draws' covariance and their gradients'
        inverse covariance, which are one and the same for a normal posterior."""
        bound, dense = self.bind(), self.layout.dense
        blocks = np.array_split(x, min(len(x), 8))
        gradients = np.vstack(in_threads(lambda some: [bound(p)[1][dense] for p in some], blocks))
        # The identity counts as one draw more, and so decides the directions that no draw shows.
        spread, stiffness = (
            (centred.T @ centred + np.eye(dense.size)) / len(x)
            for rows in (x[:, dense], gradients)
            for centred in [rows - rows.mean(axis=0)]
        )
        root, inverse = matrix_power(stiffness, 0.5), matrix_power(stiffness, -0.5)
        scale = matrix_power(inverse @ matrix_power(root @ spread @ root, 0.5) @ inverse, 0.5)
        return replace(self, centre=self.unconstrained(x.mean(axis=0)), factor=self.factor @ scale)

    @staticmethod
    def best(starts: "Sequence[Density]") -> "Density":
        """The density centred on the highest mode that is reached from any of the starts."""
        factor = starts[0]._rescaled().factor
        climbed = in_threads(lambda start: replace(start, factor=factor)._climbed(150), starts)
        return max(
            climbed, key=lambda density: np.nan_to_num(density.height, nan=-np.inf)
        ).centred()

    def _surface(self) -> Callable[[Floats], tuple[float, Floats]]:
        bound, blur = self.bind(), self.blur
        if blur is None:
            return bound

        def averaged(x: Floats) -> tuple[float, Floats]:
            values, gradients = zip(*(bound(x + offset) for offset in blur), strict=True)
            with np.errstate(all="ignore"):
                return sum(values) / len(blur), np.mean(gradients, axis=0)

        return averaged

    def _climbed(self, steps: int) -> "Density":
        bound = self._surface()
        origin = np.zeros(self.layout.size)
        height = bound(origin)[0]

        def objective(x: Floats) -> tuple[float, Floats]:
            value, gradient = bound(x)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e3, np.zeros_like(x)  # finite, so that the line search steps back
            return height - value, np.where(self.held, 0, -gradient)

        options = {"maxiter": steps, "gtol": 1e-2}
        best = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options)
        return replace(self, centre=self.unconstrained(best.x)) if best.fun < 0 else self

    def _rescaled(self) -> "Density":
        bound, dense = self._surface(), self.layout.dense

        def row(j: int) -> Floats:
            best = np.eye(1, dense.size, j)[0]
            # Half a standard deviation sees past a cusp. Shorter steps stay inside a support.
            for step in (0.5, 0.05, 0.005):
                x = np.zeros(self.layout.size)
                x[dense[j]] = step
                (up, above), (down, below) = bound(x), bound(-x)
                column = (below - above)[dense] / (2 * step)
                if np.isfinite(up + down) and np.isfinite(column).all():
                    best = column
                    if abs(column[j]) * step**2 < 4:
                        break
            return best

        hessian = np.reshape(in_threads(row, range(dense.size)), (dense.size, dense.size))
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        widths = np.maximum(np.abs(curvature), 1e-3) ** -0.5
        # The symmetric root keeps each coordinate close to one parameter, which suits the
        # sampler's own diagonal adaptation.
        return replace(self, factor=self.factor @ (axes * widths) @ axes.T)
