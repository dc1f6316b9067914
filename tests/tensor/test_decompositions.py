import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import mesh, relative

import jaxchebtuck as ct
from jaxchebtuck.tensor import hosvd, reduce_rank, rhosvd, tucker_als, tucker_to_cp


def smooth(shape):
    return 1 / (1 + 5 * (mesh(*[np.linspace(-1, 1, n) for n in shape]) ** 2).sum(-1))


def bumps(rng, terms=40, shape=(30, 25, 20)):
    gaps = [np.linspace(-1, 1, n)[:, None] - rng.uniform(-1, 1, terms) for n in shape]
    return ct.CP(rng.normal(size=terms), [np.exp(-2 * gap**2) for gap in gaps])


def full(cp):
    return np.einsum("k,ak,bk,ck->abc", cp[0], *cp[1])


@pytest.mark.core
@pytest.mark.parametrize("shape", [(20, 30, 25), (90, 80, 70), (40,), (30, 20), (9, 8, 7, 6)])
@pytest.mark.parametrize("tol", [1e-3, 1e-12])
def test_hosvd_holds_its_tolerance_with_near_least_ranks(shape, tol):
    tensor = smooth(shape)
    result = hosvd(tensor, tol=tol)
    assert relative(result.to_dense(), tensor) <= tol
    for axis, factor in enumerate(result.factors):
        values = np.linalg.svd(np.moveaxis(tensor, axis, 0).reshape(shape[axis], -1), False)[1]
        assert factor.shape[1] <= np.sum(values > tol * values[0] / 10)
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)


def test_a_large_tensor_of_full_rank_keeps_its_tolerance_and_ranks(rng):
    tensor = smooth((70, 70, 70)) + 1e-4 * rng.normal(size=(70, 70, 70))
    assert relative(hosvd(tensor, tol=1e-5).to_dense(), tensor) <= 1e-5
    assert relative(hosvd(tensor, rank=10).to_dense(), tensor) < 4.1e-4


def test_rank_is_clipped_to_the_shape(rng):
    assert hosvd(rng.normal(size=(200, 200, 5)), rank=(10, 10, 6)).ranks == (10, 10, 5)


def test_a_rank_cap_that_misses_the_tolerance_warns():
    with pytest.warns(ct.ConvergenceWarning, match="would reach it"):
        assert hosvd(smooth((20,) * 3), tol=1e-10, rank=2).ranks == (2, 2, 2)


def test_als_improves_on_the_hosvd(rng):
    tensor = rng.normal(size=(12, 11, 10))
    start, end = (relative(fn(tensor, rank=4).to_dense(), tensor) for fn in (hosvd, tucker_als))
    assert end < start - 0.005
    assert relative(tucker_als(tensor, tol=0.5).to_dense(), tensor) <= 0.5


@pytest.mark.parametrize("seed", range(4))
def test_conversions_hold_their_tolerance(seed):
    rng = np.random.default_rng(seed)
    cp, tol = bumps(rng, terms=200), 10 ** rng.uniform(-10, -2)
    tucker = rhosvd(cp, tol=tol)
    assert relative(tucker.to_dense(), full(cp)) <= tol
    assert relative(full(tucker_to_cp(tucker)), tucker.to_dense()) < 1e-13
    assert relative(full(tucker_to_cp(tucker, tol=tol)), tucker.to_dense()) <= tol
    assert relative(full(reduce_rank(cp, tol=tol)), full(cp)) <= tol
    assert reduce_rank(cp, tol=1e-3).rank < 60


def test_rhosvd_is_relative_to_the_tensor_when_terms_cancel(rng):
    weights, factors = bumps(rng)
    cp = (np.append(weights, -weights * (1 - 1e-6)), [np.hstack([f, f]) for f in factors])
    assert relative(rhosvd(cp, tol=1e-6).to_dense(), 1e-6 * full((weights, factors))) < 1e-6


def test_rhosvd_never_forms_the_tensor(rng):
    cp = bumps(rng, 5, (50_000,) * 3)
    assert rhosvd(cp, tol=1e-8).ranks == (5, 5, 5)
    with pytest.raises(ct.MemoryLimitError, match="set_memory_limit"):
        cp.to_dense()


def test_derivatives_of_a_real_truncation_match_finite_differences(rng):
    tensor, direction, weights = rng.normal(size=(3, 7, 6, 5))

    @jax.jit
    def loss(t):
        return jnp.sum(weights * hosvd(tensor + t * direction, rank=(3, 2, 3)).to_dense())

    slope, h = jax.jit(jax.grad(loss)), 1e-6
    assert slope(0.0) == pytest.approx(float(loss(h) - loss(-h)) / (2 * h), rel=1e-6)
    assert jax.grad(slope)(0.0) == pytest.approx(float(slope(h) - slope(-h)) / (2 * h), rel=1e-5)


@pytest.mark.parametrize("side", [8, 48])
def test_what_is_not_finite_under_jit_gives_nothing_finite(side):
    tensor = jnp.asarray(smooth((side,) * 3))
    compress = jax.jit(lambda t: hosvd(t, rank=2).to_dense())
    assert np.isnan(compress(tensor.at[1, 2, 3].set(jnp.nan))).all()
    assert not np.isfinite(compress(tensor.at[1, 2, 3].set(jnp.inf))).any()


