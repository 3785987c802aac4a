"""Residual returns from a hierarchy of statistical factors (Serguieva et al., section 2.3)."""

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arguments import checked
from tailcycle.arrays import Floats, Ints, varies
from tailcycle.data.readers import read_returns
from tailcycle.data.residuals.extraction import (
    OUTLIER,
    FactorFit,
    Mask,
    count_factors,
    jones,
    refine,
)
from tailcycle.data.residuals.rows import check_history, labels, residual_table
from tailcycle.errors import InputError

SIGNIFICANCE = 0.05
SHORTEST_HISTORY = 12
FEWEST_FIRMS = 3
# A region gets at most one factor for this many firms, and a firm one for this many returns.
FIRMS_A_FACTOR = 3
RETURNS_A_FACTOR = 1.5
MAX_ROUNDS = 4
STARTING_STEPS = 2


@checked
def factor_residuals(
    returns: pd.DataFrame, *, factors: int = 20, min_history: int = 36, as_printed: bool = False
) -> pd.DataFrame:
    """Return the tidy `returns` with each replaced by its residual, and a column `factors_used`.

    One global factor is extracted from all firms, and more from each `region`. Each firm is
    regressed on a constant and those of its factors that survive backward elimination at 5%. The
    whole sample is used, so residuals look ahead.

    By default only factors that stand out from noise are kept, they are refined by weighted least
    squares, and the residual is divided by sqrt((1 - h)(1 - g)): h is the month's leverage in the
    firm's regression, and g the firm's leverage on the month's factors.

    Args:
        returns: Anything that `read_returns` takes.
        factors: The most factors of a region, beyond the global one.
        min_history: The returns that a firm needs in order to be kept, at least 12.
        as_printed: Give the paper's least-squares residual on Jones's factors, which the firm's own
            errors helped to make.

    Example:
        ```python
        tc.factor_residuals(returns, factors=5, min_history=12)
        ```
    """
    if factors < 0 or min_history < SHORTEST_HISTORY:
        raise InputError(
            f"factors must not be negative, and min_history must be at least {SHORTEST_HISTORY}; "
            f"got {factors} and {min_history}"
        )
    table = read_returns(returns)
    check_history(table, "min_history", min_history)
    kept = table.groupby("firm")["return"].transform("size").to_numpy() >= min_history
    month, months = pd.factorize(table["month"][kept], sort=True)
    firm, firms = pd.factorize(table["firm"][kept], sort=True)
    if len(firms) < FEWEST_FIRMS:
        raise InputError(
            f"factors need at least {FEWEST_FIRMS} firms with {min_history} returns; "
            f"the returns have {len(firms)}"
        )
    panel = np.full((len(months), len(firms)), np.nan)
    panel[month, firm] = table["return"][kept]
    region = labels(table, "region")[kept].groupby(firm).last().to_numpy()
    regions = [region == name for name in np.unique(region)]

    if as_printed:
        errors, _, used = _regress(panel, *_printed_factors(panel, regions, factors))
    else:
        fit, exposed = _refined_factors(panel, regions, factors)
        errors, leverage, used = _regress(panel, fit.factors, exposed)
        errors /= np.sqrt(np.maximum(1 - leverage, 1e-8) * (1 - fit.leverage))
    residuals, counts = np.full(len(table), np.nan), np.zeros(len(table), dtype=int)
    residuals[kept], counts[kept] = errors[month, firm], used[firm]
    reason = f"a firm needs {min_history} returns"
    return residual_table(table.assign(factors_used=counts), residuals, reason, [])


def _joined(parts: list[tuple[Floats, Mask]]) -> tuple[Floats, Mask]:
    """Return the factors of several sets of firms side by side, and who is exposed to each."""
    exposed = [np.tile(members[:, None], found.shape[1]) for found, members in parts]
    return np.hstack([found for found, _ in parts]), np.hstack(exposed)


def _limit(members: Mask, factors: int) -> int:
    return min(factors, (int(members.sum()) - 1) // FIRMS_A_FACTOR)


def _printed_factors(panel: Floats, regions: list[Mask], factors: int) -> tuple[Floats, Mask]:
    parts = [(jones(panel, 1), np.ones(panel.shape[1], dtype=bool))]
    rest, _, _ = _regress(panel, *_joined(parts), significance=1.0)
    parts += [(jones(rest[:, members], _limit(members, factors)), members) for members in regions]
    return _joined(parts)


def _refined_factors(panel: Floats, regions: list[Mask], factors: int) -> tuple[FactorFit, Mask]:
    """Add factors in rounds, since a strong one hides the weaker ones until it is taken out."""
    # The random signs only set a bar, and the same returns must give the same residuals.
    rng = np.random.default_rng(0)
    sd = np.where(varies(panel), np.nanstd(panel, axis=0), np.inf)
    panel = (panel - np.nanmean(panel, axis=0)) / sd
    everyone = np.ones(panel.shape[1], dtype=bool)
    start, exposed = _joined([(jones(panel.clip(-OUTLIER, OUTLIER), 1, STARTING_STEPS), everyone)])
    fit = refine(panel, start, exposed)
    room = [_limit(members, factors) for members in regions]
    for _ in range(MAX_ROUNDS):
        parts = []
        for index, members in enumerate(regions):
            scores = fit.scores[:, members]
            used = fit.leverage[:, members][~np.isnan(scores)].mean()
            wanted = min(count_factors(scores, used, rng), room[index])
            parts.append((jones(scores, wanted, STARTING_STEPS), members))
            room[index] -= wanted
        new, newly_exposed = _joined(parts)
        if not new.size:
            break
        exposed = np.hstack([exposed, newly_exposed])
        fit = refine(panel, np.hstack([fit.factors, new]), exposed)
    return fit, exposed


def _regress(
    panel: Floats, factors: Floats, exposed: Mask, significance: float = SIGNIFICANCE
) -> tuple[Floats, Floats, Ints]:
    """Return residuals and leverages by month and firm, and each firm's number of factors."""
    errors, leverage = panel.copy(), np.zeros(panel.shape)
    used = np.zeros(panel.shape[1], dtype=np.int64)
    for firm, returns in enumerate(panel.T):
        rows = ~np.isnan(returns)
        y = returns[rows] - returns[rows].mean()
        x = factors[rows][:, exposed[firm]][:, : int(y.size / RETURNS_A_FACTOR)]
        x = x - x.mean(axis=0)
        basis, _ = np.linalg.qr(x[:, backward_elimination(x, y, significance)])
        errors[rows, firm] = y - basis @ (y @ basis)
        leverage[rows, firm] = 1 / y.size + np.vecdot(basis, basis)
        used[firm] = basis.shape[1]
    return errors, leverage, used


def backward_elimination(x: Floats, y: Floats, significance: float) -> Ints:
    """Return the columns left after dropping the least significant, until all are significant.

    `x` and `y` are centred, which stands for a constant that is always kept.
    """
    x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    gram, moments = x.T @ x + 1e-10 * np.eye(x.shape[1]), y @ x
    kept = np.arange(x.shape[1])
    while kept.size:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        slopes, degrees = inverse @ moments[kept], y.size - kept.size - 1
        noise = max(float(y @ y - slopes @ moments[kept]), 1e-30) / degrees
        t = np.abs(slopes) / np.sqrt(noise * inverse.diagonal())
        if 2 * special.stdtr(degrees, -t.min()) < significance:
            break
        kept = np.delete(kept, t.argmin())
    return kept
