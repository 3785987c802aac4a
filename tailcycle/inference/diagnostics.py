"""The convergence check."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from tailcycle.inference.screening import worst_entries

MAX_RHAT = 1.01
MIN_ESS = 400
MIN_CHAINS = 4


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The worst R-hat and effective sample sizes over every variable of a posterior.

    A fit has converged when four chains give R-hat at most 1.01, bulk and tail ESS of at least 400,
    and no divergence. An approximate fit has no chains to check, and never counts as converged.
    """

    max_rhat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    chains: int
    slowest: str = ""
    approximate: bool = False

    @property
    def problems(self) -> list[str]:
        """What failed, in words."""
        if self.approximate:
            return ["this is a Laplace approximation, for exploring only"]
        checks = {
            f"only {self.chains} of the {MIN_CHAINS} chains needed": self.chains >= MIN_CHAINS,
            f"{self.divergences} divergences": self.divergences == 0,
            f"R-hat {self.max_rhat:.3f} is above {MAX_RHAT}": self.max_rhat <= MAX_RHAT,
            f"bulk ESS {self.min_ess_bulk:.0f} of {self.slowest} is below {MIN_ESS}": (
                self.min_ess_bulk >= MIN_ESS
            ),
            f"tail ESS {self.min_ess_tail:.0f} is below {MIN_ESS}": self.min_ess_tail >= MIN_ESS,
        }
        return [problem for problem, passed in checks.items() if not passed]

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def failed(self) -> bool:
        """Sampled, and not converged."""
        return not (self.converged or self.approximate)

    def __repr__(self) -> str:
        if self.approximate:
            return f"APPROXIMATE: {self.problems[0]}"
        if self.problems:
            return f"NOT CONVERGED: {'; '.join(self.problems)}"
        return (
            f"converged: R-hat {self.max_rhat:.3f}, bulk ESS {self.min_ess_bulk:.0f}, "
            f"tail ESS {self.min_ess_tail:.0f}, no divergences"
        )


def diagnose(posterior: xr.Dataset, divergences: int) -> Diagnostics:
    """Check every entry of every variable, except those that the model holds constant."""
    from arviz_stats.base import array_stats

    rhat, tail, bulk = [], [], {}
    for name, variable in posterior.data_vars.items():
        draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
        varying = ~(draws == draws[:1, :1]).all(axis=(0, 1))
        # Under complete pooling every month repeats the one before.
        varying[1:] &= (draws[:, :, 1:] != draws[:, :, :-1]).any(axis=(0, 1))
        if varying.any():
            entries = np.moveaxis(draws, -1, 0)[worst_entries(draws, np.flatnonzero(varying))]
            with np.errstate(invalid="ignore", divide="ignore"):
                rhat.append(np.max(array_stats.rhat(entries)))
                tail.append(np.min(array_stats.ess(entries, method="tail", prob=(0.05, 0.95))))
                bulk[str(name)] = float(np.min(array_stats.ess(entries)))
    return Diagnostics(
        max_rhat=float(np.max(rhat or [np.nan])),
        min_ess_bulk=float(np.min(list(bulk.values()) or [0])),
        min_ess_tail=float(np.min(tail or [0])),
        divergences=divergences,
        chains=posterior.sizes["chain"],
        slowest=min(bulk, key=bulk.__getitem__, default=""),
    )
