import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from references import mesh

import jaxchebtuck as ct


@pytest.fixture(scope="module")
def f():
    return ct.from_function(lambda p: p[0] + 2 * p[1] + 4 * jnp.sin(p[2]) + 1)


@pytest.fixture
def ax():
    return pyplot.subplots()[1]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_slice_shows_the_values_on_a_centred_scale(f, ax):
    assert ct.plot.slice(f, 2, 0.0, ax=ax, resolution=2) is ax
    image = ax.collections[0]
    np.testing.assert_allclose(image.get_array(), [[-0.5, 1.5], [0.5, 2.5]], atol=1e-12)
    assert image.get_clim() == pytest.approx((-2.5, 2.5))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


def test_a_potential_is_drawn_in_units(ax):
    phi = ct.potential([[0, 0, 0]], [1.0], domain=((-2, 2),) * 3)
    image = ct.plot.slice(phi, ax=ax, units="V", resolution=2).collections[0]
    np.testing.assert_allclose(image.get_array(), 14.399645 / np.sqrt(2), rtol=1e-5)
    assert "(V)" in image.colorbar.ax.get_ylabel()
    assert "Å" in ax.get_xlabel()


def test_an_error_map_shows_the_difference(f, ax):
    image = ct.plot.error_map(f, lambda p: f(p) - 0.125, ax=ax).collections[0]
    np.testing.assert_allclose(image.get_array(), 0.125)


def test_arrows_point_downhill(f, ax):
    arrows = ct.plot.field(f, ax=ax).collections[0]
    assert (arrows.U < 0).all()
    np.testing.assert_allclose(arrows.V, 2 * arrows.U)


def test_decay_plots_have_a_line_per_axis(f, ax):
    for draw, lengths in ((ct.plot.coefficients, f.nodes), (ct.plot.singular_values, f.ranks)):
        assert tuple(len(line.get_ydata()) for line in draw(f).lines) == lengths


def test_a_plane_outside_the_box_is_refused(f):
    with pytest.raises(ValueError, match="value is 3"):
        ct.plot.slice(f, 0, 3)


def test_a_periodic_potential_wraps_and_shows_its_cell(ax):
    cell = [[4, 0, 0], [2, 4, 0], [0, 0, 0]]
    sheet = ct.potential([[1, 1, 0], [3, 2, 0]], [1, -1], tol=1e-3, cell=cell, pbc=[1, 1, 0])
    image, faces = ct.plot.slice(sheet, value=0.5, ax=ax, resolution=20).collections
    assert np.isfinite(image.get_array()).all()
    for level, path in enumerate(faces.get_paths()):
        np.testing.assert_allclose(path.vertices @ [1 / 4, -1 / 8], level, atol=1e-12)
    near, far = (ct.plot.slice(sheet, 0, x, resolution=20).collections[0] for x in (0.5, -39.5))
    np.testing.assert_allclose(near.get_array(), far.get_array(), atol=1e-12)
    with pytest.raises(ValueError, match="value is 99"):
        ct.plot.slice(sheet, 2, 99)


def swirl(p):
    return np.stack([-p[..., 1], p[..., 0], 1 + 0 * p[..., 2]], -1)


def from_formula(fn, nodes=2):
    axes = map(ct.chebyshev_nodes, np.broadcast_to(nodes, 3))
    return ct.from_values(fn(mesh(*axes)), ((-1, 1),) * 3)


def test_vectors_are_drawn_by_their_norm(ax):
    f = from_formula(swirl)
    image = ct.plot.slice(f, ax=ax, resolution=2).collections[0]
    np.testing.assert_allclose(image.get_array(), np.sqrt(1.5))
    assert image.get_clim() == pytest.approx((0, np.sqrt(1.5)))
    assert image.colorbar.ax.get_ylabel() == "norm of value"
    errors = ct.plot.error_map(f, lambda p: swirl(p) + np.array([3, 0, 4]), ax=ax).collections[1]
    np.testing.assert_allclose(errors.get_array(), 5)
    with pytest.raises(ValueError, match=r"f returns \(10000, 3\)"):
        ct.plot.error_map(f, lambda p: p[:, 0], ax=ax)


def test_the_arrows_of_a_vector_field_are_its_values(ax):
    f = from_formula(swirl)
    arrows = ct.plot.field(f, ax=ax).collections[0]
    np.testing.assert_allclose(np.arctan2(-arrows.U, arrows.V), np.arctan2(arrows.Y, arrows.X))
    with pytest.raises(ValueError, match=r"shape \(2,\) in 3 variables"):
        ct.plot.field(f[:2], ax=ax)


def test_a_small_component_counts_in_the_decay():
    f = from_formula(lambda p: np.stack([1 + 0 * p[..., 0], 1e-9 * p[..., 0]], -1))
    for draw in (ct.plot.coefficients, ct.plot.singular_values):
        np.testing.assert_allclose(draw(f).lines[0].get_ydata(), [1, 1])


