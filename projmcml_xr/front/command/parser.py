"""The command's arguments. A flag that is not given is None, so that the defaults live in the library."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from ...version import __version__
from .flag_kinds import PAIRS, count_of, delimiter_of, either, value_of
from .status import Status, line

_EXIT_CODES = """exit codes: 0 done; 1 unexpected failure; 2 bad input or usage; 3 the fit did not converge,
but was written; 4 a disk or a cluster failed; 130 or 143 interrupted."""
_DATA = "zarr, netCDF, CSV, Excel, GeoTIFF, GeoPackage, a shapefile, GeoJSON or Parquet"
_FIT = "a stored fit, or the store of a finished one"
# The flags that describe a field, by the names of their values.
FIELD_FLAGS = {
    **{name: f"--{name}" for name in ("coords", "nu", "anisotropic", "varying", "time", "process")},
    **{
        name: f"--{name}"
        for name in ("lattice", "edges", "adjacency", "contiguity", "prior", "across", "factors")
    },
    **{f"graph_{name}": f"--graph-{name}" for name in ("group", "encoding", "delimiter")},
    "geographic": "--geographic or --planar",
    "nugget": "--nugget or --no-nugget",
    "restricted": "--restricted or --unrestricted",
    "persistent": "--persistent or --no-persistent",
}
_TRUTH = {
    "intercept": (float, "default 0"),
    "sigma2": (float, "the field's variance (default 1)"),
    "phi": (float, "its range (default 0.2)"),
    "nu": (float, "its smoothness (default 2.5)"),
    "nugget": (float, "the variance of an independent effect per site (default 0)"),
    "tau": (float, "a lattice field's precision (default 6)"),
    "rank": (int, "its count of eigenvectors (default 400)"),
    "dispersion": (float, "for the families that have one (default 1)"),
    "power": (float, "for tweedie (default 1.5)"),
    "df": (float, "for student_t (default 5)"),
    "zero-probability": (float, "for the zero-inflated families (default 0.2)"),
    "trials": (int, "for binomial (default 1)"),
}


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The arguments; or else exit, with help or with one line on what is wrong."""
    parser = _Parser(
        prog="projmcml",
        description="Spatial generalized linear mixed models, from files to files.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"projmcml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, declare in _COMMANDS.items():
        purpose = str(declare.__doc__)
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXIT_CODES)
        declare(command)
        _reporting(command)
    args, rest = parser.parse_known_args(arguments)
    command = commands.choices[args.command]
    if args.command == "fit":
        # Before Python 3.12, argparse overlooks an optional positional that follows a flag.
        late = [rest.pop()] if len(rest) == 1 and "~" in rest[0] else []
        formulas = [each for each in (args.model, args.formula, *late) if each is not None]
        if len(formulas) != 1:
            command.error("give one formula, in quotes, as in 'count ~ elevation'")
        args.formula = formulas[0]
        if args.field is not None:
            _close_field(args)
    if rest:
        command.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def _fit(command: argparse.ArgumentParser) -> None:
    """Fit a model, print its summary and store it."""
    command.usage = "%(prog)s DATA FORMULA [-o FIT] [options]"
    command.add_argument("data", metavar="DATA", help=_DATA)
    command.add_argument("model", metavar="FORMULA", nargs="?", help="such as 'count ~ elevation + (1|site)'")
    command.add_argument("--formula", help="the same, as a flag")
    _output(command, "FIT", "where to store the fit: .zarr or .nc")
    add = command.add_argument_group("model").add_argument
    _family(add)
    add("--kind", metavar="NAME", help="the variable that gives each row's kind, for --families")
    add("--families", **PAIRS, help="a family for each kind, as in count=poisson seen=binomial:cloglog")
    add("--dispersion", metavar="FORMULA", help="for the logarithm of the dispersion, as in '~ depth'")
    add("--presence", metavar="FORMULA", help="for the presence part of a hurdle")
    add("--summed-over", metavar="NAME", help="the variable that gives each cell's area, for totals")
    add("--trials", metavar="NAME", help="the variable that holds the binomial trials")
    add("--exposure", metavar="NAME", help="the variable whose logarithm is an offset")
    add("--weights", metavar="NAME", help="the variable that multiplies each row's log density")
    add("--no-field", action="store_true", help="fit no spatial field, and read no coordinates")
    add(
        "--rank",
        type=value_of,
        help="auto (default), full, aic, a count, or a share of variance such as 0.95",
    )
    add("--method", help="mcml (default), laplace or park-haran")
    add("--reml", action="store_const", const=True, help="integrate the coefficients out")
    add("--fixed", **PAIRS, help="hold a parameter, as in phi=5000")
    add("--start", **PAIRS, help="start a parameter from a value")
    add("--control", **PAIRS, help="tuning, as in ess=1000 or max_rank=500")
    _repeatable(add, "checkpoints, from which the same command resumes")
    _space(command)
    _reading(command)
    _cluster(command)


