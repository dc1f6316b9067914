"""``read_nuclei``, and the command's mode for a density."""

import gzip
import json

import numpy as np
import pytest
from references import mesh
from separable import cloud_potential

import jaxchebtuck as ct
from jaxchebtuck._command.shell import main

BOHR = 0.529177210544
CENTRES = np.array([[0.1, 0.2, -0.7], [0.0, -0.1, 0.8]])
AXIS = np.linspace(-6, 6, 41)
POINTS = mesh(AXIS, AXIS, AXIS)


def cube(atoms, values=None, sign=1):
    """Return a file on ``AXIS``, or with no values on two points an axis."""
    values = np.ones((2, 2, 2)) if values is None else values
    lines = ["title", "", f"{len(atoms)} -6 -6 -6"]
    lines += [f"{sign * len(values)} {x} {y} {z}" for x, y, z in 0.3 * np.eye(3)]
    lines += [" ".join(map(str, atom)) for atom in atoms]
    return "\n".join(lines + [f"{value:.9e}" for value in values.ravel()]) + "\n"


def clouds(charges, width=0.9):
    squares = ((POINTS[..., None, :] - CENTRES) ** 2).sum(-1)
    return np.exp(-squares / (2 * width**2)) @ charges / (2 * np.pi * width**2) ** 1.5


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text):
        (tmp_path / "a.cube").write_text(text)
        return "a.cube"

    return write


@pytest.mark.parametrize(
    ("atoms", "charges"),
    [
        ([(8, 8.0), (1, 1.0)], [8, 1]),
        ([(53, 7.0), (1, 1.0)], [7, 1]),
        ([(8, 0.0), (1, 0.0)], [8, 1]),
        ([(8,), (1,)], [8, 1]),
        ([(8, 8.0), (8, 0.0)], [8, 0]),
    ],
    ids=["whole", "valence", "zeros", "no column", "ghost"],
)
def test_charges_of_nuclei(write, atoms, charges):
    rows = [(*atom, *centre) for atom, centre in zip(atoms, CENTRES, strict=True)]
    positions, found = ct.read_nuclei(write(cube(rows)))
    np.testing.assert_allclose(positions, BOHR * CENTRES, rtol=1e-8)
    assert (found.tolist(), found.dtype) == (charges, np.float64)


def test_lengths_dummies_and_partial_charges(write, tmp_path):
    rows = [(8, 8, *CENTRES[0]), (0, 0, 0, 0, 0)]
    assert np.array_equal(ct.read_nuclei(write(cube(rows, sign=-1)))[0], CENTRES[:1])
    (tmp_path / "a.cub.gz").write_bytes(gzip.compress(cube(rows).encode()))
    assert np.array_equal(ct.read_nuclei("a.cub.gz", unit="nm")[0], 10 * CENTRES[:1])
    ct.write_grid("own.cube", np.ones((2, 2, 2)), [[0, 1]] * 3)
    assert ct.read_nuclei("own.cube")[0].shape == (0, 3)
    with pytest.warns(UserWarning, match="partial charges"):
        found = ct.read_nuclei(write(cube([(8, -0.8, 0, 0, 0), (1, 0.4, 1, 0, 0)])))
    assert found[1].tolist() == [8, 1]


def test_files_without_nuclei_are_refused(write):
    ct.write_grid("a.dx", np.ones((2, 2, 2)), [[0, 1]] * 3)
    with pytest.raises(ValueError, match="has no atoms"):
        ct.read_nuclei("a.dx")
    with pytest.raises(ValueError, match="atom 2 does not start with an atomic number"):
        ct.read_nuclei(write(cube([(1, 1, 0, 0, 0), (1.5, 1, 1, 0, 0)])))


def test_the_nuclei_of_real_cubes(data):
    positions, charges = ct.read_nuclei(data / "cube" / "benzene_homo.cube")
    assert sorted(charges) == [1] * 6 + [6] * 6
    assert np.linalg.norm(positions[0] - positions[1]) == pytest.approx(1.39, abs=0.01)
    assert ct.read_nuclei(data / "cube" / "ch3cl_esp.cube")[1].tolist() == [6, 1, 1, 1, 17]


def test_the_map_is_the_potential_of_electrons_and_nuclei(write, capsys, tmp_path):
    """An anion, whose first atom's core is left out."""
    text = cube([(8, 0, *CENTRES[0]), (1, 0, *CENTRES[1])], clouds([7, 1]))
    flags = "--density --valence 8=6 --units V --map v.dx --plot v.png --json"
    assert main([write(text), *flags.split()]) == 0
    printed = capsys.readouterr()
    figures = json.loads(printed.out)
    assert not printed.err
    assert (figures["electrons"], figures["net_charge"]) == pytest.approx((8, -1), abs=1e-4)
    hartrees = sum(
        z / np.linalg.norm(POINTS - centre, axis=-1) - count * cloud_potential(POINTS, 0.9, centre)
        for z, count, centre in zip([6, 1], [7, 1], CENTRES, strict=True)
    )
    np.testing.assert_allclose(ct.read_grid("v.dx")[0], 27.211386 * hartrees, atol=1e-3)
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_doubtful_cubes_warn(write, capsys):
    atoms = [(8, 8, *CENTRES[0]), (1, 1, *CENTRES[1])]
    core = 2 * 7.7**3 / np.pi * np.exp(-15.4 * np.linalg.norm(POINTS - CENTRES[0], axis=-1))
    assert main([write(cube(atoms, clouds([6, 1]) + core)), "--density"]) == 0
    printed = capsys.readouterr()
    assert "too coarse for its nuclei: at atom 1" in printed.err
    count = float(printed.out.split("electrons")[1].split()[0])
    assert count == pytest.approx(7 + 0.3**3 * core.sum(), abs=1e-3)
    per_angstrom = write(cube(atoms, clouds([8, 1]) / BOHR**3))
    assert main([per_angstrom, "--density"]) == 0
    assert "--density-unit" in capsys.readouterr().err
    assert main([per_angstrom, "--density", "--density-unit", "angstrom"]) == 0
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("charges", "atoms", "flags", "message"),
    [
        ([1, -1], 1, "--density", "not of an orbital"),
        ([1, 1], 0, "--density", "lists no atoms"),
        ([1, 1], 1, "--density --valence O=6", "numbers among [8]"),
        ([1, 1], 1, "--density --save a.npz", "--save cannot"),
        ([1, 1], 1, "--valence 8=6", "is for an electron density"),
    ],
)
def test_bad_input_is_one_line(write, capsys, charges, atoms, flags, message):
    path = write(cube([(8, 8, 0, 0, 0)] * atoms, clouds(charges)[::5, ::5, ::5]))
    assert main([path, *flags.split()]) == 2
    assert message in capsys.readouterr().err
