"""The public names, their docstrings, and the layers beneath them."""

import ast
import doctest
import graphlib
import importlib
import inspect
import itertools
import pkgutil
import subprocess
import sys
import tomllib
from collections import Counter, defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import sknnqp

PUBLIC = {
    "sknnqp": [
        "ConsensusNMF",
        "ConstrainedLeastSquares",
        "MiniBatchNMF",
        "MultiplicativeNNQP",
        "NMF",
        "NMFCV",
        "NonnegativeLeastSquares",
        "ProjectedQuasiNewtonNNLS",
        "Result",
        "Status",
        "minimize_nmcg",
        "nnls",
        "non_negative_factorization",
        "show_versions",
        "solve_nnls",
        "solve_qp",
    ],
    "sknnqp.imaging": ["segment", "super_resolve"],
    "sknnqp.plotting": ["ComponentsDisplay", "ConvergenceDisplay"],
}
EVERY_NAME = [(module, name) for module, names in PUBLIC.items() for name in names]
ROOT = Path(sknnqp.__file__).parent
# From the bottom up. Other modules of _core may lie anywhere that makes no cycle.
LAYERS = [
    "_core.kernels",
    "_core.runtime",
    "_core.designs",
    "_core.problem",
    "_core.kkt",
    "_core.driver",
    "_core.bounded",
    "_core.constrained",
    "_core.solve",
    "_core.nmf",
    "_inputs",
    "_dask",
    "_functions",
    "_estimators",
    "imaging",
    "plotting",
]
SOURCES = [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]
# Sibling folders, in which modules of one name hold one method for different problems.
SOLVER_FOLDERS = {ROOT / "_core" / name for name in ("bounded", "constrained", "nmf")}
# These play the same part wherever they are: a folder's base class, and a kernel's precisions.
ROLES = {"__init__", "base", "double", "single"}


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names(module):
    imported = importlib.import_module(module)
    assert sorted(imported.__all__) == sorted(PUBLIC[module])
    inner = pkgutil.iter_modules(getattr(imported, "__path__", []))
    assert {f"{module}.{found.name}" for found in inner if found.name[0] != "_"} <= set(PUBLIC)


@pytest.mark.parametrize(("module", "name"), EVERY_NAME)
def test_docstring_has_every_parameter_and_an_example_that_runs(module, name):
    public = getattr(importlib.import_module(module), name)
    assert public.__module__ == module
    if name not in ("Result", "Status"):
        entries = NumpyDocString(inspect.getdoc(public))["Parameters"]
        documented = {word.strip(" *\\") for entry in entries for word in entry.name.split(",")}
        parameters = set(inspect.signature(public).parameters)
        if name == "non_negative_factorization":  # It refers to NMF for the rest.
            documented |= {*sknnqp.NMF().get_params(), "weights"} & parameters
        assert documented == parameters

    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(public, name, module=False, globs={}):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def part_of(module):
    """Return the folder or file that a dotted name lies in: of _core, or else of the package."""
    names = module.split(".")[1:]
    return ".".join(names[: 2 if names[0] == "_core" else 1])


def part_at(path):
    return part_of(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))


def test_imports_run_downwards():
    assert len(SOURCES) > 50
    needs = defaultdict(set)
    for path in SOURCES:
        inner = {part_of(name) for name in imports(path) if name.startswith("sknnqp.")}
        needs[part_at(path)] |= inner - {part_at(path)}
        if part_at(path).startswith("_core"):
            assert all(part.startswith("_core") for part in inner), path
    assert set(LAYERS) <= set(needs)
    for lower, upper in itertools.pairwise(LAYERS):
        needs[upper].add(lower)
    graphlib.TopologicalSorter(needs).prepare()  # An import that runs upwards closes a cycle.


def test_only_the_upper_layers_import_scikit_learn_and_only_its_public_names():
    for path in SOURCES:
        for name in imports(path):
            if name.startswith("sklearn"):
                assert not part_at(path).startswith(("_core", "_functions")), path
                assert "._" not in name, f"{path} imports the private {name}"


def test_modules_share_a_name_only_if_they_play_the_same_part():
    """A kernel may also have the name of the module that drives it."""
    kernels = list((ROOT / "_core" / "kernels").rglob("*.pyx"))
    for paths in SOURCES, kernels:
        folders = defaultdict(set)
        for path in paths:
            folders[path.stem].add(Path(*(name for name in path.parent.parts if name != "kernels")))
        shared = {name: found for name, found in folders.items() if len(found) > 1}
        assert {name for name, found in shared.items() if found - SOLVER_FOLDERS} <= ROLES


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_functions_load_no_heavy_or_optional_package():
    code = (
        "import sys, sknnqp; sknnqp.solve_nnls([[1]], [1], bounds=(0, 2));"
        "sknnqp.solve_qp([[1]], [1]);"
        "print(*{'sklearn', 'piqp', 'matplotlib', 'dask', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_only_the_folders_that_a_build_replaces_are_no_packages():
    """Otherwise a rebuild for fewer instruction sets misses a package that it has removed."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    patterns = project["tool"]["setuptools"]["packages"]["find"]["exclude"]
    for folder in {path.parent for path in ROOT.rglob("*.*") if "__pycache__" not in path.parts}:
        name = ".".join(folder.relative_to(ROOT.parent).parts)
        is_excluded = any(fnmatchcase(name, pattern) for pattern in patterns)
        assert is_excluded != (folder / "__init__.py").exists(), name
