import ast
import doctest
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from references import cluster

import jaxchebtuck as ct

LAYERS = [
    *("_base", "_jax", "chebyshev", "tensor", "function", "construct", "kernels", "operators"),
    *("space", "near", "far", "particles", "solvent", "lattice", "rs", "io", "plot", "_command"),
]


@pytest.mark.core
def test_import_sets_no_flag_and_makes_no_array():
    script = (
        "import sys, jax; flags = dict(jax.config.values); import jaxchebtuck;"
        "print(flags.items() <= jax.config.values.items(), len(jax.live_arrays()),"
        "'matplotlib' in sys.modules or 'ase' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [
        b"True",
        b"0",
        b"False",
    ]


def test_a_layer_imports_only_from_those_before_it():
    for index, layer in enumerate(LAYERS):
        for path in (Path(ct.__file__).parent / layer).rglob("*.py"):
            assert "jax._src" not in path.read_text("utf-8")
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                depth = len(path.relative_to(Path(ct.__file__).parent).parts)
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    if (path.name, node.module) == ("quotients.py", "construct.compose"):
                        continue  # f / g is an operator of the class, and needs a constructor
                    barred = LAYERS[index:] + ["near"] * (layer == "far")
                    assert (node.module or "").split(".")[0] not in barred, path


def test_every_folder_is_a_layer_of_few_files():
    folders = [path.parent for path in Path(ct.__file__).parent.glob("*/__init__.py")]
    assert sorted(folder.name for folder in folders) == sorted(LAYERS)
    assert max(len(list(folder.glob("[!_]*.py"))) for folder in folders) <= 16


def test_units_match_published_values():
    found = ct.units.VOLT, ct.units.KJ_PER_MOL, ct.units.KCAL_PER_MOL, ct.units.kt_per_e(298.15)
    assert found == pytest.approx((14.399645, 1389.354576, 332.063713, 560.45932), rel=5e-8)


def test_reprs_are_short():
    f, report = ct.from_function(lambda p: p.sum(), full_output=True)
    x, q = cluster(8)
    things = [f, report, f.tabulate(), f.to_tucker(0, 0, 0), ct.rs.kernel_tensor(8), ct.plan(x)]
    things += [ct.potential(x, q), ct.Lattice(2, 1.0), ct.rs.from_charges(x, q, 8), ct.Yukawa(1)]
    for thing in things:
        assert repr(thing).startswith(type(thing).__name__ + "(")
        assert len(repr(thing)) < 200


@pytest.mark.slow
def test_examples_in_docstrings():
    names = [module.name for module in pkgutil.walk_packages(ct.__path__, "jaxchebtuck.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
