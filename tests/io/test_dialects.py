"""Dialects that are read, files that are refused by name, and columns that are doubted."""

import gzip
import io
import warnings

import ase.io
import numpy as np
import pytest
from scipy import constants

import jaxchebtuck as ct

WATER = np.array([[1.25, 2.5, 3.75, -0.834], [2.207, 2.5, 3.75, 0.417], [1.01, 3.427, 3.75, 0.417]])
PLACE = "ATOM      1  O   HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}"
MOL2 = "@<TRIPOS>MOLECULE\nwater\n3 2\nSMALL\nUSER_CHARGES\n\n@<TRIPOS>ATOM\n"
PROPERTIES = "Properties=species:S:1:pos:R:3:charge:R:1"
CUBE = "a\nb\n1 0 0 0\n2 1 0 0\n1 0 1 0\n2 0 0 1\n8 8 0 0 0\n"
CUBE_VALUES = "1.00000E+00 2.00000E+00\n3.00000E+00 4.00000E+00\n"


def rows(form, head="", atoms=WATER):
    lines = (form.format(i=i + 1, x=x, y=y, z=z, q=q) for i, (x, y, z, q) in enumerate(atoms))
    return head + "\n".join(lines) + "\n"


def chain(values):
    """Return a molecule with these values in place of charges."""
    steps = np.random.default_rng(3).normal(size=(len(values), 3)) + np.array([2, 1, 2])
    positions = np.cumsum(1.4 * steps / np.linalg.norm(steps, axis=1)[:, None], 0)
    return np.column_stack([positions.round(3), values])


def gas(values):
    """Return ions far apart."""
    return chain(values) * [4, 4, 4, 1]


