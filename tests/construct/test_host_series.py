"""Series in NumPy, which every adaptive build checks itself with."""

import numpy as np
import pytest

from jaxchebtuck.construct.sampling.host_series import series_at


@pytest.mark.parametrize("count", [1, 511, 512, 1025, 16385])
@pytest.mark.parametrize("points", [5, 400])
def test_series_match_the_cosine_formula(count, points, rng):
    coefficients = rng.normal(size=(count, 3)) / np.arange(1, count + 1)[:, None]
    unit = np.concatenate([[-1, 0, 1], rng.uniform(-1, 1, points)])
    truth = np.cos(np.outer(np.arccos(unit), np.arange(count))) @ coefficients
    np.testing.assert_allclose(series_at(coefficients, unit), truth, rtol=0, atol=1e-12)
