"""Sorting and arithmetic of integers, against NumPy's."""

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from jaxchebtuck._base.tuning import tuning
from jaxchebtuck.near.runs import Runs
from jaxchebtuck.near.sorting import MOST_QUOTIENT, small_divmod, sort_keys


@pytest.mark.core
@pytest.mark.parametrize("count", [1, 2048, 2049, 70_000])
@pytest.mark.parametrize("bound", [0, 70_000])
def test_keys_come_in_stable_order(count, bound, dtype, rng):
    keys = rng.integers(0, bound + 1, count, np.int32)
    keys[0] = bound
    with jax.numpy_dtype_promotion("strict"):
        order, starts = jax.jit(sort_keys, static_argnums=(1, 2))(keys, bound, tuning())
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    np.testing.assert_array_equal(starts, np.searchsorted(np.sort(keys), np.arange(bound + 1)))


@pytest.mark.core
def test_many_keys_are_sorted_under_vmap_grad_and_shard_map(rng):
    values = rng.uniform(0, 50, (2, 2, 3000))
    ranks = np.argsort(np.argsort(values.astype(int), kind="stable"))

    def weighted_by_rank(row):
        order, _ = sort_keys(row.astype(np.int32), 50, tuning())
        return row[order] @ np.arange(3000.0)

    nested = jax.vmap(jax.grad(lambda rows: jax.vmap(weighted_by_rank)(rows).sum()))
    devices = jax.sharding.Mesh(jax.devices()[:2], "device")
    split = PartitionSpec("device")
    for call in (nested, jax.shard_map(nested, mesh=devices, in_specs=split, out_specs=split)):
        np.testing.assert_array_equal(jax.jit(call)(values), ranks)


@pytest.mark.core
def test_division_by_floats_is_exact_up_to_its_limit(rng):
    counts = np.exp(rng.uniform(0, 20, 100_000)).astype(np.int64)
    most = np.minimum(2 * MOST_QUOTIENT, (2**31 - 1) // counts - 2).astype(np.int64)
    numbers = rng.integers(-most, most + 1) * counts + rng.integers(-1, 2, len(counts))
    found = jax.jit(small_divmod)(numbers.astype(np.int32), counts.astype(np.int32))
    np.testing.assert_array_equal(found, np.divmod(numbers, counts))


@pytest.mark.parametrize("share", [0.99, 1.01])
def test_a_run_through_more_images_than_that_overflows(share):
    one = np.ones((1, 1), np.int32)
    runs = Runs(0 * one, int(3 * share * MOST_QUOTIENT) * one, 0 * one, 3 * one, (one, one))
    assert runs.overflows == (share > 1)
