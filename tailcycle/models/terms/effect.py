"""Effects that are pooled toward 0."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Parameter, Prior

type Values = Mapping[str, Any]
"""Parameters by name: arrays with leading axes of draws, or PyMC variables."""


class Effect(NamedTuple):
    """Effects that are Normal(0, sd), and roughly how much the data say about each."""

    name: str
    dim: str
    prior: Prior  # of the sd
    information: Floats

    @property
    def sd(self) -> str:
        return f"{self.name}_sd"

    def parameters(self) -> Iterator[Parameter]:
        yield Parameter(self.sd, self.prior)
        yield Parameter(self.name, None, (self.dim,))

    def pymc(self, p: Values) -> Any:
        """Inside a `pm.Model`. It is sampled in units of about its own posterior sd."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.logprob.transforms import ScaleTransform

        steps = ScaleTransform(lambda *inputs: pt.sqrt(inputs[-1] ** -2 + self.information))
        return pm.Normal(self.name, 0, p[self.sd], dims=self.dim, default_transform=steps)
