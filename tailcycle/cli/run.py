"""One run of a command that fits: what it prints, and the files that it leaves."""

import json
import platform
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from tailcycle.cli.background import Background
from tailcycle.cli.fits import FitKeeper
from tailcycle.cli.flags import input_files, warn_of_repeats
from tailcycle.cli.folder import Folder, checksum, opened
from tailcycle.cli.kernels import COMPILED_AHEAD
from tailcycle.cli.previous import PreviousRun, previous_run
from tailcycle.cli.results import HISTORY, RECORD, REPORT, WORKBOOK, possible_results
from tailcycle.compiled.ahead import compiling_ahead
from tailcycle.data.simulate import SIMULATED
from tailcycle.data.spreadsheet import to_csv
from tailcycle.files import expanded
from tailcycle.provenance import source_hash, versions
from tailcycle.studies.study import Study

NOT_CONVERGED = 3


class Run(FitKeeper):
    """The `Runner` of a command's studies: it prints their answers and writes their files."""

    def __init__(
        self,
        context: typer.Context,
        folder: Folder,
        previous: PreviousRun | None,
        background: Background,
    ) -> None:
        super().__init__(context.params, folder, previous, background)
        self.options = context.params
        self.warnings: list[str] = context.obj["warnings"]
        self.command = shlex.join(["tailcycle", *context.obj["arguments"]])
        self.studies: list[Study] = []
        self._printed: list[str] = []
        # A file that cannot be read is left for its reader to explain.
        checksums = {str(path): checksum(expanded(path)) for path in input_files(context)}
        self._inputs = {path: found for path, found in checksums.items() if found}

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

    def _record(self, studies: Sequence[Study]) -> dict[str, Any]:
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
            "fits": {name: self._record_of_fit(name) for name in self.fits},
        }
        return record | {key: value for study in studies for key, value in study.facts.items()}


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
        try:
            yield run
            run.stage()
        except KeyboardInterrupt:
            print(
                "Stopping. The same command will go on from the fits that are done.",
                file=sys.stderr,
            )
            raise
    run.conclude()
    if run.failed:
        raise typer.Exit(NOT_CONVERGED)
