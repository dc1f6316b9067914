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
    yield pyplot.subplots()[1]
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
    return ct.from_values(fn(mesh(*[ct.chebyshev_nodes(nodes)] * 3)), ((-1, 1),) * 3)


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
    pyplot.close("all")
