"""Imports run one way: between folders, and between the files of a folder."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dbfe_fem"
FOLDERS = [
    *(
        "symbolic",
        "stochastic",
        "geometry",
        "tables",
        "problem",
        "kernels",
        "fem",
        "simulator",
        "dbfe",
        "reduced",
    ),
    *("propagation", "sampling", "surrogate", "inference", "forward", "case", "model", "storage", "report"),
    *("jobs", "cli"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__main__.py"
}


def imports(module):
    """Those inside functions and those for type checkers too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield whole if (whole := f"{node.module}.{alias.name}") in MODULES else node.module


def folder(module):
    return next((part for part in module.split(".")[1:2] if part in FOLDERS), None)


def level(module):
    return FOLDERS.index(folder(module)) if folder(module) else -1


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FOLDERS)


def test_a_folder_imports_only_from_those_before_it():
    pairs = [(module, used) for module in MODULES for used in imports(module) if used in MODULES]
    assert [pair for pair in pairs if level(pair[1]) > level(pair[0])] == []
    assert [pair for pair in pairs if set(map(folder, pair)) == {"case", "model"}] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: [used for used in imports(module) if used in MODULES] for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize("name", ["sampling", "surrogate", "inference"])
def test_inference_sees_arrays_alone(name):
    used = {other for module in MODULES if folder(module) == name for other in imports(module)}
    assert not {other.split(".")[0] for other in used} & {"dolfinx", "ufl", "basix", "petsc4py", "mpi4py"}
    on_the_mesh = {"geometry", "fem", "simulator", "dbfe", "reduced", "propagation"}
    assert not set(map(folder, used & MODULES.keys())) & on_the_mesh
    assert "dbfe_fem.parallel" not in used
