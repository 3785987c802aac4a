"""What a term of an equation must say. Sampling, forecasts, stress and capital all ask it."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


class Term(ABC):
    """A part of an equation, on its link scale:

        term(rows) = columns(rows) @ coefficients,    coefficients ~ Normal(0, sd)

    A subclass gives `columns`, in NumPy or pandas. It needs no gradient, and runs on the kernels.
    The model centres the columns on its data, so that the intercept keeps its meaning, and sets the
    prior by their spread.

    Args:
        *inputs: What `columns` reads. Each is a macro series with any transforms, a firm's
            covariate, a label such as `business_line`, or a part of the date: `time` (in years
            since the first period), `period`, `year`, `quarter` or `month`.

    Example:
        ```python
        class Seasons(tc.Term):
            inputs = ("month",)

            def columns(self, rows):
                angle = 2 * np.pi * rows["month"] / 12
                return pd.DataFrame({"sine": np.sin(angle), "cosine": np.cos(angle)})


        tc.GPDTail(returns, equations={"scale": [Seasons()]})
        ```
    """

    inputs: Sequence[str] = ()
    """The columns of the `rows` that it is given."""

    pooled = False
    """Whether `sd` is learnt, which shrinks many coefficients toward 0. Otherwise it is fixed."""

    gradual = False
    """Whether the middle of a year can stand for the whole of it, which makes capital quicker."""

    adds_to_slope = False
    """Whether it is a departure from a plain slope on its first input, which it then brings."""

    def __init__(self, *inputs: str) -> None:
        if inputs:
            self.inputs = inputs

    def learn(self, data: pd.DataFrame) -> None:  # noqa: B027
        """Keep what `columns` needs to know of the fitted data, such as knots or labels.

        Args:
            data: The inputs, in each row that the equation explains.
        """

    @abstractmethod
    def columns(self, rows: pd.DataFrame) -> Any:
        """A table or an array (row, column), or categorical values for a column of ones and zeros
        for each category. A row's values must not depend on the other rows.

        In a pooled term, a column that is 0 in the data follows its prior, so it can carry what is
        unknown about new rows.

        Args:
            rows: The inputs in their own units, of the data or of a forecast.
        """

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        """The rows of `fit.terms()`. The index is their `at`, and each holds the weights of the
        coefficients. By default each coefficient has a row.

        Args:
            data: As in `learn`.
        """
        columns = self.columns(data)
        if isinstance(kind := getattr(columns, "dtype", None), pd.CategoricalDtype):
            return pd.DataFrame(np.eye(len(kind.categories)), kind.categories.map(str))
        names = pd.DataFrame(columns).columns
        return pd.DataFrame(np.eye(len(names)), names if len(names) > 1 else [None])

    def slope_weights(self, at: pd.Index, data: pd.DataFrame) -> Any:
        """With `adds_to_slope`: the weight of that slope in each row of `report`.

        Args:
            at: The index of `report`.
            data: As in `learn`.
        """
        return np.zeros(len(at))

    def __repr__(self) -> str:
        """Its name in tables and priors: its inputs, and any other arguments that it kept."""
        given = inspect.signature(type(self).__init__).parameters
        kept = {k: v for k, v in vars(self).items() if k in given and k != "inputs"}
        others = [f"{k}={v}" for k, v in kept.items() if str(v) not in self.inputs]
        return f"{type(self).__name__}({', '.join([*self.inputs, *others])})"
