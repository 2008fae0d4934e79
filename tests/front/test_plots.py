import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import projmcml_xr as pm
from projmcml_xr.front.plots.maps import MOST_CELLS

# Invalid as mathtext, and hidden from legends by its underscore.
AWKWARD = r"_$\oops{$"
QUICK = {"method": "laplace", "seed": 1}


@pytest.fixture(autouse=True)
def no_global_style_changes():
    plt.switch_backend("agg")
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


@pytest.fixture(scope="module")
def points():
    return pm.simulate(n=120, intercept=2, beta=(), seed=1)


@pytest.fixture(scope="module")
def fit(points):
    return points.projmcml.fit("z ~ 1", seed=1)


@pytest.fixture(scope="module")
def raster():
    return pm.simulate(shape=(8, 12), intercept=2, beta=(), seed=1)[["z"]]


@pytest.fixture(scope="module")
def areas(raster):
    names = [f"{AWKWARD}{index}" for index in range(raster.z.size)]
    ds = raster.stack(area=("y", "x")).reset_index("area").assign_coords(area=names)
    edges = [
        (names[i], names[j]) for i in range(96) for j in (i + 1, i + 12) if j < 96 and (j % 12 or j > i + 1)
    ]
    return ds.projmcml.fit("z ~ 1", spatial=pm.Lattice("area", edges=edges, prior="moran"), **QUICK)


def colours(axes):
    return np.ma.filled(axes.collections[-1].get_array(), np.nan)


def centres(axes):
    corners = axes.collections[-1].get_coordinates()
    return (corners[:-1, :-1] + corners[1:, 1:]) / 2


def test_points_are_drawn_where_they_lie(fit, points):
    left, right = fit.plot.field().axes[:2]
    assert_allclose(left.collections[-1].get_offsets(), np.column_stack([points.x, points.y]))
    assert_allclose(colours(left), fit.fitted.field)
    assert_allclose(colours(right), fit.fitted.field_sd)
    assert sum(left.collections[-1].get_clim()) == 0


@pytest.mark.parametrize(
    "arrange",
    [
        lambda ds: ds.transpose("x", "y").isel(y=slice(None, None, -1)),
        lambda ds: ds.expand_dims(year=[2020, 2021]).chunk(year=1),
        lambda ds: ds.stack(cell=("x", "y")).reset_index("cell"),
    ],
    ids=["flipped", "stack", "table"],
)
def test_grids_are_drawn_upright(fit, raster, arrange):
    left = fit.plot.field(arrange(raster)).axes[0]
    assert_allclose(colours(left), fit.predict(raster).field.transpose("y", "x"))
    assert_allclose(centres(left), np.stack(np.meshgrid(raster.x, raster.y), axis=-1), atol=1e-12)


def test_curvilinear_grid(fit, raster):
    east, north = (raster.x + raster.y / 7).variable, (raster.y - raster.x / 9).variable
    new = xr.Dataset({"x": (("j", "i"), east.values), "y": (("i", "j"), north.values)})
    assert_allclose(colours(fit.plot.field(new).axes[0]), fit.predict(new).field.transpose("j", "i"))


def test_a_huge_raster_is_thinned_before_predicting(fit):
    axis = np.linspace(0, 1, 100_000)
    left = fit.plot.field(xr.Dataset(coords={"x": axis, "y": axis})).axes[0]
    assert 0.9 * MOST_CELLS < colours(left).size <= MOST_CELLS
    assert_allclose(centres(left)[-1, -1], 1, atol=0.01)


def test_longitudes_run_on_across_the_date_line(points):
    ds = points.assign(lon=(355 + 10 * points.x) % 360 - 180, lat=55 + 10 * points.y).drop_vars(["x", "y"])
    left = ds.projmcml.fit("z ~ 1", **QUICK).plot.field().axes[0]
    assert np.ptp(left.collections[-1].get_offsets()[:, 0]) < 10
    assert left.get_aspect() == pytest.approx(2, rel=0.02)
    assert [left.xaxis.get_major_formatter()(each) for each in (-182, -180, -178)] == [
        "178°E",
        "180°",
        "178°W",
    ]


def test_grid_lattice_without_coordinates(raster):
    ds = raster.drop_vars(["x", "y"]).rename(y="row", x=AWKWARD)
    fit = ds.projmcml.fit("z ~ 1", spatial=pm.Lattice("row", AWKWARD), fixed={"mixing": 1}, **QUICK)
    figure = fit.plot.field()
    figure.draw_without_rendering()
    assert_allclose(colours(figure.axes[0]), fit.fitted.field)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == (AWKWARD, "row")


