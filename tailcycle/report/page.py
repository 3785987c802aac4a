"""One self-contained HTML page for a risk committee."""

import base64
import io
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tailcycle import __version__
from tailcycle.files import expanded
from tailcycle.inference.priors import Prior
from tailcycle.report.plain_words import has_code, without_code
from tailcycle.report.plot import style
from tailcycle.studies.study import Headline
from tailcycle.wording import number

type Draw = Callable[..., Any]
_OF_THE_COMMAND = "Taken from the previous run", "In the command line"
_PANELS = 5  # in one image, which then fits a printed page


@dataclass(frozen=True)
class Exhibit:
    """A figure or a table, and what it shows. `draw` takes the keyword `ax`. Several, by name,
    are panels on common axes."""

    title: str
    caption: str
    draw: Draw | Mapping[str, Draw] | None = None
    table: pd.DataFrame | None = None
    rows: int = 0  # labelled rows in the figure, which set its height
    width: float = style.SIZE[0]


@dataclass(frozen=True)
class Chapter:
    """One study's part of the page. A `headline` and its `picture` make the first screen."""

    title: str
    findings: Sequence[str]
    failures: Sequence[str]  # what can make the first finding wrong
    parts: Mapping[str, Sequence[Exhibit]]  # by title
    assumptions: Sequence[str]
    headline: Headline | None = None
    picture: Exhibit | None = None
    appendix: Sequence[Exhibit] = ()


def render(
    chapters: Sequence[Chapter],
    fits: Mapping[str, Any],
    record: Mapping[str, Any],
    finished: bool = True,
) -> str:
    """The page, for the run that `record` describes. Everything in it is escaped as text."""
    committee = any(chapter.headline for chapter in chapters)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tailcycle.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=partial(_without_folders, record["inputs"]),
    )
    environment.filters |= {
        "cell": _cell,
        "images": _images,
        "plainly": without_code if committee else str,
    }
    template = environment.get_template("page.html")
    # What has a box of its own, or the banner of an approximate run, is not listed again.
    said = [*record["failed_checks"]]
    said += [fit.unreliable for fit in fits.values() if fit.diagnostics.approximate]
    notes = [warning for warning in record["warnings"] if not warning.endswith(tuple(said))]
    findings = " ".join(finding for chapter in chapters for finding in chapter.findings)
    # A committee's page leaves the options, and the notes on the files, to its appendix.
    of_files = {note for fit in fits.values() for note in fit.model.notes} if committee else set()
    of_files |= {note for note in notes if committee and note.startswith(_OF_THE_COMMAND)}
    options = [text for text in record["warnings"] if text not in of_files or text in said]
    return template.render(
        finished=finished,
        prior=Prior,
        notes=[note for note in notes if note not in findings and note not in of_files],
        reading=[note for note in notes if note in of_files],
        options=[text for text in options if committee and has_code(text)],
        chapters=sorted(chapters, key=lambda chapter: chapter.headline is None),
        fits=fits,
        record=record,
        command=_bare_command(record),
        version=__version__,
    )


def _without_folders(paths: Iterable[str], value: Any) -> Any:
    """The page is passed around, and folders name people and projects. run.json keeps them."""
    if type(value) is str and not value.startswith("data:image/"):
        for path in sorted(paths, key=len, reverse=True):
            for spelling in (str(expanded(path)), path):
                value = value.replace(spelling, Path(path).name)
    return value


def _bare_command(record: Mapping[str, Any]) -> str:
    paths = {
        Path(path)
        for path in (*record["inputs"], *map(record["options"].get, ("out", "previous")))
        if path
    }

    def bare(word: str) -> str:
        flag, equals, path = word.partition("=") if word.startswith("--") else ("", "", word)
        return flag + equals + (Path(path).name or ".") if path and Path(path) in paths else word

    return shlex.join(map(bare, shlex.split(record["command"])))


def _images(exhibit: Exhibit) -> list[str]:
    with matplotlib.rc_context({"font.size": 9.5, "svg.hashsalt": "tailcycle"}):
        return [_svg(figure) for figure in _figures(exhibit)]


def _figures(exhibit: Exhibit) -> Iterator[Figure]:
    if callable(exhibit.draw):
        figure = Figure(figsize=(exhibit.width, style.height(exhibit.rows)), layout="constrained")
        exhibit.draw(ax=figure.subplots())
        yield figure
        return
    for panels in batched((exhibit.draw or {}).items(), _PANELS):
        figure = Figure(figsize=(style.SIZE[0], 0.6 + 1.5 * len(panels)), layout="constrained")
        axes = figure.subplots(len(panels), sharex=True, sharey=True, squeeze=False)[:, 0]
        for ax, (name, draw) in zip(axes, panels, strict=True):
            draw(ax=ax)
            figure.supylabel(ax.get_ylabel(), fontsize="medium")
            ax.set_ylabel("")
            ax.set_title(style.plain(name), loc="left", pad=2, fontsize="medium", weight="bold")
            if legend := ax.get_legend():
                legend.remove()
        entries = {
            label: handle
            for ax in axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            entries.values(), entries, loc="outside upper left", ncols=5, frameon=False, fontsize=8
        )
        yield figure


def _svg(figure: Figure) -> str:
    buffer, metadata = io.BytesIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(buffer, format="svg", dpi=150, metadata=metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any, column: str = "") -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or pd.isna(value):
        return ""
    if column.endswith("p_value") and 0 < value < 0.001:
        return "<0.001"
    if isinstance(value, float):
        return "infinite" if np.isinf(value) else number(value)
    return f"{value:,}" if isinstance(value, int | np.integer) and column != "row" else str(value)
