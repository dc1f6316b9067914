"""A type checker knows what the public calls take and return."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxchebtuck as ct

ROOT = Path(__file__).parent.parent

# A line that ends in a comment is a mistake, and the comment is the code of mypy's error.
SCRIPT = """
from typing import assert_type

import jax
import jax.numpy as jnp
import numpy as np

import jaxchebtuck as ct

Both = tuple[ct.ChebTuck, ct.Report]
box, x, values = [(0, 1), (0.0, 2.0)], np.linspace(0, 1, 9), np.ones((9, 9))

f = assert_type(ct.from_function(lambda p: jnp.sin(p.sum()), box, tol=1e-6), ct.ChebTuck)
g, report = assert_type(ct.from_function(jnp.sum, box, "cross", full_output=True), Both)
assert_type(ct.compose(jnp.hypot, f, g, nodes=(9, 17), rank=3), ct.ChebTuck)
assert_type(ct.compose(np.exp, f, full_output=True), Both)
assert_type(ct.from_values(values, box, full_output=True), Both)
assert_type(ct.from_grid(values, [x, x]), ct.ChebTuck)
assert_type(ct.from_grid(values, [x, x], full_output=True), Both)
assert_type(ct.fit(values[:, :2], x, box), ct.ChebTuck)
assert_type(ct.fit(values[:, :2], x, box, full_output=True), Both)
assert_type((1 / f**0.5 - 2 * g).diff(0), ct.ChebTuck)
assert_type(ct.convolve(f, ct.Yukawa(0.1), tol=1e-6), ct.ChebTuck)
assert_type(ct.poisson(f, g, shift=-1.0, neumann=[(True, False)], full_output=True), Both)
assert_type(ct.diffuse(f, 0.1, nodes=9, rank=3), ct.ChebTuck)
assert_type(f([0.5, 1]), jax.Array)
assert_type(f.tabulate().gradient(values[:, :2]), jax.Array)
assert_type(ct.chebyshev_nodes(9, (0, 1)), np.ndarray)
if report.converged and report.error_estimate < 1e-3:
    print(float(report.error_estimate), report.evaluations + 1)

positions, charges = ct.read_charges("protein.pqr")
assert_type(positions, np.ndarray)
assert_type(ct.plan(positions, ct.Yukawa(0.1)).forces(positions, charges), jax.Array)
assert_type(ct.potential(positions, charges).field([0, 0, 0]), jax.Array)

ct.from_function(jnp.sum, full_output=True).integral()  # attr-defined
ct.from_function(jnp.sum, tolerance=1e-3)  # call-overload
ct.from_function(jnp.sum, tol="small")  # call-overload
ct.compose(jnp.exp, values)  # call-overload
f.gradient(g)  # arg-type
f([0.5, 1]).ranks  # attr-defined
report.error_bound < 1  # operator
ct.plan(positions, "coulomb")  # arg-type
"""


def test_mypy_passes_what_is_right_and_catches_each_mistake(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "user.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", str(script)]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    found = re.findall(r"user\.py:(\d+): error: .*\[([a-z-]+)\]$", run.stdout, re.MULTILINE)
    lines = enumerate(SCRIPT.splitlines(), 1)
    mistakes = {(str(row), line.partition("  # ")[2]) for row, line in lines if "  # " in line}
    assert set(found) == mistakes, run.stdout + run.stderr


def public_calls():
    for module in (ct, ct.tensor, ct.rs, ct.plot, ct.units):
        for thing in (getattr(module, name) for name in module.__all__):
            members = vars(thing).items() if inspect.isclass(thing) else [("", thing)]
            for name, member in members:
                call = getattr(member, "fget", member)
                if inspect.isfunction(call) and (name[:1] != "_" or name == "__call__"):
                    yield call


def test_no_public_call_returns_any():
    results = {
        call.__qualname__: inspect.formatannotation(inspect.signature(call).return_annotation)
        for call in public_calls()
        if not call.__name__.startswith("tree_")
    }
    assert len(results) > 80
    # Only the file knows what ``load`` returns.
    assert {name for name, kind in results.items() if kind.strip("'") == "Any"} <= {"load"}
