import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import inside, largest, mesh, random_series, relative, series_values

import jaxchebtuck as ct

BOX = ((0, 1), (-1, 2), (1, 1.5))
UNITS = np.array([1e-12, 1.0, 1e9])


def random_field(rng, shape, nodes=(5, 6, 4), ranks=(2, 3, 2), domain=BOX):
    factors = random_series(rng, nodes, ranks).factors
    return ct.ChebTuck(rng.normal(size=ranks + shape), factors, domain[: len(nodes)])


def slopes(f, points):
    steps = 1e-30j * np.eye(f.ndim)
    return np.stack([series_values(f, points + step).imag * 1e30 for step in steps], -1)


def each_within(found, truth, tol):
    """Tell whether each component is right to ``tol`` of its own largest value."""
    return (np.abs(np.asarray(found) - truth).max(0) <= tol * np.abs(truth).max(0)).all()


@pytest.fixture(scope="module")
def mixed():
    """Components in very different units, each with columns of its own."""

    def values(p):
        x, y, z = np.moveaxis(p, -1, 0)
        return np.stack([1 / (2 + x * y * z), x + z, np.sin(3 * y)], -1) * UNITS

    grid = mesh(*(ct.chebyshev_nodes(40, span) for span in ((0, 1), (-1, 1), (0, 1))))
    return ct.from_values(values(grid), ((0, 1), (-1, 1), (0, 1))), values


@pytest.mark.parametrize(
    ("ndim", "shape"), [(1, (2,)), pytest.param(3, (2, 3), marks=pytest.mark.core), (5, (2,))]
)
def test_values_gradients_and_grids_match_numpy(ndim, shape, dtype, rng):
    f = random_field(rng, shape, (5, 6, 4, 3, 4)[:ndim], (2, 3, 2, 3, 2)[:ndim], BOX * 2)
    points, allowed = inside(rng, f.domain, 30), 100 * np.finfo(dtype).eps
    assert (f.shape, f.core.shape) == (shape, f.ranks + shape)
    assert relative(f(points), series_values(f, points)) < allowed
    assert relative(f.gradient(points), slopes(f, points)) < allowed
    grid, truth = f.on_grid(*points[:2].T), series_values(f, mesh(*points[:2].T).reshape(-1, ndim))
    assert grid.dtype == dtype
    assert relative(grid, truth.reshape((2,) * ndim + shape)) < allowed
    assert f(points[:0]).shape == (0, *shape)


def test_the_call_rules_hold_for_each_component(rng):
    f, points = random_field(rng, (2,)), np.array([[0.5, 0, 1.2], [2.0, 0, 1.2]])
    assert np.isnan(f(points)).tolist() == [[False, False], [True, True]]
    assert f(points, fill=7.0)[1].tolist() == [7, 7]
    assert relative(jax.jacrev(f)(points[0]), slopes(f, points)[0]) < 1e-13
    assert pickle.loads(pickle.dumps(f)).shape == (2,)


def test_a_stack_from_vmap_keeps_its_leading_axes_apart(rng):
    f, scales = random_field(rng, (2,), ranks=(2, 2, 2)), jnp.array([1.0, 3.0])
    for one in (f, f[0]):
        stack = jax.vmap(lambda a, one=one: a * one)(scales)
        assert (stack.shape, stack.ranks, stack.nodes) == (one.shape, one.ranks, one.nodes)
        assert "stack=(2,)" in repr(stack)
        assert ("shape=(2,)" in repr(stack)) == bool(one.shape)
        assert relative(jax.vmap(ct.ChebTuck.integral)(stack)[1], 3 * one.integral()) < 1e-14
        with pytest.raises(ValueError, match="stack"):
            stack([0.5, 0, 1.2])


def test_components_are_picked_as_from_an_array_and_stacked_back(rng):
    f, points = random_field(rng, (2, 3)), inside(rng, BOX, 20)
    truth = series_values(f, points)
    for index in (
        -1,
        (1, 2),
        np.s_[:, ::2],
        np.s_[..., None],
        ([0, 1], [2, 0]),
        np.s_[[True, False]],
    ):
        assert relative(series_values(f[index], points), [row[index] for row in truth]) < 1e-14
    first, second = f
    stacked = ct.stack([first, 2 * second, [1, 2, 3]], axis=-1)
    expected = np.stack([truth[:, 0], 2 * truth[:, 1], 0 * truth[:, 0] + [1, 2, 3]], -1)
    assert relative(series_values(stacked, points), expected) < 1e-14
    assert jax.jit(lambda f: ct.stack(list(f)))(f).ranks == f.ranks
    picked = jax.vmap(lambda i: f[0, i].integral())(jnp.array([-1, 3]))
    assert picked[0] == pytest.approx(float(f.integral()[0, 2]))
    assert np.isnan(picked[1])


def test_algebra_broadcasts_as_arrays_do(rng):
    shapes = ((2, 1), (3,), ())
    functions, points = [random_field(rng, shape) for shape in shapes], inside(rng, BOX, 20)

    def combine(f, g, s):
        return np.arange(3.0) - f * g / np.array([[2.0], [4.0]]) + s * g - [1, 2, 3] * f + s

    values = zip(*(series_values(f, points) for f in functions), strict=True)
    truth = [combine(*each) for each in values]
    for result in (combine(*functions), jax.jit(combine)(*functions)):
        assert result.shape == (2, 3)
        assert relative(series_values(result, points), truth) < 1e-13


