import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import (
    CUBE,
    inside,
    largest,
    mesh,
    random_series,
    relative,
    series_values,
    working_bytes,
)

import jaxchebtuck as ct

BOX = ((0.1, 0.7),) * 3


@pytest.mark.parametrize("ndim", [1, 2, pytest.param(3, marks=pytest.mark.core), 4])
def test_values_gradients_and_grids_match_numpy(ndim, dtype, rng):
    box = ((-3, 2), (0, 1), (5, 9), (-1, 1))[:ndim]
    f = random_series(rng, (9, 12, 7, 5)[:ndim], (3, 5, 2, 4)[:ndim], box)
    points, allowed = inside(rng, box, 5000), 100 * np.finfo(dtype).eps
    assert f(points).dtype == dtype
    assert relative(f(points), series_values(f, points)) < allowed
    # A complex step gives derivatives to rounding.
    slopes = [series_values(f, points + 1e-30j * step).imag * 1e30 for step in np.eye(ndim)]
    assert relative(f.gradient(points), np.stack(slopes, 1)) < allowed
    truth = series_values(f, mesh(*points[:4].T).reshape(-1, ndim))
    assert relative(f.on_grid(*points[:4].T).ravel(), truth) < allowed


@pytest.mark.parametrize(("nodes", "ranks"), [((65,) * 3, (32,) * 3), ((300, 2, 40), (40, 1, 17))])
def test_large_series_match_numpy(nodes, ranks, rng):
    f, points = random_series(rng, nodes, ranks), inside(rng, CUBE, 3001)
    slopes = [series_values(f, points + 1e-30j * step).imag * 1e30 for step in np.eye(3)]
    assert relative(f(points), series_values(f, points)) < 1e-13
    assert relative(f.gradient(points), np.stack(slopes, 1)) < 1e-13


def test_points_of_any_kind_give_one_value_per_row(rng):
    f, points = random_series(rng, (4, 5, 6), (2, 2, 2)), [[0, 1, -1], [1, 1, 0], [0, 0, 0]]
    truth = series_values(f, np.array(points))
    for given in (points, np.array(points), np.float32(points), jnp.array(points, float)):
        assert largest(f(given), truth) < 1e-13
    assert f(np.zeros((2, 4, 3))).shape == (2, 4)
    assert f(np.zeros((0, 3))).shape == (0,)
    assert f.gradient(np.zeros((0, 3))).shape == (0, 3)


def test_corners_are_inside_and_beyond_is_nan_or_fill(dtype, rng):
    f, corners = random_series(rng, (4, 5, 6), (2, 2, 2), BOX), mesh(*BOX).reshape(-1, 3)
    for given in (corners, np.float32(corners)):
        assert relative(f(given), series_values(f, corners)) < 1e-5
    beyond = jnp.array([0.8, 0.4, 0.4])
    for result in (f(beyond), f.gradient(beyond), jax.grad(f)(beyond), jax.hessian(f)(beyond)):
        assert np.isnan(result).all()
    assert f(beyond, fill=7.0) == 7
    assert not jax.grad(lambda p: f(p, fill=7.0))(beyond).any()
    assert np.isnan(f([np.nan, 0.4, 0.4], fill=7.0))
    assert np.isnan(f.on_grid([0.4, 0.8], [0.4], [0.4]).ravel()).tolist() == [False, True]


def test_derivatives_are_finite_on_a_face():
    f = ct.ChebTuck([1.0], [np.eye(6)[:, 5:]], ((-1, 1),))
    assert jax.grad(f)(1.0) == pytest.approx(25)
    assert jax.grad(jax.grad(f))(1.0) == pytest.approx(200)


def test_a_far_box_keeps_its_digits_in_float32(single, rng):
    f = random_series(rng, (9,) * 3, (3,) * 3, ((3000, 3001),) * 3)
    points = inside(rng, f.domain, 100)
    assert relative(f(points), series_values(f, points)) < 3e-6


def test_a_million_points_at_rank_32_need_under_1_gb(rng):
    f, points = random_series(rng, (65,) * 3, (32,) * 3), jax.ShapeDtypeStruct((10**6, 3), float)
    for call in (
        lambda f, p: f(p),
        lambda f, p: jax.vmap(f)(p),
        lambda f, p: jax.vmap(jax.grad(f))(p),
        jax.grad(lambda f, p: f(p).sum(), (0, 1)),
    ):
        assert working_bytes(call, f, points) < 5e8


def test_a_grid_over_the_memory_limit_is_refused_but_can_stay_compressed(rng):
    f, axis = random_series(rng, (5,) * 3, (2,) * 3), np.linspace(-1, 1, 10_000)
    with pytest.raises(ct.MemoryLimitError, match="to_tucker"):
        f.on_grid(axis, axis, axis)
    assert f.to_tucker(axis, axis, axis).shape == (10_000,) * 3


@pytest.mark.core
def test_it_is_a_pytree_that_compiles_once(rng):
    f, g = (random_series(rng, (5, 6, 7), (2, 3, 4)) for _ in range(2))
    point, traces = np.full(3, 0.2), []
    call = jax.jit(lambda f: traces.append(1) or f(point))
    assert call(f) != call(g)
    assert len(traces) == 1
    assert jax.jit(f)(point) == pytest.approx(float(f(point)))
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), f, g)
    np.testing.assert_allclose(jax.vmap(call)(stack), [f(point), g(point)])
    with pytest.raises(ValueError, match="stack"):
        stack(point)
    assert "ChebTuck" in repr(jax.tree.map(lambda _: None, f))
    assert pickle.loads(pickle.dumps(f))(point) == f(point)
    assert (f.ndim, f.nodes, f.ranks, f.size) == (3, (5, 6, 7), (2, 3, 4), 24 + 10 + 18 + 28)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_it_trains_as_an_optax_parameter(optimizer, rng):
    start, points = random_series(rng, (3,) * 3, (2,) * 3), inside(rng, CUBE, 200)
    solver = optax.with_extra_args_support(optimizer)

    def loss(f):
        return jnp.mean((f(points) - points.prod(1)) ** 2)

    def step(_, carry):
        f, state = carry
        value, slope = jax.value_and_grad(loss)(f)
        change, state = solver.update(slope, state, f, value=value, grad=slope, value_fn=loss)
        return optax.apply_updates(f, change), state

    assert loss(jax.lax.fori_loop(0, 400, step, (start, solver.init(start)))[0]) < 1e-4


def test_truncate_changes_the_coefficients_by_tol_at_most():
    f = ct.from_function(lambda p: 1 / (1 + p @ p), nodes=25, tol=1e-13)
    small = f.truncate(tol=1e-5)
    assert max(small.ranks) < min(f.ranks)
    coefficients = [ct.Tucker(g.core, g.factors).to_dense() for g in (small, f)]
    assert 1e-8 < relative(*coefficients) <= 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f(np.zeros((5, 2))), "points has shape"),
        (lambda f: f(np.zeros(3, complex)), "complex"),
        (lambda f: f("abc"), "points"),
        (lambda f: f.on_grid([0.0], [0.0]), "axes has 2"),
        (lambda f: ct.ChebTuck(f.core, f.factors[:2], CUBE), "core has shape"),
        (lambda f: ct.ChebTuck(f.core, f.factors, ((1, -1),) * 3), "low must be below high"),
    ],
)
def test_bad_input_is_named(call, message, rng):
    with pytest.raises(ValueError, match=message):
        call(random_series(rng, (4,) * 3, (2,) * 3))
