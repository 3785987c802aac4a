"""A fit from what its file holds."""

from collections.abc import Mapping
from typing import Any, NoReturn

import xarray as xr

from tailcycle.errors import InputError
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.origin import Origin
from tailcycle.inference.storage import Saved
from tailcycle.notices import silenced


def _no_code(*_: object) -> NoReturn:
    raise InputError(
        "this needs the code of your own model, which a saved fit does not hold. Fit that model"
        " again, and ask the new fit"
    )


class SavedModel(Model[Any]):
    """Stands for a user's own model, of which only the observations are known."""

    build = _no_code

    def observed(self) -> xr.Dataset:
        return self.arguments["observed"]


def restored(kind: type[Model[Any]], arguments: Mapping[str, Any], saved: Saved) -> Fit[Any]:
    """`kind` is the stock class that the file names."""
    if kind is Model:
        model: Model[Any] = SavedModel(observed=saved.idata["observed_data"].to_dataset())
    else:
        with silenced():
            # Every prior is given, so that a later change of defaults leaves the fit as it was.
            model = kind(**{**arguments, "priors": saved.priors})
        model.arguments["priors"] = saved.arguments.get("priors")
    model.notes = saved.notes
    if origin := Origin.of(saved.idata["posterior"].to_dataset()):
        model.on_kernels = origin.on_kernels
    if saved.custom:  # the stock model gives its results, but must not stand in for it in a refit
        model._extension = _no_code
    return model._fit_class(model, saved.idata, saved.diagnostics, saved.seed, saved.seconds)
