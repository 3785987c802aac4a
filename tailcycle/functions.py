"""One set of function names for NumPy arrays and PyTensor variables, so that a formula which takes
`xp` is written once for both."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special


class Functions:
    """A name is looked up among `own`, and then in each of the modules."""

    def __init__(self, *modules: Any, **own: Any) -> None:
        vars(self).update(own)
        self._modules = modules

    def __getattr__(self, name: str) -> Any:
        for module in self._modules:
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"xp has no {name}: it is not in {self._modules[0].__name__}")


NUMPY = Functions(np, special, softplus=lambda x: np.logaddexp(0, x))


@cache
def symbolic() -> Functions:
    """PyTensor's functions. Only this imports it."""
    import pymc as pm
    import pytensor.tensor as pt

    return Functions(
        pt,
        pt.special,
        ndtr=lambda z: pt.erfc(-z / np.sqrt(2)) / 2,
        log_ndtr=lambda z: pm.logcdf(pm.Normal.dist(), z),
        log_expit=lambda x: -pt.softplus(-x),
    )