@pytest.fixture
def read(tmp_path):
    def read(name, content, reader=ct.read_charges, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        found = reader(tmp_path / name, **options)
        return np.column_stack(found) if reader is ct.read_charges else found

    return read


IN_NM, IN_COULOMB = WATER / [10, 10, 10, 1], WATER * [1, 1, 1, constants.e]
DIALECTS = {
    "orca.pc": rows("{q} {x} {y} {z}", "3\n"),
    "orca.txt": rows("{q} {x} {y} {z}", "3\n"),
    "orca.xyz": rows("{q} {x} {y} {z}", "3\n"),
    "titled.pc": rows("{q} {x} {y} {z}", "My charges\n\n3\n"),
    "titled.txt": rows("{q} {x} {y} {z}", "My charges\n3\n"),
    "exported.pc": rows('"{q} {x} {y} {z}"', 'sep=,\n# from run 4\n"3"\n'),
    "atom.txt": rows("atom {x} {y} {z} {q}", "atom x y z Q\n"),
    "year.txt": rows("{x} {y} {z} {q}", "My charges\n2024\n"),
    "counted.txt": rows("{x} {y} {z} {q}", "3\n"),
    "counted.pc": rows("{x} {y} {z} {q}", "3\n"),
    "five.xyz": rows("O {x} {y} {z} {q}", "3\nwater\n"),
    "five.dat": rows("O {x} {y} {z} {q}", "3\n\n"),
    "numbered.xyz": rows("8 {x} {y} {z} {q}", "3\npositions of Au\n"),
    "named.xyz": rows("O {q} {x} {y} {z}", "3\nelement q x y z\n"),
    "nm.xyz": rows("O {x} {y} {z} {q}", "3\nunits: nm\n", IN_NM),
    "ligand.pdbqt": rows(PLACE + "  0.00  0.00    {q:+.3f} OA", "ROOT\n") + "ENDROOT\nTORSDOF 0\n",
    "receptor.pdb": rows(PLACE + "  1.00120.00    {q:6.3f} N "),
    "shifted.pdbqt": rows("ATOM 1 O HOH 1 {x} {y} {z} 1.00 0.00 {q} HD"),
    "segment.pqr": rows(PLACE + "{q:7.3f}  1.50      WT1  O"),
    "digits.pqr": rows(PLACE + "{q:7.3f}  1.50      1    O"),
    "multiwfn.pqr": rows(PLACE + "{q:13.4f}   1.7500CL"),
    "pdb2pqr.pdb": rows(
        PLACE + " {q:7.4f} 1.5000", "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1\n"
    ),
    "pqr.csv": rows(PLACE + " {q:7.4f} 1.5000"),
    "table.pqr": rows("{x},{y},{z},{q}", "x,y,z,q\n"),
    "mol2.pqr": rows("{i} O {x} {y} {z} O.3 1 HOH {q}", MOL2),
    "extra.mol2": rows("{i} O {x} {y} {z} O.3 1 HOH 1 {q}", MOL2),
    "chain.mol2": rows("{i} O {x} {y} {z} O.3 1 HOH A {q}", MOL2),
    "radius.mol2": rows("{i} O {x} {y} {z} O.3 1 HOH {q} 1.52", MOL2),
    "blank.mol2": rows("{i} O {x} {y} {z}     1 HOH {q}", MOL2),
    "glued.mol2": rows("{i} O {x} {y} {z} O.co22002 LIG2002 {q}", MOL2),
    "r.txt": rows('"{i}" {x} {y} {z} {q}', '"x" "y" "z" "q"\n'),
    "pandas.txt": rows("{i} {x} {y} {z} {q}", "x y z q\n"),
    "comment.txt": rows("{q} {x} {y} {z}", "# columns: q x y z\n"),
    "mention.txt": rows("{x} {y} {z} {q}", "# position x y z\n# in a 5 nm box\n"),
    "method.csv": rows("{x},{y},{z},{q}", "x,y,z,charge_pc\n"),
    "coulomb.csv": rows("{x},{y},{z},{q}", "x,y,z,q (C)\n", IN_COULOMB),
    "units.txt": rows("{x} {y} {z} {q}", "# x y z q\n# nm nm nm e\n", IN_NM),
    "units.csv": rows("O,{x},{y},{z},{q}", "name,x,y,z,q\n,[Å],[Å],[Å],[C]\n", IN_COULOMB),
    "remark.txt": rows("{x} {y} {z} {q}", "# x y z q\n# nm nm nm e, from run 4\n", IN_NM),
    "once.txt": rows("{x} {y} {z} {q}", "# x y z q (nm)\n", IN_NM),
    "pasted.csv": rows("{x},{y},{z},{q}", "```csv\nx,y,z,q（C）\n", IN_COULOMB) + "```",
    "stated.txt": rows("{x} {y} {z} {q}", "# lengths in nm, charges in e\n", IN_NM),
    "bare.txt": rows("{x} {y} {z} {q}", "# (nm)\n", IN_NM),
    "si.csv": rows("{x},{y},{z},{q}", "# charges in coulomb\n", IN_COULOMB),
    "key.xyz": rows("O {x} {y} {z} {q}", f"3\n{PROPERTIES} units=nm\n", IN_NM),
    "spaced.txt": "\n" * 30_000 + rows("{x} {y} {z} {q}"),
    "nets.csv": rows("Net {i},{x},{y},{z},{q}"),
    "extras.mol2": rows("{i} O {x} {y} {z} O.3 1 HOH A 1 {q}", MOL2),
    "old.pdbqs": rows(PLACE + "  1.00  0.00    {q:6.3f}    9.00  -17.40"),
}


@pytest.mark.core
@pytest.mark.parametrize("name", DIALECTS)
def test_dialects(name, read):
    np.testing.assert_allclose(read(name, DIALECTS[name]), WATER, rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("a.txt", rows("{q} {x} {y} {z}"), {"columns": "q x y z"}),
        ("a.csv", rows("{i},{z},{y},{x},{q},9", "a,b,c,d,e,f\n"), {"columns": "_,z,y,x,Q,_"}),
        ("a.txt", rows("{x} {y} {z} {q}", "q x y z\n"), {"columns": ["x", "y", "z", "q"]}),
        ("a.xyz", rows("O {x} {y} {z} 16 {q}", "3\n\n"), {"columns": "element x y z mass q"}),
        ("a.pdb", rows(PLACE + "  1.52 {q:6.3f}"), {"columns": "x y z radius q"}),
        ("a.txt", rows("{x} {y} {z} {q}", atoms=IN_NM), {"unit": "nm"}),
        ("a.txt", rows("{x} {y} {z} {q}", "x(pm) y(pm) z(pm) q\n", IN_NM), {"unit": "nm"}),
        ("a.txt", rows("{q} {x} {y} {z}", "3\n"), {"format": "orca"}),
        ("a.txt", rows("{x} {y} {z} {q}", "x(nm) y(nm) z(nm) q\n", IN_NM), {"columns": "x y z q"}),
        ("a.txt", rows("{x} {y} {z} {q}", atoms=IN_COULOMB), {"columns": "x y z q(C)"}),
    ],
)
def test_keywords(name, text, options, read):
    np.testing.assert_allclose(read(name, text, **options), WATER, rtol=1e-14)


