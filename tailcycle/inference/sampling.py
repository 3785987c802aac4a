"""Sampling until the convergence check passes, within a cap."""

from collections.abc import Callable

import xarray as xr

from tailcycle.inference.diagnostics import MIN_CHAINS, Diagnostics, diagnose
from tailcycle.inference.nuts import Effort

type Run = Callable[[Effort, int], tuple[xr.Dataset, xr.Dataset]]

MAX_RUNS = 6
# Times the first run's draws. However large, a posterior may double: the worst R-hat of thousands
# of entries often passes its limit by chance in one run.
MIN_GROWTH, MAX_GROWTH = 2, 16
MAX_NUMBERS = 5e7  # in the posterior: 0.4 GB
_TARGETS = 0.95, 0.99, 0.997, 0.9995


def sample_to_convergence(
    run: Run, effort: Effort, seed: int, *, insist: bool
) -> tuple[xr.Dataset, xr.Dataset, Diagnostics]:
    """Call `run(effort, seed)` for a posterior and its statistics; if `insist`, try harder.

    After a divergence it starts again with a smaller step. Otherwise it adds a run as long as all
    those before it, which has its own tuning, to the end of each chain.
    """
    kept: tuple[xr.Dataset, ...] = ()
    least, most = MIN_GROWTH * effort.draws, MAX_GROWTH * effort.draws
    for attempt in range(MAX_RUNS):
        new = run(effort, seed + 1_000_003 * attempt)
        posterior, statistics = map(_joined, kept, new) if kept else new
        del new
        draws, divergences = posterior.sizes["draw"], int(statistics["diverging"].sum())
        statistics.attrs = {"tune": effort.tune, "target_accept": effort.target_accept}
        statistics.attrs["runs"] = attempt + 1
        again = insist and effort.chains >= MIN_CHAINS and attempt + 1 < MAX_RUNS
        higher = [target for target in _TARGETS if target > effort.target_accept]
        if again and divergences and higher:
            kept, effort = (), effort._replace(target_accept=higher[0], draws=draws)
            continue
        diagnostics = diagnose(posterior, divergences)
        room = int(min(most, max(least, MAX_NUMBERS * draws / (posterior.nbytes / 8)))) - draws
        if diagnostics.converged or divergences or not again or room < 100:
            break
        kept, effort = (posterior, statistics), effort._replace(draws=min(draws, room))
    return posterior, statistics, diagnostics


def _joined(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    later = later.assign_coords(draw=later["draw"] + earlier.sizes["draw"])
    return xr.concat([earlier, later], "draw", data_vars="all", coords="minimal", join="exact")
