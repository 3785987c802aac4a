"""One self-contained HTML page for a risk committee."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import batched
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tailcycle import __version__
from tailcycle.inference.priors import Prior
from tailcycle.report.plot import style
from tailcycle.wording import number

type Draw = Callable[..., Any]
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


@dataclass(frozen=True)
class Chapter:
    """One study's part of the page."""

    title: str
    findings: Sequence[str]
    failures: Sequence[str]  # what can make the first finding wrong
    exhibits: Sequence[Exhibit]
    assumptions: Sequence[str]


def render(chapters: Sequence[Chapter], fits: Mapping[str, Any], record: Mapping[str, Any]) -> str:
    """The page, for the run that `record` describes. Everything in it is escaped as text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tailcycle.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "images": _images}
    template = environment.get_template("page.html")
    # What has a box of its own, or the banner of an approximate run, is not listed again.
    said = [*record["failed_checks"]]
    said += [fit.unreliable for fit in fits.values() if fit.diagnostics.approximate]
    notes = [warning for warning in record["warnings"] if not warning.endswith(tuple(said))]
    return template.render(
        prior=Prior, notes=notes, chapters=chapters, fits=fits, record=record, version=__version__
    )


def _images(exhibit: Exhibit) -> list[str]:
    with matplotlib.rc_context({"font.size": 9.5, "svg.hashsalt": "tailcycle"}):
        return [_svg(figure) for figure in _figures(exhibit)]


def _figures(exhibit: Exhibit) -> Iterator[Figure]:
    if callable(exhibit.draw):
        figure = Figure(figsize=(style.SIZE[0], style.height(exhibit.rows)), layout="constrained")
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
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