@pytest.mark.parametrize("columns", ["x y z", "x y z q q", "x y z q _", "x(m) y z q", 4, ""])
def test_bad_columns_are_refused(columns, read):
    with pytest.raises(ValueError, match="columns"):
        read("a.txt", rows("{x} {y} {z} {q}"), columns=columns)


@pytest.mark.parametrize("name", ["a.pdb", "a.pqr", "a.txt"])
@pytest.mark.parametrize("shift", ["", " "])
@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize(
    "tail",
    [
        "  1.00  0.00",
        "  1.01 21.00           O",
        "  0.50  2.00",
        "  1.00123.45",
        "  1.00 20.00      A    C",
    ],
)
def test_a_pdb_file_is_refused(name, shift, count, tail, read):
    text = rows(PLACE.replace("HOH", "HOH" + shift) + tail, atoms=chain(np.ones(count)))
    with pytest.raises(ValueError, match="PDB file.*pdb2pqr"):
        read(name, text)


@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("aims", "FHI-aims"),
        ("castep-cell", "CASTEP"),
        ("dmol-car", "Materials Studio"),
        ("gen", "DFTB"),
        ("gromos", "GROMOS"),
        ("magres", "magres"),
        ("espresso-in", "ESPRESSO"),
        ("dlp4", "no table"),
    ],
)
def test_what_ase_writes_is_sent_back_to_it(format, name, tmp_path):
    options = {"pseudopotentials": {"O": "o", "H": "h"}} if "espresso" in format else {}
    water = ase.Atoms("OH2", WATER[:, :3], cell=[9, 9, 9], pbc=True)
    with warnings.catch_warnings(action="ignore"):
        ase.io.write(tmp_path / "a.dat", water, format, **options)
    with pytest.raises(ValueError, match=f"{name}.*ASE"):
        ct.read_charges(tmp_path / "a.dat")


def test_ones_with_more_decimals_than_a_pdb_file_has_are_only_doubted(read):
    with pytest.warns(UserWarning, match="occupancies"):
        found = read("a.pqr", rows(PLACE + " {q:7.4f} 1.8000", atoms=chain(np.ones(9))))
    assert np.array_equal(found, chain(np.ones(9)))


def saved(save, *arguments):
    save(file := io.BytesIO(), *arguments)
    return file.getvalue()


VASP = "NaCl\n1.0\n4 0 0\n0 4 0\n0 0 4\nNa\n1\nDirect\n0 0 0\n\n2 2 2\n"
FOREIGN = {
    "LAMMPS dump.*ASE": rows("{i} {q} {x} {y} {z}", "ITEM: TIMESTEP\n0\nITEM: ATOMS id q x y z\n"),
    "LAMMPS data.*ASE": "title\n\n3 atoms\n2 atom types\n",
    "PSF.*ParmEd": "PSF EXT\n\n       1 !NTITLE\n",
    "prmtop.*ParmEd": "%VERSION 1\n%FLAG TITLE\n",
    "GROMACS topology.*ParmEd": "; water\n[ moleculetype ]\nSOL 2\n",
    "GROMACS .gro.*MDAnalysis": "water\n1\n    1SOL     OW    1   0.126   1.624   1.679\n2 2 2\n",
    "SDF.*ASE": "water\n\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n",
    "CIF.*ASE": "data_1\nloop_\n_atom_site.id\nATOM 1 O 1.0 2.0 3.0 1.00 2.00\n",
    "CHGCAR.*ASE": VASP,
    "Turbomole.*ASE": rows("{x} {y} {z} {q}", "$point_charges\n"),
    "XSF.*ASE": "# water\nATOMS\n8 1.25 2.5 3.75\n",
    "MRC.*GridDataFormats": bytes(208) + b"MAP " + bytes(900),
    "npy.*numpy.load": saved(np.save, WATER),
    "npz.*numpy.load": saved(np.savez, WATER),
}


