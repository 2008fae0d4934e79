"""Where each data set is published, whose it is, and the checksums of the files that the manual used."""

from collections.abc import Callable
from typing import NamedTuple

from . import checksums, preparation

HOST = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    path: str  # under HOST
    known_hash: str | None = None  # of the download, where it is known


class File(NamedTuple):
    name: str
    prepare: Callable  # takes the path of each source
    sources: list[Source]
    checksum: Callable  # takes the path of the prepared file
    expected: str


class DataSet(NamedTuple):
    credit: str
    files: list[File]


# Each repository at one commit. An MD5 below is the one in the file `MD5` of that commit.
FRK = "cran/FRK/1a8a66bb7acbfa7aa1a6fcaf6b852fdf121b3f16/data"
HEATON = "finnlindgren/heatoncomparison/016f0450b6ba37bf744e2b8265f65e108cdce620/Data"
MBG = "cran/mbg/2d81a8ba9da3ad98d5a7e6bbb377451cc01f5f71/inst/extdata"
NGSPATIAL = "cran/ngspatial/b1364c9d380bc55f9608b4858448e399a46c79c1/data"
SDMTMB = "cran/sdmTMB/043b660134604a3aa6dd395ca249e26d545b57ae/data"
SPATSTAT = "spatstat/spatstat.data/2d8f2f6b88de304bfb1bcf10df5dbde4a0c34e49/data"
SPOCCUPANCY = "cran/spOccupancy/2213c373c735004e57589de49f2b7b073efbad61/data"
STRBOOK = "andrewzm/STRbook/9843ddbf74f588e0aaf5e2cff2b98cec63bbf6cb/data"
TINYVAST = "cran/tinyVAST/1b3618fc29ea1209eea2dc57164b939801351a7a/data"

BENIN = {
    "Benin_communes.gpkg": "877bf12fb87ef36a3e4771e6515ded36857f92a5c41d6d244d10627178cdf8b8",
    "access.tif": "2de5af62200c8104511a22df576bc41e9bc2dbc2e0d4c989b2098dc50a8623db",
    "child_stunting.csv": "34421909dff516c6d595e06d373a3bd496ad00d861aa3a780ff0ecb5838dc903",
    "evi.tif": "f7a15c55236ed350dec72b586f677f33a5a17cf372d7f43ed21d7f28fdf7ed61",
    "temperature.tif": "4610e71198b5d5846c51aa3de22f06ad70ad37836ef208117a6ed692c8013d81",
    "under_5_population.tif": "f8b288dd304379d9dc43fb304d8c9a7f585f67e7232a0654987b72b6b583ff8f",
}

