import ase.build
import ase.io
import numpy as np
import pytest
from ase.geometry import cellpar_to_cell

import jaxchebtuck as ct

PARAMETERS = [10, 11, 12, 80, 85, 95]
CELL, NUMBERS = cellpar_to_cell(PARAMETERS), "".join(f"{value:9.3f}" for value in PARAMETERS)
ATOM = "ATOM      1  O   HOH A   1       1.000   2.000   3.000"
PQR, PDBQT = f"{ATOM} -0.5000 1.5000\n", f"{ATOM}  1.00  0.00    -0.500 OA\n"
MOL2 = "@<TRIPOS>ATOM\n1 O 1 2 3 O.3 1 HOH -0.5\n"
FILES = {
    "a.pqr": f"CRYST1{NUMBERS} P 1           1\n{PQR}",
    "a.pdbqt": f"CRYST1{NUMBERS}\n{PDBQT}",
    "a.mol2": f"{MOL2}@<TRIPOS>CRYSIN\n{NUMBERS} 1 1\n",
    "a.xyz": f'1\nLattice="{" ".join(map(str, CELL.ravel()))}"\nO 1 2 3 -0.5\n',
    "b.xyz": f"1\nLattice={CELL.tolist()} pbc=[T, T, T]\nO 1 2 3 -0.5\n",
    "c.xyz": f"1\ncell: {NUMBERS}\nO 1 2 3 -0.5\n",
}


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def salt(pbc=True):
    atoms = ase.build.bulk("NaCl", "rocksalt", 5.64)
    atoms.set_initial_charges([1, -1])
    atoms.pbc = pbc
    return atoms


@pytest.mark.parametrize("name", FILES)
def test_a_cell_is_kept_or_its_loss_is_told(name, write):
    path = write(name, FILES[name])
    positions, charges, cell, pbc = ct.read_structure(path)
    assert (positions.tolist(), charges.tolist(), pbc) == ([[1, 2, 3]], [-0.5], (True,) * 3)
    np.testing.assert_allclose(cell, CELL, atol=1e-14)
    np.testing.assert_allclose(ct.read_structure(path, unit="nm").cell, 10 * CELL, atol=1e-13)
    with pytest.warns(UserWarning, match="periodic cell.*read_structure"):
        ct.read_charges(path)


@pytest.mark.parametrize("side", ["", "1.000", "0.000"])
def test_a_dummy_cell_is_none(side, write):
    path = write("a.pqr", f"CRYST1 {side} {side} {side} 90.00 90.00 90.00 P 1\n" * bool(side) + PQR)
    assert ct.read_structure(path)[2:] == (None, (False,) * 3)
    assert ct.read_charges(path)[1] == -0.5


def test_each_model_has_its_own_cell(write):
    text = "".join(f"CRYST1 {a} 9 9 90 90 90\nMODEL\n{PQR}ENDMDL\n" for a in (7, 8, 9))
    for model in range(3):
        cell = ct.read_structure(write("a.pqr", text), model=model).cell
        assert np.array_equal(cell, np.diag([7 + model, 9, 9]))


def test_a_space_group_is_not_dropped_in_silence(write):
    with pytest.warns(UserWarning, match="P 21 21 21"):
        ct.read_structure(write("a.pqr", FILES["a.pqr"].replace("P 1       ", "P 21 21 21")))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pqr", f"CRYST1 9 9\n{PQR}", "three lengths"),
        ("a.pqr", f"CRYST1 9 9 9 10 10 170\n{PQR}", "no cell has"),
        ("a.xyz", '1\npbc="T T T"\nO 1 2 3 -0.5\n', "no Lattice"),
        ("a.xyz", '1\nLattice="1 2 3 4"\nO 1 2 3 -0.5\n', "nine numbers"),
        ("a.xyz", '1\nLattice="1 0 0 0 1 0 0 0 0"\nO 1 2 3 -0.5\n', "no volume"),
    ],
)
def test_a_bad_cell_stops_only_who_wants_it(name, text, message, write):
    with pytest.raises(ValueError, match=message):
        ct.read_structure(write(name, text))
    with pytest.warns(UserWarning, match="periodic"):
        assert ct.read_charges(write(name, text))[1] == -0.5


@pytest.mark.parametrize("pbc", [(True, True, True), (True, False, True), (False, False, False)])
def test_atoms_and_the_files_that_ase_writes(pbc, tmp_path):
    atoms = salt(pbc)
    ase.io.write(tmp_path / "a.xyz", atoms)
    text = (tmp_path / "a.xyz").read_text()
    (tmp_path / "b.xyz").write_text(text.replace("initial_charges", "charge"))
    for source in (atoms, tmp_path / "a.xyz", ase.io.read(tmp_path / "b.xyz")):
        found = ct.read_structure(source)
        np.testing.assert_allclose(found.positions, atoms.positions)
        np.testing.assert_allclose(found.cell, atoms.cell.array)
        assert (found.charges.tolist(), found.pbc) == ([1, -1], pbc)


def test_atoms_with_no_cell_or_other_charges():
    atoms = ase.Atoms("NaCl", [[0, 0, 0], [3, 0, 0]])
    with pytest.raises(ValueError, match="set_initial_charges"):
        ct.read_structure(atoms)
    atoms.new_array("bader", np.array([0.8, -0.8]))
    found = ct.read_structure(atoms, charge_column="bader")
    assert (found.charges.tolist(), found.cell) == ([0.8, -0.8], None)
