"""Quantities that combine fits or scale them: the residual ratio, CATFIN, and VaR in money."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.arrays import Floats, Ints
from tailcycle.data.log_losses import LOG_LOSSES
from tailcycle.data.panel import Panel
from tailcycle.errors import InputError
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.cross_section import check_alike
from tailcycle.models.returns.fit import CrossSectionFit, check_fit
from tailcycle.models.volatility.fit import GarchFit
from tailcycle.notices import warn
from tailcycle.studies.real_time import RealTime
from tailcycle.wording import percent

DRAWS = 2000


@checked
def residual_ratio(
    residual: CrossSectionFit | GarchFit,
    total: CrossSectionFit | GarchFit,
    level: float = 0.99,
    interval: float = 0.9,
    *,
    net_of_market: bool = False,
) -> pd.DataFrame:
    """The posterior of residual VaR over total VaR, for each period in which both have data.

    Log losses are first turned back into shares of value.

    The interval leaves out two things. The residuals are taken as data, though they were estimated,
    which makes it too narrow. And the two fits are taken as independent, though they share their
    firms, which makes it too wide. The ratio means little where `p_total_positive` is below 1.

    Args:
        residual: A fit of the cross-section, or of `GJRGarch`, to residual returns.
        total: One of the same kind to total returns.
        level: The level of the VaR.
        interval: The probability of the interval.
        net_of_market: Measure each VaR from its period's median loss, so that a market that rises
            or falls as a whole does not move the ratio. This is the operational share of risk.

    Example:
        ```python
        residual = tc.GPDTail(tc.factor_residuals(returns, min_history=12)).fit(approximate=True)
        tc.residual_ratio(residual, gpd)
        ```
    """
    if isinstance(residual, GarchFit) and isinstance(total, GarchFit):
        if net_of_market:
            raise InputError("net_of_market needs fits of the cross-section")
        return _conditional_ratio(residual, total, level, interval)
    residual, total = check_fit(residual), check_fit(total)
    if total.model.risk == "residual":
        raise InputError("the fit to residuals comes first, and the fit to total returns second")
    if residual.model.risk != "residual":
        message = "The first fit's returns are not known to be residuals."
        warn(message)
    cells, (above, below) = _paired([residual, total], level)
    above, below = residual.model.as_share(above), total.model.as_share(below)
    centres = [_median_losses(fit, cells, len(above)) for fit in (residual, total) if net_of_market]
    if centres:
        above, below = above - centres[0], below - centres[1]
    table = cells.assign(level=level, **summarise(above / below, interval))
    classical = [
        fit.model.cell_table().assign(
            value=fit.model.as_share(fit.model.point_estimates(level)["value_at_risk"].to_numpy()),
            seen=fit.model.has_data.ravel(),
        )
        for fit in (residual, total)
    ]
    of_residual, of_total = (cells.merge(values, how="left") for values in classical)
    first, second = [np.median(x, axis=0) for x in centres] or (0, 0)
    table["classical"] = (of_residual["value"] - first) / (of_total["value"] - second)
    table["p_total_positive"] = (below > 0).mean(axis=0)
    table = table[of_residual["seen"] & of_total["seen"]].reset_index(drop=True)
    if table.empty:
        raise InputError("the fits have no period and group in which both have returns")
    return residual.marked(total.marked(table)).drop(columns=LOG_LOSSES, errors="ignore")


def _median_losses(fit: CrossSectionFit, cells: pd.DataFrame, count: int) -> Floats:
    """Draws (draw, cell) of the median loss in some of a fit's cells, as shares of value."""
    rng = np.random.default_rng([fit.seed, fit.model.risk == "total"])
    at = _positions(cells, fit.model.cell_table())
    return fit.model.as_share(_bootstrapped(fit.model.panel, 0.5, count, rng)[:, at])


def _bootstrapped(panel: Panel, level: float, count: int, rng: np.random.Generator) -> Floats:
    """Draws (draw, cell) of a quantile. Under Dirichlet weights, its rank is binomial."""
    draws = [
        x[rng.binomial(x.size - 1, level, count)] if x.size else np.full(count, np.nan)
        for x in panel.cells()
    ]
    return np.reshape(draws, (-1, count)).T


def _conditional_ratio(
    residual: GarchFit, total: GarchFit, level: float, interval: float
) -> pd.DataFrame:
    if residual.model.arguments["returns"].name != total.model.arguments["returns"].name:
        warn("One fit is of log returns, and the other is not known to be. Give both alike.")
    periods = residual.model.periods.intersection(total.model.periods)
    if periods.empty:
        raise InputError("the fits have no period in common")
    draws, points = [], []
    for i, fit in enumerate((residual, total)):
        at = fit.model.periods.get_indexer(periods)
        values = fit.value_at_risk(level).to_numpy().reshape(-1, len(fit.model.periods))
        # Fits with one seed share their random numbers, so the draws are taken in another order.
        draws.append(values[np.random.default_rng(i).integers(len(values), size=DRAWS)][:, at])
        points.append(fit.summary(level)["classical"].to_numpy()[at])
    table = pd.DataFrame({"period": periods.astype(str), "group": "all", "level": level})
    table = table.assign(
        **summarise(draws[0] / draws[1], interval), classical=points[0] / points[1]
    )
    return residual.marked(total.marked(table.assign(p_total_positive=(draws[1] > 0).mean(axis=0))))


