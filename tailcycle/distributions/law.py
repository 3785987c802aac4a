"""How a law's PyTensor formulas become a PyMC distribution.

PyTensor differentiates both branches of a switch, and 0 times NaN is NaN. So throughout this
package, the branch that is not taken is fed a harmless value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import floatX, normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

type Tensor = TensorVariable


def as_float(value: Any) -> Tensor:
    """Return a tensor in full precision; PyTensor would store a constant such as 0.5 in single."""
    return floatX(pt.as_tensor(value))


class Draws:
    """Independent random arrays of one size, from a generator that is passed along."""

    def __init__(self, rng: Any, size: Tensor) -> None:
        self.rng, self.size = rng, size

    def _next(self, variable: Callable[..., Any], **parameters: Any) -> Tensor:
        self.rng, draws = variable(**parameters, size=self.size, rng=self.rng, return_next_rng=True)
        return draws

    def uniform(self) -> Tensor:
        return self._next(pt.random.uniform)

    def exponential(self) -> Tensor:
        return self._next(pt.random.exponential)

    def log_gamma(self, shape: Tensor) -> Tensor:
        """Return logs of gamma draws, which stay finite where a small shape would draw 0."""
        boosted = self._next(pt.random.gamma, shape=shape + 1, scale=1.0)
        return pt.log(boosted) - self.exponential() / shape


class Law(ABC):
    """A law at given parameters, which its constructor takes in order."""

    requirement: ClassVar[str]

    @abstractmethod
    def conditions(self) -> list[Tensor]:
        """Return the conditions that `requirement` puts in words."""

    @abstractmethod
    def logp(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def logcdf(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def logccdf(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def icdf(self, probability: Tensor) -> Tensor: ...

    @abstractmethod
    def draw(self, draws: Draws) -> Tensor: ...

    @abstractmethod
    def centre(self) -> Tensor:
        """Return a point of high density, where a sampler can start."""


class LawRV(SymbolicRandomVariable):
    """Random draws from `law`."""

    law: ClassVar[Callable[..., Law]]

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Tensor:
        tensors = [as_float(parameter) for parameter in parameters]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        draws = Draws(rng, size)
        values = cls.law(*tensors).draw(draws)
        inputs = [rng, size, *tensors]
        return cls(inputs=inputs, outputs=[draws.rng, values])(*inputs)


def methods(build: Callable[..., Law]) -> tuple[Callable[..., Tensor], ...]:
    """Return logp, logcdf, logccdf, icdf and support_point, as PyMC wants them in a class body."""

    def checked(name: str) -> Callable[..., Tensor]:
        def method(value: Any, *parameters: Any) -> Tensor:
            law = build(*map(as_float, parameters))
            result = getattr(law, name)(as_float(value))
            return check_parameters(result, *law.conditions(), msg=law.requirement)

        return method

    def icdf(value: Any, *parameters: Any) -> Tensor:
        law = build(*map(as_float, parameters))
        result = check_icdf_value(law.icdf(as_float(value)), value)
        return check_icdf_parameters(result, *law.conditions(), msg=law.requirement)

    def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        point, *_ = pt.broadcast_arrays(build(*parameters).centre(), *parameters)
        return point if rv_size_is_none(size) else pt.full(size, point)

    return checked("logp"), checked("logcdf"), checked("logccdf"), icdf, support_point