@pytest.mark.parametrize("message", FOREIGN)
@pytest.mark.parametrize("reader", [ct.read_charges, ct.read_grid])
def test_other_formats_are_named_with_their_library(message, reader, read):
    with pytest.raises(ValueError, match=message):
        read("unnamed", FOREIGN[message], reader)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pdb", rows(PLACE + "  1.00{q:6.2f}"), "B-factor field.*columns="),
        ("a.pqr", rows(PLACE + "  1.52 {q:6.3f}"), "radius before the charge"),
        ("a.pdb", rows(PLACE + "  1.00  2.00", atoms=WATER[:1]), "PDB"),
        ("a.pdbqt", rows(PLACE + "  1.00 20.00           O"), "PDB"),
        ("a.txt", rows("8 {x} {y} {z}", "3\nwater\n"), "no charges"),
        ("a.xyz", rows("O {x} {y} {z} 1.5", "3\natom x y z radius\n"), "no charges"),
        ("a.xyz", rows("O {x} {y} {z} {q} 1", "3\n\n"), "columns="),
        ("a.xyzr", rows("{x} {y} {z} 1.5"), "no charges"),
        ("a.txt", rows("{x} {y} {z} 1.5", "# x y z radius\n"), "no charges"),
        ("a.pc", rows("{q} {x} {y} {z}", "4\n"), "declares 4"),
        ("a.pqr", "", "empty"),
        ("a.csv", rows("{x},{y},{z},{q}", "x,y,z,q\n(1),(2),3,4\n"), "under the header"),
        ("a.csv", rows("{x},{y},{z},{q}", "x,y,z,q (1e-19 C)\n"), "unit"),
        ("a.txt", rows("{x} {y} {z} {q}", "# x y z q\n# m m m C\n"), "unit"),
        ("a.txt", rows("{x} {y} {z} {q} 1.5", "x y z q\n"), "cells"),
        ("a.txt", rows("{x} {y} {z} {q}", atoms=[*WATER, WATER.sum(0)]), "last row.*totals"),
        ("a.txt", rows("{x} {y} {z} {q}", atoms=[WATER.sum(0).round(2), *WATER]), "first row"),
        ("a.csv", rows("{x},{y},{z},{q}", "x,y,z,q (0.001 e)\n"), "unit"),
        ("a.txt", rows("{x} {y} {z} {q}", "# charges in 1e-19 C\n"), "unit"),
        ("a.txt", rows("{q} {x} {y} {z}", "# each line is q x y z\n"), "7 words.*columns="),
        ("a.txt", "\n" * 30_000 + "1 2 3 4\n1 2 3 x\n", "line 30002"),
        ("a.mol2", rows("{i} O 1 {x} {y} {z} O.3 1 2 {q}", MOL2), "space"),
        ("a.mol2", rows("{i} O {x} {y} {z} O.3 1 HOH", MOL2), "assign partial charges"),
        ("a.txt", CUBE + CUBE_VALUES, "read_grid"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(name, text, message, read):
    with pytest.raises(ValueError, match=message):
        read(name, text)


@pytest.mark.parametrize(
    "total", ["Total,4.467,8.427,11.25,0", "SUM,,,,0", ",,,Net charge,0", "Centroid,1.5,2.8,3.8,0"]
)
@pytest.mark.parametrize("line", [2, 5])
def test_a_row_of_totals_is_no_atom(total, line, read):
    lines = rows("O,{x},{y},{z},{q}", "name,x,y,z,q\n").splitlines()
    lines.insert(line - 1, total)
    with pytest.warns(UserWarning, match=f"line {line}.*totals"):
        assert np.array_equal(read("a.csv", "\n".join(lines)), WATER)


RADII = [1.7, 1.2, 1.2, 1.52, 1.55] * 4
LOOKALIKES = {
    "radii": chain(RADII),
    "like radii": gas(RADII),
    "occupancies": chain([1.0] * 20),
    "like occupancies": gas([1.0] * 18 + [0.5] * 2),
    "masses": gas([12.011, 1.008, 1.008, 15.999]),
    "atomic numbers": chain([6, 1, 1, 8, 7]),
    "first column like charges": np.roll(WATER, 1, 1),
    "first column like atomic numbers": np.roll(chain([6, 1, 1, 8]), 1, 1),
    "coordinates": gas(np.linspace(-20, 45, 20) + 0.1),
    "coulombs": IN_COULOMB,
    "Amber's": WATER * [1, 1, 1, 18.2223],
}


@pytest.mark.parametrize("message", LOOKALIKES)
def test_another_quantity_is_doubted_unless_it_was_chosen(message, read):
    text = rows("{x} {y} {z} {q}", atoms=LOOKALIKES[message])
    with pytest.warns(UserWarning, match=f"column 4.*{message}"):
        read("a.txt", text)
    assert np.array_equal(read("a.txt", text, columns="x y z q"), LOOKALIKES[message])


FORMS = {
    "a.txt": ("{x} {y} {z} {q}", ""),
    "a.csv": ("{x},{y},{z},{q}", "x,y,z,q\n"),
    "a.pqr": (PLACE + " {q:8.4f} 1.8000", ""),
    "a.pc": ("{q} {x} {y} {z}", "{n}\n"),
    "a.xyz": ("X {x} {y} {z} {q}", "{n}\n\n"),
    "a.mol2": ("{i} X {x} {y} {z} Du 1 ION {q}", "@<TRIPOS>ATOM\n"),
}
LEGITIMATE = {
    "one ion": gas([3.0]),
    "sodium": gas([1.0] * 30),
    "cations": gas([1.0, 2, 3, 4] * 5),
    "scaled cations": gas([0.8, 1.6, 1.6] * 5),
    "formal charges": chain([0, 0, 1, 0, -1, 0, 1, 0]),
    "bonded ions": chain([1, -1, 1, -1, 1]),
    "one charged site": chain([0, 0, 1, 0]),
    "oxide": gas([4, -2, -2] * 7 + [4]),
    "fitted field": gas([2, -2] * 20 + [31.7, -12.25, -18.5, 9.1]),
    "colloids": gas([-50, -50, 1, 1, 1]),
    "random positive": gas(np.random.default_rng(0).uniform(0, 1, 40).round(3)),
    "unit lattice": np.array([[x, y, 0, 1] for x in range(4) for y in range(4)], float),
}


@pytest.mark.parametrize("kind", LEGITIMATE)
def test_real_charges_are_not_doubted(kind, read):
    atoms = LEGITIMATE[kind]
    for name, (form, head) in FORMS.items():
        found = read(name, rows(form, head.format(n=len(atoms)), atoms))
        np.testing.assert_allclose(found, atoms, atol=1e-12, err_msg=name)


def test_formal_charges_with_two_decimals_are_no_occupancies(read):
    atoms = LEGITIMATE["bonded ions"]
    assert np.array_equal(read("a.pqr", rows(PLACE + "{q:6.2f}  1.50", atoms=atoms)), atoms)


@pytest.mark.parametrize("name", FORMS)
def test_masses_are_doubted_in_every_format(name, read):
    form, head = FORMS[name]
    with pytest.warns(UserWarning, match="masses"):
        read(name, rows(form, head.format(n=4), LOOKALIKES["masses"]))


@pytest.mark.parametrize(
    "text",
    [
        rows("{x} {y} {z} {q}", "# from the run with positions in bohr\n"),
        rows("{x} {y} {z} {q}", "# water (nm)\n"),
        rows("{x} {y} {z} {q}", "# units: cm\n"),
        rows("{x} {y} {z} {q}") + "# units: nm\n",
        rows("{x},{y},{z},{q},nm", "x,y,z,q,unit\n"),
        rows("O {x} {y} {z} {q}", "3\nStep: 0 positions{atomic_unit}\n"),
        rows("O {x} {y} {z} {q}", f"3\n{PROPERTIES} units=a.u.\n"),
    ],
)
def test_a_passing_mention_of_a_unit_warns(text, read):
    with pytest.warns(UserWarning, match="unit="):
        assert np.array_equal(read("a.txt", text), WATER)
    assert np.array_equal(read("a.txt", text, unit="angstrom"), WATER)


def test_positions_in_metres_are_doubted(read):
    with pytest.warns(UserWarning, match="metres"):
        read("a.txt", rows("{x} {y} {z} {q}", atoms=WATER * [1e-10, 1e-10, 1e-10, 1]))


def test_dialects_of_a_cube(read):
    for text in (CUBE + "1    6\n", CUBE.replace("b", "density in e/Angstrom^3")):
        assert read("a.dx", text + CUBE_VALUES, ct.read_grid)[0].ravel().tolist() == [1, 2, 3, 4]
    assert read("a.cube", CUBE + "1 1\n0 1\n", ct.read_grid)[0].ravel().tolist() == [1, 1, 0, 1]
    titled = CUBE.replace("b", "lengths in Angstrom") + CUBE_VALUES
    with pytest.warns(UserWarning, match="unit="):
        assert read("a.cube", titled, ct.read_grid)[1][0][1] == ct.units.BOHR
    assert read("a.cube", titled, ct.read_grid, unit="angstrom")[1][0][1] == 1


@pytest.mark.parametrize(("axis", "message"), [("1e308 0 0", "overflow"), ("1 0 1e308", "skewed")])
def test_huge_steps_of_a_grid_are_refused(axis, message, read):
    with pytest.raises(ValueError, match=message):
        text = CUBE.replace("2 1 0 0", f"4 {axis}") + 2 * CUBE_VALUES
        read("a.cube", text, ct.read_grid)


@pytest.mark.parametrize("name", ["a.pqr.gz", "a.csv.gz", "a.xyz.gz", "a.cube.gz", "b.cube.gz"])
def test_a_gzip_of_blank_lines_is_refused_near_its_start(name, read):
    start = gzip.compress(CUBE.replace("2 1 0 0", "9999999 1 0 0").encode()) * (name[0] == "b")
    with pytest.raises(ValueError, match="expands|breaks off|far beyond") as caught:
        reader = ct.read_grid if "cube" in name else ct.read_charges
        read(name, start + gzip.compress(b"\n" * 10**6) * 1000, reader)
    assert ", line" not in str(caught.value) or "cube" in name  # no line was parsed


def mutated(clean, rng):
    lines, data = clean.split(b"\n"), bytearray(clean)
    line, other, place = *rng.integers(len(lines), size=2), rng.integers(len(clean))
    words = lines[line].split() or [b""]
    odd = [b"", b"nan", b"1e999", b"1e308", b"-1", b"9" * 30, b"\xc2\xb2", b'"', b"#", b"1,5"]
    words[rng.integers(len(words))] = odd[rng.integers(len(odd))]
    data[place] = rng.integers(256)
    changes = [[], [lines[line]] * 2, [lines[other]], [b" ".join(words)], [b" ".join(words)]]
    options = [b"\n".join(lines[:line] + new + lines[line + 1 :]) for new in changes]
    long = clean[:place] + clean[place : place + rng.integers(1, 5)] * 3000 + clean[place:]
    return [*options, bytes(data), clean[:place], long][rng.integers(8)]


CELL = "  10.000   11.000   12.000  80.00  85.00  95.00 "
MUTATED = {
    **{name: text for name, text in DIALECTS.items() if len(text) < 1000},
    "cell.pqr": rows(PLACE + " {q:7.4f} 1.5000", f"CRYST1{CELL}P 1\n"),
    "cell.mol2": DIALECTS["blank.mol2"] + f"@<TRIPOS>CRYSIN\n{CELL}1 1\n",
    "cell.xyz": rows(
        "O {x} {y} {z} {q}",
        '3\nLattice="9 0 0 0 9 0 0 0 9" pbc="T T F" Properties=species:S:1:pos:R:3:charge:R:1\n',
    ),
    "a.cube": CUBE + "1 6\n" + CUBE_VALUES,
    "a.dx": "object 1 class gridpositions counts 2 1 2\norigin 0 0 0\ndelta 1 0 0\ndelta 0 1 0\n"
    f"delta 0 0 1\nobject 3 class array items 4 data follows\n{CUBE_VALUES}attribute\n",
}


@pytest.mark.parametrize("name", MUTATED)
def test_a_changed_file_gives_finite_numbers_or_a_value_error(name, read, rng):
    reader = ct.read_grid if name.endswith(("cube", "dx")) else ct.read_structure
    refused, turns = 0, 200 if name.startswith(("cell", "a.")) else 25
    for _ in range(turns):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found = read(name, mutated(MUTATED[name].encode(), rng), reader)
        except ValueError as error:
            assert name in str(error) and len(str(error)) < 1500
            refused += 1
        else:
            assert np.isfinite(found[0]).all() and np.isfinite(np.hstack(found[1])).all()
    assert 0 < refused < turns


def test_real_dialects(data):
    refused = {
        "pdb": "PDB",
        "xyzr": "no charges",
        "lammpstrj": "LAMMPS",
        "atomic_number": "no charges",
    }
    paths = [path for path in (data / "dialects").iterdir() if path.suffix != ".cube"]
    assert len(paths) > 15
    for path in paths:
        if message := refused.get(path.suffix[1:], refused.get(path.stem)):
            with pytest.raises(ValueError, match=message):
                ct.read_charges(path)
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            x, q = ct.read_charges(path)
        assert len(caught) == (path.stem == "total_row")
        np.testing.assert_allclose([*x[0], *q], [*WATER[0], 0.417, 0.417], atol=5e-3)
    values, axes = ct.read_grid(data / "dialects/molden_mo.cube")
    with pytest.warns(UserWarning, match="unit="):
        same_values, same_axes = ct.read_grid(data / "dialects/angstrom_title.cube")
    assert np.array_equal(values, same_values)
    np.testing.assert_allclose(np.hstack(same_axes), ct.units.BOHR * np.hstack(axes), atol=1e-5)
