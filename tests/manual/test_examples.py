"""The examples in the README and the docs, and the notebooks."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import tailcycle as tc
from tailcycle.cli.main import main
from tests.helpers import write_inputs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)
SMALL = "MONTHS, FIRMS, YEARS, BANKS, DAYS, REPLICATES = 48, 60, 4, 4, 600, 4"


def by_name(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=by_name)
def test_examples_run(page, tmp_path, monkeypatch):
    prefix = "simulated_" if page.stem == "tutorial" else ""  # as the demo names them
    write_inputs(tmp_path, months=48, firms=60, prefix=prefix)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^tailcycle (.*)", code.replace("\\\n", ""), re.M):
            with pytest.raises(SystemExit, match=r"^0$"):
                main(shlex.split(line, comments=True))
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=by_name)
def test_notebooks_run_at_a_reduced_size(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    (at,) = (i for i, c in enumerate(notebook.cells) if "parameters" in c.metadata.get("tags", []))
    notebook.cells.insert(at + 1, nbformat.v4.new_code_cell(SMALL))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/png" in nbformat.writes(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=by_name)
def test_notebooks_keep_their_figures_and_use_only_public_names(path):
    text, cells = path.read_text(), nbformat.read(path, as_version=4).cells
    assert "image/png" in text
    assert len(text) < 1e6
    assert not re.search(r"site-packages|ipykernel_\d|Traceback", text)
    assert not any(re.search(r"\._\w|from tailcycle\.", cell.source) for cell in cells)


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in [*tc.__all__, *tc.plot.__all__] if f"`{name}" not in text] == []
