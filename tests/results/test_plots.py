import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import saeformula as sae
from saeformula.plugin import Backend, Estimates, Family
from tests.results import scenarios
from tests.results.specimens import AWKWARD, awkward, labelled, specimen, squares


def draw(fit, kind, **options):
    return fit.sae.plot(kind, ax=Figure(figsize=(7.2, 4.6), dpi=50).subplots(), **options)


def points(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata().T


def drawn_texts(ax):
    """Rendering raises if `$x_$` is read as mathematics."""
    FigureCanvasAgg(ax.figure).draw()
    return {text.get_text() for text in ax.figure.findobj(Text)}


def test_the_points_are_the_results_numbers():
    fit = awkward()
    frame = fit.sae.to_frame()
    sampled, ordered = frame[frame["sampled"]], frame.sort_values("estimate")
    np.testing.assert_array_equal(points(draw(fit, "direct"), "Areas"), sampled[["estimate", "direct"]].T)

    ax = draw(fit, "intervals")
    np.testing.assert_array_equal(
        np.array(ax.collections[0].get_segments())[..., 1], ordered[["lower", "upper"]]
    )
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ordered["area"].tolist()
    assert points(ax, "Estimate, no sample")[1].tolist() == [frame["estimate"].iloc[-1]]

    ax = draw(fit, "cv")
    by_name = frame.set_index("area").loc[[tick.get_text() for tick in ax.get_xticklabels()]]
    np.testing.assert_allclose(points(ax, "Model")[1], 100 * by_name["cv"])
    np.testing.assert_allclose(
        points(ax, "Direct")[1], 100 * by_name["direct_var"] ** 0.5 / by_name["direct"]
    )

    z = np.sort(fit.sae.diagnostics().residuals.dropna("area"))
    np.testing.assert_array_equal(points(draw(fit, "qq"), "Areas")[1], z)
    x, y = points(draw(fit, "residuals"), "Areas")
    np.testing.assert_allclose([np.sort(x), np.sort(y)], [np.sort(sampled["synthetic"]), z])


@pytest.mark.parametrize(
    ("kind", "names"), [("intervals", AWKWARD), ("cv", AWKWARD), ("residuals", ["$x_$"])]
)
def test_awkward_names_are_drawn_as_they_are_spelt(kind, names):
    assert set(names) <= drawn_texts(draw(awkward(), kind))


def test_awkward_names_stay_text_in_legends_and_titles():
    names = [*AWKWARD, *map(str, range(100, 117))]
    panel = specimen("fay_herriot-time").to_dataset().assign_coords(area=names).assign_attrs(response="$y_$")
    ax = draw(type(awkward())(panel), "series", areas=AWKWARD[:4])
    assert {*AWKWARD[:4], "$y_$"} <= drawn_texts(ax)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), panel["estimate"].sel(area=AWKWARD[1]))

    bayes = labelled(names[:12], backend="emcee", draws=40, chains=2)
    ax = draw(bayes, "trace", area="$x_$")
    assert "Trace of theta (area $x_$)" in drawn_texts(ax)
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], bayes["posterior/theta"].sel(area="$x_$")
    )


def test_three_thousand_areas_get_small_marks_and_no_names():
    fit = scenarios.linear(np.random.default_rng(0), 3000)
    for kind in ("intervals", "cv", "direct", "residuals", "qq"):
        ax = draw(fit, kind)
        crowd = [line for line in ax.lines if len(line.get_xdata()) == 3000]
        assert len(ax.get_xticks()) < 15 and crowd and all(line.get_markersize() < 2 for line in crowd)


def test_a_period_is_chosen_by_its_label():
    fit = specimen("fay_herriot-time")
    ax = draw(fit, "intervals", time="2002")
    np.testing.assert_array_equal(points(ax, "Estimate")[1], np.sort(fit["estimate"].sel(time=2002)))
    assert ax.get_title().endswith("2002") and draw(fit, "intervals").get_title().endswith("2003")


def colours(ax):
    """The value of each drawn square, from left to right."""
    filled = ax.collections[0]
    return filled.get_array()[np.argsort([path.vertices[:, 0].min() for path in filled.get_paths()])]


def test_a_map_matches_shapes_by_label(tmp_path):
    fit = awkward()
    names = fit["area"].values.tolist()[::-1]
    (tmp_path / "shapes.geojson").write_text(json.dumps(squares([*names, "elsewhere"])))
    ax = draw(fit, "map", geometry=tmp_path / "shapes.geojson", variable="cv")
    np.testing.assert_allclose(colours(ax), 100 * fit["cv"].sel(area=names))
    assert len(ax.collections[1].get_paths()) == 1 and "No value" in drawn_texts(ax)
    with pytest.warns(sae.SaeWarning, match=r"lacks 1 area \(<b>A&B</b>\)"):
        draw(fit, "map", geometry=squares(names[:-1]))


