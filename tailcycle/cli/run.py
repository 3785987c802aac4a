"""One run of a command that fits: its inputs, its fits, and the files that it leaves."""

import copy
import json
import math
import platform
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from tailcycle.cli.background import Background
from tailcycle.cli.flags import input_files, warn_of_repeats
from tailcycle.cli.folder import Folder, checksum, opened
from tailcycle.cli.kernels import COMPILED_AHEAD
from tailcycle.cli.previous import PreviousRun, previous_run
from tailcycle.cli.results import HISTORY, RECORD, REPORT, WORKBOOK, possible_results
from tailcycle.compiled.ahead import compiling_ahead
from tailcycle.data.readers import read_experts, read_firms, read_plan, read_series
from tailcycle.data.simulate import SIMULATED
from tailcycle.data.spreadsheet import to_csv
from tailcycle.errors import ConvergenceWarning, InputError
from tailcycle.files import expanded
from tailcycle.inference.model import Model, resolve_seed
from tailcycle.inference.rounding import rounded
from tailcycle.inference.storage import fingerprint
from tailcycle.models.catalog import load
from tailcycle.models.losses.external.selection import read_external
from tailcycle.notices import silenced, warn
from tailcycle.provenance import code_hash, source_hash, versions
from tailcycle.studies.study import Study

NOT_CONVERGED = 3

_READERS = {
    "series": read_series,
    "firms": read_firms,
    "experts": read_experts,
    "plan": read_plan,
    "losses": read_external,
}


class Run:
    """The `Runner` of a command's studies. The options `out`, `seed`, `quiet`, `draws` and
    `approximate` come from its context."""

    def __init__(
        self,
        context: typer.Context,
        folder: Folder,
        previous: PreviousRun | None,
        background: Background,
    ) -> None:
        self.options, self.folder, self.previous = context.params, folder, previous
        self.warnings: list[str] = context.obj["warnings"]
        self.command = shlex.join(["tailcycle", *context.obj["arguments"]])
        self.settings = {
            "seed": resolve_seed(self.options["seed"]),
            "draws": self.options.get("draws"),
            "approximate": self.options.get("approximate", False),
        }
        self.progress = not self.options["quiet"]
        self.keeps_every_digit = True
        """Whether the main fits' draws stay exact. Those of refits are always rounded."""
        self.studies: list[Study] = []
        self.fits: dict[str, Any] = {}
        self._reused: set[str] = set()
        self._background = background
        self._started: dict[str, Callable[[], tuple[Any, bool]]] = {}
        self._printed: list[str] = []
        # A file that cannot be read is left for its reader to explain.
        checksums = {str(path): checksum(expanded(path)) for path in input_files(context)}
        self._inputs = {path: found for path, found in checksums.items() if found}
        if (draws := self.settings["draws"]) is not None and draws < 10:
            raise InputError(f"--draws must be at least 10; got {draws}")

    def table(self, path: Path, kind: str) -> pd.DataFrame:
        """A file beside the command's main one, which alone takes the reading options."""
        try:
            return _READERS[kind](path)
        except InputError as error:
            if "(--" not in str(error):
                raise
            raise InputError(
                f"{error}.\nThis command's reading options are for its main file. Give them to"
                f" `tailcycle check FILE --kind {kind} --tidy`, and use what that prints as FILE"
            ) from None

    def series(self, paths: Sequence[Path] | None) -> pd.DataFrame | None:
        """The series of one file or several, side by side."""
        tables = [self.table(path, "series") for path in paths or []]
        if len(tables) < 2:
            return tables[0] if tables else None
        if len({getattr(table.index, "freqstr", None) for table in tables}) > 1:
            raise InputError(f"{' and '.join(map(str, paths or []))} have different frequencies")
        joined = pd.concat(tables, axis=1).sort_index()
        if joined.columns.has_duplicates:
            raise InputError(
                f"two files have a series {joined.columns[joined.columns.duplicated()][0]!r}"
            )
        joined.attrs = _joined_attributes(tables)
        return joined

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
            with silenced():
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
            warn(f"{name}: {fit.unreliable}", ConvergenceWarning)
        # A study says itself where the data contradict an expert, for the fit that it reports.
        for caveat in [] if "experts" in model.arguments else model.caveats(fit.posterior):
            warn(f"{name}: {caveat}")
        self.fits[name] = fit if keep else copy.copy(fit)
        if not keep:
            self.fits[name].idata = None
        return fit

    @property
    def simulated(self) -> bool:
        return any(fit.model.simulated for fit in self.fits.values())

    @property
    def failed(self) -> bool:
        return any(fit.diagnostics.failed for fit in self.fits.values())

    @property
    def marks(self) -> list[str]:
        """What must stand above any figure of this run."""
        marks = [SIMULATED] * self.simulated
        marks += ["NOT CONVERGED: do not rely on these figures."] * self.failed
        approximate = bool(self.settings["approximate"])
        return marks + ["APPROXIMATE: these figures are for exploring only."] * approximate

    def announce(self, study: Study) -> None:
        """Print a study's headline, and write a page that has the answers so far."""
        paragraphs = [x for x in (*self.marks, study.findings[0]) if x not in self._printed]
        print(*paragraphs, sep="\n\n", end="\n\n", flush=True)
        self._printed += paragraphs
        self._background.release()
        from tailcycle.report import chapters, page

        studies = [*self.studies, study]
        first_pages = list(map(chapters.first_answer, studies))
        text = page.render(first_pages, self.fits, self._record(studies), finished=False)
        self._say(f"Unfinished: its checks follow. So far, see {self.folder.draft(REPORT, text)}")

    def conclude(self) -> None:
        """Print the findings. A terminal repeats the headline, which progress has scrolled away."""
        findings = [finding for study in self.studies for finding in study.answer]
        paragraphs = [*self.marks, *findings, f"Open {self.folder.path / REPORT}"]
        if paragraphs[: len(self._printed)] == self._printed and not sys.stdout.isatty():
            paragraphs = paragraphs[len(self._printed) :]
        print("\n\n".join(paragraphs))

    def stage(self) -> None:
        """Write the tables, the page and the record."""
        from tailcycle.report import chapters, page, workbook

        self._say("Writing the report")
        marks = {"simulated": True} if self.simulated else {}
        marks |= {"run_converged": False} if self.failed else {}
        marks |= {"approximate": True} if self.settings["approximate"] else {}
        tables: dict[str, list[pd.DataFrame]] = {}
        for study in self.studies:
            for name, table in study.tables.items():
                tables.setdefault(name, []).append(table)
        joined = {name: pd.concat(parts).assign(**marks) for name, parts in tables.items()}
        for name, table in joined.items():
            self.folder.write(f"{name}.csv", to_csv(table))
        for study in self.studies:
            for name, table in study.history.items():
                plain = table.copy(deep=False)
                plain.attrs = {}
                self.folder.write(f"{HISTORY}/{name}.parquet", plain.to_parquet())
        record = self._record(self.studies)
        self.folder.write(WORKBOOK, workbook.render(self.studies, joined, self.marks, record))
        self.folder.write(
            REPORT, page.render(list(map(chapters.chapter, self.studies)), self.fits, record)
        )
        self.folder.write(RECORD, json.dumps(record, indent=2, default=str) + "\n")

    def _earlier(self, path: Path, key: str) -> Any:
        try:
            fit = load(path)
        except InputError:
            return None
        return fit if fit.posterior.attrs.get("run_key") == key else None

    def _say(self, text: str) -> None:
        if self.progress:
            sys.stderr.write(f"{text}\n")  # in one piece, since another thread may speak too

    def _record(self, studies: Sequence[Study]) -> dict[str, Any]:
        fits = {}
        for name, fit in self.fits.items():
            figures = {
                k: getattr(fit.diagnostics, k)
                for k in ("max_rhat", "min_ess_bulk", "min_ess_tail", "divergences")
            }
            fits[name] = (
                {"converged": fit.diagnostics.converged, "approximate": fit.diagnostics.approximate}
                | {k: v if math.isfinite(v) else None for k, v in figures.items()}
                | {"seconds": fit.seconds, "reused": name in self._reused}
            )
        record = {
            "date": datetime.now().astimezone().isoformat(timespec="seconds"),
            "headline": {"text": studies[0].findings[0]},
            "command": self.command,
            "directory": str(Path.cwd()),
            "versions": {"python": platform.python_version()} | versions(),
            "source": source_hash(),
            "seed": self.settings["seed"],
            "options": self.options,
            "inputs": self._inputs,
            "results": sorted({*self.folder.names, *self.folder.reused, REPORT, WORKBOOK, RECORD}),
            "simulated": self.simulated,
            "failed_checks": [failure for study in studies for failure in study.failures],
            "warnings": self.warnings,
            "fits": fits,
        }
        return record | {key: value for study in studies for key, value in study.facts.items()}


