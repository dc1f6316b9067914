from pathlib import Path

import jax
import numpy as np
import pytest
from ewald import ewald
from references import cluster, direct, inside, random_series, relative, rock_salt

import jaxchebtuck as ct

VERSION_1 = Path(__file__).parent / "version_1"
VERSION_2 = VERSION_1.with_name("version_2")
X, Q = cluster(50)
TOL = {"tol": 1e-4}
BUILDS = {
    "function": lambda: random_series(np.random.default_rng(0), (5, 6), (2, 3), ((0.1, 0.7),) * 2),
    "potential": lambda: ct.potential(X, Q, ct.Matern(1.2, 3.0), **TOL),
    "plan": lambda: ct.plan(X, ct.Yukawa(0.1), **TOL).potential(X, Q),
    "lattice": lambda: rock_salt((2, 2, 2), [(0, 0, 0, 1)]).potential(**TOL),
}


@pytest.fixture
def path(tmp_path):
    ct.save(tmp_path / "f.npz", BUILDS["function"]())
    return tmp_path / "f.npz"


@pytest.mark.parametrize("kind", BUILDS)
def test_loading_gives_the_same_bits(kind, dtype, tmp_path, rng):
    saved = BUILDS[kind]()
    ct.save(tmp_path / "saved", saved)
    loaded, points = ct.load(tmp_path / "saved"), inside(rng, saved.domain, 50)
    assert repr(loaded) == repr(saved)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(saved), strict=True):
        assert ours.dtype == theirs.dtype
        assert np.array_equal(ours, theirs)
    assert np.array_equal(loaded(points), saved(points))


@pytest.mark.core
def test_files_of_version_1_still_open(rng):
    """They hold x y + z; two charges under Yukawa(0.5); and a cube of salt less one corner."""
    assert ct.load(VERSION_1 / "function.npz")([0.5, 2, 0.25]) == pytest.approx(1.25, abs=1e-14)
    for name, kernel, system in (
        ("potential", ct.Yukawa(0.5), ([[0, 0, 0], [1, 0, 0]], [1, -2])),
        ("lattice", ct.Coulomb(), rock_salt((1, 1, 1), [(0, 0, 0, 0)]).sites()),
    ):
        phi = ct.load(VERSION_1 / f"{name}.npz")
        points = inside(rng, phi.domain, 200)
        assert phi.kernel == kernel
        assert relative(phi(points), direct(kernel, *system, points)[0]) < 1e-3


@pytest.mark.core
def test_files_of_version_2_still_open(rng):
    """They hold (x y + z, 2 x); two charges under SmearedCoulomb(0.5); and a sheet of salt."""
    assert ct.load(VERSION_2 / "function.npz")([0.5, 1, 0.25]) == pytest.approx([0.75, 1])
    x, q, sheet = [[0, 0, 0], [1, 0, 0]], [1, -2], [[1, 1, 0], [1, -1, 0], [0, 0, 0]]
    free, periodic = (ct.load(VERSION_2 / f"{name}.npz") for name in ("potential", "sheet"))
    points = inside(rng, free.domain, 50)
    assert relative(free(points), direct(ct.SmearedCoulomb(0.5), x, q, points)[0]) < 1e-3
    points = inside(rng, periodic.domain, 50) + np.array([7, 0, 0])
    assert relative(periodic(points), ewald(x, [1, -1], sheet, periodic.pbc, points)[0]) < 1e-3


def test_a_skewed_cell_loads_to_the_same_bits(tmp_path, rng):
    saved = ct.potential(X, Q, cell=[[9, 0, 0], [12, 8, 0], [1, 2, 9]], **TOL)
    ct.save(tmp_path / "saved", saved)
    loaded, points = ct.load(tmp_path / "saved"), rng.uniform(-30, 30, (50, 3))
    assert np.array_equal(loaded.cell, saved.cell)
    assert np.array_equal(loaded(points), saved(points))


def test_a_saved_protein_is_little_more_than_what_defines_it(data, tmp_path):
    x, q = ct.read_charges(data / "pqr/achbp.pqr")
    phi = ct.potential(x, q)
    ct.save(tmp_path / "saved", phi)
    needed = sum(leaf.nbytes for leaf in jax.tree.leaves((phi.long_range, x, q)))
    assert (tmp_path / "saved").stat().st_size < min(1.3 * needed, 6e6)


def test_float64_is_never_narrowed_in_silence(single):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        ct.load(VERSION_1 / "function.npz")
    assert ct.load(VERSION_1 / "potential.npz", dtype="float32")([0, 0, 0]) == pytest.approx(
        -2 * np.exp(-0.5), rel=1e-3
    )


def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        ct.save(path, ct.load(path))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"format": "other"}, "not written by"),
        ({"core": np.ones((9, 9))}, "core has shape"),
        ({"core": np.array([{}])}, "pickled"),
        ({"kind": "Potential"}, "missing"),
    ],
)
def test_foreign_and_newer_files_are_refused(change, message, path):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **(arrays | change))
    with pytest.raises(ValueError, match=message):
        ct.load(path)


def test_damage_gives_a_clear_error_or_the_same_function(path, rng):
    clean, value, refused = path.read_bytes(), ct.load(path)([0.2, 0.3]), 0
    for turn in range(400):
        damaged, place = bytearray(clean), rng.integers(len(clean))
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged if turn % 4 else clean[:place])
        try:
            assert ct.load(path)([0.2, 0.3]) == value
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 250
