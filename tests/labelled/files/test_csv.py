import numpy as np
import pytest
import xarray as xr

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.files.opening import open_data, sources

CLEAN = "x,count,code,name\n1.5,1200,01005,Åse\n-2.25,3,12001,Bo\n1234.5,0,01007,Cy\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = xr.Dataset(
    {
        "x": ("row", [1.5, -2.25, 1234.5]),
        "count": ("row", [1200, 3, 0]),
        "code": ("row", np.array(["01005", "12001", "01007"], object)),
        "name": ("row", np.array(["Åse", "Bo", "Cy"], object)),
    }
)
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed accents": CLEAN.replace("Å", "A\u030a"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces around": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "title": "Survey, 2024\n\n" + CLEAN,
    "padded title": "Survey,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "title and decimal commas": "Survey, north, 2024\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1200;", "1.200;"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_data(path, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(read, form):
    ds = read(FORMS[form])
    xr.testing.assert_identical(ds, EXPECTED)
    assert ds["count"].dtype == np.int64


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("a,b\nÅse,1\n".encode("cp1252"), "line 2.*encoding='cp1252'", {"encoding": "cp1252"}, ["Åse"]),
        ("a;b\n1,234;1\n", "line 2 has '1,234'.*decimal=", {"decimal": ","}, [1.234]),
        ("a;b\n1.234;1\n", "line 2 has '1.234'.*decimal=", {"decimal": ","}, [1234]),
        ('a,b\n"1,234",1\n', "line 2 has '1,234'.*decimal=", {"decimal": "."}, [1234]),
        ("a b\n1.5  2\n", "delimiter=' '", {"delimiter": " "}, [1.5]),
        ("a,b\n1,1\n2,1\n2b,1\n", "line 4 has '2b'.*text=", {"text": "a"}, ["1", "2", "2b"]),
        ("a,b\nZA,1\nNA,1\n", "line 3 has 'NA'.*text=", {"text": ["a"]}, ["ZA", "NA"]),
    ],
)
def test_an_ambiguity_is_named_and_an_option_settles_it(read, content, message, options, values):
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, **options).a.values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.25", "#DIV/0!"), "line 3 has '#DIV/0!' in column 'x'"),
        (CLEAN.replace("-2.25", "(2.25)"), r"line 3 has '\(2.25\)'"),
        ("a,b\n1,12%\n2,15%\n", "line 2 has '12%'"),
        ("a,b\n1,none\n2,none\n3,none\n4,0.5\n5,0.7\n", "line 2 has 'none'"),
        (CLEAN.replace("name\n", "name\nm,birds,-,-\n"), "line 2 has 'm'.*units"),
        (EUROPEAN.replace("1,5", "1.5"), "one decimal mark"),
        (CLEAN[:-7], "line 4 has 3 fields.*truncated"),
        (CLEAN[:-3], "line 4 stops.*truncated"),
        (CLEAN.replace("Cy\n", '"C'), "line 4.*truncated"),
        (CLEAN.replace("-2.25", "-2,25"), "line 3 has 5 fields"),
        (CLEAN.replace("code", "x"), "'x' more than once"),
        (CLEAN.replace("code", ""), "column 3 has values but no name"),
        (CLEAN.split("\n", 1)[1], "line 1 holds the number '1.5'"),
        ("x,y\n", "no rows"),
        ("\n\n", "no table"),
        (CLEAN + "\0\0\0", "line 5 holds a NUL"),
    ],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_missing_values_booleans_and_labels(read):
    ds = read(
        '"",n,soil,seen,id,day,2020\n'
        "1,NA,clay,TRUE,12345678901234567890,31.01.2024,1\n"
        "2,,NA,FALSE,12345678901234567891,01.02.2024,2\n"
        '3,4,"a, ""b""\nc",TRUE,3,02.02.2024,3\n'
    )
    np.testing.assert_array_equal(ds.n, [np.nan, np.nan, 4])
    assert ds.soil.isnull().values.tolist() == [False, True, False]
    assert ds.soil.values[2] == 'a, "b"\nc'
    assert ds.seen.values.tolist() == [True, False, True]
    assert ds.id.values[1] == "12345678901234567891"
    assert ds.day.values[0] == "31.01.2024"
    assert ds["2020"].values.tolist() == ds.column_1.values.tolist() == [1, 2, 3]


def test_a_no_break_space_makes_no_new_label(read):
    ds = read("land\u00a0use,n\nwet heath,1\nwet\u00a0heath,2\n")
    assert ds["land use"].values.tolist() == ["wet heath"] * 2


def test_floats_come_back_exactly(read):
    rng = np.random.default_rng(0)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    np.testing.assert_array_equal(read("a\n" + "\n".join(map(repr, values.tolist()))).a, values)


def test_the_source_is_recorded(read, tmp_path):
    assert sources(read(CLEAN)[["x"]].isel(row=[0])) == [str(tmp_path / "table.dat")]


@pytest.mark.parametrize("last", ["Total,12,", "Grand total,,4.001", "SUMME,12,4.0"])
def test_a_row_of_totals_is_refused(tmp_path, last):
    path, rows = tmp_path / "a.csv", "area,cases,expected\na,9,1.5\nb,3,2.5\n"
    path.write_text(f"{rows}{last}\n")
    with pytest.raises(DataError, match=r"line 4 is labelled .* holds the sum"):
        open_data(path)
    for observation in "Total,5,1.5", "c,12,4.0":
        path.write_text(f"{rows}{observation}\n")
        assert open_data(path).sizes["row"] == 3


@pytest.mark.parametrize(
    ("saved", "message"), [("utf-8-sig", "marked as UTF-8"), ("utf-16", "not in cp1252")]
)
def test_an_encoding_that_the_file_contradicts_is_refused(read, saved, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN.encode(saved), encoding="cp1252")
