"""Opening a saved fit as the model that it names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tailcycle import models
from tailcycle.arguments import checked
from tailcycle.data.censoring import LIMIT_NAMES
from tailcycle.data.macro.design import with_levels_carried
from tailcycle.data.panel import between, parse_period
from tailcycle.data.reading.ledger_dates import REPORTED
from tailcycle.data.reading.recoveries import NETTED
from tailcycle.data.reading.roles import name_key
from tailcycle.data.thresholds import THRESHOLD_NAMES
from tailcycle.errors import InputError
from tailcycle.inference import storage
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.own_classes import UnknownClass
from tailcycle.inference.restoring import restored


@checked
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
        return _as_fitted(getattr(models, saved.model, Model), _migrated(saved), saved)
    except UnknownClass as error:
        raise InputError(
            f"{path}: {error}, and a saved fit holds no code. Define or import that class, with the"
            " same formulas, before you load it"
        ) from None
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{path}: its settings or data are damaged ({error})") from None


def _as_fitted(kind: type[Model[Any]], arguments: dict[str, Any], saved: storage.Saved) -> Fit[Any]:
    """The fit, with the macro values that it was fitted to. Before format 4, a level was carried
    into a gap where it is now estimated."""
    fit, macro = restored(kind, arguments, saved), arguments.get("macro")
    if saved.version >= 4 or macro is None or kind is Model:
        return fit
    carried = with_levels_carried(macro, fit.model.series, fit.model.periods)
    return fit if carried is macro else restored(kind, arguments | {"macro": carried}, saved)


def _migrated(saved: storage.Saved) -> dict[str, Any]:
    """The arguments that give today the model that was saved."""
    arguments = dict(saved.arguments)
    if saved.version < 3 and saved.model in ("LossSeverity", "LossFrequency", "LossModel"):
        arguments = _steady(arguments, saved)
    if saved.version < 5 and saved.model in ("LossSeverity", "LossModel"):
        # All firms then had one severity, and each kept its mix of cells.
        arguments |= {"firm_effects": False}
        arguments |= {"mix_drift": False} if saved.model == "LossModel" else {}
    if saved.version < 5 and isinstance(ledger := arguments.get("losses"), pd.DataFrame):
        arguments["losses"] = ledger.rename(columns={REPORTED: f"unused {REPORTED}"})
    if saved.version < 3 and saved.model == "GPDTail":
        arguments["returns"] = _set_aside(arguments["returns"])
    for name in ("losses", "returns"):
        if saved.version < 4 and isinstance(table := arguments.get(name), pd.DataFrame):
            # A loss was judged against its limit by its net amount alone.
            netted = {column: f"unused {column}" for column in table if NETTED in str(column)}
            arguments[name] = table.rename(columns=netted)
    return arguments


def _steady(arguments: dict[str, Any], saved: storage.Saved) -> dict[str, Any]:
    """Before format 3, a loss model was lognormal and steady, with one threshold, no limits, and
    whole periods."""
    arguments = (
        {"severity": "lognormal"} | arguments if saved.model != "LossFrequency" else arguments
    )
    losses, window = arguments["losses"], [arguments["start"], arguments["end"]]
    if arguments.get("count") is None:
        dates = between(losses, "date", *window)["date"]
        if saved.version == 1 and arguments["firms"] is not None:
            # The periods ran from the first loss to the last, whatever the firms' years.
            window = [window[0] or str(dates.min()), window[1] or str(dates.max())]
        whole = _whole(window, "Y" if dates.array.freqstr[0] in "QY" else "M")
        # Whole periods must not bring in the losses that a window of days left out.
        extra = between(losses, "date", *whole).index.difference(dates.index)
        arguments |= {"losses": _set_aside(losses.drop(extra)), "start": whole[0], "end": whole[1]}
        if arguments["firms"] is not None:
            arguments["firms"] = _set_aside(arguments["firms"], arguments["covariates"])
    else:
        unit = "M" if {"month", "date", "period"} & set(losses) else "Y"
        arguments |= dict(zip(("start", "end"), _whole(window, unit), strict=True))
    return arguments | {"drift": False}


def _whole(window: Sequence[str | None], unit: str) -> list[str | None]:
    sides = zip(("start", "end"), window, strict=True)
    return [text and str(parse_period(side, text).asfreq(unit, side)) for side, text in sides]


def _set_aside(table: pd.DataFrame, used: Sequence[str] = ()) -> pd.DataFrame:
    """Columns that meant nothing then must mean nothing now."""
    known = *THRESHOLD_NAMES, *LIMIT_NAMES
    names = (name for name in table if name_key(str(name)) in known and name not in used)
    return table.rename(columns={name: f"unused {name}" for name in names})
