"""Dionne and Saissi Hassani's route: regimes first, then regressions on them, then their compound.

It reads regimes off the same losses that it then explains by them, so it finds a regime effect even
where there is none. It also ignores the collection threshold.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.classical import counts
from tailcycle.classical.counts import CountEstimate
from tailcycle.classical.hmm import HMMEstimate
from tailcycle.classical.tables import coefficient_table, fit_statistics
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
    observations: int
    adjusted_r_squared: float

    def predict(self, design: pd.DataFrame) -> Floats:
        """The mean log loss of each row of a `severity_design`, in a year to come."""
        slopes = self.for_next_year
        return (design.reindex(columns=slopes.index, fill_value=0) @ slopes).to_numpy(float)


@dataclass(frozen=True, repr=False)
class TwoStepEstimate:
    """The parts that the model has, and a table of their coefficients."""

    regimes: HMMEstimate | None
    severity: Regression | None
    frequency: CountEstimate | None
    count_terms: list[str]
    zero_terms: list[str]

    @property
    def coefficients(self) -> pd.DataFrame:
        rows: list[tuple[Any, ...]] = []
        if fit := self.severity:
            rows += [
                ("severity", *row)
                for row in zip(
                    fit.coefficients.index, fit.coefficients, fit.standard_errors, strict=True
                )
            ]
            rows.append(("severity", "sigma", fit.sigma, np.nan))
        if count := self.frequency:
            for part, *columns in (
                ("count", self.count_terms, count.mean, count.mean_se),
                ("zero", self.zero_terms, count.zero, count.zero_se),
            ):
                rows += [(part, *row) for row in zip(*columns, strict=True)]
            rows.append(("count", "dispersion", count.dispersion, count.dispersion_se))
        return coefficient_table(rows)

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each part: its size, log-likelihood, AIC and BIC."""
        parts = {"regimes": self.regimes, "severity": self.severity, "frequency": self.frequency}
        return pd.DataFrame(
            {"part": name}
            | fit_statistics(fit.loglik, fit.n_parameters, fit.observations)
            | {"adjusted_r_squared": getattr(fit, "adjusted_r_squared", np.nan)}
            | {"optimum_found": getattr(fit, "converged", True)}
            for name, fit in parts.items()
            if fit
        )

    def count_law(self, covariates: pd.DataFrame, high: Floats | None) -> tuple[Floats, Floats]:
        """Each row's mean of the count part, and its probability of an extra zero."""
        assert self.frequency
        design = count_design(covariates, high)
        mean = np.exp(design[self.count_terms].to_numpy(float) @ self.frequency.mean)
        logit = design[self.zero_terms].to_numpy(float) @ self.frequency.zero
        return mean, special.expit(logit) if self.zero_terms else 0 * mean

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
    about = len(design), float(fit.rsquared_adj)
    return Regression(fit.params, fit.bse, sigma, float(fit.llf), len(kept) + 1, coming, *about)


def count_design(covariates: pd.DataFrame, high: Floats | None) -> pd.DataFrame:
    """Eq. 4.6, or 4.7."""
    return severity_design(covariates, covariates[[]], high)


def fit_two_step(
    data: Exposure,
    covariates: Mapping[str, pd.DataFrame],
    dispersed: bool,
    high: Floats | None,
    regimes: HMMEstimate | None,
) -> TwoStepEstimate:
    """Fit the equations that have `covariates`: `severity` by loss, and `count` and `zero` by cell.
    `high` marks each period's regime, if any."""
    severity, frequency = None, None
    if (values := covariates.get("severity")) is not None:
        time = data.losses["time"].to_numpy()
        design = severity_design(values, data.losses, None if high is None else high[time])
        amounts, years = data.losses["amount"].to_numpy(), data.periods.year[time]
        # A regime that is yearly cannot be told from the years' effects, any more than a trend can.
        yearly = [HIGH] if high is not None and data.per_year == 1 else []
        severity = regress(amounts, design, years, [*values, *yearly])
    designs = {
        name: count_design(covariates[name], None if high is None else high[data.cell_time])
        for name in ("count", "zero")
        if name in covariates
    }
    if designs:
        x = {name: design.to_numpy() for name, design in designs.items()}
        frequency = counts.maximum_likelihood(data.counts, x["count"], x.get("zero"), dispersed)
    terms = (list(designs.get(name, [])) for name in ("count", "zero"))
    return TwoStepEstimate(regimes, severity, frequency, *terms)
