import contextlib
import gzip
import json
import warnings

import numpy as np
import pytest

import jaxchebtuck as ct

ATOMS = np.array([[1.5, -2.25, 3.0, -0.4], [-45.751, -100.406, 0.5, 0.65], [7.0, 8.0, 9.125, 1.0]])


def pqr(atoms):
    line = "ATOM  {:5d}  CA  ALA A   1    {:8.3f}{:8.3f}{:8.3f} {:7.4f} 1.7000\n"
    return "REMARK 5 Å\n" + "".join(line.format(i, *row) for i, row in enumerate(atoms)) + "END\n"


def mol2(atoms):
    rows = [f"{i} C {x} {y} {z} C.3 1 LIG {q} BACKBONE\n" for i, (x, y, z, q) in enumerate(atoms)]
    head = f"# 5 Å\n@<TRIPOS>MOLECULE\nname\n{len(atoms)} 0\nSMALL\nUSER_CHARGES\n\n"
    return head + "@<TRIPOS>ATOM\n" + "".join(rows)


def xyz(atoms):
    head = f"{len(atoms)}\nProperties=species:S:1:pos:R:3:charge:R:1:mass:R:1 note=Å\n"
    return head + "".join(f"Na {x} {y} {z} {q} 23\n" for x, y, z, q in atoms)


def table(atoms, delimiter=",", header="# 5 Å\nx,y,z,q\n"):
    return header + "".join(delimiter.join(map(str, row)) + "\n" for row in atoms)


WRITERS = {"pqr": pqr, "mol2": mol2, "xyz": xyz, "csv": table}
SAVED_AS = {
    "clean": lambda text: text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "no final newline": lambda text: text.rstrip().encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.column_stack(ct.read_charges(tmp_path / name, **options))

    return read


@pytest.mark.core
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it(kind, form, read):
    name = f"a.{kind.upper()}" + ".gz" * (form == "gzip")
    assert np.array_equal(read(name, SAVED_AS[form](WRITERS[kind](ATOMS))), ATOMS)


@pytest.mark.parametrize("kind", WRITERS)
def test_random_atoms_survive_a_round_trip(kind, read, rng):
    atoms = np.round(rng.uniform([-999, -999, -999, -2], [9999, 9999, 9999, 2], (2000, 4)), 3)
    assert np.array_equal(read(f"a.{kind}", WRITERS[kind](atoms)), atoms)


@pytest.mark.parametrize("kind", WRITERS)
def test_damage_gives_a_clear_error_or_loses_no_atom(kind, read, rng):
    clean, refused = WRITERS[kind](ATOMS).encode(), 0
    for _ in range(400):
        damaged = bytearray(clean)
        damaged[rng.integers(len(clean))] = rng.choice(list(b"\0\n x-.9\xff"))
        try:
            with warnings.catch_warnings(action="ignore"):
                assert read(f"a.{kind}", bytes(damaged)).shape == ATOMS.shape
        except ValueError as error:
            assert f"a.{kind}" in str(error)
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    "text",
    [
        table(ATOMS, " ", ""),
        table(ATOMS, "\t", "My charges\n\nX\tY\tZ\tCharge\n"),
        table(ATOMS[:, ::-1], ",", '"Q","z","y","x"\n,,,\n'),
        table(ATOMS, ";", "x;y;z;q\n").replace(".", ","),
        table(ATOMS / [10, 10, 10, 1], ",", "x (nm),y (nm),z (nm),q (e)\n"),
    ],
)
def test_forms_of_a_table(text, read):
    np.testing.assert_allclose(read("a.txt", text), ATOMS, rtol=1e-15)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("pqr", f"MODEL 1\n{pqr(ATOMS)}ENDMDL\nMODEL 2\n{pqr(ATOMS[:2])}ENDMDL\n"),
        ("mol2", mol2(ATOMS) + mol2(ATOMS[:2])),
        ("xyz", xyz(ATOMS) + xyz(ATOMS[:2])),
    ],
)
def test_models_are_never_joined(kind, text, read):
    with pytest.warns(UserWarning, match="holds 2"):
        assert np.array_equal(read(f"a.{kind}", text), ATOMS)
    assert np.array_equal(read(f"a.{kind}", text, model=1), ATOMS[:2])
    with pytest.raises(ValueError, match="model is 2"):
        read(f"a.{kind}", text, model=2)


def test_warnings_and_a_named_column(read):
    with pytest.warns(UserWarning, match="all charges are zero"):
        read("a.pqr", pqr(ATOMS * [1, 1, 1, 0]))
    with pytest.warns(UserWarning, match="periodic"):
        read("a.xyz", xyz(ATOMS).replace("note", 'pbc="T T T" note'))
    assert read("a.xyz", xyz(ATOMS), charge_column="mass")[0, 3] == 23


PDB = "ATOM      1  N   THR A   1      46.148  16.581   2.104  1.00 29.66           N\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pqr", pqr(ATOMS).replace(" 0.6500", ""), "line 3"),
        ("a.pqr", pqr(ATOMS).replace("0.6500", "nan"), "line 3"),
        ("a.pqr", PDB, "pdb2pqr"),
        ("a.pqr", "", "no atoms"),
        ("a.mol2", mol2(ATOMS).replace("3 0\n", "4 0\n"), "declares 4"),
        ("a.xyz", "1\nplain\nNa 0 0 0\n", "charge_column"),
        ("a.xyz", "1000000000000\n\n", "memory limit"),
        ("a.csv", table(ATOMS[:, :3], header=""), "four numbers"),
        ("a.csv", table(ATOMS).replace("1.5", "#DIV/0!"), "line 3: x is '#DIV/0!'"),
        ("a.csv", table(ATOMS).replace("7.0", "#N/A"), "line 5: x is '#N/A'"),
        ("a.dx", "", "read_grid"),
        ("a.pqr.gz", gzip.compress(pqr(ATOMS).encode())[:-9], "cut or damaged"),
        ("a.pqr.gz", gzip.compress(b" " * 10**7), "limit"),
        ("a.csv.gz", gzip.compress((b"#" * 999 + b"\n") * 10**5), "expands"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_refusals_name_the_cause(name, text, message, read):
    with pytest.raises(ValueError, match=message):
        read(name, text)


def test_real_files(data):
    files = json.loads((data / "manifest.json").read_text())["files"]
    names = [name for name in files if name.split("/")[0] in ("pqr", "mol2", "xyz")]
    assert len(names) > 10
    for name in names:
        wanted = files[name]["expected"]
        odd = not wanted["sum_abs_charge"] or wanted.get("n_models", wanted.get("n_frames", 1)) > 1
        with pytest.warns(UserWarning) if odd else contextlib.nullcontext():
            x, q = ct.read_charges(data / name)
        found = {
            "n_atoms": len(q),
            "net_charge": q.sum(),
            "sum_abs_charge": np.abs(q).sum(),
            "centroid": x.mean(0),
            "bbox_min": x.min(0),
            "last_atom_xyzq": [*x[-1], q[-1]],
        }
        for key, value in found.items():
            np.testing.assert_allclose(value, wanted[key], atol=1e-6, err_msg=f"{name} {key}")
    with pytest.raises(ValueError, match="pdb2pqr"):
        ct.read_charges(data / "pdb/1fas.pdb")
