"""Moments and look-ups, against SciPy's B-splines."""

import jax
import numpy as np
import pytest
from references import relative
from scipy.interpolate import BSpline

from jaxchebtuck._base.tuning import tuning
from jaxchebtuck.far.transfer import gather as look_up
from jaxchebtuck.far.transfer import spread as moments
from jaxchebtuck.far.window import Splines


@pytest.mark.parametrize(("platform", "order"), [("cpu", 4), ("cpu", 7), ("gpu", 5), ("tpu", 6)])
def test_each_platform_spreads_and_looks_up_the_same_splines(platform, order, monkeypatch, rng):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", platform)
    splines, unit = Splines(order, (3, 8, 5)), rng.uniform(-0.5, 0.5, (700, 3))
    q, table = rng.normal(size=700), rng.normal(size=splines.shape)

    def basis(axis, derivative=0):
        knots = np.arange(1 - order, splines.cells[axis] + order) / splines.cells[axis] - 0.5
        return BSpline(knots, np.eye(splines.shape[axis]), order - 1)(unit[:, axis], derivative)

    @jax.jit
    def both(unit, q, table):
        return moments(splines, unit, q, tuning(), None), look_up(
            splines, table, unit, True, tuning()
        )

    spread, jets = both(unit, q, table)
    assert relative(spread, np.einsum("p,pa,pb,pc->abc", q, *map(basis, range(3)))) < 1e-13
    for column, derivatives in enumerate(np.eye(4, 3, -1, int)):
        truth = np.einsum("abc,pa,pb,pc->p", table, *map(basis, range(3), derivatives))
        assert relative(jets[:, column], truth) < 1e-12
