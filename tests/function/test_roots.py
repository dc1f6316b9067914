import jax
import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from references import CUBE, inside, largest, mesh, random_series, series_values

import jaxchebtuck as ct


def build(fn, ndim, nodes, domain=CUBE):
    """Interpolate a NumPy function of separate coordinates, which may return several values."""
    values = fn(*np.moveaxis(mesh(*(ct.chebyshev_nodes(nodes, s) for s in domain[:ndim])), -1, 0))
    values = np.stack(values, -1) if isinstance(values, tuple) else values
    return ct.from_values(values.astype(jax.dtypes.canonicalize_dtype(float)), domain[:ndim])


def distances(found, truth):
    """Return how far each true zero is from the nearest that was found."""
    return np.abs(np.asarray(found)[:, None] - truth[None]).max(-1).min(0, initial=np.inf)


def newton_from_everywhere(f, rng):
    points = inside(rng, f.domain, 1500)
    for _ in range(25):
        jets = np.stack([series_values(f, points + 1e-30j * e) for e in np.eye(f.ndim)], -1)
        steps = np.linalg.solve(jets.imag * 1e30, jets.real[..., :1])[..., 0]
        points = np.clip(points - np.clip(steps, -0.1, 0.1), -1, 1)
    return points[np.abs(steps).max(1) < 1e-11]


@pytest.mark.core
def test_a_gradient_gives_every_critical_point_in_order(dtype):
    """Many lie on walls between cells, and on faces, edges and corners of the box."""
    box = ((0, 4), (-1, 2), (10, 12))
    f = build(lambda x, y, z: cos(pi * x) + cos(pi * y) + 2 * cos(pi * z), 3, 30, box)
    found = f.jacobian().roots()
    truth = mesh(*(np.arange(low, high + 1) for low, high in box)).reshape(-1, 3)
    assert (found.shape, found.dtype) == ((60, 3), dtype)
    assert largest(found, truth) < (1e-12 if dtype == np.float64 else 1e-4)
    assert np.isfinite(f(found)).all()


@pytest.mark.parametrize("nodes", [2, 7, 60, 400])
def test_one_variable_matches_the_colleague_matrix(nodes, rng):
    coefficients = rng.normal(size=nodes) * np.append(0.1, np.ones(nodes - 1))
    truth = np.polynomial.chebyshev.chebroots(coefficients)
    truth = np.sort(truth[(truth.imag == 0) & (np.abs(truth) <= 1)].real)
    f = ct.ChebTuck([1.0], [coefficients[:, None]], CUBE[:1])
    for found in (f.roots(), f[None].roots()):
        np.testing.assert_allclose(found, truth[:, None], atol=1e-12)


@pytest.mark.parametrize(("ndim", "nodes"), [(2, 6), (2, 14), (3, 4), (3, 7)])
def test_random_systems_in_any_units_have_all_that_newton_finds(ndim, nodes, rng):
    for _ in range(3):
        factors = random_series(rng, (nodes,) * ndim, (4,) * ndim).factors
        f = ct.ChebTuck(rng.normal(size=(4,) * ndim + (ndim,)), factors, CUBE[:ndim])
        found = np.asarray((f * np.array([1e-150, 1e150, 1])[:ndim]).roots())
        assert (distances(found, newton_from_everywhere(f, rng)) < 1e-10).all()
        assert (np.abs(series_values(f, found)) < 1e-11).all()
        assert len(np.unique(found.round(7), axis=0)) == len(found)


def test_thousands_of_zeros_are_all_found():
    found = build(lambda x, y: (sin(60 * (x + y)), sin(61 * (x - y))), 2, 120).roots()
    turns = mesh(np.arange(-40, 41) / 60, np.arange(-40, 41) / 61).reshape(-1, 2) * pi
    truth = turns @ np.array([[1, 1], [1, -1]]) / 2
    truth = truth[np.abs(truth).max(1) <= 1]
    assert len(found) == len(truth) > 2900
    assert distances(found, truth[::7]).max() < 1e-13


