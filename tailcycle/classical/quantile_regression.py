"""Koenker and Bassett's linear quantile regression."""

import numpy as np
from scipy import optimize

from tailcycle.arrays import Floats


def quantile_regression(outcomes: Floats, terms: Floats, quantile: float) -> Floats:
    """The intercept, and then a slope for each column of `terms`: exactly, by the dual program."""
    design = np.column_stack([np.ones(len(terms)), terms])
    bounds = quantile - 1, quantile
    found = optimize.linprog(-outcomes, A_eq=design.T, b_eq=0 * design[0], bounds=bounds)
    return -found.eqlin.marginals
