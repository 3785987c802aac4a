"""The three normality tests that Dionne and Saissi Hassani apply to pseudo-residuals."""

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy import special

from tailcycle.arrays import Floats

TESTS = ("Lilliefors", "Anderson-Darling", "Shapiro-Wilk")
FEWEST_VALUES = 8

# Each row is the upper end of a range of Stephens's modified statistic, and a polynomial in it.
# These are the approximations that R's nortest uses.
LILLIEFORS_P = (
    (0.302, [1.0]),
    (0.5, [2.76773, -19.828315, 80.709644, -138.55152, 81.218052]),
    (0.9, [-4.901232, 40.662806, -97.490286, 94.029866, -32.355711]),
    (np.inf, [6.198765, -19.558097, 23.186922, -12.234627, 2.423045]),
)
ANDERSON_DARLING_LOG = (
    (0.2, [-13.436, 101.14, -223.73]),
    (0.34, [-8.318, 42.796, -59.938]),
    (0.6, [0.9177, -4.279, -1.38]),
    (np.inf, [1.2937, -5.709, 0.0186]),
)


def normality_tests(x: ArrayLike) -> pd.DataFrame:
    """Return `statistic` and `p_value` for Lilliefors, Anderson-Darling and Shapiro-Wilk.

    The mean and sd are estimated. Only finite values count, and with fewer than eight, or all of
    them equal, the table is NaN. The paper's "Kolmogorov-Smirnov" is the first row.
    """
    from scipy import stats

    values = np.asarray(x, dtype=float)
    values = np.sort(values[np.isfinite(values)])
    rows = [(np.nan, np.nan)] * len(TESTS)
    if values.size >= FEWEST_VALUES and values[0] < values[-1]:
        z = (values - values.mean()) / values.std(ddof=1)
        rows = [_lilliefors(z), _anderson_darling(z), tuple(stats.shapiro(z))]
    return pd.DataFrame(rows, index=pd.Index(TESTS, name="test"), columns=["statistic", "p_value"])


def _piecewise(table: tuple[tuple[float, list[float]], ...], statistic: float) -> float:
    return float(polyval(statistic, next(terms for end, terms in table if statistic < end)))


def _lilliefors(z: Floats) -> tuple[float, float]:
    n = z.size
    gaps = special.ndtr(z) - np.arange(n) / n
    statistic = max(gaps.max(), 1 / n - gaps.min())
    size = min(n, 100)
    scaled = statistic * (n / size) ** 0.49 * np.sqrt(size + 2.78019)
    constant = -0.122119 + 0.974598 / np.sqrt(size) + 1.67997 / size
    p_value = np.exp(polyval(scaled, [constant, 2.99587, -7.01256]))
    if p_value > 0.1:  # Dallal and Wilkinson's formula holds only below this
        p_value = _piecewise(LILLIEFORS_P, statistic * (np.sqrt(n) - 0.01 + 0.85 / np.sqrt(n)))
    return statistic, p_value


def _anderson_darling(z: Floats) -> tuple[float, float]:
    n = z.size
    logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
    statistic = -n - np.mean(np.arange(1, 2 * n, 2) * logs)
    # The approximation turns upward far out, so it stops at 10, where the p-value is 4e-24.
    modified = min(statistic * (1 + 0.75 / n + 2.25 / n**2), 10)
    part = np.exp(_piecewise(ANDERSON_DARLING_LOG, modified))
    return statistic, 1 - part if modified < 0.34 else part
