"""Dionne and Saissi Hassani's route: regimes first, then regressions on them, then their compound.

It reads regimes off the same losses that it then explains by them, so it finds a regime effect even
where there is none. It also ignores the collection threshold.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.classical import counts
from tailcycle.classical.counts import CountEstimate
from tailcycle.classical.hmm import HMMEstimate
from tailcycle.data.exposure import CATEGORIES, Exposure

HIGH = "high regime"


@dataclass(frozen=True)
class Regression:
    """Least squares for log losses, with White's standard errors."""

    coefficients: pd.Series
    standard_errors: pd.Series
    sigma: float
    loglik: float
    n_parameters: int
    for_next_year: pd.Series  # the coefficients to use where no year has an effect


@dataclass(frozen=True, repr=False)
class TwoStepEstimate:
    """The parts that the model has, and a table of their coefficients."""

    regimes: HMMEstimate | None
    severity: Regression | None
    frequency: CountEstimate | None
    count_terms: list[str]

    @property
    def coefficients(self) -> pd.DataFrame:
        rows: list[tuple[str, str, float, float]] = []
        if fit := self.severity:
            rows += [
                ("severity", *row)
                for row in zip(
                    fit.coefficients.index, fit.coefficients, fit.standard_errors, strict=True
                )
            ]
            rows.append(("severity", "sigma", fit.sigma, np.nan))
        if count := self.frequency:
            for part, values, errors in (
                ("count", count.mean, count.mean_se),
                ("zero", count.zero, count.zero_se),
            ):
                rows += [
                    (part, *row) for row in zip(self.count_terms, values, errors, strict=False)
                ]
            rows.append(("count", "dispersion", count.dispersion, np.nan))
        return pd.DataFrame(rows, columns=["part", "term", "estimate", "standard_error"])

    def __repr__(self) -> str:
        return self.coefficients.to_string(index=False, float_format="{:.4g}".format)


def severity_design(
    covariates: pd.DataFrame, labels: pd.DataFrame, high: Floats | None
) -> pd.DataFrame:
    """Eq. 4.1 without its years, and with `high` eq. 4.3. Every category has a column."""
    dummies = [
        pd.get_dummies(labels[c], prefix=c, prefix_sep=": ", dtype=float)
        for c in CATEGORIES
        if c in labels
    ]
    dummies = [frame.reset_index(drop=True) for frame in dummies]
    design = pd.concat([covariates.reset_index(drop=True), *dummies], axis=1)
    design.insert(0, "intercept", 1.0)
    if high is not None:
        design[HIGH] = high
        design = pd.concat(
            [design, *(d.mul(high, axis=0).add_prefix(f"{HIGH} x ") for d in dummies)], axis=1
        )
    return design


def regress(
    amounts: Floats, design: pd.DataFrame, years: Floats, covariates: list[str]
) -> Regression:
    """A column that adds nothing to those before it is omitted, as the last of each category is.

    Year effects are centred, so that the intercept is that of an average year. A covariate that
    trends can take any slope beside them, which they then undo. So for a year to come, the part of
    the year effects that follows the `covariates` is given back to those.
    """
    from statsmodels.api import OLS

    effects = pd.get_dummies(years, prefix="year", prefix_sep=": ", dtype=float)
    design = pd.concat([design, effects - effects.mean()], axis=1)
    basis = np.empty((len(design), 0))
    kept: list[str] = []
    for name, column in design.items():
        rest = column.to_numpy() - basis @ (basis.T @ column.to_numpy())
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column) and len(kept) < len(design) - 2:
            basis, kept = np.column_stack([basis, rest / np.linalg.norm(rest)]), [*kept, name]
    fit = OLS(np.log(amounts), design[kept]).fit(cov_type="HC0")
    yearly, x = fit.params.filter(effects.columns), design[covariates] - design[covariates].mean()
    slopes = pd.Series(np.linalg.lstsq(x, design[yearly.index] @ yearly)[0], covariates)
    slopes["intercept"] = -design[covariates].mean() @ slopes
    coming = fit.params.drop(yearly.index).add(slopes, fill_value=0)
    sigma = float(np.sqrt(fit.scale))
    return Regression(fit.params, fit.bse, sigma, float(fit.llf), len(kept) + 1, coming)


def count_design(covariates: pd.DataFrame, high: Floats | None) -> pd.DataFrame:
    """Eq. 4.6 and 4.7, with the same covariates in both."""
    return severity_design(covariates, covariates[[]], high)


def fit_two_step(
    data: Exposure,
    loss_covariates: pd.DataFrame | None,
    cell_covariates: pd.DataFrame | None,
    family: str,
    high: Floats | None,
    regimes: HMMEstimate | None,
) -> TwoStepEstimate:
    """Fit the parts whose covariates are given. `high` marks each period's regime, if any."""
    severity, frequency, terms = None, None, []
    if loss_covariates is not None:
        time = data.losses["time"].to_numpy()
        design = severity_design(loss_covariates, data.losses, None if high is None else high[time])
        amounts, years = data.losses["amount"].to_numpy(), data.periods.year[time]
        severity = regress(amounts, design, years, list(loss_covariates))
    if cell_covariates is not None:
        design = count_design(cell_covariates, None if high is None else high[data.cell_time])
        x, terms = design.to_numpy(), list(design.columns)
        frequency = counts.maximum_likelihood(
            data.counts, x, x if family == "zinb" else None, family != "poisson"
        )
    return TwoStepEstimate(regimes, severity, frequency, terms)