def test_one_coordinate_gives_a_curve(points):
    ds = points.assign(z=np.rint(np.exp(2 + np.sin(9 * points.x))))
    fit = ds.projmcml.fit("z ~ 1", spatial=pm.Matern("x"), fixed={"phi": 0.2}, **QUICK)
    assert_allclose(fit.plot.field().axes[0].lines[-1].get_ydata(), fit.fitted.field.sortby("x"))
    assert_allclose(fit.plot.residuals().axes[2].collections[0].get_offsets()[:, 0], ds.x)


def test_a_graph_is_ranked_or_drawn_at_centroids(areas):
    figure, ranked = areas.plot.field(), areas.fitted.sortby("field")
    figure.draw_without_rendering()
    intervals = np.array(figure.axes[0].collections[0].get_segments())[:, :, 1]
    assert_allclose(intervals[:, 1], ranked.field + 1.96 * ranked.field_sd, atol=1e-4)
    named = [each.get_text() for each in figure.axes[1].get_yticklabels()]
    assert named == [*ranked.area.values[:10], *ranked.area.values[-10:]]
    assert_allclose(colours(areas.plot.field(coords=("x", "y")).axes[0]).ravel(), areas.fitted.field)
    assert_allclose(areas.plot.residuals().axes[2].collections[0].get_offsets()[:, 1], areas.residuals())


def test_diagnostics_show_chains_and_rounds(fit):
    figure = fit.plot.diagnostics()
    assert_allclose(figure.axes[0].lines[1].get_ydata(), fit.draws.delta.isel(chain=1, component=0))
    assert_allclose(figure.axes[4].lines[0].get_ydata(), fit.diagnostics.history_gain)
    assert_allclose(figure.axes[5].lines[0].get_ydata(), fit.diagnostics.history_ess)
    assert figure.get_suptitle().startswith("Converged")


def test_laplace_diagnostics_have_no_traces(points):
    ds = points.assign(soil=("site", np.resize(["A", AWKWARD], 120)))
    figure = ds.projmcml.fit("z ~ soil", **QUICK).plot.diagnostics()
    figure.draw_without_rendering()
    assert [each.get_title() for each in figure.axes] == ["Estimates", "Log-likelihood gained"]
    assert f"soil[T.{AWKWARD}]" in [each.get_text() for each in figure.axes[0].get_legend().get_texts()]


def test_profile_marks_its_interval(areas):
    profile = areas.profile("tau")
    for (axes,) in areas.plot.profile(profile).axes, areas.plot.profile().axes:
        assert (axes.get_xlabel(), axes.get_xscale()) == ("tau", "log")
        assert_allclose(axes.lines[1].get_ydata(), profile.loglik - profile.loglik.max())
        assert_allclose(axes.lines[2].get_ydata(), -1.92, atol=1e-3)
        assert_allclose(axes.patches[0].get_bbox().intervalx, [profile.lower, profile.upper])
    assert areas.plot.profile("Intercept").axes[0].get_xscale() == "linear"


def test_residuals_three_ways(fit):
    (quantiles, against, in_space), residuals = fit.plot.residuals(seed=3).axes[:3], fit.residuals(seed=3)
    assert_allclose(quantiles.collections[-1].get_offsets()[:, 1], np.sort(residuals))
    assert_allclose(against.collections[0].get_offsets()[:, 1], residuals)
    assert (abs(against.collections[0].get_offsets()[:, 0] - fit.fitted.link) < 5 * fit.fitted.link_sd).all()
    assert_allclose(colours(in_space), residuals)


def test_residual_map_of_a_stack_names_its_layer(raster):
    fit = raster.expand_dims(year=[2020, 2021]).projmcml.fit("z ~ 1", **QUICK)
    in_space = fit.plot.residuals().axes[2]
    assert in_space.get_title() == "In space (year = 2020)"
    assert_allclose(colours(in_space), fit.residuals().sel(year=2020))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot, ds: plot.field(coords="xy"), "two variables"),
        (lambda plot, ds: plot.field(coords=("x", "north")), "'north'"),
        (lambda plot, ds: plot.field(ds.x), "xarray Dataset"),
        (lambda plot, ds: plot.field(ds.assign_coords(x=ds.x * np.nan)), "nothing to draw"),
        (lambda plot, ds: plot.profile(ds), "not a profile"),
    ],
)
def test_bad_arguments_leave_no_figure(fit, points, draw, message):
    with pytest.raises(pm.DataError, match=message):
        draw(fit.plot, points)
    assert not plt.get_fignums()


def test_missing_matplotlib_names_the_extra(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="'plot' extra"):
            fit.plot.field()
