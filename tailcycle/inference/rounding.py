"""Draws without their meaningless digits, which a saved file can then compress away."""

import numpy as np
import xarray as xr

from tailcycle.arrays import Floats

_STEPS = 64  # at least, to an entry's standard deviation, and to a draw's own size
_FEWEST_ENTRIES = 3  # of a variable that is worth rounding


def rounded(posterior: xr.Dataset) -> xr.Dataset:
    """Paths and effects, with each draw moved by at most 0.8% of its entry's standard deviation and
    of its own size. Variables with few entries stay as they are."""
    many = {
        name: variable.copy(data=_rounded(variable.to_numpy()))
        for name, variable in posterior.data_vars.items()
        if variable.dtype == float and variable[0, 0].size >= _FEWEST_ENTRIES
    }
    return posterior.assign(many)


def is_rounded(values: np.ndarray) -> bool:
    """Whether most numbers end in many zero bits. Compressing any others is slow, and futile."""
    some = np.ascontiguousarray(values.flat[:: 1 + values.size // 1000])
    return values.dtype == float and bool(np.mean(some.view(np.uint64) % 2**24 == 0) > 0.5)


def _rounded(draws: Floats) -> Floats:
    """To multiples of a power of two, for (chain, draw, ...)."""
    result = draws.copy()
    with np.errstate(all="ignore"):
        spread = draws.std(axis=(0, 1))
        for chain in result:
            scale = np.minimum(np.abs(chain), spread) / _STEPS
            step = np.ldexp(0.5, np.frexp(scale)[1])
            np.copyto(chain, np.round(chain / step) * step, where=scale > 1e-300)
    return result.clip(draws.min(axis=(0, 1)), draws.max(axis=(0, 1)))  # within any bounds
