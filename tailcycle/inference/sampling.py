"""Sampling until the convergence check passes, within a cap."""

import itertools
import math
from collections.abc import Callable

import xarray as xr

from tailcycle.inference.diagnostics import MAX_RHAT, MIN_CHAINS, MIN_ESS, Diagnostics, diagnose
from tailcycle.inference.nuts import DEEPEST, Effort
from tailcycle.progress import quiet

type Run = Callable[[Effort, int], tuple[xr.Dataset, xr.Dataset]]

# A try is a new start, or a doubling of the draws. A shorter addition counts as part of one, or a
# fit that keeps missing narrowly would give up with the fewest draws.
MAX_TRIES = 6
# Times the first run's draws. However large, a posterior may double: the worst R-hat of thousands
# of entries often passes its limit by chance in one run.
MIN_GROWTH, MAX_GROWTH = 2, 16
MAX_NUMBERS = 5e7  # in the posterior: 0.4 GB
_WIDE = 3  # times the draws
_WARM_DRAWS = 0.8  # of the usual. Fitted coordinates need fewer
_TARGETS = 0.95, 0.99, 0.997, 0.9995


def sample_to_convergence(
    run: Run, effort: Effort, seed: int, *, insist: bool, say: Callable[[str], None] = quiet
) -> tuple[xr.Dataset, xr.Dataset, Diagnostics]:
    """Call `run(effort, seed)` for a posterior and its statistics; if `insist`, try harder.

    After a divergence it starts again with a smaller step, and after a wide miss with short
    trajectories it starts again with full ones. Otherwise it adds a run, which has its own start
    and tuning, to the end of each chain. It tells `say` why.
    """
    kept: tuple[xr.Dataset, ...] = ()
    least, most = MIN_GROWTH * effort.draws, MAX_GROWTH * effort.draws
    tries = 1.0
    for attempt in itertools.count():
        new = run(effort, seed + 1_000_003 * attempt)
        posterior, statistics = map(_joined, kept, new) if kept else new
        del new
        draws, divergences = posterior.sizes["draw"], int(statistics["diverging"].sum())
        statistics.attrs = {"tune": effort.tune, "target_accept": effort.target_accept}
        statistics.attrs |= {"thin": effort.thin, "runs": attempt + 1}
        again = insist and effort.chains >= MIN_CHAINS and tries < MAX_TRIES
        higher = [target for target in _TARGETS if target > effort.target_accept]
        if again and divergences and higher:
            say(f"{divergences} divergences: starting again with a smaller step")
            effort = effort._replace(target_accept=higher[0], draws=draws, maxdepth=DEEPEST)
            kept, tries = (), tries + 1
            continue
        diagnostics = diagnose(posterior, divergences)
        room = int(min(most, max(least, MAX_NUMBERS * draws / (posterior.nbytes / 8)))) - draws
        if diagnostics.converged or divergences or not again or room < 100:
            break
        needed = _needed(diagnostics)
        if effort.maxdepth < DEEPEST and not needed < _WIDE:
            say(f"{diagnostics.problems[0]}: starting again with longer trajectories")
            effort = effort._replace(draws=draws, maxdepth=DEEPEST)
            kept, tries = (), tries + 1
            continue
        more = min(round(draws * (max(needed - 1, 0.5) if needed < 2 else 1)), room)
        say(f"{diagnostics.problems[0]}: adding {more:,} draws to each chain's {draws:,}")
        kept, effort = (posterior, statistics), effort._replace(draws=more)
        tries += math.log2(1 + more / draws)
    return posterior, statistics, diagnostics


def effort_after(usual: Effort, statistics: xr.Dataset) -> Effort:
    """The effort for a posterior much like one that was sampled with these statistics, and whose
    coordinates it takes: little tuning, and the last step but one that it tried. A single new
    start is mostly chance."""
    tried = [target for target in _TARGETS if target < statistics.attrs["target_accept"]]
    target = max([usual.target_accept, *tried])
    return usual._replace(
        draws=round(_WARM_DRAWS * usual.draws),
        target_accept=target,
        maxdepth=usual.maxdepth if target == usual.target_accept else DEEPEST,
        warm=True,
    )


def _needed(diagnostics: Diagnostics) -> float:
    """About how many times the draws would pass, with a margin. The ESS rises, and R-hat's excess
    over 1 falls, in step with them."""
    least = min(diagnostics.min_ess_bulk, diagnostics.min_ess_tail)
    return 1.15 * max((diagnostics.max_rhat - 1) / (MAX_RHAT - 1), MIN_ESS / max(least, 1))


def _joined(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    later = later.assign_coords(draw=later["draw"] + earlier.sizes["draw"])
    return xr.concat([earlier, later], "draw", data_vars="all", coords="minimal", join="exact")
