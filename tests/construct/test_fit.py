import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import CUBE, inside, largest, relative

import jaxchebtuck as ct


def rank_three(p):
    x, y, z = p.T
    return np.sin(2 * x + y + z) + np.exp(-x * x) * np.cos(2 * y) * z * z


@pytest.mark.parametrize("sizes", [{"nodes": 14, "rank": 3}, {}], ids=["given", "chosen"])
def test_a_rank_three_function_is_recovered(sizes, rng):
    points, fresh = inside(rng, CUBE, 4000), inside(rng, CUBE, 2000)
    f, report = ct.fit(points, rank_three(points), CUBE, **sizes, full_output=True)
    error = largest(f(fresh), rank_three(fresh))
    assert error < 1e-4
    assert error / 100 < report.error_estimate < 1e-4


def test_gradients_make_up_for_few_samples(rng):
    box = ((0, 2), (-1, 1), (0, 0.5))
    points, fresh = inside(rng, box, 60), inside(rng, box, 500)
    slopes = np.cos(points.sum(1))[:, None] * np.ones(3)
    f = ct.fit(points, np.sin(points.sum(1)), box, slopes, nodes=10, rank=2)
    assert relative(f(fresh), np.sin(fresh.sum(1))) < 1e-6


def test_noise_shows_in_the_held_out_error_with_the_users_optimiser(rng):
    points, calls = inside(rng, CUBE[:2], 2000), []
    adam = optax.adam(1e-3)
    spy = optax.GradientTransformation(lambda f: calls.append(f) or adam.init(f), adam.update)
    values = points.prod(1) + 0.01 * rng.normal(size=2000)
    _, report = ct.fit(points, values, CUBE[:2], None, spy, nodes=4, rank=2, full_output=True)
    assert isinstance(calls[0], ct.ChebTuck)
    assert report.details["holdout_rms"] == pytest.approx(0.01, rel=0.2)


def test_a_missed_tolerance_warns(rng):
    with pytest.warns(ct.ConvergenceWarning, match="held-out"):
        ct.fit(inside(rng, CUBE[:1], 200), rng.normal(size=200), CUBE[:1], tol=1e-6, steps=0)


def test_a_fit_can_be_jitted_and_vmapped(dtype, rng):
    points = inside(rng, CUBE[:2], 300)

    def fitted(a):
        values = jnp.exp(a * points.sum(1))
        return ct.fit(points, values, CUBE[:2], nodes=8, rank=1, steps=0)([0.2, 0.3])

    scales = jnp.array([0.5, 1.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(fitted))(scales), np.exp(scales / 2), rtol=1e-4)
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(fitted)(1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": np.ones(9)}, "values has shape"),
        ({"values": np.full(20, np.nan)}, "values holds nan"),
        ({"points": np.full((20, 3), 2.0)}, "outside the domain"),
        ({"nodes": 20, "rank": 5}, "unknowns"),
        ({"optimizer": optax.adam}, "pass an instance"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        ct.fit(**({"points": np.zeros((20, 3)), "values": np.ones(20), "domain": CUBE} | change))


def in_three_units(p, xp=np):
    x, y = p[..., 0], p[..., 1]
    return xp.stack([1e9 * xp.exp(x + y), xp.sin(x) * y, 1e-9 * xp.cos(x - y)], -1)


@pytest.mark.parametrize("sizes", [{"nodes": 10, "rank": 4}, {"tol": 1e-5}], ids=str)
def test_each_component_is_fitted_to_its_own_size(sizes, rng):
    points, fresh = inside(rng, CUBE[:2], 400), inside(rng, CUBE[:2], 400)
    values = in_three_units(points)[:, None]
    f, report = ct.fit(points, values, CUBE[:2], steps=0, full_output=True, **sizes)
    errors = np.abs(f(fresh)[:, 0] - in_three_units(fresh)).max(0)
    assert f.shape == report.details["component_errors"].shape == (1, 3)
    assert (errors < 1e-4 * np.abs(values).max(0)).all()
    assert (errors < 10 * report.details["component_errors"]).all()


def test_a_vector_is_fitted_to_its_jacobian_under_jit(dtype, rng):
    points, fresh = inside(rng, CUBE[:2], 60), inside(rng, CUBE[:2], 200)
    slopes = np.stack([in_three_units(points + 1e-30j * e).imag * 1e30 for e in np.eye(2)], -1)
    build = jax.jit(lambda *data: ct.fit(points, data[0], CUBE[:2], data[1], nodes=8, rank=4))
    found, truth = build(in_three_units(points), slopes)(fresh), in_three_units(fresh)
    assert found.dtype == dtype
    assert max(relative(found[:, k], truth[:, k]) for k in range(3)) < 2e-4


def test_float32_samples_give_float32_with_x64_on(rng):
    points = inside(rng, CUBE[:1], 50).astype(np.float32)
    f = ct.fit(points, np.exp(points[:, 0]), CUBE[:1], nodes=9, rank=1, steps=3)
    assert f.dtype == np.float32
    assert largest(f(points), np.exp(points[:, 0])) < 1e-5
