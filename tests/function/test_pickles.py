"""Pickles name modules and fields. The file was written by version 0.1.0: never make it again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from references import inside, largest

PICKLE = Path(__file__).parent / "version_0_1" / "objects.pickle"


@pytest.mark.core
def test_objects_pickled_by_the_first_release_load(rng):
    f, table, tucker, cp = pickle.loads(PICKLE.read_bytes())
    assert (f.domain, f.nodes, f.ranks) == (((-1, 1), (0, 2)), (2, 3), (2, 2))
    points = inside(rng, f.domain, 20)
    truth = points[:, 0] + 2 * (points[:, 1] - 1) ** 2
    assert largest(f(points), truth) < 1e-6
    assert largest(table(points), truth) < 1e-4
    assert (f * f).maximum()[0] == pytest.approx(9, rel=1e-6)
    np.testing.assert_allclose(tucker.to_dense(), [[1, 0, 1], [1, 0, 0]])
    np.testing.assert_allclose(cp.to_dense(), [[0.5, 0, 0.5], [2, 0, 0]])
