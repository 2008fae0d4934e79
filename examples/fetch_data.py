"""Fetch the public data of the worked analyses and the benchmarks, and prepare it in a folder.

python examples/fetch_data.py FOLDER [NAME ...]

Then set PROJMCML_DATA to the folder. A file that is already there is checked, and never replaced.
It needs the `examples` extra. docs/data.md has the credits, and says what is untested.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
import pooch
import xarray as xr
from fetching import sources


def write(content, path):
    """Under another name at first, so that an interrupted run leaves no half of a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    if isinstance(content, pd.DataFrame):
        content.to_csv(partial, index=False)
    elif isinstance(content, xr.Dataset):
        content.to_netcdf(partial)
    else:
        partial.write_bytes(content)
    partial.replace(path)


def download(source, folder):
    return Path(pooch.retrieve(f"{sources.HOST}/{source.path}", source.known_hash, path=folder / "downloads"))


def fetch(file, folder):
    """Whether the file is now there, and as the manual had it. Prints the outcome."""
    path = folder / file.name
    try:
        if not path.exists():
            write(file.prepare(*(download(source, folder) for source in file.sources)), path)
        found = file.checksum(path)
    except Exception as error:  # whatever is wrong with one file, the others are still wanted
        print(f"  {file.name} FAILED. {type(error).__name__}: {error}", flush=True)
        return False
    if found != file.expected:
        print(
            f"  {file.name} DIFFERS from the file that the manual used, so your figures may differ too.\n"
            f"    Its checksum is {found}, not {file.expected}.\n"
            f"    It is kept. To prepare it again, delete {path}.",
            flush=True,
        )
        return False
    print(f"  {file.name} matches its checksum.", flush=True)
    return True


def main(arguments=None):
    known = ", ".join(sources.DATA_SETS)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="where the files go")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {known}; by default all")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in sources.DATA_SETS]:
        parser.error(f"No data set is called {', '.join(unknown)}. Choose from {known}.")

    pooch.get_logger().setLevel("WARNING")
    wrong = []
    for name in options.names or sources.DATA_SETS:
        credit, files = sources.DATA_SETS[name]
        print(f"{name}: {credit}.", flush=True)
        wrong += [file.name for file in files if not fetch(file, options.folder)]
    if wrong:
        print(f"These files failed or differ: {', '.join(wrong)}.", file=sys.stderr)
        return 1
    print(f"Set PROJMCML_DATA to {options.folder.resolve()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
