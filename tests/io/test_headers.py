"""What a file says around its atoms: the comment of an XYZ file, cells, and rows that are none."""

import re
import time
import warnings

import ase
import ase.io
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator

import jaxchebtuck as ct

LATTICE = 'Lattice="4 0 0 0 4 0 0 0 4"'
PROPERTIES = "Properties=species:S:1:pos:R:3:charge:R:1"
ATOMS = "Cs 0 0 0 1\nCl 2 2 2 -1\n"
CUBE = 4 * np.eye(3)


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text, "utf-8")
        return ct.read_structure(tmp_path / name, **options)

    return read


def flags(letters):
    return tuple(letter == "T" for letter in letters)


@pytest.mark.core
@pytest.mark.parametrize(
    ("comment", "pbc"),
    [
        (f'{LATTICE} {PROPERTIES} note="cut with pbc=T in all" pbc="T T F"', "TTF"),
        (f"{LATTICE} note='with pbc=F in it'", "TTT"),
        (f"{LATTICE} note={{with pbc=F in it}} more=[and pbc=F too]", "TTT"),
        (rf'{LATTICE} note="a \" pbc=F \" b"', "TTT"),
        (f'{LATTICE} {PROPERTIES} note="converted from units=bohr by hand"', "TTT"),
        (f'note="not Properties=a:S:1 or Lattice=9" {LATTICE} {PROPERTIES}', "TTT"),
        (f"{LATTICE} {PROPERTIES} pbc=T T F", "TTF"),
        (f"{LATTICE} pbc = T, F, T step=3", "TFT"),
        (f"{LATTICE} pbc=1 1 0 T = 300", "TTF"),
        (f"{LATTICE} pbc=(True, True, False)", "TTF"),
        (f"{LATTICE} pbc=.true. .false. .false.", "TFF"),
        (f"{LATTICE} pbc=T T=300", "TTT"),
        (f'{LATTICE} PBC=F pbc="T T T"', "TTT"),
        (f'{LATTICE} pbc="T T T" PBC=F', "TTT"),
        (f'{LATTICE} PBC="T F F"', "TFF"),
        (f'{LATTICE}, pbc="F T T"; done', "FTT"),
        (f"the run's end {LATTICE} as it's kept [sic", "TTT"),
        (f"empty= {LATTICE}", "TTT"),
        (f'{LATTICE} {PROPERTIES} folder="C:\\my runs\\" pbc="T T F"', "TTF"),
        (f'{LATTICE} note="＂ pbc=F ＂"', "TTT"),
        (f"lattice=rocksalt {LATTICE} properties=many {PROPERTIES}", "TTT"),
        ('Lattice="4.0d0 0 0 0 4.0D0 0 0 0 4.0d+0"', "TTT"),
        ('Lattice="4 4 4"', "TTT"),
        ("Lattice=4 0 0 0 4 0 0 0 4 pbc=T T F", "TTF"),
        ("Lattice={4 0 0 0 4 0 0 0 4}", "TTT"),
        (f'"Lattice" = [[4, 0, 0], [0, 4, 0], [0, 0, 4]] {PROPERTIES.lower()}', "TTT"),
        (LATTICE.lower(), "TTT"),
        (f'cell="4 0 0 0 4 0 0 0 4" {PROPERTIES}', "TTT"),
        ("cell=[4, 4, 4] pbc=[T, T, F]", "TTF"),
        ("# BOX: 4.0 4.0 4.0 90. 90. 90.", "TTT"),
        ("cell = 4 4 4", "TTT"),
    ],
)
def test_a_comment_is_read_by_its_grammar(comment, pbc, read):
    found = read("a.xyz", f"2\n{comment}\n{ATOMS}")
    assert found.pbc == flags(pbc)
    assert np.array_equal(found.cell, CUBE)
    assert found.positions[1].tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    "comment",
    [
        "lattice=rocksalt",
        f"{PROPERTIES} lattice=5.64 cell=primitive",
        f'{PROPERTIES} note="from cell 4 4 4 with pbc=T"',
        f'{PROPERTIES} cell="4 4 4" pbc="F F F"',
        "a box of 2 ions",
        "cell: 1 1 1",
    ],
)
def test_a_molecule_has_no_cell(comment, read):
    assert read("a.xyz", f"2\n{comment}\n{ATOMS}")[2:] == (None, flags("FFF"))


@pytest.mark.parametrize(
    "comment",
    [
        "# CELL(abcABC): 4.0 4.0 4.0 90.0 90.0 90.0 Step: 0",
        "box 0 9 0 9 0 9",
        "lattice 4 4 4",
        "step 3, box size 4 x 4 x 4",
        f'{PROPERTIES} cell="4 4 4 90 90 90"',
        f"#{LATTICE}",
    ],
)
def test_a_cell_in_another_form_is_not_dropped_in_silence(comment, read):
    with pytest.warns(UserWarning, match="no cell was read.*Lattice"):
        assert read("a.xyz", f"2\n{comment}\n{ATOMS}").cell is None