def _predict(command: argparse.ArgumentParser) -> None:
    """Map a stored fit over new data, with its uncertainty."""
    command.usage = "%(prog)s FIT NEW -o MAP [options]"
    command.add_argument("fit", metavar="FIT", help=_FIT)
    command.add_argument("data", metavar="NEW", help=_DATA)
    _output(command, "MAP", "where to write the predictions: .zarr, .nc, .csv, .tif or .gpkg", required=True)
    command.add_argument("--level", type=float, help="the coverage of the intervals (default 0.95)")
    command.add_argument(
        "--exceeds", type=float, nargs="+", metavar="MEAN", help="add the probability of a mean above these"
    )
    command.add_argument(
        "--observed", action="store_const", const=True, help="add an interval for a new observation"
    )
    command.add_argument(
        "--without", nargs="+", metavar="TERM", help="leave out field, groups, nugget or a field's name"
    )
    _reading(command)
    _cluster(command)


def _aggregate(command: argparse.ArgumentParser) -> None:
    """Print totals or means of a stored fit over regions, with their intervals."""
    command.usage = "%(prog)s FIT NEW [--by REGIONS] [-o OUT] [options]"
    add = command.add_argument
    add("fit", metavar="FIT", help=_FIT)
    add("data", metavar="NEW", help=_DATA)
    _output(command, "OUT", "where to write the regions: .csv, .zarr, .nc or, for polygons, .gpkg")
    add("--by", nargs="+", action="extend", metavar="REGIONS", help="variables of NEW, or a file of polygons")
    add("--label", metavar="NAME", help="the polygons' column that names the regions (default: one a row)")
    add("--by-group", metavar="NAME", help="the polygons' layer")
    add("--weights", metavar="NAME", help="a variable or a number that multiplies each cell's mean")
    add("--statistic", help="sum (default) or mean")
    add("--level", type=float, help="the coverage of the intervals (default 0.95)")
    add("--exceeds", type=float, nargs="+", metavar="VALUE", help="add the probability of more than these")
    add("--draws", action="store_const", const=True, help="add the joint draws")
    _reading(command)
    _cluster(command)


def _bootstrap(command: argparse.ArgumentParser) -> None:
    """Find intervals for a stored fit by the parametric bootstrap."""
    command.usage = "%(prog)s FIT DATA [-o OUT] [options]"
    command.add_argument("fit", metavar="FIT", help=_FIT)
    command.add_argument("data", metavar="DATA", help="the data that was fitted")
    _output(command, "OUT", "where to write the replicates: .zarr, .nc or .csv")
    command.add_argument("--replicates", type=int, metavar="N", help="default 200")
    command.add_argument("--level", type=float, help="the coverage of the intervals (default 0.95)")
    _repeatable(command.add_argument, "finished replicates, which a later run resumes or extends")
    _reading(command)
    _cluster(command)


def _summary(command: argparse.ArgumentParser) -> None:
    """Print the summary of a stored fit."""
    command.add_argument("fit", metavar="FIT", help=_FIT)


def _effect(command: argparse.ArgumentParser) -> None:
    """Print a covariate's or a group's part of the link, over its values."""
    command.usage = "%(prog)s FIT NAME [-o OUT] [options]"
    command.add_argument("fit", metavar="FIT", help=_FIT)
    command.add_argument("name", metavar="NAME", help="a variable, a term or a group of the formula")
    _output(command, "OUT", "where to write the table: .zarr, .nc or .csv")
    command.add_argument("--level", type=float, help="the coverage of the intervals (default 0.95)")
    command.add_argument("--scale", help="link (default), or response for the mean with all else held")
    command.add_argument("--data", help="the data that was fitted, if the fit lacks its variables' ranges")
    _reading(command)