def test_a_geodataframes_row_numbers_are_not_taken_for_areas():
    geopandas = pytest.importorskip("geopandas")
    fit = specimen("fay_herriot")
    frame = geopandas.GeoDataFrame.from_features(squares(range(23, -1, -1)))
    for shapes in (frame, frame.set_index("name"), frame.set_index("name").geometry):
        np.testing.assert_array_equal(colours(draw(fit, "map", geometry=shapes)), fit["estimate"][::-1])


def test_two_properties_that_could_name_the_areas_need_a_key():
    fit, shapes = specimen("fay_herriot"), squares(range(24))
    for feature in shapes["features"]:
        feature["id"] = 23 - feature["properties"]["name"]
    with pytest.raises(sae.DataError, match="id and name could each"):
        draw(fit, "map", geometry=shapes)
    np.testing.assert_array_equal(colours(draw(fit, "map", geometry=shapes, key="id")), fit["estimate"][::-1])


def test_a_hole_is_left_empty_whichever_way_its_ring_runs():
    shapes = squares(range(24))
    ring = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    shapes["features"][0]["geometry"] = {
        "type": "MultiPolygon",
        "coordinates": [[(20 * ring + [0, 2]).tolist(), (10 * ring + [5, 7]).tolist()]],
    }
    ax = draw(specimen("fay_herriot"), "map", geometry=shapes)
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    image = np.asarray(canvas.buffer_rgba())[::-1]
    hole, land = (image[int(y), int(x), :3] for x, y in ax.transData.transform([(10, 12), (2, 12)]))
    assert hole.min() == 255 and land.min() < 200


def test_a_family_brings_plots_of_its_own(milk, scratch_registry):
    def bars(result, ax, width=0.8):
        ax.bar(result["area"], result["estimate"], width)

    sae.register(Family("barred", backends=("plain",), plots={"bars": bars}))
    sae.register(Backend("plain", "barred", lambda model, options: Estimates(model.y, model.var)))
    ax = draw(sae.fit("y ~ 1 | area", milk, se="se", family="barred"), "bars", width=0.5)
    assert [bar.get_height() for bar in ax.patches] == milk["y"].tolist() and ax.patches[0].get_width() == 0.5


def test_without_axes_a_figure_is_made():
    ax = specimen("direct").sae.plot()
    assert plt.fignum_exists(ax.figure.number) and ax.has_data()
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("name", "kind", "options", "message"),
    [
        ("fay_herriot", "residual", {}, "Did you mean 'residuals'"),
        ("fay_herriot", "trace", {}, "needs the posterior draws"),
        ("fay_herriot", "series", {}, "needs periods"),
        ("direct", "residuals", {}, "needs a model"),
        ("fay_herriot", "cv", {"areas": [1]}, "has no option 'areas'"),
        ("fay_herriot", "intervals", {"areas": [99]}, r"1 area \(99\)"),
        ("fay_herriot", "intervals", {"time": 2001}, "has none"),
        ("fay_herriot", "map", {}, "Pass geometry="),
        ("fay_herriot", "map", {"geometry": {"type": "Point"}}, "FeatureCollection"),
        ("fay_herriot", "map", {"geometry": squares("abc"), "key": "name"}, "none is among"),
        ("fay_herriot", "map", {"geometry": squares(range(24)), "variable": "coef"}, "cannot be mapped"),
        ("unmatched", "trace", {"variable": "sigma", "term": "x"}, "no dimension 'term'"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(name, kind, options, message):
    before = plt.get_fignums()
    with pytest.raises(sae.SaeError, match=message):
        specimen(name).sae.plot(kind, **options)
    assert plt.get_fignums() == before


def test_one_giant_area_does_not_crush_the_others(milk):
    size = np.where(milk["area"] == 1, 1000.0, 1.0)
    fit = sae.fit("y ~ size | area", milk.assign(y=milk.y * size, size=size), se="se")
    for kind in ("intervals", "direct"):
        ax = draw(fit, kind)
        assert ax.get_yscale() == "symlog" and "log scale" in ax.get_ylabel()
        assert draw(awkward(), kind).get_yscale() == "linear"


def test_long_names_that_differ_at_the_end_stay_apart():
    ax = draw(labelled([f"Autonomous Province number {n}" for n in range(12)]), "intervals")
    assert len({label.get_text() for label in ax.get_xticklabels()}) == 12


def test_one_giant_area_does_not_give_all_the_others_one_colour():
    fit = awkward().copy(deep=True)
    fit["estimate"].values[:] = [*np.geomspace(100, 10_000, 19), 1e6]
    ax = draw(fit, "map", geometry=squares(fit["area"].values))
    assert np.ptp(ax.collections[0].norm(fit["estimate"].values[:19])) > 0.3
    assert "log scale" in ax.figure.axes[-1].get_ylabel()