@pytest.mark.core
@pytest.mark.parametrize("side", [8, 48])
def test_values_near_the_largest_float_are_right_or_not_finite(side, dtype):
    top, spike = float(np.finfo(dtype).max) / 3, np.zeros((side,) * 3)
    spike[5, 6, 7] = 1
    compress = jax.jit(lambda t: hosvd(t, rank=2).to_dense())
    assert relative(np.asarray(compress((top * spike).astype(dtype)), float) / top, spike) < 1e-6
    # The norm of this one overflows, and so must its core.
    assert not np.isfinite(compress((top * smooth(spike.shape)).astype(dtype))).any()


@pytest.mark.parametrize("noise", [0, 0.03])
def test_the_error_at_given_ranks_does_not_depend_on_the_scale(noise, dtype, rng):
    tensor = smooth((48, 48, 48)) + noise * rng.normal(size=(48, 48, 48))
    tail = np.linalg.norm(np.linalg.svd(tensor.reshape(48, -1), compute_uv=False)[3:])
    huge = float(np.finfo(dtype).max) ** 0.7
    for scale in (1 / huge, 1, huge):
        found = hosvd((scale * tensor).astype(dtype), rank=(3, 48, 48)).to_dense()
        assert 0.99 < np.linalg.norm(np.asarray(found, float) / scale - tensor) / tail < 1.06


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hosvd(np.full((3, 3), np.nan), rank=1), "tensor holds nan"),
        (lambda: hosvd(np.ones((3, 3)), rank=(1, 1, 1)), "rank has 3 entries"),
        (lambda: hosvd(np.ones((3, 3)), tol=-1), "tol"),
        (lambda: hosvd(np.ones((3, 3), complex)), "complex"),
        (lambda: rhosvd((np.ones(2), [np.ones((4, 3))])), "weights has shape"),
        (lambda: tucker_to_cp((np.ones((2, 2)), [np.ones((4, 2))])), "core has shape"),
        (lambda: jax.jit(lambda t: hosvd(t, tol=1e-3))(np.ones((3, 3))), "rank="),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_large_core_is_right_whether_or_not_the_sides_outlast_the_ranks(rng):
    factors = [rng.normal(size=(30, 16)) @ rng.normal(size=(16, 60)) for _ in range(3)]
    first, *others = (np.hstack([f, f[:, :1], f[:, :1]]) for f in factors)
    weights, changes = np.append(rng.normal(size=60), [1e3, -1e3]), rng.normal(size=(30, 30))
    dense = jax.jit(lambda side: rhosvd((weights, [side, *others]), rank=16).to_dense())
    # This direction is large in the side, and its two terms cancel: only the core can tell.
    stray = rng.normal(size=(30, 1)) * (np.arange(62) >= 60)
    for side in (first, first + stray):
        assert relative(dense(side), full((weights, [side, *others]))) < 1e-11
        slope = jax.jvp(dense, (side,), (changes @ side,))[1]
        assert relative(slope, full((weights, [changes @ side, *others]))) < 1e-9


@pytest.mark.parametrize(
    "shape, terms", [((21, 40, 7), 700), ((5, 9, 8, 3), 600), ((3, 70, 4), 2000)]
)
def test_many_terms_are_summed_on_the_device(shape, terms, rng):
    weights, factors = rng.normal(size=terms), [rng.normal(size=(n, terms)) for n in shape]
    operands = [item for axis, factor in enumerate(factors) for item in (factor, [axis, 9])]
    truth = np.einsum(weights, [9], *operands, list(range(len(shape))))
    assert relative(ct.CP(jnp.asarray(weights), factors).to_dense(), truth) < 1e-13
    slope = jax.grad(lambda scale: jnp.sum(truth * ct.CP(scale * weights, factors).to_dense()))
    assert slope(1.0) == pytest.approx(np.sum(truth**2))


def test_the_ranks_for_a_tolerance_do_not_depend_on_the_scale(dtype, rng):
    weights, factors = jax.tree.map(lambda leaf: leaf.astype(dtype), bumps(rng, 30, (9, 8, 7)))
    truth, top = full((weights, factors)), float(np.finfo(dtype).max)
    core, bases = rhosvd((weights, factors), tol=1e-5)
    for call in (
        lambda scale: hosvd(scale * truth, tol=1e-3),
        lambda scale: tucker_als(scale * truth, tol=1e-3, sweeps=1),
        lambda scale: rhosvd((scale * weights, factors), tol=1e-3),
        lambda scale: rhosvd((weights, [scale * factors[0], *factors[1:]]), tol=1e-3),
        lambda scale: tucker_to_cp((scale * np.asarray(core), bases), tol=1e-3),
        lambda scale: reduce_rank((scale * weights, factors), tol=1e-2),
    ):
        plain = call(1.0)
        for scale in (top**0.9, top**-0.75):
            found = call(scale)
            assert found.size == plain.size
            assert relative(np.asarray(found.to_dense(), float) / scale, plain.to_dense()) < 1e-4