@checked
def catfin(
    gpd: CrossSectionFit | RealTime,
    sged: CrossSectionFit | RealTime,
    level: float = 0.99,
    interval: float = 0.9,
) -> pd.DataFrame:
    """Allen, Bali and Tang's index of systemic risk: the mean of the GPD, SGED and empirical VaR.

    The empirical quantile's uncertainty comes from a Bayesian bootstrap. All three read the same
    returns, so their errors move together: draws are paired by rank, which gives the widest
    interval that their dependence could.

    Args:
        gpd: A fit of `GPDTail`. Or its `real_time` result, for the index as it was known at each
            month's end.
        sged: The same of `SGEDReturns`, on the same returns, periods and groups.
        level: The level of the VaR.
        interval: The probability of the interval.

    Example:
        ```python
        tc.catfin(gpd, sged, 0.95)
        ```
    """
    live = isinstance(gpd, RealTime) and isinstance(sged, RealTime)
    models = [each.model if live else check_fit(each).model for each in (gpd, sged)]
    for model in models:
        check_alike(model)
    if [model.family for model in models] != ["gpd", "sged"]:
        raise InputError("catfin needs a fit of GPDTail, then one of SGEDReturns")
    panel = models[0].panel
    if models[0].log_losses != models[1].log_losses:
        raise InputError("catfin needs two fits to simple returns, or two to log returns")
    same_cells = models[0].cell_table().equals(models[1].cell_table())
    if not (same_cells and np.array_equal(panel.losses, models[1].panel.losses)):
        raise InputError("catfin needs two fits to the same returns, periods and groups")
    if isinstance(gpd, RealTime) and isinstance(sged, RealTime):
        if (
            not all(level in each.draws for each in (gpd, sged))
            or gpd.draws[level].shape != sged.draws[level].shape
        ):
            raise InputError(f"catfin needs two real-time results from one start, at level {level}")
        draws = [gpd.draws[level], sged.draws[level]]
        first = len(panel.periods) - draws[0].shape[1]
        cells = models[0].cell_table().iloc[first:].reset_index(drop=True)
        table = _index(panel.since(first), cells, draws, level, interval, gpd.last_fit.seed)
        return gpd.marked(sged.marked(table))
    fits = check_fit(gpd), check_fit(sged)
    table = _index(panel, *_paired(fits, level), level, interval, fits[0].seed)
    points = [model.point_estimates(level)["value_at_risk"].to_numpy() for model in models]
    return gpd.marked(sged.marked(table.assign(classical=(sum(points) + table["empirical"]) / 3)))


def _index(
    panel: Panel, cells: pd.DataFrame, draws: list[Floats], level: float, interval: float, seed: int
) -> pd.DataFrame:
    rng, count = np.random.default_rng(seed), len(draws[0])
    if thin := int(((panel.counts > 0) & (panel.counts * (1 - level) < 1 - 1e-9)).sum()):
        message = (
            f"In {thin} of {panel.counts.size} periods the firms are too few to show a"
            f" {percent(level)} quantile. CATFIN's empirical part stops at their largest loss"
            " there, and so is too low."
        )
        warn(message)
    parts = np.sort([*draws, _bootstrapped(panel, level, count, rng)], axis=1)
    table = cells.assign(level=level, **summarise(parts.mean(axis=0), interval))
    table[["gpd", "sged"]] = np.median(parts[:2], axis=1).T
    return table.assign(empirical=panel.quantile(level))


@checked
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
    share = np.minimum(model.as_share(share), 1)
    result = cells.assign(level=level, market_cap=size, **summarise(share * size, interval))
    result = fit.marked(result.dropna(subset="market_cap").reset_index(drop=True))
    return result.drop(columns=LOG_LOSSES, errors="ignore")


def _paired(fits: Sequence[CrossSectionFit], level: float) -> tuple[pd.DataFrame, list[Floats]]:
    """The cells that every fit has, and as many VaR draws (draw, cell) from each."""
    tables = [fit.model.cell_table() for fit in fits]
    for fit in fits:
        check_alike(fit.model)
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
        draws.append(values[:, _positions(cells, table)])
    return cells, draws


def _positions(cells: pd.DataFrame, table: pd.DataFrame) -> Ints:
    """The row of `table` in which each of these cells stands."""
    return pd.MultiIndex.from_frame(table).get_indexer(pd.MultiIndex.from_frame(cells))
