"""What a law of the number of losses must say. Sampling, simulation, scores and capital ask it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import PriorSpec

_MOST_COUNT = 2**14
_NEGLIGIBLE = 1e-11
MISSING_MASS = 1e-7  # a rare but large count can decide capital, so little may be left out


class CountLaw(ABC):
    """The law of a firm's number of losses in a period.

    Its `mean` is the exponential of the count equation, and `zero` the inverse logit of the zero
    equation. What they do is up to the law. Its own parameters are in `p`, by name. A subclass
    gives `log_mass`, with the functions of `xp` as for a `SeverityLaw`. All arguments broadcast.

    Example:
        ```python
        class HurdlePoisson(tc.CountLaw):
            has_zero_equation = True

            def log_mass(self, count, mean, zero, p, xp):
                poisson = count * xp.log(mean) - mean - xp.gammaln(count + 1)
                above = xp.log1p(-zero) + poisson - xp.log(-xp.expm1(-mean))
                return xp.where(count < 1, xp.log(zero), above)


        model = tc.LossModel(losses, threshold=1, counts=HurdlePoisson())
        ```
    """

    has_zero_equation = False
    """Whether it uses `zero`, which is otherwise 0."""

    def priors(self) -> dict[str, PriorSpec]:
        """The default prior of each parameter of its own, in the form that `priors=` takes."""
        return {}

    @abstractmethod
    def log_mass(self, count: Any, mean: Any, zero: Any, p: Mapping[str, Any], xp: Any) -> Any:
        """The log probability of a count.

        Args:
            count: A whole number, 0 or more.
            mean: From the count equation.
            zero: From the zero equation.
            p: The parameters.
            xp: The functions to use.
        """

    def masses(self, mean: Floats, zero: Floats, p: Mapping[str, Any]) -> Floats:
        """The probabilities (..., count) of 0, 1, 2 and so on, as far as they matter.

        Args:
            mean: As in `log_mass`.
            zero: The same.
            p: The parameters, as arrays.
        """
        given = mean[..., None], zero[..., None], {k: np.expand_dims(v, -1) for k, v in p.items()}
        size = 16
        while size <= _MOST_COUNT:
            with np.errstate(all="ignore"):
                masses = np.nan_to_num(np.exp(self.log_mass(np.arange(size), *given, NUMPY)))
            if (masses[..., -1] < _NEGLIGIBLE).all() and (
                masses.sum(axis=-1) > 1 - MISSING_MASS
            ).all():
                return masses
            size *= 2
        raise InputError(
            f"the probabilities of {type(self).__name__} do not add up to 1 over the counts below"
            f" {_MOST_COUNT:,}"
        )

    def moments(self, mean: Floats, zero: Floats, p: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """The expected count, and its variance less that.

        Args:
            mean: As in `log_mass`.
            zero: The same.
            p: The parameters, as arrays.
        """
        masses = self.masses(mean, zero, p)
        counts = np.arange(masses.shape[-1])
        expected = masses @ counts
        return expected, masses @ (counts * (counts - 1)) - expected**2

    def draw(
        self, mean: Floats, zero: Floats, p: Mapping[str, Any], rng: np.random.Generator
    ) -> Ints:
        """A count for each entry. It is found by inversion, so a formula is quicker.

        Args:
            mean: As in `log_mass`.
            zero: The same.
            p: The parameters, as arrays.
            rng: The source of chance.
        """
        means, zeros, *own = (x.ravel() for x in np.broadcast_arrays(mean, zero, *p.values()))
        counts, left = np.zeros(means.size, dtype=int), rng.random(means.size)
        at = np.arange(means.size)
        for count in range(_MOST_COUNT):
            shapes = {name: values[at] for name, values in zip(p, own, strict=True)}
            with np.errstate(all="ignore"):
                left[at] -= np.exp(self.log_mass(count, means[at], zeros[at], shapes, NUMPY))
            if not (at := at[left[at] > _NEGLIGIBLE]).size:
                break
            counts[at] += 1
        return counts.reshape(mean.shape)

    def __str__(self) -> str:
        return type(self).__name__.lower()
