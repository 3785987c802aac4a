"""One self-contained HTML page for a risk committee."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tailcycle import __version__
from tailcycle.report.plot import style
from tailcycle.studies.study import number


@dataclass(frozen=True)
class Exhibit:
    """A figure or a table, and what it shows. `draw` takes the keyword `ax`."""

    title: str
    caption: str
    draw: Callable[..., Any] | None = None
    table: pd.DataFrame | None = None
    rows: int = 0  # labelled rows in the figure, which set its height


@dataclass(frozen=True)
class Chapter:
    """One study's part of the page."""

    title: str
    findings: Sequence[str]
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
    environment.filters |= {"cell": _cell, "image": _image}
    template = environment.get_template("page.html")
    return template.render(chapters=chapters, fits=fits, record=record, version=__version__)


def _image(exhibit: Exhibit) -> str:
    assert exhibit.draw
    with matplotlib.rc_context({"font.size": 9.5, "svg.hashsalt": "tailcycle"}):
        figure = Figure(figsize=(style.SIZE[0], style.height(exhibit.rows)), layout="constrained")
        exhibit.draw(ax=figure.subplots())
        buffer = io.BytesIO()
        figure.savefig(
            buffer,
            format="svg",
            dpi=150,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or pd.isna(value):
        return ""
    if isinstance(value, float):
        return "infinite" if np.isinf(value) else number(value)
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