DATA_SETS = {
    "pcod": DataSet(
        "Trawls of Pacific cod by Fisheries and Oceans Canada, from the R package sdmTMB",
        [
            File(
                "pcod.csv",
                preparation.pcod,
                [Source(f"{SDMTMB}/pcod.rda", "md5:00054dd3f19cfd2ce49fc85de0818346")],
                checksums.of_table,
                "e758854cd34c13f55a7c4f19af1e0a3542f79951943f0519a9bc3e63ef016672",
            ),
            File(
                "pcod_grid.csv",
                preparation.pcod_grid,
                [Source(f"{SDMTMB}/qcs_grid.rda", "md5:d48f78ec8f389ccbd8648ec3e89c08ce")],
                checksums.of_table,
                "c8c6570afdc40728c31c32438a71925eaaca4e6e8b1e4b4cbb0615f32b1717a7",
            ),
        ],
    ),
    "benin": DataSet(
        "Child stunting in Benin, from the R package mbg, by Nathaniel Henry and Benjamin Mayala",
        [
            File(
                f"benin/{name}",
                preparation.unchanged,
                [Source(f"{MBG}/{name}", sha256)],
                checksums.of_bytes,
                sha256,
            )
            for name, sha256 in BENIN.items()
        ],
    ),
    "bei": DataSet(
        "Trees counted by Stephen Hubbell, Robin Foster and Richard Condit, from the R package spatstat.data",
        [
            File(
                "bei.csv",
                preparation.bei,
                [Source(f"{SPATSTAT}/bei.rda")],
                checksums.of_table,
                "dd29b7dd216c2ecb4b535e04371ab4ae5e8c62139eba6ba38508a9b3b5d73913",
            ),
            File(
                "bei_grid.nc",
                preparation.bei_grid,
                [Source(f"{SPATSTAT}/bei.rda")],
                checksums.of_grid,
                "47bf2bdd5c9ec8fa37064f056310678a686aced76c07be19200ad86cd333d864",
            ),
        ],
    ),
    "birds": DataSet(
        "Birds at Hubbard Brook (Rodenhouse and Sillett, 2019), from the R package spOccupancy",
        [
            File(
                "birds.csv",
                preparation.birds,
                [Source(f"{SPOCCUPANCY}/hbef2015.rda", "md5:6a27e13232ac402cfb9c23e8fb34a976")],
                checksums.of_table,
                "225f3bf68355e008cc2018c0097b7a5cbe4f408a0df5476e7325fbbdc8a7b7ef",
            ),
        ],
    ),
    "satellite": DataSet(
        "Land surface temperature from MODIS, as split by Heaton and others (2019)",
        [
            File(
                "satellite.nc",
                preparation.satellite,
                [Source(f"{HEATON}/AllSatelliteTemps.RData")],
                checksums.of_grid,
                "f4c2dab57f0594b2d56c04b50401886957bebebc4b18825f40036b695f4531b0",
            ),
        ],
    ),
    "pacific": DataSet(
        "Sea temperature from NOAA's Climate Prediction Center, by way of the R package STRbook",
        [
            File(
                "pacific.nc",
                preparation.pacific,
                [Source(f"{STRBOOK}/{name}.rda") for name in ("SSTdata", "SSTlonlat", "SSTlandmask")],
                checksums.of_pacific,
                "4439908b25902fa3eec2910cbc2009845c3f4433aaa7253507729afa3eddea34",
            ),
        ],
    ),
    "cloud": DataSet(
        "A cloud, from the MODIS Characterization Support Team (2015), by way of the R package FRK",
        [
            File(
                "cloud.nc",
                preparation.cloud,
                [Source(f"{FRK}/MODIS_cloud_df.rda")],
                checksums.of_cloud,
                "356017a926c18e8af9a43beb11c51d8a2c84e1339053afbd3aff800725253d33",
            ),
        ],
    ),
    "infant": DataSet(
        "The 2008 Area Resource File (Hughes and Haran, 2013), from the R package ngspatial",
        [
            File(
                "infant.csv",
                preparation.infant,
                [Source(f"{NGSPATIAL}/infant.txt.gz")],
                checksums.of_table,
                "43950122fd868884a90914e60a7514913a5976cd2d18674884412365bb24cc7f",
            ),
            File(
                "infant_edges.csv",
                preparation.infant_edges,
                [Source(f"{NGSPATIAL}/infant.txt.gz"), Source(f"{NGSPATIAL}/A.rda")],
                checksums.of_table,
                "2238617c8552e439630ebd7e246e45660426183babc90c018878ae58155b8850",
            ),
        ],
    ),
    "pollock": DataSet(
        "Trawls of pollock by NOAA's Alaska Fisheries Science Center, from the R package tinyVAST",
        [
            File(
                "pollock.csv",
                preparation.pollock,
                [Source(f"{TINYVAST}/bering_sea_pollock_ages.rda", "md5:685a238f10d19c45224fa23ad5f5f658")],
                checksums.of_table,
                "99e70bdac7f618cda47e6e9522ca1a3a43d1914368ca45135531a92b85a5f950",
            ),
        ],
    ),
    "snapper": DataSet(
        "Red snapper in the Gulf of Mexico (Grüss and Thorson, 2019), from the R package tinyVAST",
        [
            File(
                "snapper.csv",
                preparation.snapper,
                [Source(f"{TINYVAST}/red_snapper.rda", "md5:f4dbe49525727d122e277c9b74978346")],
                checksums.of_table,
                "a7604aefdde6b0f98efb1380014b052f6896ec23a38dbafa85d77ff37b940421",
            ),
        ],
    ),
}
