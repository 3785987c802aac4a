"""A posterior that is stretched toward the draws that decide some mean, for importance sampling."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numba import carray
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Kernel, Vector, unpack
from tailcycle.inference.density import Layout
from tailcycle.inference.priors import POSITIVE

_MOST = 30.0  # a bounded factor leaves the density proper, and the weights tame
_RELATED = 0.1  # the correlation with the log of the quantity that an entry must have to count


class Stretch(NamedTuple):
    """The factor `1 + 30 * expit(intercept + slopes . entries)` on the posterior's density."""

    entries: Indices  # positions in the flat vector
    logged: Indices  # 1 for an entry that counts by its log
    slopes: Vector
    intercept: float

    @classmethod
    def toward(
        cls, quantity: Floats, p: Mapping[str, Floats], layout: Layout, left_out: Collection[str]
    ) -> "Stretch":
        """The factor that is about 1 plus a positive `quantity` over its mean, at the draws `p`.
        Its slopes would move a normal posterior to where the quantity's weight lies."""
        related, logged = np.zeros((2, layout.size), int)
        logs = np.log(quantity) - np.log(quantity).mean()
        for one in (one for one in layout.parameters if one.name not in left_out):
            at, positive = layout.slices[one.name], one.prior and one.prior.support == POSITIVE
            x = (np.log(p[one.name]) if positive else p[one.name]).reshape(logs.size, -1)
            covariance = logs @ (x - x.mean(axis=0)) / logs.size
            related[at] = np.abs(covariance) > _RELATED * logs.std() * x.std(axis=0)
            logged[at] = bool(positive)
        entries = np.flatnonzero(related)
        x = _on_their_scales(layout.joined(p, entries), logged[entries])
        slopes = np.linalg.lstsq(x - x.mean(axis=0), quantity / quantity.mean())[0]
        level = special.logsumexp(x @ slopes, b=_MOST / len(x))
        return cls(entries, logged[entries], slopes, -float(level))

    def factors(self, p: Mapping[str, Floats], layout: Layout) -> Floats:
        """One for each of the draws `p`."""
        x = _on_their_scales(layout.joined(p, self.entries), self.logged)
        return 1 + _MOST * special.expit(self.intercept + x @ self.slopes)


class Stretched(NamedTuple):
    """A stretched posterior: its `factors` at any draws, and a `run` of about so many new draws,
    which is None if they cannot be had."""

    factors: Callable[[xr.Dataset], Floats]
    run: Callable[[int], xr.Dataset | None]


def _on_their_scales(values: Floats, logged: Any) -> Floats:
    return np.log(values, out=values.copy(), where=logged > 0)


@Kernel
def log_factor(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, Stretch)
    logit = data.intercept
    for j, at in enumerate(data.entries):
        logit += data.slopes[j] * (math.log(theta[at]) if data.logged[j] else theta[at])
    share = 1 / (1 + math.exp(-logit))
    pull = _MOST * share * (1 - share) / (1 + _MOST * share)
    for j, at in enumerate(data.entries):
        grad[at] += pull * data.slopes[j] / (theta[at] if data.logged[j] else 1.0)
    return math.log1p(_MOST * share)
