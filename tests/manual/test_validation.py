"""The long studies are not run here, but each must be able to fail."""

import ast
from pathlib import Path

import pytest

from validation.study import hold

ROOT = Path(__file__).parents[2]
FILES = sorted((ROOT / "validation").glob("*.py"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_study_ends_on_its_limits_and_needs_no_test(path):
    tree = ast.parse(path.read_text())
    imports = [ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert not [line for line in imports if line.split()[1].partition(".")[0] == "tests"]
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and node.name == "main":
            assert ast.unparse(node.body[-1]).startswith("hold(")


def test_a_missed_limit_is_named_and_is_an_error():
    with pytest.raises(SystemExit, match=r"^Missed: narrow$"):
        hold({"wide": True, "narrow": False})
    with pytest.raises(SystemExit, match=r"^0$"):
        hold({"wide": True})
