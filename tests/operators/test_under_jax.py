"""With nodes and rank, each operator is pure. Right answers are closed forms in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf
from nesting import assert_nests
from separable import cloud, cloud_potential, error, product, values

import jaxchebtuck as ct

CUBE = ((-1, 1),) * 3
POINT = np.array([0.3, -0.2, 0.5])
WIDTH = 0.16
NESTED = [("grad", "grad"), ("vmap", "jvp"), ("grad", "vmap", "grad"), ("grad", "scan")]


def with_factors(factors, core=1.0):
    return ct.ChebTuck(jnp.reshape(core, (1,) * len(factors)), factors, CUBE[: len(factors)])


def side(function, nodes):
    """Return the coefficients of a traced function of one variable, as a column."""
    points = ct.chebyshev_nodes(nodes)
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, nodes - 1))
    return jnp.matmul(inverse, function(points), precision="highest")[:, None]


def potential_of_moved_cloud(a):
    sides = [
        side(lambda x, c=c: jnp.exp(-(((x - c) / WIDTH) ** 2) / 2), 57) for c in (a / 10, 0, 0)
    ]
    density = with_factors(sides, a / (2 * np.pi * WIDTH**2) ** 1.5)
    return ct.convolve(density, nodes=49, rank=12)(POINT)


def closed_potential(a):
    r = jnp.linalg.norm(POINT - jnp.array([a / 10, 0, 0]))
    return a * erf(r / (2**0.5 * WIDTH)) / r


def screened(a):
    """Solve for exp(a x) cos(y), with the source, the faces and the shift all traced."""
    u = with_factors([side(lambda x: jnp.exp(a * x), 15), side(jnp.cos, 15)])
    shift = -3 * a
    faces = [[True, False], [False, False]]
    return ct.poisson((1 - a * a + shift) * u, u, shift=shift, neumann=faces, nodes=17, rank=5)(
        POINT[:2]
    )


def cooled(a):
    f = with_factors([side(lambda x: jnp.sin(np.pi * x) + a * jnp.cos(np.pi / 2 * x), 21)] * 2)
    return ct.diffuse(f, a / 10, nodes=21, rank=3)(POINT[:2])


def closed_cooled(a):
    x = POINT[:2]
    decay = jnp.exp(-(np.pi**2) * a / 40)
    return (decay**4 * jnp.sin(np.pi * x) + a * decay * jnp.cos(np.pi / 2 * x)).prod()


CASES = {
    "convolve": (potential_of_moved_cloud, closed_potential, 1e-5),
    "poisson": (screened, lambda a: jnp.exp(a * POINT[0]) * jnp.cos(POINT[1]), 1e-9),
    "diffuse": (cooled, closed_cooled, 1e-9),
}


@pytest.mark.parametrize(
    "name", ["convolve", pytest.param("poisson", marks=pytest.mark.core), "diffuse"]
)
def test_jit_of_vmap_of_grad(name, dtype):
    call, closed, tol = CASES[name]
    at = np.array([0.0, 0.4, 0.8] if name == "diffuse" else [0.4, 0.8], dtype)
    found, truth = (jax.jit(jax.vmap(jax.value_and_grad(fn)))(at) for fn in (call, closed))
    assert found[0].dtype == dtype
    np.testing.assert_allclose(found, truth, rtol=tol if dtype == np.float64 else 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_nested_transformations(name):
    call, closed, _ = CASES[name]
    assert_nests(
        call,
        closed,
        1e-4 if name == "convolve" else 1e-6,
        NESTED[:2] if name != "diffuse" else NESTED,
    )


def test_the_gradient_at_a_source_of_zero_is_right():
    """A fit starts there, where the solution has no directions of its own."""
    waves = [side(lambda x, k=k: jnp.sin(k * np.pi * x), 33) for k in (1, 2, 3)]
    factor = jnp.hstack(waves)

    def solution(core):
        return ct.poisson(ct.ChebTuck(core, [factor] * 3, CUBE), nodes=33, rank=4)(POINT)

    k = np.pi * np.arange(1, 4)
    modes = np.einsum("i,j,k->ijk", *np.sin(POINT[:, None] * k))
    truth = modes / (k[:, None, None] ** 2 + k[:, None] ** 2 + k**2)
    gradient = jax.jit(jax.grad(solution))
    for core in (np.zeros((3, 3, 3)), np.eye(27)[0].reshape(3, 3, 3)):
        np.testing.assert_allclose(gradient(core), truth, atol=1e-12)


def test_the_gradient_by_faces_of_zero_is_right_beside_a_source():
    """The source's solution has more directions than there are ranks, and none that fits."""
    one = product([np.ones_like] * 2, CUBE[:2], 1)
    harmonic = product([np.exp, np.cos], CUBE[:2], 15)

    def solution(a):
        return ct.poisson(one, a * harmonic, nodes=25, rank=7)(POINT[:2])

    assert jax.jit(jax.grad(solution))(0.0) == pytest.approx(np.exp(0.3) * np.cos(0.2), rel=1e-4)


