"""How far a result rests on the priors: ArviZ's power scaling (Kallioinen et al.)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Parameter

SENSITIVE = 0.05
SENSITIVITY_DRAWS = 1000
_POWERS = 0.99, 1.01
_FEWEST_SMOOTHED = 25  # draws; a Pareto tail is fitted to a fifth of so few, and needs five


def log_priors(parameters: Iterable[Parameter], draws: xr.Dataset) -> dict[str, Floats]:
    """The log density of each draw under each prior that has a name."""
    count = draws.sizes["draw"]
    terms = {p.name: p.prior.frozen().logpdf(draws[p.name]) for p in parameters if p.prior}
    return {name: term.reshape(count, -1).sum(axis=1) for name, term in terms.items()}


def power_scaling(
    headlines: Mapping[str, Floats],
    effects: Mapping[str, Floats],
    priors: Mapping[str, Floats],
    data: Floats,
) -> pd.DataFrame:
    """Each quantity's sensitivity to the prior and to the likelihood, and what the pair suggests.

    `priors` and `data` are each draw's log priors and log-likelihood.
    """
    # The array functions, since `psense` warns of its own dated use of xarray.
    from arviz_stats.base import array_stats

    quantities, prior = {**headlines, **effects}, np.sum(list(priors.values()), axis=0)
    table = pd.DataFrame({"target": list(quantities)})
    with np.errstate(all="ignore"):  # a quantity that never varies has no sensitivity
        for name, log_density in (("prior", prior), ("likelihood", data)):
            weights = [_weights(log_density, power)[None] for power in _POWERS]
            scaling: list[Any] = [*weights, *_POWERS]
            table[name] = [
                float(array_stats.power_scale_sense(values[None], *scaling))
                for values in quantities.values()
            ]
    table["diagnosis"] = np.select(
        [~(table["prior"] >= SENSITIVE), table["likelihood"] < SENSITIVE],
        ["not sensitive to the prior", "the prior drives it: the data say little"],
        "sensitive to the prior, which pulls against the data",
    )
    strongest = [_strongest(values, priors) for values in quantities.values()]
    return table.assign(headline=table["target"].isin(headlines), strongest_prior=strongest)


def _strongest(values: Floats, priors: Mapping[str, Floats]) -> str:
    """The prior whose power moves the quantity most. The rate at which it moves the chance of
    passing a quantile is the covariance of its log with doing so."""
    above = values[:, None] > np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], method="nearest")
    centred = (above - above.mean(axis=0)) / np.maximum(above.std(axis=0), 1e-9)
    return max(priors, key=lambda name: np.square(priors[name] @ centred).sum())


def _weights(log_density: Floats, power: float) -> Floats:
    """The importance weights that raise a density to a power. They are Pareto-smoothed, unless the
    draws are too few for that or their greatest weights are all equal, as under a flat prior."""
    from arviz_stats.base import array_stats

    if log_density.size >= _FEWEST_SMOOTHED:
        try:
            return special.softmax(array_stats.power_scale_lw(log_density, alpha=power))
        except ValueError as error:
            if "tail values are the same" not in str(error):
                raise
    return special.softmax((power - 1) * log_density)
