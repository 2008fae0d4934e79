"""examples/fetch_data.py, against a server on this machine that holds small sources."""

import functools
import gzip
import hashlib
import http.server
import importlib
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

NAN = np.nan


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module("fetch_data")


@pytest.fixture
def site(script, tmp_path, monkeypatch):
    """The server, which the script now asks for everything, and a record of what it was asked."""
    root, folder, asked = tmp_path / "site", tmp_path / "data", []
    data_sets = dict(script.sources.DATA_SETS)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def log_error(self, *_):
            pass

    def publish(name, contents, expected=None):
        """Serves R objects or bytes at a data set's addresses, and expects their hashes if it expects any."""
        files = []
        for file in data_sets[name].files:
            sources = []
            for source in file.sources:
                path = root / source.path
                path.parent.mkdir(parents=True, exist_ok=True)
                if isinstance(content := contents[path.name], bytes):
                    path.write_bytes(content)
                else:
                    rdata.write_rda(path, content, compression=None)
                known = source.known_hash and hashlib.sha256(path.read_bytes()).hexdigest()
                sources.append(source._replace(known_hash=known))
            files.append(file._replace(sources=sources, expected=expected or file.expected))
        data_sets[name] = data_sets[name]._replace(files=files)

    def run(*names):
        return script.main([str(folder), *names])

    def prepared(name, contents):
        publish(name, contents)
        assert run(name) == 1  # since this is not the manual's data
        paths = [folder / file.name for file in data_sets[name].files]
        return [xr.load_dataset(path) if path.suffix == ".nc" else path.read_text().split() for path in paths]

    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(script.sources, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(script.sources, "DATA_SETS", data_sets)
        yield SimpleNamespace(
            root=root, folder=folder, asked=asked, publish=publish, run=run, prepared=prepared
        )
        server.shutdown()


@pytest.fixture
def benin(script, site):
    site.publish("benin", dict.fromkeys(script.sources.BENIN, b"map"), hashlib.sha256(b"map").hexdigest())
    return site.folder / "benin"


def rda(name, **columns):
    return {f"{name}.rda": {name: pd.DataFrame(columns)}}


def test_a_second_run_downloads_nothing(site, benin, capsys):
    assert site.run("benin") == 0
    assert "Nathaniel Henry" in capsys.readouterr().out
    assert [path.read_bytes() for path in benin.iterdir()] == [b"map"] * 6
    assert len(site.asked) == 6
    (benin / "evi.tif").unlink()
    assert site.run("benin") == 0
    assert (benin / "evi.tif").read_bytes() == b"map"
    assert len(site.asked) == 6


@pytest.mark.parametrize(
    ("spoil", "said"), [(Path.unlink, "404"), (lambda path: path.write_bytes(b"other"), "does not match")]
)
def test_a_missing_or_altered_source_stops_no_other(site, benin, capsys, spoil, said):
    spoil(next(site.root.rglob("access.tif")))
    assert site.run("benin") == 1
    out, err = capsys.readouterr()
    assert said in next(line for line in out.splitlines() if "access.tif FAILED" in line)
    assert err == "These files failed or differ: benin/access.tif.\n"
    assert len(list(benin.iterdir())) == 5


def test_a_source_that_cannot_be_read_stops_no_other(site, benin, capsys):
    site.publish("cloud", {"MODIS_cloud_df.rda": b"<html>"})
    assert site.run("cloud", "benin") == 1
    assert "cloud.nc FAILED" in capsys.readouterr().out
    assert {path.name for path in site.folder.iterdir()} == {"benin", "downloads"}


def test_a_file_that_differs_is_reported_and_kept(site, benin, capsys):
    site.run("benin")
    (benin / "evi.tif").write_bytes(b"mine")
    assert site.run("benin") == 1
    assert "evi.tif DIFFERS" in capsys.readouterr().out
    assert (benin / "evi.tif").read_bytes() == b"mine"


def test_an_unknown_name_lists_the_known(site, capsys):
    with pytest.raises(SystemExit, match="2"):
        site.run("pcod", "cod")
    assert "called cod. Choose from pcod, benin" in capsys.readouterr().err
    assert not site.asked


def test_a_checksum_sees_values_and_not_their_format(script, tmp_path):
    def checksum(text):
        (tmp_path / "a.csv").write_text(text)
        return script.sources.checksums.of_table(tmp_path / "a.csv")

    text = "a,b,c\n1,0.3,u\n0,,v\n"
    assert checksum(text) == checksum('a,b,c\n1.0,0.30000000000000004,"u"\n-0.0,NA,v\n')
    for old, new in [("0.3", "0.3001"), (",,", ",0,"), ("u", "w"), ("c", "d")]:
        assert checksum(text) != checksum(text.replace(old, new))


def test_the_checksums_are_those_of_the_manuals_files(script, data_folder):
    for data_set in script.sources.DATA_SETS.values():
        for file in data_set.files:
            assert file.checksum(data_folder / file.name) == file.expected, file.name


def test_cod(site):
    place = {"X": [4.0, 4.0], "Y": [6.0, 6.0], "depth": 201.0, "depth_scaled": 1 / 3, "year": [2003, 2004]}
    contents = rda("pcod", **place, density=[1.23456, 0], present=[1.0, 0.0]) | rda("qcs_grid", **place)
    trawls, cells = site.prepared("pcod", contents)
    assert trawls[:2] == ["year,X,Y,depth,depth_scaled,density,present", "2003,4.0,6.0,201.0,0.3333,1.2346,1"]
    assert cells == ["X,Y,depth,depth_scaled", "4,6,201.0,0.3333"]


def test_a_bird_is_present_if_seen_on_any_visit(site):
    seen = np.zeros((12, 2, 3))
    seen[:, 1, 2], seen[0, 0, 1], seen[11, 1, 0] = NAN, 1, 1
    survey = {"y": seen, "occ.covs": np.array([[475.26], [500]]), "coords": np.array([[1.0, 2], [3, 4]])}
    [rows] = site.prepared("birds", {"hbef2015.rda": {"hbef2015": survey}})
    assert rows[0].startswith("x,y,elevation,AMRE,")
    assert rows[1:] == ["1,2,475.3,1" + ",0" * 11, "3,4,500.0" + ",0" * 11 + ",1"]


def test_trees(site):
    image = {"v": np.arange(6.0).reshape(2, 3), "xcol": np.array([0.0, 5, 10]), "yrow": np.array([0.0, 5])}
    points = {"x": np.array([1.5, 2.5]), "y": np.array([3.5, 4.5])}
    objects = {"bei": points, "bei.extra": {"elev": image, "grad": image | {"v": -image["v"]}}}
    trees, grid = site.prepared("bei", {"bei.rda": objects})
    assert trees == ["x,y", "1.5,3.5", "2.5,4.5"]
    assert (grid.elev.sel(x=10, y=0), grid.grad.sel(x=0, y=5)) == (2, -3)
    assert len(site.asked) == 1


def test_the_satellite_image_has_north_at_the_top(site):
    cells = pd.DataFrame({"Lon": [-2.0, -1, -2, -1], "Lat": [4.0, 4, 3, 3]})
    cells = cells.assign(MaskTemp=[1, NAN, NAN, 4], TrueTemp=[1, 2, NAN, 4])
    [image] = site.prepared("satellite", {"AllSatelliteTemps.RData": {"all.sat.temps": cells}})
    assert_array_equal([image.x, image.y], [[-200, -100], [400, 300]])
    assert_array_equal(image.temperature, [[1, NAN], [NAN, 4]])
    assert_array_equal(image.held_out, [[NAN, 2], [NAN, NAN]])


def test_clouds_hide_two_fifths_of_the_sea(site):
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(12.0), np.arange(10.0)))
    months = {f"V{month}": month + lon / 10 + lat / 100 for month in range(5)}
    contents = rda("SSTdata", **months) | rda("SSTlonlat", V1=lon, V2=lat)
    [cube] = site.prepared("pacific", contents | rda("SSTlandmask", V1=1.0 * (lon + lat == 0)))
    expected = (cube.time.dt.month - 1 + cube.lat / 100 + cube.lon / 10).where(cube.lat + cube.lon > 0)
    assert_allclose(cube.sst.fillna(cube.held_out), expected, atol=1e-9)
    assert cube.sst.count() + cube.held_out.count() == 595
    assert 235 <= cube.held_out.count() <= 240  # of 600 cells, five are land


