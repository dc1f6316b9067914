"""Radii from files, the command's solvent, and the picture of a surface."""

import gzip
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from spheres import PURE, born_potential, kirkwood

import jaxchebtuck as ct
from jaxchebtuck._command.shell import main
from jaxchebtuck.plot.surface import _mesh

KJ = ct.units.KJ_PER_MOL


def pqr(*atoms):
    line = "ATOM  {:5d}  X   ION     1    {:8.3f}{:8.3f}{:8.3f} {:7.4f} {:6.4f}\n"
    return "".join(line.format(serial, *atom) for serial, atom in enumerate(atoms, 1))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "ion.pqr": pqr((0, 0, 0, 1, 2)),
        "anion.pqr": pqr((9, 0, 0, -1, 2)),
        "bare.pqr": pqr((0, 0, 0, 1, 0), (2, 0, 0, -1, 0)),
        "negative.pqr": pqr((0, 0, 0, 1, 1.5), (2, 0, 0, -1, -1.5)),
        "table.csv": "x,y,z,q\n0,0,0,1\n1,0,0,-1\n",
        "empty.pqr": "REMARK nothing\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_radii_follow_the_charges(files):
    first = pqr((0, 0, 0, 0.5, 1.7), (-100.406, -200.5, 1, -0.5, 0))
    second = pqr((0, 0, 0, 0.5, 1.2), (1, 1, 1, -0.5, 1.3))
    with gzip.open("two.pqr.gz", "wt") as file:
        file.write(f"MODEL 1\n{first}ENDMDL\nMODEL 2\n{second}ENDMDL\n")
    with pytest.warns(UserWarning, match="model"):
        assert ct.read_radii("two.pqr.gz").tolist() == [1.7, 0]
    assert ct.read_radii("two.pqr.gz", model=1).tolist() == [1.2, 1.3]
    assert ct.read_radii("ion.pqr", unit="nm").tolist() == [20]


def test_files_without_good_radii(files):
    for name, message in [("table.csv", "radii are missing.*pdb2pqr"), ("empty.pqr", "no atoms")]:
        with pytest.raises(ValueError, match=message):
            ct.read_radii(name)
    for name, message in [("bare.pqr", "all radii are zero"), ("negative.pqr", "atom 1 is neg")]:
        with pytest.warns(UserWarning, match=message):
            ct.read_radii(name)


@pytest.mark.filterwarnings("ignore")
def test_radii_of_real_files(data):
    for path in sorted((data / "pqr").glob("*.pqr")):
        radii = ct.read_radii(path)
        assert radii.shape == ct.read_charges(path)[1].shape and radii.min() >= 0, path.name
    assert ct.read_radii(data / "pqr" / "born_ion.pqr").tolist() == [3.0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--solvent", "needs a PQR file"),
        ("table.csv --solvent", "radii are missing"),
        ("bare.pqr --solvent", "bare.pqr: the radii are all zero"),
        ("ion.pqr --ligand negative.pqr", "negative.pqr: some radii are negative"),
        ("ion.pqr --solvent --ligand ion.pqr", "receptor alone"),
        ("ion.pqr --solvent --ionic-strength -1", "--ionic-strength must be"),
        ("ion.pqr --solvent --grid-spacing 0.001", "pass a larger --grid-spacing"),
        ("ion.pqr --solvent --save ion.npz", "--save cannot"),
        ("ion.pqr --solvent --cell 9,9,9", "--cell is for sums in vacuum"),
        ("ion.pqr --dielectric 4", "--dielectric is for a molecule in a solvent (--solvent)"),
    ],
)
def test_the_command_refuses(files, capsys, arguments, message):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_map_is_in_kt_at_the_solvents_temperature(files, capsys):
    flags = "ion.pqr --solvent --temperature 350 --map ion.dx --spacing 2.5 --plot ion.png --json"
    assert main(flags.split()) == 0
    warm = ct.Solvent(temperature=350)
    figures = json.loads(capsys.readouterr().out)
    assert figures["solvation_energy"] == pytest.approx(
        KJ * kirkwood([[0, 0, 0]], [1], 2, warm), 1e-3
    )
    values, axes = ct.read_grid("ion.dx")
    distances = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    expected = ct.units.kt_per_e(350) * born_potential(distances[distances > 0], 2, warm)
    np.testing.assert_allclose(values[distances > 0], expected, rtol=0.02)
    assert (files / "ion.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_far_ions_bind_by_coulombs_law_in_the_solvent(files, capsys):
    flags = "ion.pqr --solvent --ligand anion.pqr --ionic-strength 0 --grid-spacing 0.6"
    assert main(flags.split()) == 0
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("binding"))
    assert float(line.split()[1]) == pytest.approx(-KJ / (PURE.dielectric * 9), abs=0.05)


@pytest.mark.slow
def test_without_a_solvent_the_command_says_vacuum(files, capsys):
    assert main(["bare.pqr", "--tol", "1e-3"]) == 0
    assert "vacuum" in capsys.readouterr().out


def test_the_picture_shows_the_surface():
    centre = np.array([10.3, -4.1, 0.7])
    ion = ct.solvate([centre], [1.0], [2.0])
    facets, normals = _mesh(ion)
    np.testing.assert_allclose(np.linalg.norm(facets - centre, axis=2), 2, atol=0.03)
    assert np.sum(normals * (facets.mean(1) - centre) / 2, 1).min() > 0.95
    ax = Figure().add_subplot(projection="3d")
    assert ct.plot.surface(ion, ax=ax, units="V", view=(10, 20)) is ax
    bar = ax.figure.axes[1]
    assert bar.get_ylabel() == "potential (V)"
    assert bar.get_ylim()[1] == pytest.approx(
        ct.units.VOLT * born_potential(np.array(3.4), 2), 0.02
    )
    with pytest.raises(ValueError, match="pass what solvate returns"):
        ct.plot.surface(facets)
