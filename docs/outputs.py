"""Rerun the first example of some pages, or of all, and store what it prints.

Run: python -m docs.outputs [PAGE ...]
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from tailcycle.notices import silenced
from tests.helpers import BLOCK, run_block, write_inputs

STORED = re.compile(r"^(Output.*:\n\n```text\n)(?s:.*?)^```", re.M)


def refresh(page: Path) -> None:
    text, printed = page.read_text(encoding="utf-8"), io.StringIO()
    if not (stored := STORED.search(text)):
        return
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for prefix in ("", "simulated_"):
            write_inputs(Path(folder), months=48, firms=60, prefix=prefix)
        with redirect_stdout(printed), silenced():
            run_block(*BLOCK.findall(text)[0], {"__name__": "example"})
    lines = [line.rstrip() for line in printed.getvalue().strip("\n").splitlines()]
    block = stored[1] + "\n".join([*lines, "```"])
    page.write_text(text[: stored.start()] + block + text[stored.end() :], encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.rglob("*.md")):
        refresh(Path(name))