@pytest.mark.parametrize("pbc", ["T T", "T T F F", '"T maybe F"'])
def test_a_pbc_of_another_length_is_refused(pbc, read):
    with pytest.raises(ValueError, match="pbc is"):
        read("a.xyz", f"2\n{LATTICE} pbc={pbc}\n{ATOMS}")


@pytest.mark.parametrize("piece", ["[ ", "{", '\\"', "a= ", "=1 ", "1 ", "[[] ", "' \\", "cell "])
def test_a_long_comment_takes_no_quadratic_time(piece, read):
    start = time.process_time()
    assert read("a.xyz", f"2\n{LATTICE} x={piece * 100_000}\n{ATOMS}").pbc == flags("TTT")
    assert time.process_time() - start < 10  # a quadratic search takes minutes


KEYS = ["note", "PBC", "lattice", "cell", "box", "units", "unit", "properties", "a key"]
PIECES = [
    *("pbc=T", 'pbc="F F F"', "units=bohr", "bohr", "nm", "Lattice", 'lattice="9 9 9"', "4 4 4"),
    *("Properties=a:S:1", "charges in C", "cell: 3 3 3", "T", "F", "1", "Å", "＂", "x y z q"),
    *" \t\"'\\=,:#[]{}()",
    *"     ",
]


def random_atoms(rng):
    count = rng.integers(1, 5)
    atoms = ase.Atoms(rng.choice(["H", "Na", "Cl"], count), rng.uniform(-9, 9, (count, 3)))
    atoms.set_initial_charges(rng.uniform(-1, 0.5, count))
    if rng.random() < 0.7:
        atoms.cell = 9 * np.eye(3) + rng.normal(size=(3, 3))
        atoms.pbc = rng.random(3) < 0.6
    if rng.random() < 0.3:
        atoms.calc = SinglePointCalculator(atoms, energy=1.5, forces=rng.normal(size=(count, 3)))
    for key in rng.choice(KEYS, rng.integers(4)).tolist():
        text = "".join(rng.choice(PIECES, rng.integers(6)))
        atoms.info[key] = {"nested": [text]} if rng.random() < 0.1 else text
    return atoms


def is_same(found, atoms):
    cell = np.zeros((3, 3)) if found.cell is None else found.cell
    return (
        np.allclose(found.positions, atoms.positions, rtol=0, atol=1e-8)
        and np.allclose(found.charges, atoms.get_initial_charges(), rtol=0, atol=1e-8)
        and np.array_equal(cell, atoms.cell.array)
        and found.pbc == tuple(atoms.pbc)
    )


def test_what_ase_writes_is_read_as_ase_reads_it(rng, tmp_path):
    """ASE misreads its own empty text, tabs and backslashes. Then what was written counts."""
    compared = 0
    for _ in range(600):
        atoms = random_atoms(rng)
        ase.io.write(tmp_path / "a.xyz", atoms)
        with warnings.catch_warnings():
            if {"unit", "units"} & set(atoms.info):
                warnings.filterwarnings("ignore", ".*lengths were taken as Å")
            found = ct.read_structure(tmp_path / "a.xyz")
        assert is_same(found, atoms), atoms.info
        texts = [str(value) for value in atoms.info.values()]
        if not any(re.search(r'^\s*$|[\\\t]|^\{.nested.*"', text) for text in texts):
            assert is_same(found, ase.io.read(tmp_path / "a.xyz")), atoms.info
            compared += 1
    assert compared > 250


def test_a_unit_that_ase_carried_along_only_warns(tmp_path):
    atoms = ase.Atoms("Na", [[1, 2, 3]], charges=[1], info={"units": "bohr"})
    ase.io.write(tmp_path / "a.xyz", atoms)
    with pytest.warns(UserWarning, match="bohr.*unit="):
        assert is_same(ct.read_structure(tmp_path / "a.xyz"), atoms)