def test_the_training_sets_of_the_cloud(site):
    x, y = (each.ravel() for each in np.meshgrid(np.arange(1.0, 121), np.arange(95.0, 0, -1)))
    [image] = site.prepared("cloud", rda("MODIS_cloud_df", x=x, y=y, z=1.0 * (x > y)))
    assert (image.cloud == (image.x > image.y)).all()
    assert (image.train_random.sum(), (1 - image.train_block).sum()) == (6000, 900)


def test_counties_keep_their_leading_zeros(site):
    table = gzip.compress(b'"cofips" "deaths"\n1001 6\n1003 14\n56045 1\n')
    adjacency = np.array([[0.0, 1, 1], [1, 0, 0], [1, 0, 0]])
    counties, edges = site.prepared("infant", {"infant.txt.gz": table, "A.rda": {"A": adjacency}})
    assert counties == ["cofips,deaths", "01001,6", "01003,14", "56045,1"]
    assert edges == ["cofips_a,cofips_b", "01001,01003", "01001,56045"]


def test_pollock_are_summed_over_ages(site):
    ages = {"Year": [1983, 1982, 1982], "Lat": 55.0, "Lon": -166.0, "Abundance_per_hectare": [0, 1, 1 / 3]}
    [hauls] = site.prepared("pollock", rda("bering_sea_pollock_ages", **ages))
    assert hauls == ["year,lat,lon,density", "1982,55.0,-166.0,1.33333", "1983,55.0,-166.0,0.0"]


def test_snapper(site):
    samples = {"Year": 2009, "Lat": 30.0, "Lon": -87.0, "AreaSwept_km2": 0.5, "Response_variable": 1.0}
    kinds = pd.Categorical(["Biomass_KG", "Count", "Encounter"])
    [rows] = site.prepared("snapper", rda("red_snapper", **samples, Data_type=kinds))
    assert rows[0] == "year,lat,lon,area,z,kind"
    assert rows[1:] == [f"2009,30.0,-87.0,0.5,1.0,{kind}" for kind in ("weight", "count", "seen")]
