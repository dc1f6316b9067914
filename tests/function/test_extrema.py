"""Global extrema among many of nearly one height, where a search that stops early is wrong."""

import jax
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebder, chebroots, chebval
from references import largest, mesh, random_series

import jaxchebtuck as ct


def peaks(frequency, centre, shear=0.0, product=False):
    """Return a lattice of peaks under a shallow dome, and its height at ``centre``, the top."""
    ndim = len(centre)
    gaps = mesh(*[ct.chebyshev_nodes(int(frequency * 1.2) + 30)] * ndim) - centre
    waves = np.cos(frequency * (gaps + shear * np.roll(gaps, 1, -1)))
    values = (waves.prod(-1) if product else waves.sum(-1)) - 0.01 * (gaps**2).sum(-1)
    f = ct.from_values(values, ((-1, 1),) * ndim, tol=1e-13)
    return f, 1 if product else ndim


@pytest.mark.parametrize(
    ("frequency", "ndim", "shape"),
    [
        (25, 3, {}),
        (60, 3, {}),
        (25, 3, {"shear": 0.01}),
        (25, 3, {"shear": 0.1}),
        (20, 3, {"product": True}),
        (70, 2, {"shear": 0.05}),
        (100, 2, {"shear": 0.01, "product": True}),
        (900, 1, {}),
    ],
)
def test_the_highest_of_many_like_peaks_is_found(frequency, ndim, shape, rng):
    for centre in (np.full(ndim, 0.123), rng.uniform(-0.9, 0.9, ndim)):
        f, height = peaks(frequency, centre, **shape)
        value, place = f.maximum()
        assert value == pytest.approx(height, abs=1e-10)
        assert largest(place, centre) < 1e-8


def test_a_trace_finds_the_highest_peak_too(dtype):
    gaps = mesh(*[ct.chebyshev_nodes(60)] * 3) - 0.123
    f = ct.from_values((np.cos(25 * gaps) - 0.01 * gaps**2).sum(-1), rank=2)
    value, place = jax.jit(ct.ChebTuck.maximum)(f)
    assert value.dtype == dtype
    assert value == pytest.approx(3, abs=2e-5)
    assert largest(place, 0.123) < 1e-4


def test_sums_over_many_axes_have_the_sum_of_their_least_values(rng):
    ndim = 8
    terms = rng.normal(size=(ndim, 12))
    factors = [np.column_stack([np.eye(12)[0], term]) for term in terms]
    f = ct.ChebTuck(1.0 * (np.indices((2,) * ndim).sum(0) == 1), factors, ((-1, 1),) * ndim)
    critical = [np.append(chebroots(chebder(term)).real.clip(-1, 1), [-1, 1]) for term in terms]
    least = sum(chebval(x, term).min() for x, term in zip(critical, terms, strict=True))
    assert f.minimum()[0] == pytest.approx(least, abs=1e-11)


@pytest.mark.parametrize("nodes", [(1,), (2,), (1, 5), (5, 1), (2, 1, 3)])
def test_axes_of_one_or_two_nodes(nodes, rng):
    f = random_series(rng, nodes, (1,) * len(nodes))
    least = f.on_grid(*[np.linspace(-1, 1, 41)] * f.ndim).min()
    assert least - 0.02 < f.minimum()[0] <= least + 1e-14


def test_extrema_of_a_stack_can_be_traced_inside_shard_map(rng):
    f = random_series(rng, (5,), (2,))
    stack = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]), f)
    rows = jax.sharding.PartitionSpec("devices")
    mesh = jax.make_mesh((2,), ("devices",), (jax.sharding.AxisType.Auto,))
    run = jax.shard_map(jax.vmap(ct.ChebTuck.maximum), mesh=mesh, in_specs=rows, out_specs=rows)
    assert largest(jax.jit(run)(stack)[0], float(f.maximum()[0]) * np.array([1, 4])) < 1e-12
