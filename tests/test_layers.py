"""Imports run one way, between layers and between files, and the engine knows only interfaces."""

import ast
import graphlib
import importlib.util
import re
import sys
from pathlib import Path

import pytest

import projmcml_xr
from projmcml_xr.numerics.families import FAMILIES
from projmcml_xr.numerics.priors import moran, projected, shapes
from projmcml_xr.numerics.priors.base import FIELD_KINDS, VARIANCE
from projmcml_xr.numerics.terms.base import FORMULA_CALLS

PACKAGE = Path(projmcml_xr.__file__).parent
ALLOWED = {"numerics": {"numpy", "scipy", "numba", "llvmlite"}}
ALLOWED["execution"] = ALLOWED["numerics"] | {
    "numerics",
    "dask",
    "distributed",
    "cloudpickle",
    "threadpoolctl",
    "tqdm",
    "zarr",
    "fsspec",
}
ALLOWED["labelled"] = ALLOWED["execution"] | {
    "execution",
    "xarray",
    "pandas",
    "cftime",
    "formulaic",
    "netCDF4",
    "python_calamine",
}
# These are imported by name only for annotations, or once the user has handed over one of their objects.
OPTIONAL = {"pyarrow", "pyproj", "rasterio", "shapely", "geopandas", "polars"}
ALLOWED["labelled"] |= OPTIONAL


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
ENGINE = ["estimation", "sampling", "uncertainty", "prediction", "solvers"]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported_names(path):
    """In full, wherever in the module the import stands: in a function or under TYPE_CHECKING too."""
    parent = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imported(path):
    """The libraries, and the layers of this package, that a module imports."""
    return {name.removeprefix("projmcml_xr.").split(".")[0] for name in imported_names(path)}


def imported_modules(path):
    """Those of this package."""
    return {name if name in MODULES else name.rpartition(".")[0] for name in imported_names(path)} & set(
        MODULES
    )


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_what_lies_below_it(layer):
    used = {name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)}
    assert "numpy" in used
    assert used - set(sys.stdlib_module_names) - {layer, "errors", "version"} <= ALLOWED[layer]


def test_no_module_needs_an_optional_library_to_load():
    for path in MODULES.values():
        text = path.read_text(encoding="utf-8")
        assert OPTIONAL.isdisjoint(re.findall(r"^(?:import|from) (\w+)", text, re.MULTILINE)), path


def test_no_files_import_each_other_in_a_circle():
    graph = {name: imported_modules(path) for name, path in MODULES.items()}
    assert "projmcml_xr.front.fit" in graph["projmcml_xr.front.workflow"]
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError lists the circle


@pytest.mark.parametrize("folder", ENGINE)
def test_the_engine_imports_no_concrete_term(folder):
    concrete = {term.__module__ for term in (*FIELD_KINDS.values(), *FORMULA_CALLS.values())}
    used = {name for path in (PACKAGE / "numerics" / folder).rglob("*.py") for name in imported_modules(path)}
    assert used
    assert projected.__name__ in concrete
    assert not used & {*concrete, "projmcml_xr.numerics.extensions.kriging"}


@pytest.mark.parametrize("folder", ENGINE)
def test_the_engine_names_no_parameter(folder):
    """Neither as a key nor as a variable. `Family.dispersion` is part of an interface, and may be read."""
    variables = {VARIANCE, shapes.RANGE, moran.PRECISION, "nugget"}
    keys = variables | {each.name for family in FAMILIES.values() for each in family().parameters(1.0)}
    named = [
        f"{path.name}:{node.lineno}"
        for path in (PACKAGE / "numerics" / folder).rglob("*.py")
        for node in nodes(path)
        if (isinstance(node, ast.Constant) and re.sub(r"\[.*", "", str(node.value)) in keys)
        or variables & {getattr(node, field, None) for field in ("id", "attr", "arg")}
    ]
    assert not named
