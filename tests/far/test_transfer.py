"""Moments and look-ups, against SciPy's B-splines."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import relative
from scipy.interpolate import BSpline

from jaxchebtuck._base.tuning import tuning
from jaxchebtuck.far.transfer import gather as look_up
from jaxchebtuck.far.transfer import spread as moments
from jaxchebtuck.far.window import Splines


def spline_rows(splines, unit, axis, derivative=0):
    cells = splines.cells[axis]
    knots = np.arange(1 - splines.order, cells + splines.order) / cells - 0.5
    every_spline = BSpline(knots, np.eye(splines.shape[axis]), splines.order - 1)
    return every_spline(unit[:, axis], derivative)


@pytest.mark.parametrize(("platform", "order"), [("cpu", 4), ("cpu", 7), ("gpu", 5), ("tpu", 6)])
def test_each_platform_spreads_and_looks_up_the_same_splines(platform, order, monkeypatch, rng):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", platform)
    splines, unit = Splines(order, (3, 8, 5)), rng.uniform(-0.5, 0.5, (700, 3))
    q, table = rng.normal(size=700), rng.normal(size=splines.shape)
    basis = partial(spline_rows, splines, unit)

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


SHORTCUTS = [
    pytest.param(5, (7, 4, 6), 1, 900, marks=pytest.mark.core),
    (6, (1, 1, 1), 3, 40),
    (7, (1, 1, 2), 1, 40),
    pytest.param(10, (3, 2, 4), 2, 700, marks=pytest.mark.slow),
    pytest.param(16, (2, 3, 2), 1, 200, marks=pytest.mark.slow),
    pytest.param(8, (2, 3, 2), 200, 60, marks=pytest.mark.slow),
]


def small_steps():
    """Return settings under which a few points take several steps, as shortcuts need."""
    return tuning()._replace(cached=20_000)


@pytest.mark.parametrize(("order", "cells", "channels", "count"), SHORTCUTS)
def test_quick_steps_and_the_plain_ones_of_derivatives_agree_with_scipy(
    order, cells, channels, count, dtype, rng
):
    splines = Splines(order, cells)
    unit = rng.uniform(-0.5, 0.5, (count, 3))
    unit[:8] = list(itertools.product((-0.5, 0.5), repeat=3))  # the two ends of the flat table
    unit = unit.astype(dtype)
    q = rng.normal(size=(count, channels)).astype(dtype)
    dipoles = rng.normal(size=(count, channels, 3)).astype(dtype)
    table = rng.normal(size=(*splines.shape, channels)).astype(dtype)

    def both(q, dipoles, table):
        mesh = moments(splines, jnp.asarray(unit), q, small_steps(), None, dipoles)
        return mesh, look_up(splines, table, jnp.asarray(unit), 2, small_steps())

    def windows(derivatives):
        rows = [spline_rows(splines, unit, axis, derivatives[axis]) for axis in range(3)]
        return np.einsum("pa,pb,pc->pabc", *rows).reshape(count, -1)

    axes = np.eye(3, dtype=int)
    jet = [0 * axes[0], *axes, *(axes[:, None] + axes).reshape(9, 3)]
    true_mesh = windows(jet[0]).T @ q + sum(windows(axes[k]).T @ dipoles[..., k] for k in range(3))
    true_jets = np.stack([windows(each) @ table.reshape(-1, channels) for each in jet], 1)
    # The sums are linear, so their derivatives along the arguments are the sums again.
    arguments = (q, dipoles, table)
    for mesh, jets in jax.jit(lambda *values: jax.jvp(both, values, values))(*arguments):
        assert relative(mesh.reshape(-1, channels), true_mesh) < 100 * np.finfo(dtype).eps
        assert relative(jets, true_jets) < 100 * np.finfo(dtype).eps


@pytest.mark.core
def test_a_cpu_writes_out_no_windows(monkeypatch):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "cpu")
    splines = Splines(8, (2, 2, 2))
    unit = np.zeros((800, 3))

    def both(unit, table):
        mesh = moments(splines, unit, unit[:, 0], tuning(), None)
        return mesh, look_up(splines, table, unit, 0, tuning())

    program = jax.jit(both).lower(unit, np.ones(splines.shape)).compile()
    assert program.memory_analysis().temp_size_in_bytes < tuning().cached / 3


@pytest.mark.core
@pytest.mark.parametrize("side", ["in_shardings", "out_shardings"])
def test_the_compiler_may_share_a_transfer_among_devices(side, rng):
    splines = Splines(5, (4, 4, 4))
    unit = rng.uniform(-0.5, 0.5, (64, 3))
    q = rng.normal(size=64)

    def both(unit, q):
        mesh = moments(splines, unit, q, small_steps(), None)
        return mesh, look_up(splines, mesh, unit, 0, small_steps())

    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("rows",)), jax.P("rows"))
    mesh, values = jax.jit(both, **{side: rows})(unit, q)
    u, v, w = (spline_rows(splines, unit, axis, 0) for axis in range(3))
    assert relative(mesh, np.einsum("p,pa,pb,pc->abc", q, u, v, w)) < 1e-14
    assert relative(values[:, 0], np.einsum("abc,pa,pb,pc->p", mesh, u, v, w)) < 1e-14


@pytest.mark.core
@pytest.mark.parametrize("count", [1, 17, 64])
def test_a_spread_of_constants_compiles(count):
    # XLA moves a constant into the call that takes it, and leaves its parameter unused.
    splines = Splines(6, (2, 1, 1))
    unit = np.full((count, 3), -0.25)

    def mesh():
        charges = jnp.ones((count, 1))
        dipoles = jnp.zeros((count, 1, 3))
        return moments(splines, jnp.asarray(unit), charges, small_steps(), None, dipoles)

    u, v, w = (spline_rows(splines, unit, axis, 0) for axis in range(3))
    assert relative(jax.jit(mesh)()[..., 0], np.einsum("pa,pb,pc->abc", u, v, w)) < 1e-14
