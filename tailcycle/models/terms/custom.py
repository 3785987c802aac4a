"""PyMC variables whose entries depend on each other, or whose law is not one of PyMC's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tailcycle.arrays import Floats

type Inputs = Mapping[str, Any]


def joint(
    name: str,
    like: Any,
    inputs: Inputs,
    logp: Callable[[Any, Inputs], Any],
    random: Callable[[np.random.Generator, Inputs], Floats],
    start: Callable[[Inputs], Any] | None = None,
    **options: Any,
) -> Any:
    """Inside a `pm.Model`: one draw of an array with the shape of `like`.

    `logp` and `start` get the `inputs` as PyTensor variables, and `random` as arrays. `logp` may
    give a term for each entry, given those before it.
    """
    tensors = [like, *map(pt.as_tensor, inputs.values())]
    cores = [f"({','.join(f'a{i}_{k}' for k in range(x.ndim))})" for i, x in enumerate(tensors)]

    def named(values: tuple[Any, ...]) -> Inputs:
        return dict(zip(inputs, values, strict=True))

    return pm.CustomDist(
        name,
        *tensors,
        logp=lambda value, _, *values: logp(value, named(values)),
        random=lambda _, *values, rng, size: random(rng, named(values)),
        support_point=lambda rv, size, like, *values: start(named(values)) if start else like,
        signature=f"{','.join(cores)}->{cores[0]}",
        dtype=like.dtype,
        **options,
    )