def _anova(command: argparse.ArgumentParser) -> None:
    """Print a test of each term of a stored fit."""
    command.usage = "%(prog)s FIT [-o OUT] [options]"
    command.add_argument("fit", metavar="FIT", help=_FIT)
    _output(command, "OUT", "where to write the table: .zarr, .nc or .csv")


def _correlation(command: argparse.ArgumentParser) -> None:
    """Print the correlations between the responses of a stored fit."""
    command.usage = "%(prog)s FIT [-o OUT] [options]"
    command.add_argument("fit", metavar="FIT", help=_FIT)
    _output(command, "OUT", "where to write the table: .zarr, .nc or .csv")


def _count(command: argparse.ArgumentParser) -> None:
    """Count points in the cells of a grid."""
    command.usage = "%(prog)s POINTS GRID -o CELLS [options]"
    command.add_argument("data", metavar="POINTS", help=_DATA)
    command.add_argument("grid", metavar="GRID", help="a raster: zarr, netCDF or GeoTIFF")
    _output(
        command,
        "CELLS",
        "where to write the grid with count and area: .zarr, .nc, .csv, .tif or .gpkg",
        required=True,
    )
    add = (
        command.add_argument_group("where points were looked for").add_mutually_exclusive_group().add_argument
    )
    add("--window", metavar="FILE", help="polygons")
    add("--bounds", type=float, nargs=4, metavar=("WEST", "SOUTH", "EAST", "NORTH"), help="or a rectangle")
    _reading(command)


def _simulate(command: argparse.ArgumentParser) -> None:
    """Simulate points, a raster or a lattice from stated parameters."""
    command.usage = "%(prog)s (-n N | --shape ROWS COLUMNS) -o DATA [options]"
    _output(command, "DATA", "where to write the data: .zarr, .nc, .csv, .tif or .gpkg", required=True)
    add = command.add_argument_group("sites, on the unit square").add_argument
    add("-n", "--n", type=int, help="this many uniform points")
    add("--shape", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="or a raster")
    add("--lattice", action="store_const", const=True, help="give the raster a lattice's field")
    add("--chunks", type=count_of, nargs="+", metavar="SIZE", help="one size, or one for each dimension")
    add = command.add_argument_group("model").add_argument
    _family(add)
    add("--beta", type=float, nargs="*", help="a coefficient for each covariate (default 1 1)")
    add("--covariates", help="uniform (default) or coordinates")
    for name, (kind, meaning) in _TRUTH.items():
        add(f"--{name}", type=kind, help=meaning)
    add("--seed", type=int, help="it is recorded in the output")
    _cluster(command)


def _family(add: Any) -> None:
    add(
        "--family",
        help="poisson (default), binomial, negative_binomial, gaussian, gamma, tweedie, beta, "
        "beta_binomial, student_t, zero_inflated_poisson, zero_inflated_negative_binomial, "
        "truncated_poisson, truncated_negative_binomial or, to fit, hurdle_gamma, hurdle_lognormal, "
        "hurdle_poisson or hurdle_negative_binomial",
    )
    add("--link", help="the family's usual link by default; probit or cloglog for binomial")


def _repeatable(add: Any, kept: str) -> None:
    add("--store", help=f"a zarr store for {kept}")
    add("--seed", type=int, help="the one seed for everything; it is recorded in the output")


