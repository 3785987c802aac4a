"""Opening a saved fit as the model that it names."""

import warnings
from pathlib import Path
from typing import Any

from tailcycle import models
from tailcycle.data.panel import between
from tailcycle.errors import InputError, TailcycleWarning
from tailcycle.inference import storage
from tailcycle.inference.fit import Fit


def load(path: str | Path) -> Fit[Any]:
    """Open a fit written by `fit.save`. The file holds numbers and text, and no code is run."""
    saved = storage.read(path)
    if saved.model not in models.__all__:
        raise InputError(f"{path}: holds a {saved.model!r}, which this tailcycle does not have")
    try:
        arguments = _migrated(saved)
        with warnings.catch_warnings(action="ignore", category=TailcycleWarning):
            # Every prior is given, so that a later change of defaults leaves the fit as it was.
            model = getattr(models, saved.model)(**{**arguments, "priors": saved.priors})
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{path}: its settings or data are damaged ({error})") from None
    model.arguments["priors"] = saved.arguments.get("priors")
    model.notes = saved.notes
    return model._fit_class(model, saved.idata, saved.diagnostics, saved.seed, saved.seconds)


def _migrated(saved: storage.Saved) -> dict[str, Any]:
    """The arguments that give today the model that was saved."""
    arguments = dict(saved.arguments)
    if saved.version == 1 and arguments.get("firms") is not None:
        # In format 1 the periods ran from the first loss to the last, whatever the firms' years.
        dates = between(arguments["losses"], "date", arguments["start"], arguments["end"])["date"]
        arguments["start"] = arguments["start"] or str(dates.min())
        arguments["end"] = arguments["end"] or str(dates.max())
    return arguments
