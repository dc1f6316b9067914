"""The code that accelerators get: counted and exported from a CPU, and run there for its values."""

import re

import jax
import jax.export
import numpy as np
import pytest
from counting import count_steps
from references import CUBE, inside, random_series, relative, series_values, working_bytes

import jaxchebtuck as ct


@pytest.fixture(params=["gpu", "tpu"])
def accelerator(request, monkeypatch):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", request.param)


@pytest.mark.core
@pytest.mark.parametrize(("rank", "steps"), [(13, 7), (39, 22)])
def test_a_million_points_take_a_gpu_few_steps_within_the_memory_limit(
    rank, steps, monkeypatch, rng
):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "gpu")
    f, points = random_series(rng, (39,) * 3, (rank,) * 3), jax.ShapeDtypeStruct((10**6, 3), float)
    for call in (lambda f, p: f(p), lambda f, p: jax.vmap(jax.grad(f))(p)):
        assert count_steps(call, f, points) <= steps
        assert working_bytes(call, f, points) < 4e9


def test_an_accelerators_code_gives_the_same_values(accelerator, small_memory, rng):
    f, points = random_series(rng, (39, 4, 7), (3, 2, 4)), inside(rng, CUBE, 5000)
    slopes = [series_values(f, points + 1e-30j * step).imag * 1e30 for step in np.eye(3)]
    assert count_steps(f, points) > 1  # the small limit forces several blocks
    assert relative(f(points), series_values(f, points)) < 1e-14
    assert relative(f.gradient(points), np.stack(slopes, 1)) < 1e-14


def test_calculus_compiles_for_a_tpu_with_no_float64_fft(rng):
    f = random_series(rng, (450, 3), (2, 2))  # long enough for an FFT elsewhere

    def calls(f):
        smaller = f.restrict(((0, 1),) * 2)
        return f.norm(), f.inner(f), f * f, f.minimum(), f.std(), f.sobol(), smaller

    for platform, has_fft in (("cuda", True), ("tpu", False)):
        module = jax.export.export(jax.jit(calls), platforms=[platform])(f).mlir_module()
        assert bool(re.search(r"stablehlo\.fft", module)) == has_fft


def test_a_table_takes_a_gpu_few_steps(monkeypatch, rng):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "gpu")
    table = random_series(rng, (8,) * 3, (3,) * 3).tabulate()
    points = jax.ShapeDtypeStruct((10**6, 3), float)
    assert count_steps(ct.Table.gradient, table, points) <= 6
    assert working_bytes(ct.Table.gradient, table, points) < 4e9
