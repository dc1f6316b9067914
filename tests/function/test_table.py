import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import CUBE, inside, largest, mesh, random_series, relative, series_values

import jaxchebtuck as ct


@pytest.mark.parametrize(("ndim", "tol"), [(1, 1e-11), (2, 1e-8), (3, 1e-3), (3, 1e-7), (4, 1e-3)])
def test_a_table_holds_its_tolerance_everywhere(ndim, tol, rng):
    f = random_series(rng, (12 if ndim < 4 else 5,) * ndim, (3,) * ndim, ((0.1, 0.7),) * ndim)
    points = np.vstack([inside(rng, f.domain, 20_000), mesh(*f.domain).reshape(-1, ndim)])
    table, truth = f.tabulate(tol=tol), series_values(f, points)
    assert largest(table(points), truth) <= tol * np.abs(truth).max()
    assert relative(table.gradient(points), f.gradient(points)) < 300 * tol


@pytest.mark.core
def test_a_table_follows_the_call_rules(dtype):
    table = ct.from_function(lambda p: jnp.sin(p.sum()), nodes=14, rank=2).tabulate()
    assert table([1, 1, -1]) == pytest.approx(np.sin(1), abs=1e-5)
    assert np.isnan(table([1.1, 0, 0]))
    assert np.isnan(jax.grad(table)(jnp.array([1.1, 0, 0]))).all()
    assert table([1.1, 0, 0], fill=0) == 0
    assert table(np.zeros((0, 3))).shape == (0,)
    assert "cells" in repr(table)


def test_cells_follow_a_sharp_peak(rng):
    f, points = ct.from_function(lambda p: 1 / (1 + 400 * p @ p), tol=1e-9), inside(rng, CUBE, 9999)
    points = points**5
    assert largest(f.tabulate(tol=1e-5)(points), 1 / (1 + 400 * (points**2).sum(1))) < 1e-5


def test_the_zero_function_has_a_table():
    assert ct.from_function(lambda p: 0.0).tabulate()([0.1, 0.2, 0.3]) == 0


def test_a_table_over_the_memory_limit_is_refused(small_memory, rng):
    with pytest.raises(ct.MemoryLimitError, match="larger tol"):
        random_series(rng, (40,) * 3, (4,) * 3).tabulate(tol=1e-10)
