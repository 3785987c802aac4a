"""A supervisor's stress path, as values of a model's macro series in the coming periods."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.data.macro.design import Design
from tailcycle.errors import InputError
from tailcycle.wording import number

# Standard deviations. Losses are exponential in a series, so a slip of units that goes this far
# gives counts that cannot be computed.
_FARTHEST = 50


class StressPath(NamedTuple):
    """Every series of a model by period, after its transforms: along the scenario, and with the
    raw series held at their last values."""

    stressed: pd.DataFrame
    baseline: pd.DataFrame


def stress_path(design: Design, scenario: Any, horizon: int) -> StressPath:
    """A dated path that does not reach the period after the data is taken to start there, and keeps
    its own dates as labels."""
    if not design.names:
        raise InputError("a stress path needs a model with macro series: give macro= and series=")
    reader = design.reader(horizon)
    paths, periods, given, odd_units = reader.read(scenario, movable=True)
    design.warn_of_idle(paths)
    stressed = pd.DataFrame(design.along(horizon, paths), periods, design.names)
    if lacking := list(stressed.columns[stressed.isna().any()]):
        raise reader.lacking(given, lacking)
    if odd_units and np.abs(design.standardise(stressed.to_numpy())).max() > _FARTHEST:
        raise InputError(" ".join(odd_units))
    return StressPath(stressed, pd.DataFrame(design.held(horizon), periods, design.names))


def beyond_the_data(design: Design, path: StressPath) -> Iterator[str]:
    """Warnings for each series that the scenario takes outside the range of the data."""
    for name, seen in design.table.iloc[: design.periods].items():
        values = path.stressed[name]
        if (outside := ~values.between(seen.min(), seen.max())).any():
            furthest = values.iloc[np.argmax(np.abs(values - (seen.min() + seen.max()) / 2))]
            yield (
                f"The path leaves the range of the data in {outside.sum()} of its {len(values)}"
                f" periods, from {values.index[outside][0]}: {name} reaches {number(furthest)}, and"
                f" the data run from {number(seen.min())} to {number(seen.max())}. The losses"
                " there are an extrapolation, which the interval takes on trust."
            )
