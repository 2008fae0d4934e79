"""What each subcommand does. Only its result goes to standard output."""

import contextlib
import inspect
import json
import sys
from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...execution.stores import Place
from ...labelled.extras import geo
from ...labelled.files.file_kinds import TABLES
from ...labelled.files.opening import kind_of, open_data
from ...labelled.files.targets import MAPS, check_apart, check_target, format_for
from ...labelled.files.writing import write
from ...labelled.space.coordinates import GEOMETRY, gis_axes, horizontal
from ...labelled.space.geometry import shapes_of
from ...labelled.space.patterns import count_points
from ...labelled.space.points import Points
from ...labelled.tables.table import BLOCK_CELLS
from .. import simulation
from ..analysis import slopes
from ..analysis.prediction import OBSERVED, OUTPUTS
from ..description.wording import inert, number
from ..fit import Fit
from ..opening import open_fit
from . import reading, regions
from .reading import given
from .status import Status


def check_outputs(args: Namespace) -> None:
    """Raise, before any work, what writing would raise after it."""
    if given(args, "store"):
        # A bootstrap may keep its replicates in the store that holds its fit.
        check_apart(args.store, [*given(args, "data").values(), *reading.graph_paths(args)])
        check_apart(args.store, getattr(args, "rasters", None) or ())
    if given(args, "output"):
        check_target(args.output, args.overwrite, _inputs(args))
        if args.command == "fit" and _format(args) not in ("zarr", "netcdf"):
            raise DataError(f"A fit is not one table, so it cannot go to {args.output}. Use .zarr or .nc.")
        if args.command not in ("predict", "simulate", "aggregate", "count") and _format(args) in MAPS:
            raise DataError(
                f"This result is no map, so it cannot go to {args.output}. Use .zarr, .nc or .csv."
            )
        if args.command == "aggregate":
            regions.check_output(args, _format(args))
    elif getattr(args, "overwrite", False):
        raise DataError("--overwrite has no effect without an output. Add -o, or leave it out.")


def fit(args: Namespace) -> Status:
    """Fit, store and summarise."""
    control = reading.control(args)
    with reading.data(args) as ds:
        model = given(
            args, "link", "rank", "trials", "exposure", "weights", "method", "reml", "fixed", "start"
        )
        model |= given(args, "dispersion", "presence", "summed_over") | reading.family(args, ds)
        running = given(args, "store", "seed", "progress")
        spatial = reading.spatial(args, ds)
        result = ds.projmcml.fit(args.formula, spatial=spatial, control=control, **model, **running)
    # The summary goes out even if the disk fails, and the fit is stored even if nobody reads the summary.
    try:
        _store(result.to_datatree(), args)
    finally:
        _summarise(result, args)
    return Status.DONE if result.diagnostics.converged else Status.NOT_CONVERGED


def predict(args: Namespace) -> Status:
    """Write predictions."""
    result, exceeds = open_fit(args.fit), _one_or_several(args.exceeds)
    labels = result._labels
    with reading.data(args) as opened:
        table = reading.with_text_codes(opened, args, labels)
        numbers = reading.numeric_codes(table, args, labels)
        new = _identified(table.assign(numbers), result, args)
        mapped = result.predict(new, exceeds=exceeds, **given(args, "level", "observed", "without"))
        # The output repeats the codes as they were written.
        mapped = mapped.assign_coords(
            {name: table[name].variable for name in numbers if name in mapped.coords}
        )
        _store(_placed(mapped, new, result) if _format(args) in MAPS else mapped, args)
    _describe(mapped, args)
    return Status.DONE


def aggregate(args: Namespace) -> Status:
    """Print the regions' totals or means, and write them if asked."""
    result = open_fit(args.fit)
    with reading.data(args) as opened:
        table = reading.with_text_codes(opened, args, result._labels)
        new = table.assign(reading.numeric_codes(table, args, result._labels))
        by, polygons = regions.by(args, new)
        options = given(args, "statistic", "level", "draws") | {"exceeds": _one_or_several(args.exceeds)}
        found = result.aggregate(new, by=by, weights=regions.weights(args, new), **options)
    shown = regions.as_columns(found.drop_vars(["draws", "draw"], errors="ignore"))
    frame = _table(shown if shown.sizes else shown.expand_dims(region=["all"]), *map(str, shown.data_vars))
    if args.output is not None and _format(args) in ("csv", "geopackage"):
        found = regions.with_polygons(
            found if args.draws else shown, polygons, shapes=_format(args) == "geopackage"
        )
    _report(found, frame, {"regions": _records(frame), **found.attrs}, args)
    return Status.DONE