def test_a_gradient_is_that_of_the_result_at_any_rank():
    call = jax.jit(
        jax.value_and_grad(
            lambda a: ct.poisson(product([np.exp] * 2, CUBE[:2]), shift=a, nodes=9, rank=2)(
                POINT[:2]
            )
        )
    )
    difference = (call(1 + 1e-5)[0] - call(1 - 1e-5)[0]) / 2e-5
    assert call(1.0)[1] == pytest.approx(float(difference), rel=1e-8)


def test_traced_data_with_no_solution_give_nan():
    mode = product([lambda x: np.cos(np.pi * x)], CUBE[:1])

    @jax.jit
    @jax.value_and_grad
    def solved(shift, offset):
        return ct.poisson(mode + offset, shift=shift, neumann=True, nodes=21, rank=1)([0.0])

    assert solved(0.0, 0.0)[0] == pytest.approx(np.pi**-2)
    assert solved(2.0, 1.0)[0] == pytest.approx(1 / (np.pi**2 + 2) + 0.5)
    assert np.isnan(solved(0.0, 1e-3)).all()
    assert np.isnan(solved(-((3 * np.pi / 2) ** 2), 0.0)).all()
    assert np.isnan(solved(np.nan, 0.0)).all()
    heat = jax.jit(jax.value_and_grad(lambda t: ct.diffuse(mode, t, nodes=21, rank=1)([0.0])))
    assert np.isnan(heat(-1e-9)).all()
    with pytest.raises(ValueError, match="nodes= and rank="):
        jax.jit(lambda f: ct.poisson(f, tol=1e-6))(mode)


@pytest.mark.slow
def test_a_traced_report_measures_the_error_of_each_component():
    density = ct.stack([cloud(0.12), 1e-6 * cloud(0.1, (0.2, 0, 0))])
    u, report = jax.jit(lambda f: ct.convolve(f, nodes=41, rank=9, full_output=True))(density)
    points = np.random.default_rng(0).normal(size=(3000, 3)).clip(-5, 5) / 5
    truth = [cloud_potential(points, 0.12), 1e-6 * cloud_potential(points, 0.1, (0.2, 0, 0))]
    errors = np.abs(values(u, points).T - truth).max(1)
    assert (u.nodes, u.ranks) == ((41,) * 3, (9,) * 3)
    assert np.all(errors < report.details["component_errors"])
    assert np.all(errors > report.details["component_errors"] / 4)


@pytest.mark.slow
def test_fixed_sizes_reach_full_precision():
    u = ct.convolve(cloud(0.12), nodes=97, rank=16)
    assert error(u, lambda p: cloud_potential(p, 0.12)) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("operator", [ct.convolve, ct.poisson])
def test_memory_grows_as_the_square_of_the_nodes(operator):
    def needed(nodes):
        call = jax.jit(jax.grad(lambda f: operator(f, nodes=nodes, rank=20).integral()))
        return call.lower(cloud(0.12)).compile().memory_analysis().temp_size_in_bytes

    large = needed(1025)
    assert large < 1e9
    assert large < 17 * needed(257)


@pytest.mark.slow
def test_a_batch_may_be_spread_over_devices():
    mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("batch")
    at = np.array([0.4, 0.8])
    for call, closed, tol in CASES.values():
        spread = jax.shard_map(jax.vmap(call), mesh=mesh, in_specs=spec, out_specs=spec)
        np.testing.assert_allclose(jax.jit(spread)(at), jax.vmap(closed)(at), rtol=tol)
