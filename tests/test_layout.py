"""The rules of docs/reference/architecture.md, checked on the source."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import tailcycle as tc

PACKAGE = Path(tc.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}
OTHERS = {"_asdict", "_fields", "_replace", "_getvalue"}  # of named tuples, and of numba


def family(module):
    parts = module.split(".")
    return ".".join(parts[: 3 if parts[1:2] == ["models"] else 2])


def nodes(module, kind):
    return [node for node in ast.walk(TREES[module]) if isinstance(node, kind)]


def imports(module):
    """Also those inside a function, or under `TYPE_CHECKING`."""
    found = {alias.name for node in nodes(module, ast.Import) for alias in node.names}
    for node in nodes(module, ast.ImportFrom):
        assert not node.level, f"{module} has a relative import"
        inner = [f"{node.module}.{alias.name}" for alias in node.names]
        found |= {name if name in TREES else node.module for name in inner}
    return found & set(TREES) - {module}


def test_imports_form_no_circle():
    TopologicalSorter({module: imports(module) for module in TREES}).prepare()


def test_data_flow_one_way_between_packages():
    packages = {}
    for module in set(TREES) - {"tailcycle"}:
        used = {name.split(".")[1] for name in imports(module) - {"tailcycle"}}
        packages.setdefault(module.split(".")[1], set()).update(used - {module.split(".")[1]})
    TopologicalSorter(packages).prepare()
    assert "models" not in packages["inference"] | packages["evaluation"] | packages["risk"]


def test_no_private_name_is_read_outside_its_family():
    defined, strangers = {}, []
    for module in TREES:
        names = defined.setdefault(family(module), set())
        names |= {node.name for node in nodes(module, ast.FunctionDef)}
        names |= {n.attr for n in nodes(module, ast.Attribute) if is_self(n.value, ast.Store, n)}
        names |= {n.id for n in nodes(module, ast.Name) if isinstance(n.ctx, ast.Store)}
    for module in TREES:
        for node in nodes(module, ast.Attribute):
            private = re.match("_[a-z]", node.attr) and node.attr not in OTHERS
            if private and not is_self(node.value) and node.attr not in defined[family(module)]:
                strangers.append(f"{module}:{node.lineno} {ast.unparse(node)}")
        for node in nodes(module, ast.ImportFrom):
            if node.module in TREES:
                strangers += [f"{module} {a.name}" for a in node.names if re.match("_[^_]", a.name)]
    assert strangers == []


def is_self(node, context=ast.AST, attribute=None):
    within = attribute is None or isinstance(attribute.ctx, context)
    return within and ast.unparse(node) in ("self", "cls", "super()")


def test_no_logic_depends_on_how_a_parameter_is_spelt():
    ways = {"startswith", "endswith", "removeprefix", "removesuffix"}
    found = [
        f"{module}:{node.lineno}"
        for module in TREES
        if re.match(r"tailcycle\.(models|inference|evaluation|studies)", module)
        for node in nodes(module, ast.Attribute)
        if node.attr in ways
    ]
    assert found == []


@pytest.mark.parametrize(
    "part", ["inference", "evaluation", "models.fast.kernels.pooling", "models.fast.pooled"]
)
def test_general_parts_name_no_variable_of_a_model(part, panel, ledger):
    models = tc.GPDTail(panel.returns), tc.SGEDReturns(panel.returns), tc.LossModel(ledger.losses)
    names = {name for model in models for name in (*model.priors, *model.observed(), model.family)}
    names -= {"sigma"}  # PyMC's word for the width of any prior
    found = [
        f"{module}:{node.lineno}"
        for module in TREES
        if module.startswith(f"tailcycle.{part}")
        for node in nodes(module, ast.Constant)
        if node.value in names
    ]
    assert found == []


def test_the_page_reads_no_private_name():
    assert not re.search(r"\._[a-z]", (PACKAGE / "report" / "page.html").read_text("utf-8"))


def test_no_warning_filter_is_swapped():
    assert [m for m in TREES for n in nodes(m, ast.Attribute) if n.attr == "catch_warnings"] == []


def test_every_public_function_checks_its_arguments():
    public = [getattr(home, name) for home in (tc, tc.plot) for name in home.__all__]
    assert [f for f in public if inspect.isfunction(f) and not hasattr(f, "__wrapped__")] == []


def test_the_folders_of_the_models_import_one_way():
    def folder(module):
        is_package = (PACKAGE.parent / module.replace(".", "/")).is_dir()
        return module if is_package else module.rpartition(".")[0]

    folders = {}
    for module in (name for name in TREES if name.startswith("tailcycle.models.")):
        own = folder(module)
        used = {folder(name) for name in imports(module) if name.startswith("tailcycle.models.")}
        folders.setdefault(own, set()).update(used - {own})
    TopologicalSorter(folders).prepare()
