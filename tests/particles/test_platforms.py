"""The code that accelerators get, counted and exported from a CPU."""

import re

import jax
import jax.export
import numpy as np
import pytest
from counting import count_steps
from references import cluster, inside, working_bytes

import jaxchebtuck as ct


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "gpu")


@pytest.mark.slow
@pytest.mark.parametrize(("count", "most"), [(16_000, 4), (100_000, 13)])
def test_forces_take_a_gpu_few_steps(count, most, gpu):
    x, q = cluster(count)
    plan = ct.plan(x)
    assert count_steps(ct.Plan.forces, plan, x, q) <= most
    assert working_bytes(ct.Plan.forces, plan, x, q) < 4e9


@pytest.mark.slow
def test_a_million_points_and_a_grid_take_a_gpu_few_steps(gpu, data, rng):
    phi = ct.potential(*ct.read_charges(data / "pqr/achbp.pqr"))
    points, axes = inside(rng, phi.domain, 10**6), [np.linspace(*s, 129) for s in phi.domain]
    for call, most in (
        (lambda phi, points: phi.long_range(points), 100),
        (lambda phi, points: phi(points), 35),
        (lambda phi, _: phi.on_grid(*axes), 13),
    ):
        assert count_steps(call, phi, points) <= most
        assert working_bytes(call, phi, points) < 4e9


def test_a_tpu_gets_whole_rows_and_no_float64_fft(monkeypatch):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "tpu")
    x, q = cluster(300)
    plan = ct.plan(x, cell=[16, 16, 16])
    program = jax.jit(lambda x, q: (plan.forces(x, q), plan.potential(x, q)(x)))
    module = jax.export.export(program, platforms=["tpu"])(x, q).mlir_module()
    assert "stablehlo.fft" not in module
    gathers = re.findall(r"slice_sizes = array<i64: ([\d, ]+)>.* : \(tensor<([\dx]+)x", module)
    assert gathers
    for sizes, shape in gathers:
        pairs = zip(map(int, sizes.split(",")), map(int, shape.split("x")), strict=True)
        assert all(size in (1, length) for size, length in pairs)


@pytest.mark.slow
def test_a_million_charges_in_a_cell_fit_in_4_gb():
    x, q = cluster(10**6)
    assert working_bytes(ct.Plan.forces, ct.plan(x, cell=[220] * 3), x, q) < 3e9
