"""Capital split among Basel segments, and what other dependence between them would do."""

import numpy as np
import pandas as pd

from tailcycle.errors import InputError
from tailcycle.risk.allocation import distribution, euler_shares, under_t_copula
from tailcycle.risk.compound import Compound


def allocation_table(
    year: Compound, segments: pd.Series, level: float, correlation: float, freedom: float, seed: int
) -> pd.DataFrame:
    """`segments` names each cell's, and `year` has one outlook."""
    if not (0 <= correlation <= 1 and 1 <= freedom < np.inf):
        raise InputError(
            "the copula needs a correlation from 0 to 1, and finite degrees of freedom of at least"
            f" 1; got {correlation} and {freedom}"
        )
    names, resolution = segments.unique(), year.resolution([level])
    cells = [(segments == name).to_numpy() for name in names]

    def predictive(part: Compound) -> float:
        near = part.averaged().quantiles([level], resolution).value_at_risk[0]
        return float(part.predictive([level], resolution, near)[0][0, 0])

    capital, parts = predictive(year), [year.of_cells(own) for own in cells]
    if not capital:
        raise InputError(f"there is nothing to allocate: at level {level:g} the capital is 0")
    alone = np.array([predictive(part) for part in parts])
    shares = euler_shares(year, cells, capital, resolution)
    rough = year.resolution([level], rough=True)  # the copula is simulated, and only an assumption
    margins = [distribution(part, 2 * max(alone.sum(), capital), rough) for part in parts]
    return pd.DataFrame(
        {
            "segment": names,
            "level": level,
            "stand_alone": alone,
            "allocated": capital * shares,
            "share": shares,
            "diversification": alone - capital * shares,
            "t_copula": under_t_copula(margins, level, correlation, freedom, seed),
            "copula_correlation": correlation,
            "copula_freedom": freedom,
        }
    )