def _joined_attributes(tables: Sequence[pd.DataFrame]) -> dict[Any, Any]:
    """What the readers noted of each table, such as its columns' units, which pandas would drop."""
    joined: dict[Any, Any] = {}
    for name in dict.fromkeys(name for table in tables for name in table.attrs):
        values = [table.attrs[name] for table in tables if name in table.attrs]
        if isinstance(values[0], dict):
            joined[name] = {key: value for part in values for key, value in part.items()}
        elif isinstance(values[0], list):
            joined[name] = [value for part in values for value in part]
        elif values.count(values[0]) == len(tables):
            joined[name] = values[0]
    return joined


def results_folder(context: typer.Context, adds: bool = False) -> AbstractContextManager[Folder]:
    """Claim the command's `--out`, unless a result there would replace one of its inputs."""
    warn_of_repeats(context)
    results = possible_results(str(context.command.name), context.params)
    inputs = [expanded(path) for path in input_files(context)]
    return opened(Path(context.params["out"]), inputs, results, adds)


@contextmanager
def running(context: typer.Context) -> Iterator[Run]:
    """Yield a run to add studies to; then publish its files, and print its findings."""
    previous = previous_run(context)
    kernels = COMPILED_AHEAD.get(str(context.command.name), ())
    with results_folder(context) as folder, compiling_ahead(kernels), Background() as background:
        run = Run(context, folder, previous, background)
        yield run
        run.stage()
    run.conclude()
    if run.failed:
        raise typer.Exit(NOT_CONVERGED)
