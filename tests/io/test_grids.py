import json
import warnings

import ase.io.cube
import gridData
import numpy as np
import pytest

import jaxchebtuck as ct

AXES = (np.linspace(-1, 2, 4), np.linspace(10, 11, 5), np.linspace(0, 3, 7))
VALUES = np.random.default_rng(0).normal(size=(4, 5, 7))


def text_of(path):
    ct.write_grid(path, VALUES, AXES)
    return path.read_text()


@pytest.mark.core
@pytest.mark.parametrize("name", ["a.dx", "a.CUBE", "a.dx.gz", "a.cub.gz"])
def test_random_grids_survive_a_round_trip(name, tmp_path, rng):
    for _ in range(10):
        shape = rng.integers(1, 9, 3)
        values = rng.normal(size=shape) * 10.0 ** rng.integers(-200, 200, shape)
        axes = [rng.uniform(-3000, 3000) + rng.uniform(0.1, 2) * np.arange(n) for n in shape]
        ct.write_grid(tmp_path / name, values[::-1], [axes[0][::-1], *axes[1:]])
        found, coordinates = ct.read_grid(tmp_path / name)
        np.testing.assert_allclose(found, values, rtol=1e-12)
        np.testing.assert_allclose(np.hstack(coordinates), np.hstack(axes), atol=1e-8)


def test_griddataformats_reads_our_dx(tmp_path):
    text = text_of(tmp_path / "a.dx")
    grid = gridData.Grid(str(tmp_path / "a.dx"))
    np.testing.assert_allclose(grid.grid, VALUES, rtol=1e-12)
    np.testing.assert_allclose(np.hstack(grid.midpoints), np.hstack(AXES), atol=1e-12)
    assert "type double" in text
    assert max(map(len, text.split())) <= 20


def test_ase_reads_our_cube(tmp_path):
    text_of(tmp_path / "a.cube")
    with open(tmp_path / "a.cube") as file:
        cube = ase.io.cube.read_cube(file)
    np.testing.assert_allclose(cube["data"], VALUES, rtol=1e-12)
    np.testing.assert_allclose(cube["origin"], [-1, 10, 0], atol=1e-7)
    np.testing.assert_allclose(cube["spacing"], np.diag([1, 0.25, 0.5]), atol=1e-7)


def test_orbitals_fortran_numbers_and_units(tmp_path):
    head = "\n\n-1 0 0 0\n-2 1 0 0\n-1 0 1 0\n-1 0 0 1\n1 1 0 0 0\n2 6 7\n"
    (tmp_path / "a.cube").write_text(head + "3.2E-018 1 0.33004-101 2\n")
    with pytest.warns(UserWarning, match="2 data sets"):
        values, axes = ct.read_grid(tmp_path / "a.cube")
    assert (values.ravel().tolist(), axes[0].tolist()) == ([3.2e-18, 0.33004e-101], [0, 1])
    values, axes = ct.read_grid(tmp_path / "a.cube", dataset=1, unit="bohr")
    assert values.ravel().tolist() == [1, 2]
    assert axes[0][1] == pytest.approx(0.529177210903)


@pytest.mark.parametrize("name", ["a.dx", "a.cube"])
def test_damage_gives_a_clear_error_or_loses_no_value(name, tmp_path, rng):
    clean, refused = text_of(tmp_path / name).encode(), 0
    for turn in range(400):
        damaged, place = bytearray(clean), rng.integers(len(clean) if turn % 2 else 400)
        damaged[place] = rng.choice(list(b"\0\n x-.9\xff"))
        (tmp_path / name).write_bytes(damaged if turn % 5 else clean[:place])
        try:
            with warnings.catch_warnings(action="ignore"):
                found = ct.read_grid(tmp_path / name)[0]
            assert np.sum(np.abs(found - VALUES) > 1e-11) <= 1
        except ValueError as error:
            assert name in str(error)
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("data follows", "binary data follows", "binary"),
        ("object 1 class gridpositions counts 4 5 7", "", "mesh"),
        ("delta 1.000000000000e+00 0.0", "delta 1.000000000000e+00 0.5", "skewed"),
        ("items 140", "items 141", "items"),
    ],
)
def test_dx_refusals_name_the_cause(old, new, message, tmp_path):
    (tmp_path / "b.dx").write_text(text_of(tmp_path / "a.dx").replace(old, new))
    with pytest.raises(ValueError, match=message):
        ct.read_grid(tmp_path / "b.dx")


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    text = text_of(tmp_path / "a.dx").replace("4 5 7", "10000 10000 10000")
    (tmp_path / "a.dx").write_text(text.replace("items 140", f"items {10**12}"))
    with pytest.raises(ct.MemoryLimitError):
        ct.read_grid(tmp_path / "a.dx")


@pytest.mark.parametrize(
    ("name", "values", "axes", "message"),
    [
        ("a.txt", VALUES, AXES, "end it in .dx"),
        ("a.dx", VALUES * np.nan, AXES, "nan"),
        ("a.dx", VALUES, [axis**2 for axis in AXES], "evenly"),
        ("a.dx", VALUES.T, AXES, "shape"),
    ],
)
def test_bad_output_is_refused_and_writes_nothing(name, values, axes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ct.write_grid(tmp_path / name, values, axes)
    assert not list(tmp_path.iterdir())


def test_real_files(data):
    files = json.loads((data / "manifest.json").read_text())["files"]
    refusals = {"dx/octopus_hbn_skewed.dx": "skewed"}
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            ct.read_grid(data / name)
    names = [name for name in files if name.startswith(("dx", "cube")) and name not in refusals]
    assert len(names) > 5
    for name in names:
        with warnings.catch_warnings(record=True, action="always") as caught:
            values, axes = ct.read_grid(data / name)
        assert len(caught) == ("three_orbitals" in name or "but_bohr" in name)
        wanted = files[name]["expected"]
        assert list(values.shape) == wanted["shape"]
        assert values.sum() == pytest.approx(wanted["sum"], abs=1e-9)
        assert values[tuple(wanted["probe"]["index"])] == wanted["probe"]["value"]
        np.testing.assert_allclose([a[0] for a in axes], wanted["origin_angstrom"], 1e-8)
        np.testing.assert_allclose(
            np.diag([a[1] - a[0] for a in axes]), wanted["axes_angstrom"], 1e-8
        )
