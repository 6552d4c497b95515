"""The rules of the package's layout, checked on its source."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mfabc_hpc"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in PACKAGE.rglob("*.py")
}
FRONT = {"__init__", "__main__"}  # these only pass on what the folders offer

# Each may import from those before it.
LAYERS = [
    "errors",
    "common",
    "findings",
    "model",
    "data",
    "readers",
    "engines",
    "runtime",
    "inference",
    "results",
    "report",
    "api",
    "cli",
]


def imported_by(module):
    """Each dotted name that a module imports, within functions too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def modules_imported_by(module):
    for name in imported_by(module):
        package, _, rest = name.partition(".")
        found = rest if rest in TREES else rest.rpartition(".")[0]
        if package == "mfabc_hpc" and found:
            yield found


IMPORTS = {module: set(modules_imported_by(module)) for module in TREES.keys() - FRONT}


def folder_of(module):
    return module.partition(".")[0]


def test_every_folder_has_its_layer():
    assert set(map(folder_of, IMPORTS)) == set(LAYERS)


def test_imports_between_folders_run_one_way():
    against = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if LAYERS.index(folder_of(other)) > LAYERS.index(folder_of(module))
    ]
    assert against == []


def test_imports_form_no_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == IMPORTS.keys()


@pytest.mark.parametrize(
    ("library", "folder"),
    [("llvmlite", "engines."), ("numba", "engines.codegen."), ("mpi4py", "runtime.mpi.")],
)
def test_a_library_is_used_in_one_folder(library, folder):
    users = [module for module in TREES if library in map(folder_of, imported_by(module))]
    assert users
    assert [module for module in users if not module.startswith(folder)] == []


def test_samplers_do_not_know_about_ranks():
    samplers = [module for module in IMPORTS if module.startswith("inference.samplers.")]
    assert samplers
    assert [module for module in samplers if "runtime.mpi.ranks" in IMPORTS[module]] == []