def bootstrap(args: Namespace) -> Status:
    """Write the replicates, and print the intervals."""
    with reading.data(args) as ds:
        options = given(args, "replicates", "level", "seed", "store", "progress")
        result = open_fit(args.fit, ds).bootstrap(**options)
    table = result[["estimate", "std_error", "bias", "lower", "upper"]].to_dataframe()
    facts = {"replicates": result.sizes["replicate"], **result.attrs}
    try:
        _store(result, args)
    finally:
        if args.json:
            _print_json({"estimates": _strict(table).to_dict("index"), **facts})
        else:
            shown = table.rename(index=inert).rename_axis(None).map(lambda value: number(value, 4))
            _print(
                f"{shown.to_string()}\n\n{_BOOTSTRAP_FOOTER.format(**facts, percent=100 * facts['level'])}"
            )
    return Status.DONE


_BOOTSTRAP_FOOTER = (
    "{percent:g}% intervals from {replicates:,} replicates, with seed {seed}: {n_failed:,} failed, "
    "{n_not_converged:,} did not converge and {n_boundary:,} ended at a boundary."
)


def summary(args: Namespace) -> Status:
    """Print a stored fit."""
    _summarise(open_fit(args.fit), args)
    return Status.DONE


def effect(args: Namespace) -> Status:
    """Print a covariate's or a group's effect, and write it if asked."""
    if args.data is None and (stray := given(args, *reading.READING_FLAGS)):
        raise DataError(f"--{next(iter(stray))} has no effect without --data. Leave it out.")
    with contextlib.nullcontext() if args.data is None else reading.data(args) as ds:
        result = open_fit(args.fit, ds).effect(args.name, **given(args, "level", "scale"))
    table = _table(result, "estimate", "std_error", "lower", "upper")
    keys = ("by", "value")[-table.index.nlevels :]
    rows = _records(table.rename_axis(list(keys)))
    _report(result, table, {**result.attrs, "name": args.name, "effect": rows}, args)
    return Status.DONE


def anova(args: Namespace) -> Status:
    """Print a test of each term, and write the tests if asked."""
    result = open_fit(args.fit).anova()
    table = _table(result, "statistic", "df", "p_value")
    _report(result, table, {"terms": _strict(table).to_dict("index"), **result.attrs}, args)
    return Status.DONE


def correlation(args: Namespace) -> Status:
    """Print the correlations between the responses, and write them if asked."""
    result = open_fit(args.fit).correlation
    table = _table(result, "estimate", "std_error", "lower", "upper")
    _report(result, table, {"correlations": _records(table), **result.attrs}, args)
    return Status.DONE


def count(args: Namespace) -> Status:
    """Write a grid with its counts of points."""
    with reading.data(args) as points, open_data(args.grid) as grid:
        cells = count_points(points, grid, args.bounds if args.window is None else open_data(args.window))
        _store(cells, args)
    _describe(cells, args)
    return Status.DONE


def simulate(args: Namespace) -> Status:
    """Write simulated data."""
    stated = given(args, *inspect.signature(simulation.simulate).parameters)
    ds = simulation.simulate(**{**stated, "chunks": _one_or_several(args.chunks)})
    _store(ds, args)
    _describe(ds, args)
    return Status.DONE


def _identified(new: xr.Dataset, result: Fit, args: Namespace) -> xr.Dataset:
    """`new` with the sites, or all of a table's columns, as coordinates, which the output then keeps."""
    recipe = result._specification.recipe
    names = {*recipe.fields.located, *(each.name for each in recipe.fields.timelines)}
    taken = {*OUTPUTS, *OBSERVED * bool(args.observed), "exceedance", "threshold", "output"}
    taken |= set(slopes.output_names(recipe))
    if shapes_of(new) is not None:
        taken.add(GEOMETRY)
    if kind_of(Place.of(args.data)) in TABLES:
        if _format(args) in ("csv", "geopackage"):
            names = set(map(str, new.data_vars))
        if max(new.sizes.values()) > BLOCK_CELLS and GEOMETRY not in taken:
            new = new.chunk(BLOCK_CELLS)  # so that it streams, and shows its progress
    taken |= {"presence"} if result._specification.options.family.hurdle else set()
    return new.set_coords([name for name in new.data_vars if name in names - taken])