def clim(ax):
    return ax.collections[0].get_clim()


def test_colours_are_symmetric_only_for_both_signs(f):
    assert clim(ct.plot.slice(f + 300, resolution=2)) == pytest.approx((299.5, 302.5))
    assert clim(ct.plot.slice(f - 300, resolution=2)) == pytest.approx((-300.5, -297.5))
    assert clim(ct.plot.slice(f + 0.49, resolution=2)) == pytest.approx((0, 2.99))
    assert clim(ct.plot.slice(0 * f + 5, resolution=2)) == pytest.approx((4.5, 5.5))
    assert clim(ct.plot.slice(f, resolution=2, limit=7)) == (-7, 7)
    uneven = ct.plot.slice(f, resolution=2, limits=(-1, 3)).collections[0].norm
    np.testing.assert_allclose(uneven(np.array([-1, 0, 3])), [0, 0.5, 1])


def test_the_aspect_is_equal_only_for_like_sides(f):
    assert ct.plot.slice(f, resolution=2).get_aspect() == 1
    thin = ct.plot.slice(f, domain=((-1, 1), (0, 0.1)), resolution=2)
    assert (thin.get_aspect(), thin.get_ylim()) == ("auto", pytest.approx((0, 0.1)))


def test_sharp_peaks_get_a_logarithmic_scale_with_no_holes():
    peak = from_formula(lambda p: np.exp(-400 * (p[..., :2] ** 2).sum(-1)), (220, 220, 1))
    image = ct.plot.slice(peak, resolution=41).collections[0]
    assert image.norm(1e-4) == pytest.approx(0.5)
    assert not np.ma.is_masked(image.norm(image.get_array().ravel()))
    assert ct.plot.slice(peak, resolution=41, log=False).collections[0].norm(0.5) == pytest.approx(
        0.5
    )
    assert ct.plot.line(peak, log=True).get_yscale() == "log"


def test_a_logarithmic_scale_takes_either_sign(f):
    both = ct.plot.slice(f, resolution=2, log=True).collections[0].norm
    assert both(0.0) == 0.5
    assert both(0.25) == pytest.approx(1 - both(-0.25))
    assert both(0.25) > 0.75
    negative = ct.plot.slice(f - 3, resolution=2, log=True, contours=3)
    assert clim(negative) == pytest.approx((-3.5, -0.5))


@pytest.mark.parametrize("contours", [4, True, [0.5, -1]])
def test_contours_lie_on_their_levels(contours, f):
    lines = ct.plot.slice(f, resolution=20, contours=contours).collections[1]
    assert len(lines.levels) >= 2
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices @ [1, 2] + 1, level, atol=1e-12)


NAMES = ["a", "b", "c", "d", "e"]


@pytest.fixture(scope="module")
def model():
    box = [(0, 10.0**k) for k in range(5)]
    return ct.from_values(mesh(*box) @ np.arange(1.0, 6), box, rank=2)


def test_a_slice_of_many_variables_goes_through_a_point(model):
    point = [0.25, 1, 2, 3, 4]
    ax = ct.plot.slice(model, variables=("c", 1), through=point, names=NAMES, resolution=2)
    truth = 0.25 + 12 + 20 + np.add.outer(3 * np.array([25, 75]), 2 * np.array([2.5, 7.5]))
    np.testing.assert_allclose(ax.collections[0].get_array(), truth, atol=1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "b")
    assert ax.get_title() == "a = 0.25, d = 3, e = 4"
    assert ct.plot.slice(model, resolution=2).get_title() == "x2 = 50, x3 = 500, x4 = 5000"


def test_arrows_stay_across_the_contours_of_a_stretched_box(model):
    arrows = ct.plot.field(model, resolution=2).collections[0]
    np.testing.assert_allclose((arrows.V / 10) / arrows.U, 2 * 10, rtol=1e-8)


def test_a_line_shows_the_values_along_it(f, model):
    x, y = ct.plot.line(f, [0, 0, 0], [0.6, 0.8, 0]).lines[0].get_data()
    np.testing.assert_allclose([x[-1], *y], [1, *(1 + 2.2 * x)], atol=1e-12)
    ax = ct.plot.line(f, [0, 0.5, 1], [0, 0.5, -1], names="uvw", limits=(0, 9))
    z, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, 2 + 4 * np.sin(z), atol=1e-12)
    assert (ax.get_xlabel(), ax.get_title(), ax.get_ylim()) == ("w", "u = 0, v = 0.5", (0, 9))
    assert ct.plot.line(model).get_xlabel() == "share of the way"


def test_a_function_of_one_variable_is_a_curve_for_each_component():
    powers = ct.ChebTuck(np.eye(2), [[[0, 0.5], [1, 0], [0, 0.5]]], ((-1, 1),))
    for power, curve in enumerate(ct.plot.line(powers, names="time").lines, 1):
        np.testing.assert_allclose(curve.get_ydata(), curve.get_xdata() ** power, atol=1e-14)
        assert curve.get_label() == f"f[{power - 1}]"
    assert power == 2


