"""How many periods of overlapping outcomes are worth one observation."""

import numpy as np
import pandas as pd
from scipy import stats

from tailcycle.arrays import Floats
from tailcycle.models.growth.model import INDEX_ENDS, OUTCOME

_WINDOW = 8  # Bartlett's takes the sample over this, and at least two horizons


def periods_per_observation(table: pd.DataFrame, horizon: int) -> float:
    """At least the horizon. It is more if errors of growth, or their sizes, last longer than the
    overlap explains: by as much as that widens the variance of a slope on the terms."""
    terms = table.drop(columns=[OUTCOME, *INDEX_ENDS], errors="ignore").to_numpy()
    design = np.column_stack([np.ones(len(table)), terms])
    errors = table[OUTCOME].to_numpy() - design @ np.linalg.lstsq(design, table[OUTCOME])[0]
    lags = np.arange(1, max(len(table) // _WINDOW, 2 * horizon))
    window = 1 - lags / (lags[-1] + 1)
    # By ranks, so that one crash does not pass for noise that is soon forgotten.
    lasting = [_autocorrelations(stats.rankdata(x), lags) for x in (errors, np.abs(errors))]
    of_terms = [_autocorrelations(x, lags) for x in terms.T]
    return float(max(horizon, *(1 + 2 * window @ (a * b) for a in lasting for b in of_terms)))


def _autocorrelations(values: Floats, lags: np.ndarray) -> Floats:
    centred = values - values.mean()
    products = np.correlate(centred, centred, "full")[values.size - 1 :]
    return products[lags] / max(products[0], 1e-300)
