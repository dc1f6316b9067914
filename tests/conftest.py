"""Settings and fixtures for all tests."""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxchebtuck as ct

os.environ["MPLBACKEND"] = "Agg"
# The workers of pytest-xdist inherit this. With threads of their own they take twice as long.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compilation is most of the suite's time, and these cut it to a sixth. With XLA_FLAGS set, if only
# to nothing, XLA optimises as it does for users. An unknown flag would abort the process.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of small objects, and it is slow to look for cycles among them so often.
gc.set_threshold(100_000, 20, 20)

ROOT = Path(__file__).parent.parent


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def single():
    """Run in JAX's default mode, as Colab does: there is no float64."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    if request.param == "float32":
        request.getfixturevalue("single")
    return np.dtype(request.param)


@pytest.fixture
def small_memory():
    previous = ct.set_memory_limit(1e6)
    yield
    ct.set_memory_limit(previous)


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which are not part of the project."""
    folder = Path(os.environ.get("JAXCHEBTUCK_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "manifest.json").exists():
        pytest.skip(f"no real files in {folder}; set JAXCHEBTUCK_DATA")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code():
    """Each compiled function holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
