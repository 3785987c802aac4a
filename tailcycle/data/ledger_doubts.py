"""What a ledger shows that can make capital wrong, if the user has not said so.

Each finding is a sentence that names the place, the harm and the option that settles it.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Flags, Floats
from tailcycle.data.censoring import censored
from tailcycle.data.exposure import Exposure
from tailcycle.data.reading.table import listing, locate
from tailcycle.data.thresholds import Recorded
from tailcycle.wording import number

IMPOSSIBLE = "all but impossible"
_CHANCE = 1e-3  # of each finding, in a ledger that has no such fault
_FEWEST = 12  # losses that can show a threshold
_STEP = np.log(1.25)
_THIN = 0.6  # of the usual count


def steps_in_the_smallest(data: Exposure) -> Iterator[str]:
    """Thresholds that the ledger shows and the model lacks: from some date, or for some firms."""
    losses = data.losses
    amounts, time = losses["amount"].to_numpy(), losses["time"].to_numpy()
    excess = np.log(amounts / np.asarray(losses.get("threshold", data.threshold)))
    harm = "If the threshold differs, the model mistakes that for larger and fewer losses."
    splits = np.unique(time)[1:]
    found = [
        (_chance_of_a_floor(excess, side), split)
        for split in splits
        for side in (time < split, time >= split)
    ]
    if found and min(found)[0] < np.log(_CHANCE / len(found)):
        split = min(found)[1]
        before, after = amounts[time < split].min(), amounts[time >= split].min()
        first, then = data.periods[0], data.periods[split]
        steps = f"{{'{first}': {_floor(before)}, '{then}': {_floor(after)}}}"
        flag = f"{first}={_floor(before)},{then}={_floor(after)}"
        yield (
            f"The smallest loss steps from {number(before)} to {number(after)} about {then}. {harm}"
            f" Give the true ones, as in threshold={steps} (--threshold {flag}) or a column"
            " threshold; or give the higher for all."
        )
        return
    firms, names = data.rows["firm"].factorize()
    firms = firms[losses["row"]]
    places = [
        f"{names[i]} ({number(amounts[firms == i].min())})"
        for i in np.flatnonzero(np.bincount(firms) >= _FEWEST)
        if _chance_of_a_floor(excess, firms == i) < np.log(_CHANCE / len(names))
    ]
    if places:
        yield (
            f"The smallest loss steps from {number(amounts.min())} in the ledger to more at"
            f" {listing(places, 3)}. {harm} Give each firm's, as in threshold={{firm: amount}} or a"
            " column threshold; or give the highest for all."
        )


def _chance_of_a_floor(excess: Floats, own: Flags) -> float:
    """The log chance that some losses would all lie above so many of the others. It is 0 unless
    they also crowd at their smallest, as they do at a threshold and not when they have only
    grown."""
    if not _FEWEST <= own.sum() < own.size:
        return 0.0
    least = excess[own].min()
    chance = own.sum() * np.log1p(-np.mean(excess < least))
    if least - excess.min() < _STEP or chance > np.log(_CHANCE):
        return 0.0
    tenth, median = np.quantile(excess[own], [0.1, 0.5]) - least
    return chance if tenth <= median / 3 else 0.0


def _floor(amount: float) -> str:
    """Rounded down to two digits, so that following the advice drops no loss."""
    unit = 10 ** (np.floor(np.log10(amount)) - 1)
    return f"{np.floor(amount / unit) * unit:.10g}"


def thin_ending(data: Exposure, last_date: pd.Period | None) -> Iterator[str]:
    """Last periods with far fewer losses than those before, for the firms that were exposed.
    `last_date` is that of the last loss, unless the user has said where the ledger ends."""
    exposed, totals = (data.last - data.first) * data.parts, data.totals
    if data.thresholds is not None:
        shares = np.exp(Recorded.of(data.losses, data.threshold).log_share(data.thresholds))
        exposed = np.bincount(data.cell_time, shares, len(totals)) * data.parts
    harm = "The model takes that for a fall in the rate of losses, and capital is then too low."
    monthly = data.per_year == 12
    # Late reports thin the months before the last ones too, so those are also skipped once.
    spans = [(6, 0), (3, 0), (2, 0), (1, 0), (6, 12)] if monthly else [(1, 0)]
    for width, skipped in spans:
        past = slice(-width - skipped - (12 + skipped if monthly else 3), -width - skipped)
        if len(totals) < width + 2 or not (exposed[past].all() and totals[past].any()):
            continue
        usual = totals[past].sum() * exposed[-width:].sum() / exposed[past].sum()
        seen, history = totals[-width:].sum(), totals[:-width]
        thin = _THIN if width < 6 else _THIN**2  # half a year at a lower rate may be a regime
        if seen < thin * usual and _chance_of_so_few(seen, usual, history, width) < _CHANCE:
            part = "" if width > 1 else " the date on which recording stopped, or else"
            full = data.periods[max(len(totals) - width - skipped - 1, 0)]
            lags = (
                " If they are reported late, add a column reported." if data.known is None else ""
            )
            yield (
                f"The ledger ends thinly: it has {seen:,.0f} losses from {data.periods[-width]} on,"
                f" where {number(usual)} are usual. {harm} If they are not all recorded yet, give"
                f" as the end{part} the last full period: end='{full}' (--end).{lags}"
            )
            return
    if last_date is None or data.known is not None:
        return
    if monthly and last_date.freqstr == "D" and last_date.asfreq("M") == data.periods[-1]:
        missing = (1 - last_date.day / last_date.days_in_month) * totals[-13:].mean()
        share = last_date.day / last_date.days_in_month
        if share < _THIN and totals[-1] * np.log(share) < np.log(_CHANCE) and missing > 5:
            yield (
                f"The ledger ends thinly, on {last_date}, but that month counts as a whole one."
                f" {harm} If recording stopped then, give end='{last_date}' (--end)."
            )


def _chance_of_so_few(seen: float, usual: float, history: Floats, width: int) -> float:
    """Under a negative binomial that is as unsteady as the periods before, from one to the next."""
    pairs = history[width:] + history[:-width]
    excess = ((history[width:] - history[:-width]) ** 2 - pairs).sum() / max(
        (pairs**2).sum() / 2, 1
    )
    # The usual count is itself uncertain.
    size = 1 / (max(excess, 0) / width + 1 / (3 * usual))
    return float(special.betainc(size, seen + 1, size / (size + usual)))


def giant_losses(losses: pd.DataFrame) -> Iterator[str]:
    """The largest one, two or three, if even a Pareto tail through the next would hardly reach
    them. The gaps between the largest log losses, times their ranks, are then exponential."""
    top = losses[~censored(losses)].nlargest(33, "amount")
    amounts = top["amount"].to_numpy()
    gaps = -np.diff(np.log(amounts)) * np.arange(1, len(amounts))
    for count in (3, 2, 1):
        rest = gaps[count:]
        if rest.size < 8 or not rest.any() or amounts[count - 1] < 10 * amounts[count]:
            continue
        if (1 + gaps[count - 1] / rest.sum()) ** -rest.size < _CHANCE / 3:
            yield _impossible(top.iloc[:count], f"the next largest is {number(amounts[count])}")
            return


def _impossible(losses: pd.DataFrame, evidence: str) -> str:
    several = len(losses) > 1
    return (
        f"The largest loss{'es' * several}, {listing(map(number, losses['amount']))}"
        f" ({locate(losses.index)}), {'are' if several else 'is'} {IMPOSSIBLE} beside the"
        f" rest: {evidence}. Check the units. If it is right, capital is likely too low: no law of"
        " the other losses reaches it. stability() shows how far it moves capital, and"
        " tail_threshold= (--tail-threshold) gives it more weight."
    )
