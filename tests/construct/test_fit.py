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
