"""What a fit says of its terms: their effects in natural units, and where a forecast leaves the
data that they were fitted to."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.inference.draws import summarise
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.chosen import KeptTerm
from tailcycle.models.terms.inputs import Vocabulary
from tailcycle.wording import number

_MARGIN = 0.01  # of the range, for rounding and for the noise in a median of simulated paths


class Effect(NamedTuple):
    """Draws (draw, point) of a term's effect, `at` some points."""

    equation: str
    term: str
    at: Sequence[Any]
    draws: Floats


def equation_effects(
    equation: str, order: Sequence[str | Block], slopes: Mapping[str, Floats], p: Values
) -> Iterator[Effect]:
    """Each of an equation's terms once. `slopes` are the draws of its plain ones, per unit."""
    shown = set()
    for one in order:
        if (name := one if isinstance(one, str) else repr(one.term)) in shown:
            continue
        shown.add(name)
        if isinstance(one, str):
            yield Effect(equation, name, [None], slopes[one][:, None])
            continue
        data = pd.DataFrame() if one.data is None else one.data
        weights = one.term.report(data)
        coefficients = np.reshape(p[one.name], (len(p[one.name]), -1)) / one.scale
        draws = coefficients @ weights.to_numpy(float).T
        if one.term.adds_to_slope:
            along = one.term.slope_weights(weights.index, data)
            draws = draws + np.outer(slopes[str(one.inputs[0].series)], along)
        yield Effect(equation, name, list(weights.index), draws)


def in_given_order(
    terms: Sequence[str | KeptTerm], blocks: Sequence[Block], vocabulary: Vocabulary
) -> list[Any]:
    """The slopes' names and the blocks that an equation's chosen terms became."""
    return [
        vocabulary.find(one, "").series if isinstance(one, str) else one.among(blocks)
        for one in terms
    ]


def terms_table(effects: Sequence[Effect], interval: float) -> pd.DataFrame:
    """The table of `fit.terms()`."""
    parts = [
        pd.DataFrame(
            {"equation": one.equation, "term": one.term, "at": pd.Series(one.at, dtype=object)}
            | summarise(one.draws, interval)
        )
        for one in effects
    ]
    empty = pd.DataFrame(columns=["equation", "term", "at", "median", "lower", "upper"])
    return pd.concat(parts, ignore_index=True) if parts else empty


def beyond_their_data(equation: str, blocks: Sequence[Block], frame: pd.DataFrame) -> Iterator[str]:
    """A sentence for each chosen term that the rows of a forecast take beyond its data."""
    for block in blocks:
        if block.data is None or not {one.column for one in block.inputs} <= set(frame):
            continue
        known = frame.dropna(subset=[one.column for one in block.inputs])
        start = f"The forecast takes {block.term}, in the {equation} equation, beyond its data"
        outside = (
            (one.name, *_outside(known[one.column].to_numpy(), block.data[one.name].to_numpy()))
            for one in block.inputs
            if one.series
        )
        if found := next((each for each in outside if each[1]), None):
            name, (value,), low, high = found
            yield (
                f"{start}: {name} reaches {number(value)}, and was {number(low)} to {number(high)}."
                " There its shape is assumed."
            )
        elif len(known) and len(block.inputs) > 1 and _columns_are_new(block, known):
            yield f"{start}: its inputs have not been seen together so. There its shape is assumed."


def slopes_beyond_their_data(
    series: Collection[str], frame: pd.DataFrame, past: pd.DataFrame
) -> Iterator[str]:
    """The same for plain slopes on these series, given a frame of the data."""
    for name in sorted(series):
        values, low, high = _outside(frame[f"x:{name}"].to_numpy(), past[f"x:{name}"].to_numpy())
        if values and high > low:
            yield (
                f"The forecast takes the slope on {name} beyond its data: it reaches"
                f" {number(values[0])}, and was {number(low)} to {number(high)}."
            )


def _outside(values: Floats, seen: Floats) -> tuple[list[float], float, float]:
    """The value that lies furthest outside the range of those seen, if any does, and that range."""
    low, high = seen.min(), seen.max()
    gaps = np.maximum(low - values, values - high) - _MARGIN * (high - low)
    return [values[gaps.argmax()]] if (gaps > 0).any() else [], low, high


def _columns_are_new(block: Block, frame: pd.DataFrame) -> bool:
    """A pooled term's prior covers what is new to it, so only a fixed term's columns count."""
    found = block.columns(Rows(frame))
    if block.term.pooled or found is None or found.table is None or block.data is None:
        return False
    seen = (
        pd.DataFrame(block.term.columns(block.data)).to_numpy(float) - block.centre
    ) / block.scale
    return any(_outside(x, past)[0] for x, past in zip(found.table.T, seen.T, strict=True))