def test_dot_and_cross_match_numpy(rng):
    functions = [random_field(rng, shape) for shape in ((3,), (3,), (3, 2))]
    points = inside(rng, BOX, 20)
    u, v, m = (series_values(f, points) for f in functions)
    truths = [(u * v).sum(1), np.cross(u, v), np.einsum("pi,pik->pk", u, m), u[:, 2]]

    def products(f, g, matrix):
        return f.dot(g), f.cross(g), f.dot(matrix), f.dot([0, 0, 1])

    for results in (products(*functions), jax.jit(products)(*functions)):
        for result, truth in zip(results, truths, strict=True):
            assert relative(series_values(result, points), truth) < 1e-13
    assert functions[0].cross(functions[0]).norm() < 1e-14 * functions[0].dot(functions[0]).norm()


def test_the_identities_of_vector_calculus(rng):
    f, u, v = (random_field(rng, shape) for shape in ((), (3,), (3,)))
    points = inside(rng, BOX, 20)
    jacobian = slopes(u, points)
    curl = (jacobian - jacobian.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]]
    truths = [jacobian, curl, np.trace(jacobian, axis1=1, axis2=2)]

    def derivatives(u):
        return u.jacobian(), u.curl(), u.divergence()

    for results in (derivatives(u), jax.jit(derivatives)(u)):
        for result, truth in zip(results, truths, strict=True):
            assert relative(series_values(result, points), truth) < 1e-13
    for left, right in (
        (f.jacobian().divergence(), f.laplacian()),
        (u.curl().curl(), u.divergence().jacobian() - u.laplacian()),
        ((f * u).divergence(), f.jacobian().dot(u) + f * u.divergence()),
        (u.cross(v).divergence(), v.dot(u.curl()) - u.dot(v.curl())),
    ):
        assert relative(series_values(left, points), series_values(right, points)) < 1e-12
    assert largest(series_values(f.jacobian().curl(), points), 0) < 1e-10
    assert largest(series_values(u.curl().divergence(), points), 0) < 1e-10


def test_the_divergence_theorem_on_the_box(rng):
    u = random_field(rng, (3,))
    flux = sum(
        u[axis].slice(axis, high).integral() - u[axis].slice(axis, low).integral()
        for axis, (low, high) in enumerate(BOX)
    )
    assert u.divergence().integral() == pytest.approx(float(flux), rel=1e-12)


def test_integrals_and_norms_match_quadrature(rng):
    f, g = (random_field(rng, (2,), domain=((-1, 1),) * 3) for _ in range(2))
    x, w = np.polynomial.legendre.leggauss(6)
    points, weights = mesh(x, x, x).reshape(-1, 3), mesh(w, w, w).prod(-1).ravel()
    a, b = series_values(f, points), series_values(g, points)
    assert relative(f.integral(1).integral(), weights @ a) < 1e-13
    assert f.inner(g) == pytest.approx(weights @ (a * b).sum(1), rel=1e-12)
    assert f.norm() == pytest.approx(np.sqrt(weights @ (a * a).sum(1)), rel=1e-13)
    assert (
        relative(series_values(f.restrict(((-1, 1), (-1, 1), (-1, 0))), points[:3]), a[:3]) < 1e-13
    )


def test_each_component_is_held_to_its_own_size(mixed, rng):
    f, values = mixed
    points = inside(rng, f.domain, 2000)
    truth = values(points)
    assert each_within(series_values(f + f - f, points), truth, 1e-12)
    assert each_within(series_values(f * f, points), truth**2, 1e-12)
    assert each_within(series_values(ct.stack(list(f)), points), truth, 1e-12)
    assert each_within(series_values(f.truncate(tol=1e-7), points), truth, 1e-6)
    assert each_within(series_values(f.truncate(rank=7), points), truth, 1e-4)
    assert all(np.less_equal((f + f + f).ranks, f.ranks))
    table = f.tabulate(tol=1e-4)
    assert table.shape == (3,)
    assert each_within(table(points), truth, 1e-4)
    assert each_within(table.gradient(points).sum(-1), slopes(f, points).sum(-1), 1e-2)


def test_a_grid_counts_its_components_against_the_memory_limit(small_memory, rng):
    with pytest.raises(ct.MemoryLimitError, match="10, 10, 10, 100"):
        random_field(rng, (100,)).on_grid(*np.linspace(*np.array(BOX).T, 10).T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: u + u[:2], r"shapes \(3,\) and \(2,\)"),
        (lambda u: u * np.ones(2), r"shapes \(3,\) and \(2,\)"),
        (lambda u: u / np.arange(3), "zero"),
        (lambda u: u.dot(u[:2]), "dot got values of the shapes"),
        (lambda u: u[0].dot(u[0]), "dot got values of the shapes"),
        (lambda u: u[:2].cross(u[:2]), "three components"),
        (lambda u: u.inner(u[0]), r"g has shape \(\)"),
        (lambda u: u[0].curl(), "field in three dimensions"),
        (lambda u: u.slice(0, 0.5).curl(), "field in three dimensions"),
        (lambda u: u[:2].divergence(), "one component per variable"),
        (lambda u: u.maximum(), "needs a scalar function"),
        (lambda u: u[3], "index 3"),
        (lambda u: u[0][0], "index 0"),
        (lambda u: u[0.5], "index 0.5"),
        (lambda u: u[3:], "no component"),
        (lambda u: ct.stack([]), "at least one"),
        (lambda u: ct.stack([u, u[0]]), "one shape"),
        (lambda u: ct.stack([u, u.slice(0, 0.5)]), "different domains"),
        (lambda u: ct.stack([u, u], axis=2), "axis is 2"),
    ],
)
def test_bad_input_is_named(call, message, rng):
    with pytest.raises(ValueError, match=message):
        call(random_field(rng, (3,)))
