"""Terms as the kernels take them: their columns, and the coordinates of pooled coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Density, Layout
from tailcycle.models.fast.kernels.effects import EffectsData, Linear, intercepts, pooled_effects
from tailcycle.models.terms.block import Block
from tailcycle.models.terms.kinds import Pooled

_STEP = 0.05


def linear_of(entries: Sequence[tuple[Any, Any]], size: int) -> Linear:
    """A sum for each of `size` rows. An entry has a position in the flat vector and its weight,
    each for all rows or for every one."""
    parts = ([np.broadcast_to(entry[i], size) for entry in entries] for i in (0, 1))
    slots, value = (np.reshape(part, (len(entries), size)) for part in parts)
    keys = np.vstack([np.zeros(size), slots, value])  # sorted, so that indices come in runs
    _, one, kinds = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return Linear(slots[:, one], value[:, one], kinds.ravel())


def effects_data(
    blocks: Sequence[Block], layout: Layout, likelihood: Bound, leaders: Sequence[int] = (-1,) * 3
) -> EffectsData:
    """First coordinates for pooled blocks, from their rough information."""
    at = np.array([i for b in blocks for i in range(layout.size)[layout.slices[b.name]]], dtype=int)
    sizes = [len(block.information) for block in blocks]
    sd = np.repeat([layout.offset(block.sd) for block in blocks], sizes).astype(int)
    information = np.concatenate([[], *(block.information for block in blocks)])
    none = np.zeros((2, at.size))
    return EffectsData(at, sd, information, none[0], np.array(leaders), none, likelihood)


def fitted_to_mode(
    data: EffectsData, blocks: Sequence[Block], layout: Layout, mode: Floats
) -> EffectsData:
    """The coordinates, given the likelihood's slope and curvature at the natural values `mode`."""
    likelihood, curvature = data.likelihood, np.zeros(layout.size)

    def along(entries: Ints) -> Floats:
        step = np.zeros(layout.size)
        step[entries] = _STEP
        return (likelihood(mode - step)[1] - likelihood(mode + step)[1])[entries] / (2 * _STEP)

    for block in blocks:
        own = np.arange(layout.size)[layout.slices[block.name]]
        if isinstance(block.term, Pooled):
            curvature[own] = along(own)  # a row has one label, so one step gives the diagonal
        elif block.chosen:
            curvature[own] = np.concatenate([along(entry) for entry in own[:, None]])
        else:  # a drift, whose information allows for the periods' own effects
            curvature[own] = block.information
    information = np.maximum(np.nan_to_num(curvature[data.effect]), data.information / 10)
    linear = np.nan_to_num(likelihood(mode)[1][data.effect]) + information * mode[data.effect]
    return data._replace(information=information, linear=linear)


def natural_values(data: EffectsData, values: Floats) -> Floats:
    """Turn the standard steps in flat `values` into the pooled coefficients, in place."""
    variance = 1 / (values[..., data.sd] ** -2 + data.information)
    levels = np.stack(intercepts(np.moveaxis(values, -1, 0), data.leaders), axis=-1)
    linear = data.linear + levels @ data.follows
    values[..., data.effect] = variance * linear + np.sqrt(variance) * values[..., data.effect]
    return values


def coefficients(density: Density, values: Floats) -> Floats:
    """The same for a density that may have no pooled blocks. `values` stay as they are."""
    if density.likelihood.kernel is not pooled_effects:
        return values
    return natural_values(density.likelihood.data, values.copy())


def inner_likelihood(likelihood: Bound) -> Bound:
    """The likelihood of the coefficients themselves, whatever their coordinates."""
    return likelihood.data.likelihood if likelihood.kernel is pooled_effects else likelihood


def within_effects(likelihood: Bound, change: Callable[[Bound], Bound]) -> Bound:
    """The likelihood with a `change` to that inner one."""
    inner = change(inner_likelihood(likelihood))
    if likelihood.kernel is not pooled_effects:
        return inner
    return pooled_effects.bind(likelihood.data._replace(likelihood=inner))
