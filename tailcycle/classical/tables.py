"""How a classical estimate is reported: its coefficients, and how well it fits."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special


def coefficient_table(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """The p-value is that of Wald's test against 0. A spread or a shape has none."""
    table = pd.DataFrame(rows, columns=["part", "term", "estimate", "standard_error"])
    positive = table["term"].isin(["sigma", "dispersion"]) | table["part"].isin(["scale", "shape"])
    p_value = 2 * special.ndtr(-(table["estimate"] / table["standard_error"]).abs())
    return table.assign(p_value=p_value.mask(positive))


def fit_statistics(loglik: float, parameters: int, observations: int) -> dict[str, float]:
    return {
        "observations": observations,
        "parameters": parameters,
        "loglik": loglik,
        "aic": 2 * parameters - 2 * loglik,
        "bic": parameters * np.log(observations) - 2 * loglik,
    }
