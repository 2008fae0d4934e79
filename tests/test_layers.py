"""Imports run one way: front, labelled data, execution, numerics."""

import ast
import importlib.util
import sys
from pathlib import Path

import pytest

import projmcml_xr

PACKAGE = Path(projmcml_xr.__file__).parent
ALLOWED = {"numerics": {"numpy", "scipy"}}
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
ALLOWED["labelled"] = ALLOWED["execution"] | {"execution", "xarray", "pandas", "formulaic", "netCDF4"}


def imported(path):
    """The libraries, and the layers of this package, that a module imports."""
    parent = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.removeprefix("projmcml_xr.").split(".")[0] for name in names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_what_lies_below_it(layer):
    used = {name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)}
    assert "numpy" in used
    assert used - set(sys.stdlib_module_names) - {layer, "errors", "version"} <= ALLOWED[layer]
