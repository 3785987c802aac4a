"""A random walk as a few slow waves, whose coefficients are independent normals."""

from typing import Any

import numpy as np

from tailcycle.arrays import Floats


def cosine_waves(periods: int, waves: int, per_year: int) -> Floats:
    """The slowest waves (period, wave) of a walk whose steps have a variance of 1 a year."""
    k, time = np.arange(1, waves + 1), np.arange(periods)[:, None]
    years = periods / per_year
    return np.sqrt(2 * years) * np.cos(np.pi * k * (time + 0.5) / periods) / (np.pi * k)


def spread_ahead(time: Any, periods: int, waves: int, per_year: int) -> Floats:
    """The sd of the walk's move from where those waves end, at positions after the data; 0 within
    them. It includes what the quicker waves, which are left out, add to the last period."""
    later = np.maximum(time - (periods - 1), 0) / per_year
    k = np.arange(waves + 1, periods)
    quick = 2 * periods / per_year * np.sum((np.cos(np.pi * k / (2 * periods)) / (np.pi * k)) ** 2)
    return np.sqrt(later + quick * (later > 0))
