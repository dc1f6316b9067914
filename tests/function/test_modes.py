"""Functions under JAX's debugging modes and linear solvers, and what eager calls compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from references import inside, largest, random_series, series_values

import jaxchebtuck as ct

MODES = {
    "disable_jit": jax.disable_jit,
    "debug_nans": jax.debug_nans,
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
}


@pytest.mark.parametrize("mode", MODES)
def test_calls_work_in_each_debugging_mode(mode, rng):
    f = random_series(rng, (4, 3), (2, 2))
    points = inside(rng, f.domain, 5)
    truth = series_values(f, points)
    with MODES[mode]():
        assert largest(f(points), truth) < 1e-13
        assert largest(f.tabulate(tol=1e-10)(points), truth) < 1e-8
        assert largest(np.diag(f.on_grid(*points.T)), truth) < 1e-13
        assert largest(series_values(f * f + 1, points), truth**2 + 1) < 1e-12
        assert f.maximum()[0] >= truth.max()


@pytest.mark.parametrize("count", [30, 3000])
def test_values_can_be_transposed_in_the_core(count, rng):
    if count > 2048 and jax.__version_info__ < (0, 10):
        pytest.skip("this JAX transposes only the loops that it has differentiated")
    f = random_series(rng, (4, 3), (2, 2))
    points, weights = inside(rng, f.domain, count), rng.normal(size=count)

    def with_core(core):
        return ct.ChebTuck(core, f.factors, f.domain)

    rows = np.stack([series_values(with_core(e.reshape(2, 2)), points) for e in np.eye(4)])
    (found,) = jax.linear_transpose(lambda core: with_core(core)(points), f.core)(weights)
    assert largest(found.ravel(), rows @ weights) < 1e-10


def test_gmres_interpolates_through_a_function(rng):
    nodes = ct.chebyshev_nodes(5)[:, None]

    def values(core):
        return ct.ChebTuck(core, [jnp.eye(5)], ((-1, 1),))(nodes)

    core = jax.scipy.sparse.linalg.gmres(values, jnp.asarray(nodes[:, 0] ** 2), tol=1e-12)[0]
    assert largest(core, [0.5, 0, 0.5, 0, 0]) < 1e-10


@pytest.mark.parametrize("kind", [np.asarray, jax.device_put])
def test_eager_calls_at_new_counts_of_points_compile_nothing(kind, rng):
    f = random_series(rng, (4, 3), (2, 2))
    points, table = inside(rng, f.domain, 110), f.tabulate()
    truth = series_values(f, points)
    f(points), table(points)
    with compilations() as names:
        for count in range(90, 110):
            assert largest(f(kind(points[:count])), truth[:count]) < 1e-13
            assert table(kind(points[:count])).shape == (count,)
    assert not names
