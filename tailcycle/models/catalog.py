"""Opening a saved fit as the model that it names."""

from pathlib import Path
from typing import Any

from tailcycle import models
from tailcycle.data.panel import between
from tailcycle.errors import InputError
from tailcycle.inference import storage
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.restoring import restored
from tailcycle.models.losses.choice import UnknownLaw


def load(path: str | Path) -> Fit[Any]:
    """Open a fit written by `fit.save`. The file holds numbers and text, and no code is run.

    A fit of your own PyMC model gives every result that needs no refit. One with a `SeverityLaw`
    of your own needs that class to be defined first.

    Args:
        path: The netCDF file.

    Example:
        ```python
        gpd.save("tail.nc")
        tc.load("tail.nc").summary(0.99)
        ```
    """
    saved = storage.read(path)
    if saved.model not in (*models.__all__, "Model"):
        raise InputError(f"{path}: holds a {saved.model!r}, which this tailcycle does not have")
    try:
        return restored(getattr(models, saved.model, Model), _migrated(saved), saved)
    except UnknownLaw as error:
        raise InputError(f"{path}: {error}") from None
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{path}: its settings or data are damaged ({error})") from None


def _migrated(saved: storage.Saved) -> dict[str, Any]:
    """The arguments that give today the model that was saved."""
    arguments = dict(saved.arguments)
    if saved.version == 1 and arguments.get("firms") is not None:
        # In format 1 the periods ran from the first loss to the last, whatever the firms' years.
        dates = between(arguments["losses"], "date", arguments["start"], arguments["end"])["date"]
        arguments["start"] = arguments["start"] or str(dates.min())
        arguments["end"] = arguments["end"] or str(dates.max())
    return arguments
