"""Whether the sizes of some losses follow the fitted law.

Under one draw of the parameters and the regimes, each loss has a chance of a greater one, given its
covariates and its threshold. A censored loss lies anywhere beyond its limit. If the model is right,
those chances are uniform, and Anderson and Darling's statistic is

    sum over j of V[j] ** 2 / (j * (j + 1)),   V[j] = sum of legendre[j](chances) / sqrt(n)

with each V[j] standard normal. We take V at its posterior mean. Fitting has drawn that toward 0:
its covariance is the identity less V's posterior covariance. So the null distribution allows for
just as much of the law as these losses themselves decided, be they most of the ledger or a few.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from tailcycle.arrays import Floats
from tailcycle.data.censoring import beyond_limits, censored
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.table import listing
from tailcycle.errors import InputError, check_choice
from tailcycle.inference.draws import evenly
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.table import firm_name, firm_names
from tailcycle.models.losses.ledger.design import ALL_FIRMS, Firms
from tailcycle.notices import warn

FEWEST_TESTED = 15
RATE = 0.05  # of calling any cell of a table rejected, if all are right
_MOST_NUMBERS = 4e6
_ORDERS = np.arange(1, 13)
_WEIGHTS = 1 / (_ORDERS * (_ORDERS + 1))
_LEAST_SCALE = 1e-3  # of a term of the null distribution, which the draws estimate with noise

type By = str | Sequence[str] | None


def goodness_table(fit: LossFit, by: By, firm: Firms) -> pd.DataFrame:
    """The table of `CapitalFit.goodness_of_fit`."""
    rows, few, name = [], [], firm_name(fit.model, firm)
    for segment, losses in own_segments(fit, by, firm):
        if len(losses) < FEWEST_TESTED:
            few.append(f"{segment} ({len(losses)})")
            continue
        chances = chances_of_greater(fit, losses)
        scores = -special.ndtri(chances.mean(axis=0))
        counts = len(losses), int(censored(losses).sum())
        rows.append(
            (name, segment, *counts, *_anderson_darling(chances), scores.mean(), scores.std())
        )
    if few:
        warn(
            f"With fewer than {FEWEST_TESTED} losses of {name}, there is no test of fit for"
            f" {listing(few, 12)}."
        )
    columns = ["firm", "segment", "losses", "censored", "statistic", "p_value", "shift", "spread"]
    table = pd.DataFrame(rows, columns=columns)
    # Holm's rule: each p-value is multiplied by the number of those that are no smaller.
    ordered = table["p_value"].astype(float).sort_values()
    return fit.marked(
        table.assign(rejected=(ordered * np.arange(len(table), 0, -1)).cummax() < RATE)
    )


def own_segments(fit: LossFit, by: By, firm: Firms) -> Iterator[tuple[str, pd.DataFrame]]:
    """The firm's losses in each segment, the largest segment first."""
    data = fit._structure.design.data
    kinds = [by] if isinstance(by, str) else list(by or ())
    for kind in kinds:
        if check_choice("by", kind, CATEGORIES) not in data.losses:
            raise InputError(f"the ledger has no column {kind}")
    own = data.losses[data.loss_firms.isin(firm_names(fit.model, firm)) | (firm == ALL_FIRMS)]
    groups = (
        [(", ".join(key), rows) for key, rows in own.groupby(kinds)] if kinds else [("total", own)]
    )
    yield from sorted(groups, key=lambda group: -len(group[1]))


def chances_of_greater(fit: LossFit, losses: pd.DataFrame) -> Floats:
    """As (draw, loss), for some of the model's losses."""
    sizes, design = fit._structure.sizes, fit._structure.design
    assert sizes
    p, paths = fit._draws_with_regimes
    some = evenly(len(paths), max(int(_MOST_NUMBERS / len(losses)), 100))
    p, paths = {name: draws[some] for name, draws in p.items()}, paths[some]
    rows = design.rows(design.losses(losses))
    mu = np.take_along_axis(sizes.location(p, rows), paths[:, losses["time"], None], axis=-1)
    survival = sizes.survival(np.log(losses[["amount"]].to_numpy()), mu, sizes.local(p, rows))
    return beyond_limits(survival[..., 0], censored(losses), fit.seed).clip(
        1e-12, 1 - 0.25 / len(losses) ** 2
    )


def _anderson_darling(chances: Floats) -> tuple[float, float]:
    """The statistic, and its p-value by the chi-squared law that has its first three moments."""
    each = [special.eval_legendre(j, 2 * chances - 1).sum(axis=1) for j in _ORDERS]
    components = np.transpose(each) * np.sqrt((2 * _ORDERS + 1) / chances.shape[1])
    left = np.eye(_ORDERS.size) - np.cov(components.T)
    scales = np.linalg.eigvalsh(left * np.sqrt(np.outer(_WEIGHTS, _WEIGHTS)))
    # Noise makes some scales negative and others too large. It cancels in their sum.
    first, second, third = ((scales.clip(_LEAST_SCALE) ** power).sum() for power in (1, 2, 3))
    first = max(scales.sum(), first / 4)
    statistic, freedom = _WEIGHTS @ components.mean(axis=0) ** 2, second**3 / third**2
    return statistic, stats.chi2.sf((statistic - first) * second / third + freedom, freedom)
