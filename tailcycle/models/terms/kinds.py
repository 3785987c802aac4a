"""The kinds of term that come with tailcycle. A new kind is one more class here."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.models.terms.term import Term
from tailcycle.models.terms.walk import cosine_waves, spread_ahead

UNSEEN = "any other"
_KNOTS = 12
_SHOWN_POINTS = 21
_PERIODS_A_WAVE, _MOST_WAVES = 6, 30


class Product(Term):
    """An interaction: the slope on one series changes with another. With `since:`, it is a break.

    Each series is measured from its mean, except one of zeros and ones. So a plain slope beside it
    is that at the other's mean, or before the break.

    Args:
        *inputs: Two or more macro series or covariates.

    Example:
        ```python
        terms = ["credit_spread", tc.Product("credit_spread", "since:2001-01")]
        tc.GPDTail(returns, macro=macro, equations={"scale": terms})
        ```
    """

    def __init__(self, *inputs: str) -> None:
        if len(inputs) < 2:
            raise InputError(f"Product needs two series or more; got {inputs!r}")
        super().__init__(*inputs)

    def learn(self, data: pd.DataFrame) -> None:
        self._centres = data.mean().mask(data.isin([0, 1]).all(), 0)

    def columns(self, rows: pd.DataFrame) -> Floats:
        return np.prod([rows[name] - self._centres[name] for name in self.inputs], axis=0)


class Smooth(Term):
    """A curve in one series: a plain slope, and a cubic spline whose roughness is learnt. Beyond
    the data it goes on in a straight line.

    `fit.terms()` gives its height above its mean, at points within the data.

    Args:
        series: A macro series or a covariate.

    Example:
        ```python
        tc.GPDTail(returns, macro=macro, equations={"scale": [tc.Smooth("credit_spread")]})
        ```
    """

    pooled = adds_to_slope = True

    def __init__(self, series: str) -> None:
        super().__init__(series)

    def learn(self, data: pd.DataFrame) -> None:
        x = data.iloc[:, 0].to_numpy(float)
        knots = np.unique(np.quantile(np.unique(x), np.linspace(0, 1, _KNOTS), method="nearest"))
        if knots.size < 3:
            raise InputError(f"{self} needs a series with three values or more: use a plain slope")
        # A curve is set by its second derivative at the inner knots. These are scaled so that the
        # integral of its square is the coefficients' sum of squares.
        gaps = np.diff(knots)
        beside = np.diag(gaps[1:-1] / 6, 1)
        roughness = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
        bends = np.pad(np.linalg.inv(np.linalg.cholesky(roughness)).T, ((1, 1), (0, 0)))
        heights = interpolate.make_interp_spline(knots, bends, k=1).antiderivative(2)(knots)
        # The line is left to the slope. The rest is turned to be uncorrelated over the data, which
        # leaves the prior as it was.
        curves = interpolate.CubicSpline(knots, heights, bc_type="natural")(x)
        line = np.polynomial.polynomial.polyfit(x - x.mean(), curves, 1)
        heights = heights - line[0] - np.outer(knots - x.mean(), line[1])
        curves = curves - line[0] - np.outer(x - x.mean(), line[1])
        heights = heights @ np.linalg.eigh(curves.T @ curves)[1][:, ::-1]
        heights *= np.where(heights[-1] < 0, -1, 1)  # the same on any machine
        self._spline = interpolate.CubicSpline(knots, heights, bc_type="natural")

    def columns(self, rows: pd.DataFrame) -> Floats:
        x, spline = rows.iloc[:, 0].to_numpy(float), self._spline
        within = np.clip(x, spline.x[0], spline.x[-1])
        return spline(within) + spline(within, 1) * (x - within)[:, None]

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        x = data.iloc[:, 0]
        points = np.linspace(x.min(), x.max(), _SHOWN_POINTS)
        return pd.DataFrame(self.columns(pd.DataFrame(points)), points)

    def slope_weights(self, at: pd.Index, data: pd.DataFrame) -> Floats:
        return at.to_numpy(float) - data.iloc[:, 0].mean()


class Varying(Term):
    """A slope that changes through time: a plain slope, which is its mean, and a random walk whose
    size is learnt. After the data the walk spreads out from where it ended.

    `fit.terms()` gives the slope in each period.

    Args:
        series: A macro series or a covariate.

    Example:
        ```python
        tc.GPDTail(returns, macro=macro, equations={"scale": [tc.Varying("credit_spread")]})
        ```
    """

    pooled = gradual = adds_to_slope = True

    def __init__(self, series: str) -> None:
        super().__init__(series, "period")

    def learn(self, data: pd.DataFrame) -> None:
        self._mean = data.iloc[:, 0].mean()
        self._periods = pd.period_range(data["period"].min(), data["period"].max())
        if (count := len(self._periods)) < 3:
            raise InputError(f"{self} needs three periods or more; the data have {count}")
        waves = min(max(count // _PERIODS_A_WAVE, 4), _MOST_WAVES, count - 1)
        self._waves = cosine_waves(count, waves, per_year=1)

    def columns(self, rows: pd.DataFrame) -> Floats:
        time = pd.PeriodIndex(rows["period"]).asi8 - self._periods[0].ordinal
        return (rows.iloc[:, [0]].to_numpy(float) - self._mean) * self._walk(time)

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(self._walk(np.arange(len(self._periods))), self._periods.astype(str))

    def slope_weights(self, at: pd.Index, data: pd.DataFrame) -> Floats:
        return np.ones(len(at))

    def _walk(self, time: Any) -> Floats:
        periods, waves = self._waves.shape
        ahead = spread_ahead(time, periods, waves, per_year=1)
        return np.column_stack([self._waves[np.clip(time, 0, periods - 1)], ahead])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inputs[0]})"


class Pooled(Term):
    """A random effect: one for each label, or each combination of labels, shrunk toward 0 as far as
    the data warrant. A label that the data lack draws its effect from the prior.

    Args:
        labels: One or several, such as `firm`, `event_type`, `year`, or the column of `by`.

    Example:
        ```python
        tc.LossModel(losses, equations={"severity": [tc.Pooled(["business_line", "event_type"])]})
        ```
    """

    pooled = True

    def __init__(self, labels: str | Sequence[str]) -> None:
        super().__init__(*([labels] if isinstance(labels, str) else labels))

    def learn(self, data: pd.DataFrame) -> None:
        seen = data.drop_duplicates().sort_values(list(data.columns))
        self._labels = pd.Index([*_joined(seen), UNSEEN])

    def columns(self, rows: pd.DataFrame) -> pd.Categorical:
        codes = self._labels.get_indexer(_joined(rows)) % len(self._labels)
        return pd.Categorical.from_codes(codes, self._labels)

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        return super().report(data).iloc[:-1]


class KnownLabels(Pooled):
    """A model's own effect for each of some labels. Any other label has none, unless the last
    of them is `UNSEEN`."""

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        super().__init__(name)
        self._labels = pd.Index(labels)

    def columns(self, rows: pd.DataFrame) -> pd.Categorical:
        codes = self._labels.get_indexer(rows.iloc[:, 0])
        codes = codes % len(self._labels) if self._labels[-1] == UNSEEN else codes
        return pd.Categorical.from_codes(codes, self._labels)

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(np.eye(len(self._labels)), self._labels).drop(UNSEEN, errors="ignore")

    def __repr__(self) -> str:
        return f"Pooled({self.inputs[0]})"


class Flagged(Term):
    """A model's own effect, with a fixed prior, on the rows that have a column of this name."""

    def columns(self, rows: pd.DataFrame) -> pd.Categorical:
        return pd.Categorical.from_codes(np.zeros(len(rows), dtype=int), list(self.inputs))

    def __repr__(self) -> str:
        return self.inputs[0]


def _joined(rows: pd.DataFrame) -> pd.Series:
    """Each row's labels as one text."""
    first, *others = (column.astype(str) for _, column in rows.items())
    return first.str.cat(others, sep=", ") if others else first
