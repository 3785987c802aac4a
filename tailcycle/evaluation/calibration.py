"""Simulation-based calibration: does fitting recover what the priors simulate?"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.evaluation.runner import RunOptions, run_tasks, task_seed
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model, model_of, resolve_seed

# Thinned to be nearly independent. A rank is then one of 0 to 199, and 10 to 189 is a 90% interval.
RANK_DRAWS = 199


@dataclass(frozen=True, repr=False)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        ranks: A row for each replicate: how many of 199 posterior draws lie below the truth.
        converged: Which replicates did. The others are counted all the same.
        failures: The error of each replicate that gave no fit.
    """

    ranks: pd.DataFrame
    converged: pd.Series
    failures: Mapping[int, str]

    def summary(self) -> pd.DataFrame:
        """For each quantity, the coverage of its 90% interval and a chi-squared test that its ranks
        are uniform over ten bins."""
        counts = np.array(
            [np.bincount(ranks // 20, minlength=10) for _, ranks in self.ranks.items()]
        )
        statistic = ((counts - len(self.ranks) / 10) ** 2).sum(axis=1) / (len(self.ranks) / 10)
        coverage = ((self.ranks >= 10) & (self.ranks < 190)).mean()
        table = pd.DataFrame(
            {"coverage": coverage, "uniform_p_value": special.chdtrc(9, statistic)}
        )
        return table.rename_axis("quantity").reset_index()

    def __repr__(self) -> str:
        heading = (
            f"{len(self.ranks)} replicates, {self.converged.sum()} converged; {len(self.failures)}"
            " more failed"
        )
        return f"{heading}\n{self.summary().to_string(index=False, float_format='{:.3f}'.format)}"


@checked
def calibrate(
    model: Model[Any] | Fit[Any],
    replicates: int = 100,
    *,
    seed: int | None = 0,
    **run: Unpack[RunOptions],
) -> Calibration:
    """Draw parameters from the priors, simulate data, fit with the defaults, and rank the truth.

    The quantities are the model's headline VaR or capital, and the first entry of each parameter.

    Args:
        model: The pilot, or a fit of it. Its data give the design, and the priors that were scaled
            to them stay frozen. A `GPDTail` needs a fixed threshold.
        replicates: The number of data sets to simulate and fit.
        seed: The seed from which each fit's own is made. None draws a fresh one.
        **run: `workers`, `cluster`, `checkpoint` and `progress`.

    Example:
        ```python
        pilot = tc.GPDTail(returns, threshold=0.1, pooling="complete")
        tc.calibrate(pilot, replicates=2, workers=1).summary()  # a real study needs 100 or more
        ```
    """
    if replicates < 1:
        raise InputError(f"replicates must be at least 1; got {replicates}")
    model, seed = model_of(model), resolve_seed(seed)
    task = partial(_replicate, model, seed)
    done, failures = run_tasks(
        "Calibrating", task, list(range(replicates)), model, {"seed": seed}, **run
    )
    ranks = pd.DataFrame.from_dict(
        {key: result["ranks"] for key, result in done.items()}, orient="index"
    )
    converged = pd.Series({key: result["converged"] for key, result in done.items()})
    return Calibration(ranks.rename_axis("replicate"), converged, failures)


def _replicate(model: Model[Any], seed: int, key: int) -> dict[str, Any]:
    seed = task_seed(seed, key)
    rng = np.random.default_rng(seed)
    prior, twin = model.replicate(rng)
    fit = twin.fit(seed=seed, progress=False)
    truth = _quantities(
        type(fit)(twin, xr.DataTree.from_dict({"posterior": prior}), fit.diagnostics, seed, 0)
    )
    ranks = {
        # Ties, such as a capital of 0, are broken at random.
        name: int((draws < truth[name]).sum() + rng.integers((draws == truth[name]).sum() + 1))
        for name, draws in _quantities(fit).items()
    }
    return {"ranks": ranks, "converged": fit.diagnostics.converged}


def _quantities(fit: Fit[Any]) -> dict[str, Floats]:
    draws = fit.draws(RANK_DRAWS)
    first = {
        name: draws[name].to_numpy().reshape(draws.sizes["draw"], -1)[:, 0]
        for name in fit.model.identified
    }
    return dict(fit.targets(draws)) | first
