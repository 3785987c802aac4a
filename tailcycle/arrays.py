"""Array types used in annotations, and the one test of whether numbers vary."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Flags = NDArray[np.bool_]
type Ints = NDArray[np.int64]

_ROUNDING = 3e-7  # a few units in the last place of single precision, in which some files are kept


def varies(values: ArrayLike) -> Flags:
    """Whether values differ along the first axis by more than rounding. NaN is passed over."""
    numbers = np.asarray(values, dtype=float)
    highest = np.fmax.reduce(numbers, axis=0, initial=-np.inf)
    lowest = np.fmin.reduce(numbers, axis=0, initial=np.inf)
    return highest - lowest > _ROUNDING * np.maximum(np.abs(highest), np.abs(lowest))
