"""Imports run downward, with no circle. Those inside functions or for type checkers count too."""

import ast
import graphlib
import re

import pytest
from reference import ROOT

PACKAGE = ROOT / "torchfbp"
# The table of docs/architecture.md, from the bottom up.
ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
LEVELS = {name: n for n, row in enumerate(ROWS[::-1]) for name in re.findall(r"`(\w+)", row)}


def read_imports(package):
    """Each module, as a tuple of names below the package, with the modules that it imports."""
    paths = {}
    for path in package.rglob("*.py"):
        names = path.relative_to(package).with_suffix("").parts
        paths[names[:-1] if names[-1] == "__init__" else names] = path
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *names = (prefix + alias.name).split(".")
                if top == package.name:
                    imports[module].add(tuple(names if tuple(names) in paths else names[:-1]))
    return imports


def check_for_circles(imports):
    """Among the modules, and among the folders at each depth."""
    for depth in range(1, max(map(len, imports)) + 1):
        graph = {}
        for module, targets in imports.items():
            own = module[:depth]
            graph.setdefault(own, set()).update({target[:depth] for target in targets} - {own})
        graphlib.TopologicalSorter(graph).prepare()


IMPORTS = read_imports(PACKAGE)


def test_everything_has_its_layer():
    assert {module[0] for module in IMPORTS if module} - {"__main__"} == LEVELS.keys()


def test_folders_are_small():
    for folder in [PACKAGE, *(path.parent for path in PACKAGE.glob("*/**/__init__.py"))]:
        files = [path for path in folder.iterdir() if path.is_file()]
        assert len(files) <= (10 if folder == PACKAGE else 13), folder


def test_imports_run_downward():
    for module, targets in IMPORTS.items():
        if module and module[0] in LEVELS:
            for target in targets:
                assert target and LEVELS[target[0]] <= LEVELS[module[0]], (module, target)


def test_there_is_no_circle():
    check_for_circles(IMPORTS)


@pytest.mark.parametrize(
    "files",
    [
        {"a.py": "from house.b import B", "b.py": "if TYPE_CHECKING:\n from house.a import A"},
        {"a.py": "from house import b", "b.py": "def late():\n import house.a"},
        {"f/a.py": "import house.b", "b.py": "import house.f.c", "f/c.py": ""},
        {"f/__init__.py": "from house.f.a import A", "f/a.py": "from house.f import B"},
    ],
    ids=["for typing", "in a function", "through a folder", "through a package"],
)
def test_a_circle_would_be_found(files, tmp_path):
    (tmp_path / "house" / "f").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / "house" / name).write_text(text)
    with pytest.raises(graphlib.CycleError):
        check_for_circles(read_imports(tmp_path / "house"))


def test_only_the_choice_of_kernels_is_seen_from_outside():
    users = {
        module
        for module, targets in IMPORTS.items()
        for target in targets
        if target[:1] == ("kernels",) != module[:1] and target[1] not in ("choice", "registry")
    }
    assert users <= {("_compat", "first_release")}  # it unpacks the checkerboards of stored results