def _space(command: argparse.ArgumentParser) -> None:
    command.add_argument_group("several fields").add_argument(
        "--field",
        action=_Field,
        metavar="NAME",
        help="start a named field, which the flags below then describe, up to the next --field",
    )
    command.set_defaults(fields={})
    points = command.add_argument_group("points and rasters (the default)")
    points.add_argument(
        "--coords", nargs="+", metavar="NAME", help="such as x y, or lon lat; found by default"
    )
    points.add_argument(
        "--nu",
        type=value_of,
        help="Matern smoothness: auto (default), a number such as 0.5 or inf, or estimate",
    )
    points.add_argument(
        "--anisotropic", action="store_const", const=True, help="a range that varies with direction"
    )
    either(points, "geographic", "longitude and latitude, with the range in km", "planar", "plain distance")
    either(points, "nugget", "an independent effect per site", "no-nugget", "none, even with --nu auto")
    points.add_argument(
        "--varying", nargs="+", metavar="NAME", help="covariates whose coefficients vary in space"
    )
    times = command.add_argument_group("time")
    times.add_argument("--time", metavar="NAME", help="each row's time, over which the field changes")
    times.add_argument("--process", choices=("ar1", "iid", "rw"), help="how it changes (default ar1)")
    either(
        times, "persistent", "beside a field that does not change (default)", "no-persistent", "without one"
    )
    shared = command.add_argument_group("several responses")
    shared.add_argument("--across", metavar="NAME", help="the dimension or column whose levels share fields")
    shared.add_argument(
        "--factors", type=count_of, metavar="N", help="how many (default: one for each level)"
    )
    areas = command.add_argument_group("lattices")
    areas.add_argument("--lattice", nargs="+", metavar="NAME", help="a grid's axes, or each row's area")
    areas.add_argument(
        "--edges", metavar="FILE", help="a table with a header, and a pair of neighbours a row"
    )
    areas.add_argument(
        "--adjacency", metavar="FILE", help="a .gal file, or a matrix in .csv, Excel or SciPy's .npz"
    )
    areas.add_argument("--graph-group", metavar="NAME", help="the sheet or layer of either file")
    areas.add_argument("--graph-encoding", metavar="NAME", help="its encoding (default: as --encoding)")
    areas.add_argument("--graph-delimiter", metavar="MARK", type=delimiter_of, help="its delimiter")
    areas.add_argument("--contiguity", help="rook (default) or queen, for a grid or polygons")
    areas.add_argument("--prior", help="bym2 (default) or leroux, for an effect in every area; or moran")
    either(
        command.add_argument_group("either kind of field"),
        "restricted",
        "project the field off the covariates (default for the moran prior)",
        "unrestricted",
        "do not (default otherwise)",
    )


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the data").add_argument
    add(
        "--group",
        help="the group of a zarr store or a netCDF file, a GeoPackage's layer or a workbook's sheet",
    )
    add(
        "--rasters",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="covariates, to read at the data's points",
    )
    add("--encoding", help="of a CSV file or a shapefile that is not Unicode, such as cp1252")
    add("--delimiter", type=delimiter_of, help="of a CSV file, such as ';' or tab")
    add("--decimal", metavar="MARK", help="of a CSV file or a workbook: . or ,")
    add(
        "--text",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="columns of a CSV file or a workbook to keep as text",
    )


def _output(command: argparse.ArgumentParser, name: str, purpose: str, required: bool = False) -> None:
    command.add_argument("-o", "--output", metavar=name, required=required, help=purpose)
    command.add_argument("--overwrite", action="store_true", help="replace an earlier output of projmcml")


def _cluster(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("where to run (threads by default)").add_mutually_exclusive_group()
    add.add_argument("--scheduler", metavar="ADDRESS", help="a running dask cluster")
    add.add_argument("--workers", type=count_of, metavar="N", help="start N processes on this machine")


def _reporting(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reporting")
    group.add_argument("--json", action="store_true", help="print the result as JSON")
    either(group, "progress", "show bars, even without a terminal", "quiet", "show no bars")
    group.add_argument("--traceback", action="store_true", help="show where an error arose, for a bug report")


class _Field(argparse.Action):
    """Ends the field that the flags so far describe, and starts the next."""

    def __call__(self, parser: Any, args: Any, values: Any, option: str | None = None) -> None:
        if args.field is not None:
            _close_field(args)
        elif early := [flag for name, flag in FIELD_FLAGS.items() if getattr(args, name) is not None]:
            raise argparse.ArgumentError(
                self, f"must come before the flags that describe it, such as {early[0]}"
            )
        if values in args.fields:
            raise argparse.ArgumentError(self, f"{values!r} is given twice")
        args.field = values


def _close_field(args: argparse.Namespace) -> None:
    """Move the values of the field's flags into `fields`, under its name."""
    args.fields = args.fields | {args.field: {name: getattr(args, name) for name in FIELD_FLAGS}}
    vars(args).update(dict.fromkeys(FIELD_FLAGS))


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break on the day that a new flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(Status.BAD_INPUT, line("error", f"{message}. See {self.prog} --help."))


_COMMANDS = {
    each.__name__[1:]: each
    for each in (
        _fit,
        _predict,
        _aggregate,
        _bootstrap,
        _summary,
        _effect,
        _anova,
        _correlation,
        _count,
        _simulate,
    )
}
