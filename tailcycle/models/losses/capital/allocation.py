"""Capital split among Basel segments, and what other dependence between them would do."""

import numpy as np
import pandas as pd

from tailcycle.errors import InputError
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import (
    firm_name,
    forecast_of,
    predictive_year,
    segments_of,
)
from tailcycle.models.losses.capital.year import forecast_alone, insured
from tailcycle.risk.allocation import distribution, euler_shares, under_t_copula
from tailcycle.risk.compound import Compound, Resolution
from tailcycle.risk.soundness import sound_figures


def allocation_table(
    fit: LossFit,
    asked: CapitalRequest,
    correlation: float = 0.3,
    freedom: float = 4,
    capital: float | None = None,
) -> pd.DataFrame:
    """The table of `CapitalFit.allocation`. It splits `capital`, if the amount to hold has been
    worked out and checked already."""
    if not (0 <= correlation <= 1 and 1 <= freedom < np.inf):
        raise InputError(
            "the copula needs a correlation from 0 to 1, and finite degrees of freedom of at least"
            f" 1; got {correlation} and {freedom}"
        )
    level, segments, even = asked.level, segments_of(fit, asked.by), forecast_of(fit, asked)
    gross = forecast_alone(predictive_year(fit, asked) or even)
    year, even_net = insured(gross, *asked.cover), insured(even, *asked.cover)
    names, resolution = segments.unique(), even_net.resolution([level])
    cells = [(segments == name).to_numpy() for name in names]

    def predictive(part: Compound, resolution: Resolution = resolution) -> float:
        near = part.averaged().value_at_risk([level], resolution)[0]
        return float(part.predictive([level], resolution, near)[0][0, 0])

    checked, parts = capital is not None, [year.of_cells(own) for own in cells]
    capital = predictive(year) if capital is None else capital
    if not capital:
        raise InputError(f"there is nothing to allocate: at level {level:g} the capital is 0")
    alone, bounds = np.array([predictive(part) for part in parts]), None
    if year is not gross:
        fine = even.resolution([level])
        bounds = {
            "capital": None if checked else predictive(gross, fine),
            "stand_alone": np.array([predictive(gross.of_cells(own), fine) for own in cells]),
        }
    shares = euler_shares(year, cells, capital, resolution)
    # The copula is simulated, and only an assumption.
    rough = even_net.resolution([level], rough=True)
    margins = [distribution(part, 2 * max(alone.sum(), capital), rough) for part in parts]
    copula = under_t_copula(margins, level, correlation, freedom, fit.seed)
    figures = {"capital": capital, "stand_alone": alone, "t_copula": copula}
    sound = sound_figures(figures, "the allocation", gross=bounds)
    allocated = sound_figures({"allocated": sound["capital"] * shares}, "the allocation")
    return pd.DataFrame(
        {
            "firm": firm_name(fit.model, asked.firm),
            "segment": names,
            "level": level,
            "stand_alone": sound["stand_alone"],
            **allocated,
            "share": shares,
            "diversification": sound["stand_alone"] - allocated["allocated"],
            "t_copula": sound["t_copula"],
            "copula_correlation": correlation,
            "copula_freedom": freedom,
        }
    )
