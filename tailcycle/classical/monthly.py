"""The papers' estimates for each period of a panel, taken on its own."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.classical import gpd, skewed
from tailcycle.errors import interval_ends
from tailcycle.risk.measures import tail_shortfall, tail_value_at_risk


def tail_estimates(
    cells: Iterable[Floats],
    thresholds: Floats,
    level: float,
    resamples: int,
    rng: np.random.Generator,
    interval: float = 0.9,
) -> pd.DataFrame:
    """GPD fits above each cell's threshold, with the exceedance probability fixed at k / n."""
    rows, ends = [], interval_ends(interval)
    for losses, threshold in zip(cells, thresholds, strict=True):
        excesses = losses[losses > threshold] - threshold
        tail = threshold, np.float64(excesses.size / losses.size if excesses.size else np.nan)
        best, moments = gpd.maximum_likelihood(excesses), gpd.weighted_moments(excesses)
        row = {
            "observations": losses.size,
            "exceedances": excesses.size,
            "threshold": threshold if losses.size else np.nan,
            "scale": best.scale,
            "shape": best.shape,
            "loglik": best.loglik,
            "value_at_risk": tail_value_at_risk(level, *tail, best.scale, best.shape),
            "shortfall": float(tail_shortfall(level, *tail, best.scale, best.shape)),
            "pwm_scale": moments.scale,
            "pwm_shape": moments.shape,
            "pwm_value_at_risk": tail_value_at_risk(level, *tail, moments.scale, moments.shape),
        }
        if resamples:
            scale, shape = gpd.bootstrap_moments(excesses, rng, resamples)
            risk = tail_value_at_risk(level, *tail, scale, shape)
            for name, draws in {"scale": scale, "shape": shape, "value_at_risk": risk}.items():
                finite = draws[np.isfinite(draws)]
                bounds = np.quantile(finite, ends) if finite.size else [np.nan] * 2
                row[f"pwm_{name}_lower"], row[f"pwm_{name}_upper"] = bounds
        rows.append(row | {"on_bound": best.on_bound})
    return pd.DataFrame(rows)


def skewed_estimates(cells: Iterable[Floats], heavy: bool) -> pd.DataFrame:
    """SGED fits, or SGT fits if `heavy`, to each cell's returns, tested against the normal."""
    names = ["mean", "scale", "shape", *["tail"] * heavy, "skew"]
    rows = []
    for losses in cells:
        fit = (skewed.fit_sgt if heavy else skewed.fit_sged)(-losses)
        statistic, p_value = skewed.normal_likelihood_ratio(-losses, fit)
        rows.append(
            {"observations": losses.size}
            | dict(zip(names, fit.parameters, strict=True))
            | {"loglik": fit.loglik, "converged": fit.converged}
            | {"normal_statistic": statistic, "normal_p_value": p_value}
        )
    return pd.DataFrame(rows)
