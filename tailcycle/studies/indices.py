"""Quantities that combine fits or scale them: the residual ratio, CATFIN, and VaR in money."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.errors import InputError, TailcycleWarning
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.fit import CrossSectionFit, check_fit
from tailcycle.wording import percent

DRAWS = 2000


def residual_ratio(
    residual: CrossSectionFit, total: CrossSectionFit, level: float = 0.99, interval: float = 0.9
) -> pd.DataFrame:
    """The posterior of residual VaR over total VaR, for each period that both fits cover.

    The interval leaves out two things. The residuals are taken as data, though they were estimated,
    which makes it too narrow. And the two fits are taken as independent, though they share their
    firms, which makes it too wide. The ratio means little where `p_total_positive` is below 1.

    Args:
        residual: A fit of the cross-section to residual returns.
        total: One to total returns.
        level: The level of the VaR.
        interval: The probability of the interval.

    Example:
        ```python
        residual = tc.GPDTail(tc.factor_residuals(returns, min_history=12)).fit(approximate=True)
        tc.residual_ratio(residual, gpd)
        ```
    """
    if check_fit(total).model.risk == "residual":
        raise InputError("the fit to residuals comes first, and the fit to total returns second")
    if check_fit(residual).model.risk != "residual":
        message = "The first fit's returns are not known to be residuals."
        warnings.warn(message, TailcycleWarning, stacklevel=2)
    cells, (above, below) = _paired([residual, total], level)
    table = cells.assign(level=level, **summarise(above / below, interval))
    classical = [
        fit.model.cell_table().assign(
            value=fit.model.point_estimates(level)["value_at_risk"].to_numpy()
        )
        for fit in (residual, total)
    ]
    table["classical"] = np.divide(
        *(cells.merge(values, how="left")["value"] for values in classical)
    )
    return residual.marked(total.marked(table.assign(p_total_positive=(below > 0).mean(axis=0))))


def catfin(
    gpd: CrossSectionFit, sged: CrossSectionFit, level: float = 0.99, interval: float = 0.9
) -> pd.DataFrame:
    """Allen, Bali and Tang's index of systemic risk: the mean of the GPD, SGED and empirical VaR.

    The empirical quantile's uncertainty comes from a Bayesian bootstrap. All three read the same
    returns, so their errors move together: draws are paired by rank, which gives the widest
    interval that their dependence could.

    Args:
        gpd: A fit of `GPDTail`.
        sged: A fit of `SGEDReturns` to the same returns, periods and groups.
        level: The level of the VaR.
        interval: The probability of the interval.

    Example:
        ```python
        tc.catfin(gpd, sged, 0.95)
        ```
    """
    if (check_fit(gpd).model.family, check_fit(sged).model.family) != ("gpd", "sged"):
        raise InputError("catfin needs a fit of GPDTail, then one of SGEDReturns")
    panel = gpd.model.panel
    if not np.array_equal(panel.losses, sged.model.panel.losses):
        raise InputError("catfin needs two fits to the same returns, periods and groups")
    cells, draws = _paired([gpd, sged], level)
    rng, count = np.random.default_rng(gpd.seed), len(draws[0])
    if thin := int(((panel.counts > 0) & (panel.counts * (1 - level) < 1 - 1e-9)).sum()):
        message = (
            f"In {thin} of {panel.counts.size} periods the firms are too few to show a"
            f" {percent(level)} quantile. CATFIN's empirical part stops at their largest loss"
            " there, and so is too low."
        )
        warnings.warn(message, TailcycleWarning, stacklevel=2)
    # Under Dirichlet weights, the rank of a quantile is binomial.
    empirical = [
        x[rng.binomial(x.size - 1, level, count)] if x.size else np.full(count, np.nan)
        for x in panel.cells()
    ]
    parts = np.sort([*draws, np.transpose(empirical)], axis=1)
    table = cells.assign(level=level, **summarise(parts.mean(axis=0), interval))
    table[["gpd", "sged"]] = np.median(parts[:2], axis=1).T
    table["empirical"] = panel.quantile(level)
    points = [fit.model.point_estimates(level)["value_at_risk"].to_numpy() for fit in (gpd, sged)]
    return gpd.marked(sged.marked(table.assign(classical=(sum(points) + table["empirical"]) / 3)))


def money_at_risk(fit: CrossSectionFit, level: float = 0.99, interval: float = 0.9) -> pd.DataFrame:
    """The VaR of a firm of average size, in the units of `market_cap`.

    It is each period's VaR, held to at most 100%, times the mean value of the firms at the end of
    the month before. It is not the VaR of the sector, whose firms do not all fall at once.

    Args:
        fit: A fit of the cross-section, whose returns have a column `market_cap`.
        level: The level of the VaR.
        interval: The probability of the interval.

    Example:
        ```python
        tc.money_at_risk(gpd, 0.99)
        ```
    """
    model = check_fit(fit).model
    table, panel = model.arguments["returns"], model.panel
    if "market_cap" not in table:
        raise InputError("VaR in money needs a column market_cap")
    earlier = table[["month", "firm", "market_cap"]].assign(month=table["month"] + 1)
    values = (
        table[["month", "firm"]]
        .merge(earlier, how="left")["market_cap"]
        .to_numpy(float)[panel.rows]
    )
    size = (
        pd.Series(values).groupby(panel.cell_of).mean().reindex(range(panel.counts.size)).to_numpy()
    )
    cells, (share,) = _paired([fit], level)
    share = -np.expm1(-share) if model.arguments["log_returns"] else np.minimum(share, 1)
    result = cells.assign(level=level, market_cap=size, **summarise(share * size, interval))
    return fit.marked(result.dropna(subset="market_cap").reset_index(drop=True))


def _paired(fits: Sequence[CrossSectionFit], level: float) -> tuple[pd.DataFrame, list[Floats]]:
    """The cells that every fit has, and as many VaR draws (draw, cell) from each."""
    tables = [fit.model.cell_table() for fit in fits]
    cells = tables[0].merge(tables[-1])
    if cells.empty:
        raise InputError("the fits have no period and group in common")
    count = min(
        DRAWS, *(fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] for fit in fits)
    )
    draws = []
    for i, (fit, table) in enumerate(zip(fits, tables, strict=True)):
        values = fit.law(count).quick_value_at_risk(fit.model.check_level(level))
        # Fits with one seed share their random numbers, which would tie their draws together.
        values = np.roll(values.reshape(count, -1), i * (count // 2 + 7), axis=0)
        draws.append(
            values[:, pd.MultiIndex.from_frame(table).get_indexer(pd.MultiIndex.from_frame(cells))]
        )
    return cells, draws
