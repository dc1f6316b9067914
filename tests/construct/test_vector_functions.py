"""``from_function`` with values of any shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import CUBE, inside, largest, series_values

import jaxchebtuck as ct

SQUARE = ((-1, 1),) * 2
WAYS = [{"method": "full"}, {"method": "cross"}, {"nodes": 65}, {"nodes": 65, "method": "cross"}]


def mixed(p):
    """Return a matrix whose smallest entry is its hardest, and which has an entry of zero."""
    x, y = p.T
    entries = [1e15 * (1 + x * y), 1e-20 / (1 + 4 * (x * x + y * y)), np.cos(3 * x - y), 0 * x]
    return np.stack(entries, 1).reshape(-1, 2, 2)


@pytest.mark.parametrize("options", WAYS)
def test_each_component_is_held_to_its_own_size(options, dtype, rng):
    tol = 1e-10 if dtype == np.float64 else 1e-5
    f, report = ct.from_function(mixed, SQUARE, batched=True, tol=tol, full_output=True, **options)
    points = inside(rng, SQUARE, 500)
    errors = np.abs(series_values(f, points) - mixed(points)).max(0)
    assert (f.shape, f.dtype, report.converged) == ((2, 2), dtype, True)
    assert (errors <= 30 * tol * np.abs(mixed(points)).max(0)).all()
    assert (errors <= 10 * report.details["component_errors"]).all()
    assert report.error_estimate == report.details["component_errors"].max()


@pytest.mark.parametrize("seed", range(6))
def test_random_bumps_in_random_units(seed):
    rng = np.random.default_rng(seed)
    centres, units = rng.uniform(-1, 1, (5, 3)), 10 ** rng.uniform(-100, 100, 5)
    tol = 10 ** rng.uniform(-12, -3)

    def fn(p):
        return units * np.exp(-20 * ((p[:, None] - centres) ** 2).sum(-1))

    f, points = ct.from_function(fn, batched=True, tol=tol), inside(rng, CUBE, 500)
    points[:5] = centres
    assert largest(series_values(f, points) / units, fn(points) / units) < 30 * tol
    assert max(f.ranks) <= 6


@pytest.mark.parametrize(
    ("fn", "ndim", "shape"),
    [
        (lambda p: [p[0], 1, p[1]], 2, (3,)),
        (lambda p: jnp.outer(p, p), 2, (2, 2)),
        (lambda p: p[:1], 2, (1,)),
        (lambda p: p, 1, ()),
    ],
)
def test_the_shape_is_that_of_one_value(fn, ndim, shape):
    f, point = ct.from_function(fn, CUBE[:ndim]), np.array([0.3, -0.7])[:ndim]
    assert f.shape == shape
    assert largest(series_values(f, [point])[0], np.reshape(fn(point), shape)) < 1e-14


@pytest.mark.parametrize("options", WAYS)
def test_a_component_that_cancels_costs_nothing(options):
    def fn(p):
        angle = p.sum(1)
        return np.stack([np.sin(angle), np.sin(angle) ** 2 + np.cos(angle) ** 2 - 1], 1)

    f = ct.from_function(fn, SQUARE, batched=True, **options)
    assert f.ranks == (2, 2)
    assert series_values(f, [[0.1, 0.2]])[0] == pytest.approx([np.sin(0.3), 0], abs=1e-14)


def test_a_warning_names_the_component():
    def fn(p):
        return np.stack([np.cos(p[:, 0]), 1e-30 * abs(p[:, 0] - 0.1)], 1)

    with pytest.warns(ct.ConvergenceWarning, match=r"component \[1\]"):
        ct.from_function(fn, CUBE[:1], batched=True, max_evaluations=5000)


@pytest.mark.parametrize(("mode", "rank"), [(jax.jacfwd, 3), (jax.jacrev, 5)])
def test_derivatives_through_construction(mode, rank):
    units, point = np.array([1e12, 1e-12, 1]), np.array([0.3, -0.6])

    def fn(a, p):
        return units * jnp.stack([jnp.exp(a[0] * p.sum()), jnp.sin(a[1] * p.sum() + a[0]), 0.0])

    def value(a):
        return ct.from_function(lambda p: fn(a, p), SQUARE, nodes=17, rank=rank)(point)

    at = np.array([0.7, 1.3])
    found, truth = jax.jit(mode(value))(at), jax.jacfwd(fn)(at, point)
    assert largest(found / units[:, None], truth / units[:, None]) < 1e-10


def test_a_component_that_starts_at_zero_has_its_derivative():
    def value(a):
        f = ct.from_function(lambda p: [1 + p[0], a * p.prod()], SQUARE, nodes=7, rank=3)
        return f([0.5, 0.6])

    assert largest(jax.jit(jax.jacrev(value))(0.0), [0, 0.3]) < 1e-13


def test_a_shape_that_changes_is_refused():
    widths = iter(range(2, 100))
    with pytest.raises(ValueError, match="one shape everywhere"):
        ct.from_function(lambda p: np.ones((len(p), next(widths))), batched=True)