def _placed(mapped: xr.Dataset, new: xr.Dataset, result: Fit) -> xr.Dataset:
    """Predictions with what puts them on a map: the shapes of `new`, or else coordinates with their roles."""
    if (shapes := shapes_of(new)) is not None:
        return mapped.assign_coords({GEOMETRY: (shapes.dims, geo("shapely").to_wkb(shapes.values, hex=True))})
    locator = result._specification.recipe.locator
    if not isinstance(locator, Points) or gis_axes(new) or horizontal(mapped, list(map(str, mapped.indexes))):
        return mapped
    # The fit's own coordinates come first, since only they are known to be in its system.
    names = locator.variables if locator.geographic else horizontal(mapped, locator.variables)
    if not names and horizontal(mapped, list(map(str, mapped.coords))):
        return mapped
    roles = [{"axis": "X"}, {"axis": "Y"}]
    if locator.geographic:
        roles = [{"axis": "X", "standard_name": "longitude"}, {"axis": "Y", "standard_name": "latitude"}]
    pairs = zip(names or locator.variables, roles, strict=False)
    return mapped.assign_coords({name: mapped[name].assign_attrs(role) for name, role in pairs})


def _one_or_several(values: list[Any] | None) -> Any:
    return None if values is None else values[0] if len(values) == 1 else tuple(values)


def _inputs(args: Namespace) -> list[str]:
    rasters = getattr(args, "rasters", None) or ()
    return [
        *given(args, "data", "fit", "store", "grid", "window").values(),
        *reading.graph_paths(args),
        *rasters,
        *regions.paths(args),
    ]


def _format(args: Namespace) -> str:
    return format_for(Place.of(args.output), None)


def _store(result: xr.Dataset | xr.DataTree, args: Namespace) -> None:
    if args.output is not None:
        write(result, args.output, overwrite=args.overwrite, inputs=_inputs(args), progress=args.progress)


def _table(result: xr.Dataset, *names: str) -> pd.DataFrame:
    """Variables over their dimensions, without any other coordinate."""
    return result[list(names)].reset_coords(drop=True).to_dataframe(dim_order=result[names[0]].dims)


def _strict(table: pd.DataFrame) -> pd.DataFrame:
    """With None for what JSON cannot hold."""
    return table.astype(object).where(np.isfinite(table), None)


def _records(table: pd.DataFrame) -> list[dict[Hashable, object]]:
    """One for each row, which starts with its labels."""
    places = table.index.to_frame(index=False).map(
        lambda each: each if isinstance(each, str | int | float) else str(each)
    )
    pairs = zip(places.to_dict("records"), _strict(table).to_dict("records"), strict=True)
    return [place | row for place, row in pairs]


def _report(result: xr.Dataset, table: pd.DataFrame, record: dict[str, Any], args: Namespace) -> None:
    """Write a result if asked, and print its table or its record even if that fails."""
    try:
        _store(result, args)
    finally:
        if args.json:
            _print_json(record)
        else:
            shown = table.map(lambda value: str(value) if isinstance(value, int) else number(value, 4))
            shown = shown.set_axis(_row_names(table.index)).rename_axis(
                columns=inert(" ".join(map(str, table.index.names)))
            )
            _print(shown.to_string() if len(shown) else "There is nothing to show.")


def _row_names(index: pd.Index) -> list[str]:
    """Labels as they are, and numbers with enough digits to tell them apart."""
    if index.nlevels > 1:
        levels = (_row_names(index.get_level_values(level)) for level in range(index.nlevels))
        return [" ".join(parts) for parts in zip(*levels, strict=True)]
    if index.dtype.kind == "f":
        for digits in range(6, 18):  # 17 digits tell any two float64 apart
            if len(set(names := [f"{each:.{digits}g}" for each in index])) == len(index.unique()):
                return names
    return [inert(str(each)) for each in index]


def _summarise(result: Fit, args: Namespace) -> None:
    if args.json:
        _print_json(result.summary().to_dict())
    else:
        _print(result.summary())


def _describe(ds: xr.Dataset, args: Namespace) -> None:
    """The result is the file, so there is something to print only when JSON is asked for."""
    if args.json:
        _print_json({"output": args.output, "sizes": dict(ds.sizes), "variables": list(ds.data_vars)})


def _print_json(record: dict[str, Any]) -> None:
    _print(json.dumps(record, indent=2, allow_nan=False, default=lambda value: value.tolist()))


def _print(text: str) -> None:
    """A terminal that lacks Greek letters gets their escapes."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
