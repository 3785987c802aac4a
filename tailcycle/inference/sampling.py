"""Sampling until the convergence check passes, within a cap."""

from collections.abc import Callable

import xarray as xr

from tailcycle.inference.diagnostics import MIN_CHAINS, Diagnostics, diagnose
from tailcycle.inference.nuts import Effort

type Run = Callable[[Effort, int], tuple[xr.Dataset, xr.Dataset]]

MAX_RUNS = 5
MAX_DRAWS = 8000  # a chain
MAX_NUMBERS = 6e7  # in one run's draws: about 0.5 GB


def sample_to_convergence(
    run: Run, effort: Effort, seed: int, *, insist: bool
) -> tuple[xr.Dataset, xr.Dataset, Diagnostics]:
    """Call `run(effort, seed)` for a posterior and its statistics; if `insist`, try harder on
    failure. Only the last run is kept, and the statistics record how many there were."""
    for attempt in range(MAX_RUNS):
        posterior, statistics = run(effort, seed + attempt)
        diagnostics = diagnose(posterior, int(statistics["diverging"].sum()))
        statistics.attrs |= effort._asdict() | {"runs": attempt + 1}
        harder = _harder(effort, diagnostics, posterior.nbytes / 8)
        if diagnostics.converged or not insist or harder == effort or attempt == MAX_RUNS - 1:
            break
        effort = harder
        del posterior
    return posterior, statistics, diagnostics


def _harder(effort: Effort, diagnostics: Diagnostics, numbers: float) -> Effort:
    if effort.chains < MIN_CHAINS:
        return effort
    if diagnostics.divergences:
        higher = [t for t in (0.95, 0.99, 0.997) if t > effort.target_accept]
        effort = effort._replace(target_accept=min(higher, default=effort.target_accept))
    if len(diagnostics.problems) > bool(diagnostics.divergences):
        growth = max(1, min(2, MAX_DRAWS / effort.draws, MAX_NUMBERS / numbers))
        draws = int(effort.draws * growth)
        effort = effort._replace(draws=draws, tune=max(effort.tune, min(1000, draws // 3)))
    return effort
