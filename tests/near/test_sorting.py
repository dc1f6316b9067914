"""Arithmetic on integers, against NumPy's."""

import jax
import numpy as np
import pytest

from jaxchebtuck.near.runs import Runs
from jaxchebtuck.near.sorting import MOST_QUOTIENT, small_divmod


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
