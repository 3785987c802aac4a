"""How a posterior that PyMC computed differs from the stock model's. It is kept with the draws."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

_ATTRIBUTE = "sampled_from_pymc"


class Origin(NamedTuple):
    """Variables by name. The `free` ones are those of the `added` that were sampled."""

    added: Sequence[str] = ()
    free: Sequence[str] = ()
    changed: Sequence[str] = ()  # stock variables that were given another distribution, or fixed
    observed: Sequence[str] = ()  # those of the added that have data
    on_kernels: bool = False  # whether the added ones were compiled alone

    @classmethod
    def of(cls, posterior: xr.Dataset) -> "Origin | None":
        """None for draws from the kernels alone."""
        text = posterior.attrs.get(_ATTRIBUTE)
        return None if text is None else cls(**json.loads(text))

    def attributes(self) -> dict[str, str]:
        return {_ATTRIBUTE: json.dumps(self._asdict())}

    def __str__(self) -> str:
        text = "Sampled from its PyMC model, without tailcycle's kernels."
        if self.on_kernels:
            text = "Sampled on tailcycle's kernels, with the terms of your PyMC model."
        for verb, names in (("adds", self.added), ("changes", self.changed)):
            text += f" That model {verb} {', '.join(names)}." if names else ""
        return text