@pytest.mark.parametrize(
    ("initial", "computed", "taken"), [(1, 0.8, 1), (0, 0.8, 0.8), (1, 0, 1), (1, 1, 1)]
)
def test_a_file_and_its_atoms_give_the_same_charges(initial, computed, taken, tmp_path):
    path = tmp_path / "a.xyz"
    rows = f"Cs 0 0 0 {computed} {initial}\nCl 2 2 2 {-computed} {-initial}\n"
    path.write_text(f"2\n{PROPERTIES}:initial_charges:R:1\n{rows}")
    for source in (path, ase.io.read(path)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert ct.read_structure(source).charges.tolist() == [taken, -taken]
        told = ["initial_charges was read" in str(warning.message) for warning in caught]
        assert told == ([True] if (initial, computed) == (1, 0.8) else [])
    if computed:
        assert ct.read_structure(path, charge_column="charge").charges[0] == computed


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("name", ["a.xyz", "a.txt"])
def test_vectors_after_the_atoms(count, name, read):
    cell = np.array([[4, 0, 0], [1, 5, 0], [0.5, 0.7, 6]])
    cell[count:] = 0
    frames = [
        f"2\n\n{ATOMS}" + "".join(f"VEC{i + 1} {x} {y} {z}\n" for i, (x, y, z) in enumerate(rows))
        for rows in (2 * cell[:count], cell[:count], [])
    ]
    found = read(name, "".join(frames), model=1)
    assert np.array_equal(found.cell, cell)
    assert found.pbc == tuple(np.arange(3) < count)
    assert read(name, "".join(frames), model=2).cell is None
    with pytest.raises(ValueError, match="line 5.*VEC1"):
        read("a.xyz", f"2\n\n{ATOMS}VEC2 4 0 0\n")


QM9 = (
    "2\ngdb 9\t0.\t600.1\t\nF\t 3.5*^-6\t 0.\t 0.\t-0.41\nH\t 0.93\t 0.\t 0.\t 0.41\n"
    "4100.\nF\tF\t\nInChI=1S/FH/h1H\tInChI=1S/FH/h1H\n"
)


@pytest.mark.parametrize("name", ["a.xyz", "a.txt"])
def test_qm9(name, read):
    for found in (read(name, QM9), read(name, QM9.replace("41", "3") + QM9, model=1)):
        assert found.charges.tolist() == [-0.41, 0.41]
        assert found.positions[0, 0] == 3.5e-6
    with pytest.raises(ValueError, match="count"):
        read("a.xyz", "1" + QM9[1:])


@pytest.mark.parametrize("order", ["CMAE", "MCAE", "MACE", "MAEC", "CMA", "MAC", "CAE", "ACE"])
@pytest.mark.parametrize("heading", [False, True])
def test_a_model_has_its_own_cell_wherever_the_record_stands(order, heading, read):
    lines = {
        "M": "MODEL\n",
        "A": "ATOM 1 NA NA 1 0.100 0.200 0.300 1.0000 1.8700\n",
        "C": "CRYST1 {} 9 9 90 90 90\n",
        "E": "ENDMDL\n",
    }
    text = "".join(lines[letter].format(side) for side in (10, 11, 12) for letter in order)
    # After a record at the top, one between two models must be taken to precede its model.
    if heading and not order.endswith("C"):
        text = lines["C"].format(5) + text
    assert [read("a.pqr", text, model=model).cell[0, 0] for model in range(3)] == [10, 11, 12]


@pytest.mark.parametrize("step", [2.82, 1.357, 0.2715])
@pytest.mark.parametrize("corner", [1, 2])
def test_a_site_of_a_lattice_is_no_row_of_totals(step, corner, read):
    others = np.eye(3) if corner == 1 else 1 - np.eye(3)
    atoms = np.column_stack([step * np.vstack([others, [corner] * 3]), [1, 1, -1, 1]])
    text = "x,y,z,q\n" + "".join(",".join(map(str, row)) + "\n" for row in atoms)
    for options in ({}, {"columns": "x y z q"}):
        assert np.array_equal(np.column_stack(read("a.csv", text, **options)[:2]), atoms)


def test_columns_keeps_a_row_that_may_hold_totals(read):
    text = "4.1 0.3 0.2 1\n1.3 5.2 0.1 1\n0.5 0.7 6.3 -1\n5.9 6.2 6.6 1\n"
    with pytest.raises(ValueError, match="totals.*columns="):
        read("a.txt", text)
    with pytest.warns(UserWarning, match="read as an atom"):
        assert len(read("a.txt", text, columns="x y z q").charges) == 4


@pytest.mark.parametrize(
    "text",
    [
        'name,x,y,z,q\n"sodium\nion",0,0,0,1\nchloride,2.8,0,0,-1\n',
        'x;y;z;q;note\n0;0;0;1;a\n2,8;0;0;-1;"one\n\n# ""two""\nthree"\n',
        '"atom\nname",x,y,z,"charge\n(e)"\n"a\nb",0,0,0,1\n"c\nd",2.8,0,0,-1\n',
        'x,y,z,q,note\n0,0,0,1,"\n2.8,0,0,-1,"\n',
        '# cut,"here\nx,y,z,q,"note"\n0,0,0,1,5"\n2.8,0,0,-1,a\n',
    ],
)
def test_a_quoted_field_may_hold_line_breaks(text, read):
    found = read("a.csv", text)
    assert np.column_stack(found[:2]).tolist() == [[0, 0, 0, 1], [2.8, 0, 0, -1]]


def test_real_structures(data):
    def read(name, **options):
        return ct.read_structure(data / "structures" / name, **options)

    for name in ("quoted_pbc", "unquoted_pbc", "quoted_unit", "box_comment"):
        found = read(f"{name}.xyz")
        assert np.array_equal(found.cell, CUBE)
        assert found.pbc == flags("TTF" if "pbc" in name else "TTT")
    with pytest.warns(UserWarning, match="charge_column="):
        assert read("both_charges.xyz").charges.tolist() == [1, -1]
    assert read("cryst1_after_atoms.pqr", model=1).cell[0, 0] == 11
    assert read("vec_lines.xyz").cell.tolist() == [[4, 0, 0], [1, 5, 0], [0.5, 0.7, 6]]
    assert read("qm9_style.xyz").charges.tolist() == [-0.41, 0.41]
    assert len(read("last_row_is_an_atom.csv").charges) == 4
    assert len(read("line_break_in_name.csv").charges) == 2