@pytest.fixture
def triangles(monkeypatch):
    """The corners of the faces that were last handed to matplotlib."""
    pytest.importorskip("skimage")
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    seen, original = [], Poly3DCollection.set_verts

    def record(self, corners, *arguments, **options):
        seen[:] = np.reshape(corners, (-1, 3))
        original(self, corners, *arguments, **options)

    monkeypatch.setattr(Poly3DCollection, "set_verts", record)
    return seen


def test_isosurfaces_lie_on_their_levels_at_any_offset(triangles):
    stretch = np.array([1, 2, 3])
    bowl = from_formula(lambda p: 1e9 + (p * p) @ stretch, 3)
    for drawn in (bowl, bowl.tabulate(1e-12)):
        ax = ct.plot.isosurface(
            drawn, 1e9 + np.array([0.3, 0.8]), variables=(1, 2, 0), resolution=30
        )
        heights = np.square(triangles) @ stretch[[1, 2, 0]]
        assert np.abs(np.abs(heights - 0.55) - 0.25).max() < 0.01
        assert np.ptp(heights) > 0.49
        assert (ax.name, ax.get_zlabel()) == ("3d", "x")
    ax.figure.canvas.draw()


def test_default_levels_suit_the_signs(triangles, f, model):
    def levels(g):
        texts = ct.plot.isosurface(g, resolution=12).get_legend().get_texts()
        return np.array([float(text.get_text()) for text in texts])

    low, high = levels(f - 1)
    assert low == pytest.approx(-high)
    assert np.abs(np.abs(np.asarray(f(triangles)) - 1) - high).max() < 0.05
    assert np.abs(levels(f + 300) - 301).max() < 6
    np.testing.assert_allclose(levels(-f - 300), -levels(f + 300)[::-1])
    assert len(levels(model)) == 2


def test_a_level_that_is_never_taken_is_named(triangles, f, ax):
    with pytest.warns(UserWarning, match=r"levels \(99\) have no surface"):
        ct.plot.isosurface(f, [0, 99], resolution=12)
    with pytest.raises(ValueError, match="run from -5.36588 to 7.36588"):
        ct.plot.isosurface(f, 99, resolution=12)
    with pytest.raises(ValueError, match="projection '3d'"):
        ct.plot.isosurface(f, 0, ax=ax, resolution=12)


def test_sobol_indices_are_bars_or_for_arrays_a_table():
    g = from_formula(lambda p: p[..., 0] + p[..., 0] * p[..., 1])
    ax = ct.plot.sobol(g, ["rate", "dose", "age"])
    widths = [bar.get_width() for bar in ax.patches]
    np.testing.assert_allclose(widths, [0.75, 0, 0, 1, 0.25, 0], atol=1e-12)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["rate", "dose", "age"]
    weighted = ct.plot.sobol(g, distributions={1: lambda y: y * y})
    assert weighted.patches[0].get_width() == pytest.approx(1 / 1.6)
    table = ct.plot.sobol(ct.stack([g, g.diff(0)]), outputs=["g", "slope"]).images[0]
    np.testing.assert_allclose(table.get_array(), [[1, 0], [0.25, 1], [0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: ct.plot.slice(np.sin), "pass a ChebTuck"),
        (lambda f: ct.plot.slice(f.integral((0, 1))), r"plot.line\(f\)"),
        (lambda f: ct.plot.isosurface(f.integral(0)), r"plot.slice\(f\)"),
        (lambda f: ct.plot.slice(f, names=["a"]), "names has 1 entries"),
        (lambda f: ct.plot.slice(f, variables=(0, 0)), "2 different variables"),
        (lambda f: ct.plot.slice(f, variables=("x", "t")), "is 't'"),
        (lambda f: ct.plot.slice(f, through=[0, 0, 2]), r"through is \(0, 0, 2\)"),
        (lambda f: ct.plot.slice(f, domain=((0, 1), (0, 2))), r"domain is \(0, 2\) for y"),
        (lambda f: ct.plot.slice(f, limits=(2, 1)), "low below high"),
        (lambda f: ct.plot.slice(f, limits=(1, 2), limit=2), "pass one of them"),
        (lambda f: ct.plot.slice(f, contours=-1), "contours must"),
        (lambda f: ct.plot.isosurface(f, resolution=5000), "memory limit"),
        (lambda f: ct.plot.line(f, [0, 0, 0], [0, 0, 0]), "pass two points"),
        (lambda f: ct.plot.line(f, [0, 0], [0, 1]), "start is"),
        (lambda f: ct.plot.sobol(f, outputs="ab"), "outputs has 2"),
    ],
)
def test_bad_input_is_named(call, message, f):
    with pytest.raises(ValueError, match=message):
        call(f)
