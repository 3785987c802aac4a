"""A command's fits: made at once or in the background, saved in its folder, or reused."""

import copy
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tailcycle.cli.background import Background
from tailcycle.cli.folder import Folder
from tailcycle.cli.previous import PreviousRun
from tailcycle.errors import ConvergenceWarning, InputError
from tailcycle.inference.model import Model, resolve_seed
from tailcycle.inference.rounding import rounded
from tailcycle.inference.storage import fingerprint
from tailcycle.models.catalog import load
from tailcycle.notices import silenced, warn
from tailcycle.progress import notes_sent_to
from tailcycle.provenance import code_hash


class FitKeeper:
    """Makes and keeps fits by name, with the `options` `seed`, `quiet`, `draws` and
    `approximate`."""

    def __init__(
        self,
        options: Mapping[str, Any],
        folder: Folder,
        previous: PreviousRun | None,
        background: Background,
    ) -> None:
        self.folder, self.previous = folder, previous
        self.settings = {
            "seed": resolve_seed(options["seed"]),
            "draws": options.get("draws"),
            "approximate": options.get("approximate", False),
        }
        self.progress = not options["quiet"]
        self.keeps_every_digit = True
        """Whether the main fits' draws stay exact. Those of refits are always rounded."""
        self.fits: dict[str, Any] = {}
        self._reused: set[str] = set()
        self._background = background
        self._started: dict[str, Callable[[], tuple[Any, bool]]] = {}
        if (draws := self.settings["draws"]) is not None and draws < 10:
            raise InputError(f"--draws must be at least 10; got {draws}")

    def fit(self, name: str, model: Model[Any], keep: bool = True) -> Any:
        """Fit a model, or wait for the fit of this name that was started. Unless it is to `keep`,
        only its diagnostics outlast its use."""
        if name in self._started:
            return self.result(name)
        return self._register(
            name, *self._fitting_task(name, model, None, keep, self.progress)(), keep
        )

    def start(self, name: str, model: Model[Any], like: Any = None) -> None:
        self._started[name] = self._background.start(
            self._fitting_task(name, model, like, True, False)
        )

    def result(self, name: str) -> Any:
        return self._register(name, *self._started.pop(name)(), keep=True)

    def _fitting_task(
        self, name: str, model: Model[Any], like: Any, keep: bool, progress: bool
    ) -> Callable[[], tuple[Any, bool]]:
        """The task that gives a fit, and whether it was reused: the folder may hold one of the same
        data, settings and code."""
        about = [type(model).__name__, model.priors, self.settings, code_hash(model)]
        exact = self.keeps_every_digit and not like
        if earlier := (self.previous and self.previous.fit(name)) or like:
            model = model.starting_from(earlier)
            about.append(earlier.posterior.attrs.get("run_key"))
        key, file = fingerprint(model.arguments | {"run": [*about, exact]}), f"{name}.nc"

        def task() -> tuple[Any, bool]:
            if (fit := self._earlier(self.folder.path / file, key)) is not None:
                self.folder.reused.append(file)
            else:
                fit = self._earlier(self.folder.staged(file), key)
                if keep:
                    self.folder.keep(file)
            if fit is not None:
                self._say(f"Reusing {name}: its data, settings and code are unchanged")
                return fit, True
            self._say(f"Fitting {name}: {model.describe()}")
            with silenced(), notes_sent_to(lambda why: self._say(f"  {name}: {why}")):
                fit = model.fit(**self.settings, progress=progress)
            # Results come from the draws as they are saved, so that a rerun repeats them.
            draws = fit.posterior if exact else rounded(fit.posterior)
            fit.idata["posterior"] = draws.assign_attrs(run_key=key)
            if keep:
                fit.save(self.folder.staged(file))
            return fit, False

        return task

    def previous_fit(self, name: str, keep: bool) -> Any:
        """The previous run's fit of this name, as one of this run's."""
        assert self.previous
        if (fit := self.previous.fit(name)) is None:
            raise InputError(f"{self.previous.folder} lacks {name}.nc, one of its fits")
        self._say(f"Going on from the previous run's {name}")
        name = name if keep else f"{name}/previous"
        if keep:
            self.folder.keep(f"{name}.nc")
            fit.save(self.folder.staged(f"{name}.nc"))
        return self._register(name, fit, True, keep)

    def _register(self, name: str, fit: Any, reused: bool, keep: bool) -> Any:
        """Record a fit, and say what is wrong with it."""
        if reused:
            self._reused.add(name)
        model = fit.model
        self._say(f"  {name}: {fit.diagnostics}")
        if not fit.diagnostics.converged:
            whose = "" if fit.diagnostics.approximate else f"{name}: "  # all are, so say it once
            warn(f"{whose}{fit.unreliable}", ConvergenceWarning)
        # A study says itself where the data contradict an expert, for the fit that it reports.
        for caveat in [] if "experts" in model.arguments else model.caveats(fit.posterior):
            warn(f"{name}: {caveat}")
        self.fits[name] = fit if keep else copy.copy(fit)
        if not keep:
            self.fits[name].idata = None
        return fit

    def _earlier(self, path: Path, key: str) -> Any:
        try:
            fit = load(path)
        except InputError:
            return None
        return fit if fit.posterior.attrs.get("run_key") == key else None

    def _say(self, text: str) -> None:
        if self.progress:
            sys.stderr.write(f"{text}\n")  # in one piece, since another thread may speak too

    def _record_of_fit(self, name: str) -> dict[str, Any]:
        fit = self.fits[name]
        figures = {
            k: getattr(fit.diagnostics, k)
            for k in ("max_rhat", "min_ess_bulk", "min_ess_tail", "divergences")
        }
        return (
            {"converged": fit.diagnostics.converged, "approximate": fit.diagnostics.approximate}
            | {k: v if math.isfinite(v) else None for k, v in figures.items()}
            | {"seconds": fit.seconds, "reused": name in self._reused}
        )
