import subprocess
import sys

import jax
import jax.export
import numpy as np
import pytest
from references import random_series

import jaxchebtuck as ct


@pytest.fixture
def things(rng):
    f = random_series(rng, (4, 3), (2, 2), ((0.1, 0.7), (-1, 3)))
    report = ct.Report(np.True_, 12, np.float64(0.5), None, {"part": np.float64(2)})
    return f, f.tabulate(), ct.Tucker(f.core, f.factors), ct.CP(f.core[0], f.factors), report


def test_an_export_with_our_pytrees_as_arguments_is_serialized(things):
    pytest.importorskip("flatbuffers")

    def call(f, table, tucker, cp, report):
        total = table([0.2, 1.0]) + tucker.to_dense().sum() + cp.to_dense().sum()
        return f * (total + report.details["part"] * report.evaluations)

    stored = jax.export.export(jax.jit(call))(*things).serialize()
    found = jax.export.deserialize(stored).call(*things)
    assert found.domain == things[0].domain
    np.testing.assert_allclose(found.core, call(*things).core)


def test_flax_restores_our_pytrees(things):
    flax = pytest.importorskip("flax.serialization")
    restored = flax.from_bytes(jax.tree.map(np.zeros_like, things), flax.to_bytes(things))
    assert jax.tree.all(jax.tree.map(np.array_equal, restored, things))
    assert restored[0]([0.2, 1.0]) == things[0]([0.2, 1.0])
    assert set(flax.to_state_dict(things[0])) == {"core", "factors"}


@pytest.mark.slow
@pytest.mark.parametrize("flax_first", [True, False])
def test_flax_may_be_imported_before_or_after(flax_first):
    pytest.importorskip("flax")
    steps = ["from flax import serialization", "import sys, jaxchebtuck as ct"]
    steps = steps if flax_first else [steps[1], "assert 'flax' not in sys.modules", steps[0]]
    script = "; ".join([*steps, "assert serialization.is_serializable(ct.ChebTuck)"])
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