@pytest.mark.parametrize(
    ("fn", "truth", "error"),
    [
        (lambda x: (x - 0.3) ** 2 * exp(x), [[0.3]], 1e-7),
        (lambda x: (x - 0.3) ** 3 * (x + 0.5), [[-0.5], [0.3]], 1e-5),
        (lambda x: (x - 1) ** 2 * (x + 1), [[-1], [1]], 1e-7),
        (lambda x: (x - 0.1) ** 2 - 1e-10, [[0.1 - 1e-5], [0.1 + 1e-5]], 1e-10),
        (lambda x: (x - 0.1) ** 2 + 1e-10, np.zeros((0, 1)), 0),
        (lambda x: x - 1 - 1e-10, np.zeros((0, 1)), 0),
        (
            lambda x, y: (x * x + y * y - 0.25, (x - 0.6) ** 2 + (y - 0.8) ** 2 - 0.25),
            [[0.3, 0.4]],
            1e-7,
        ),
        (lambda x, y: (x * x - y * y, x * y), [[0, 0]], 1e-7),
        (lambda x, y: (1 + 0 * x, y), np.zeros((0, 2)), 0),
        (lambda x, y, z: (y - sin(x), (x - 0.2) ** 3, z - x), [[0.2, sin(0.2), 0.2]], 1e-5),
    ],
)
def test_multiple_zeros_come_once_and_near_misses_not_at_all(fn, truth, error):
    found = build(fn, np.shape(truth)[1], 20).roots()
    assert found.shape == np.shape(truth)
    np.testing.assert_allclose(found, truth, rtol=0, atol=error)


def test_tol_says_what_counts_as_zero():
    f = build(lambda x: (x - 0.1) ** 2 + 1e-8, 1, 3)
    assert f.roots().shape == (0, 1)
    np.testing.assert_allclose(f.roots(tol=1e-7), [[0.1]], atol=1e-4)


def test_a_zero_that_rests_on_the_estimated_error_gets_a_warning():
    f = build(lambda x: (x - 0.2) ** 2 + 1e-7 + 1e-3 * (x - 0.2) ** 8, 1, 9)
    with pytest.warns(UserWarning, match="two zeros or none; pass tol"):
        f.roots()
    assert f.roots(tol=1e-12).shape == (0, 1)


def test_a_shallow_crossing_is_polished_beyond_tol():
    f = build(lambda x: (x - 0.3) ** 3 + 3e-3 * (x - 0.3), 1, 4)
    np.testing.assert_allclose(f.roots(tol=3e-5), [[0.3]], atol=1e-12, rtol=0)


def circle(radius):
    return lambda x, y: tuple((x * x + y * y - radius**2) * (a - 0.8) for a in (x, -y))


@pytest.mark.parametrize(
    ("make", "isolated"),
    [
        (lambda: build(circle(0.5), 2, 4), [[0.8, -0.8]]),
        (lambda: build(circle(0.03), 2, 4), [[0.8, -0.8]]),
        # Few nodes leave an error, which must not break the rings into points.
        (lambda: build(lambda x, y: cos(5 * (x * x + y * y)), 2, 23).jacobian(), [[0, 0]]),
        (lambda: build(lambda x, y, z: (x - y, y - z, exp(x) - exp(z)), 3, 16), np.zeros((0, 3))),
        (lambda: build(lambda x, y: (x, 0 * y), 2, 2), np.zeros((0, 2))),
        (lambda: build(lambda x: 0 * x, 1, 3), np.zeros((0, 1))),
        # Far from a peak, the zeros of the series are those of its rounding errors.
        (lambda: build(lambda x, y: exp(-50 * (x * x + y * y)), 2, 90).jacobian(), [[0, 0]]),
    ],
)
def test_zeros_that_are_not_isolated_get_a_warning_and_are_left_out(make, isolated, dtype):
    f = make()
    with pytest.warns(UserWarning, match="not isolated.*curve"):
        found = f.roots()
    assert found.shape == np.shape(isolated)
    np.testing.assert_allclose(found, isolated, atol=1e-5)


def test_a_search_over_the_memory_limit_is_refused(small_memory):
    column = np.eye(200)[:, -2:]
    with pytest.raises(ct.MemoryLimitError, match="restrict"):
        ct.ChebTuck(np.arange(8.0).reshape(2, 2, 2) ** 2, [column] * 2, CUBE[:2]).roots()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.roots(), r"shape \(2,\).*shape \(\).*jacobian"),
        (lambda f: ct.stack([f, f, f]).roots(), r"as many equations as variables"),
        (lambda f: jax.jit(lambda f: f.jacobian().roots())(f), "call it outside"),
        (lambda f: jax.tree.map(lambda a: a * np.nan, f.jacobian()).roots(), "not finite"),
        (lambda f: f.jacobian().roots(tol=2), "tol"),
        (
            lambda f: ct.ChebTuck(np.ones((1, 1, 1, 1, 4)), [[[1]]] * 4, CUBE[:2] * 2).roots(),
            "up to 3",
        ),
    ],
)
def test_bad_input_is_named(call, message, rng):
    with pytest.raises(ValueError, match=message):
        call(random_series(rng, (3, 3), (2, 2)))
