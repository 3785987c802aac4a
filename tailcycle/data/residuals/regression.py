"""Residual returns from a rolling regression for each firm (Allen and Bali, eq. 21)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.arrays import Floats, Ints, varies
from tailcycle.data.readers import read_returns
from tailcycle.data.residuals.design import regressors
from tailcycle.data.residuals.rows import check_history, residual_table
from tailcycle.errors import InputError

SHORTEST_WINDOW = 12
# The prior of the slopes is learnt from at most this many firms a month.
PRIOR_FIRMS = 100
FIRST_UPDATES = 10
VARIANCE_BOUNDS = (0.01, 1000.0)


@checked
def regression_residuals(
    returns: pd.DataFrame,
    *,
    macro: pd.DataFrame | None = None,
    factors: pd.DataFrame | None = None,
    columns: str | Sequence[str] = (),
    window: int = 50,
    as_printed: bool = False,
) -> pd.DataFrame:
    """Return the tidy `returns` with each return replaced by its residual.

    The residual of month t comes from the firm's latest returns, up to and including t, regressed
    on a constant, mean returns of sectors or of the market, its own lagged return, and the series
    below. Nothing dated after t is used.

    By default the firm is left out of the mean returns, slopes are shrunk toward those of other
    firms, and the residual is divided by sqrt(1 - leverage), which restores its variance.

    Args:
        returns: Anything that `read_returns` takes.
        macro: Macro series in levels, whose changes are regressors.
        factors: Monthly or daily returns of factors. A column `rf` is ignored.
        columns: Numeric columns of `returns`, whose changes are regressors.
        window: The returns in a regression, at least 12. A firm's first `window` - 1 are dropped.
        as_printed: Give the paper's least-squares residual, which overfitting makes too small.

    Example:
        ```python
        tc.regression_residuals(returns, macro=macro[["credit_spread"]], window=12)
        ```
    """
    if window < SHORTEST_WINDOW:
        raise InputError(f"window must be at least {SHORTEST_WINDOW} months; got {window}")
    panel = read_returns(returns).sort_values(["firm", "month"], ignore_index=True)
    check_history(panel, "window", window)
    columns = [columns] if isinstance(columns, str) else columns
    design = regressors(panel, macro, factors, columns, as_printed)
    size = design.values.shape[1]
    if as_printed and size + 1 >= window:
        raise InputError(
            f"least squares with {size + 1} coefficients leaves no residual in a window of "
            f"{window} months: widen the window, use fewer series, or use the default residuals"
        )

    values, residuals = panel["return"].to_numpy(), np.full(len(panel), np.nan)
    firm, firms = pd.factorize(panel["firm"])
    prior = _SlopePrior(size, design.markets, len(firms))
    complete = panel[panel.groupby("firm").cumcount() >= window - 1]
    for _, month in complete.groupby("month"):
        rows = month.index.to_numpy()[:, None] + np.arange(1 - window, 1)
        x, y = _centred(design.values[rows]), values[rows]
        y -= y.mean(axis=1, keepdims=True)
        last = rows[:, -1]
        residuals[last] = _least_squares(x, y) if as_printed else prior.residuals(x, y, firm[last])
    reason = f"a firm needs {window} returns before its first"
    return residual_table(panel, residuals, reason, design.notes)


def _centred(x: Floats) -> Floats:
    """Centre (firm, month, regressor) on each window, with 0 for what is unknown or constant."""
    known, varying = ~np.isnan(x), varies(x.swapaxes(0, 1))
    x = np.where(known, x, 0)
    mean = x.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    x -= mean
    # Centring a constant leaves rounding error, which must not pass for variation.
    x *= known & varying[:, None]
    return x


def _lengths(x: Floats) -> Floats:
    squares = np.einsum("ftr,ftr->fr", x, x)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _least_squares(x: Floats, y: Floats) -> Floats:
    """Return the last residual of each window. A trace of ridge copes with collinear series."""
    x = x / _lengths(x)[:, None]
    slopes = np.linalg.solve(x.mT @ x + 1e-11 * np.eye(x.shape[-1]), x.mT @ y[..., None])
    return y[:, -1] - np.vecdot(x[:, -1], slopes[..., 0])


class _SlopePrior:
    """A normal law for firms' slopes, learnt from the cross-section as the window rolls on.

    On regressors of unit length, slopes have `variance` times the median firm's error variance, so
    a noisy firm is shrunk more. Their `mean`, in the regressors' own units, is 0 except on
    portfolio returns. `noise` is each firm's latest error variance over that of the median firm.
    """

    def __init__(self, size: int, markets: int, firms: int) -> None:
        self.mean, self.variance, self.noise = np.zeros(size), np.ones(size), np.ones(firms)
        self.markets, self.updates = markets, FIRST_UPDATES

    def residuals(self, x: Floats, y: Floats, firms: Ints) -> Floats:
        """Return the studentised last residual of each window, and then learn from the windows."""
        lengths = _lengths(x)
        x = x / lengths[:, None]
        gram = x.mT @ x
        # Learning follows the last fit, so a month's own errors cannot pull the prior toward them.
        for _ in range(self.updates):
            excess = y - np.matvec(x, self.mean * lengths)
            penalty = self.noise[firms, None] / self.variance
            precision = gram + penalty[:, None] * np.eye(len(self.mean))
            solved = np.linalg.solve(precision, np.stack([np.vecmat(excess, x), x[:, -1]], axis=-1))
            slopes, gain = solved[..., 0], solved[..., 1]
            errors = excess - np.matvec(x, slopes)
            leverage = np.vecdot(gain, x[:, -1]) + 1 / y.shape[1]

            noise = np.vecdot(errors, excess) / (y.shape[1] - 1)
            typical = max(float(np.median(noise)), 1e-12)
            some = slice(None, None, -(-len(y) // PRIOR_FIRMS))
            self._learn(slopes[some], precision[some], penalty[some], lengths[some], typical)
            # A firm whose price never moves must not outweigh the others.
            self.noise[firms] = np.maximum(noise / typical, 0.05)
        self.updates = 1
        return errors[:, -1] / np.sqrt(1 - leverage)

    def _learn(
        self, slopes: Floats, precision: Floats, penalty: Floats, lengths: Floats, typical: float
    ) -> None:
        """Take one step toward the greatest marginal likelihood (MacKay's update)."""
        # The share of a departure from the prior mean that the data, not the prior, decide.
        learnt = np.eye(len(self.mean)) - np.linalg.inv(precision) * penalty[:, None]
        part = slice(self.markets)
        pull = (lengths / (typical * self.variance))[:, part]
        information = np.einsum("fi,fij,fj->ij", pull, learnt[:, part, part], lengths[:, part])
        score = (pull * slopes[:, part]).sum(axis=0)
        # Mean returns are nearly collinear, so the mean slopes have a N(0, 1) prior of their own.
        information += np.eye(self.markets)
        self.mean[part] += np.linalg.solve(information, score - self.mean[part])
        # Half an observation at variance 1 steadies the estimate when firms are few.
        spread = (slopes**2).sum(axis=0) / typical + 0.5
        self.variance = np.clip(spread / (np.einsum("fii->i", learnt) + 0.5), *VARIANCE_BOUNDS)
