import io
import json
import subprocess
import sys

import numpy as np
import pytest
from references import cluster, direct, largest, mesh, relative

import jaxchebtuck as ct
from jaxchebtuck._command import inputs, jobs
from jaxchebtuck._command.jobs import _view
from jaxchebtuck._command.shell import _kernel, _parser, main

CSCL = '2\nLattice="4 0 0 0 4 0 0 0 4"\nCs 0 0 0 1\nCl 2 2 2 -1\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxchebtuck._command.jobs._QUERIES", 1000)
    np.savetxt("ions.csv", np.column_stack(cluster(30)), delimiter=",")
    return tmp_path


@pytest.mark.slow
def test_with_no_file_it_runs_a_slab():
    done = subprocess.run([sys.executable, "-m", "jaxchebtuck"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for word in ("rock-salt", "ranks", "stored size", "build time", "query rate", "error"):
        assert word in done.stdout


def test_every_output(folder, capsys):
    flags = "--kernel yukawa:0.2 --tol 1e-5 --units kT/e --save a.npz --map a.dx --spacing 2"
    assert main(["ions.csv", *flags.split(), "--plot", "a.png", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert 0 < figures["error"] < 1e-5
    assert list(ct.load("a.npz").long_range.ranks) == figures["ranks"]
    values, axes = ct.read_grid("a.dx")
    truth = direct(ct.Yukawa(0.2), *cluster(30), mesh(*axes).reshape(-1, 3))[0]
    assert relative(values.ravel(), 560.45932 * truth) < 1e-5
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_flags_reach_the_reader(folder, capsys, monkeypatch):
    (folder / "a.dx").write_text(CSCL + "2\ncell: 1 1 2\n1 0 0 0\n-2 0.3 0 0\n")
    systems = []

    def job(system, *_):
        systems.append(system)
        return jobs.Outcome(None, {}, [])

    monkeypatch.setattr(jobs, "charges_job", job)
    flags = "a.dx --format xyz --model 1 --columns q,x,y,z --unit nm"
    assert main(flags.split()) == 0
    assert np.column_stack(systems[0][:2]).tolist() == [[0, 0, 0, 1], [3, 0, 0, -2]]
    assert "to keep it, pass --periodic" in capsys.readouterr().err


def test_a_periodic_sum_gives_madelungs_constant(folder, capsys):
    (folder / "a.xyz").write_text(CSCL)
    assert main(["--periodic", "a.xyz", "--tol", "1e-4", "--save", "a.npz", "--json"]) == 0
    out, error = capsys.readouterr()
    figures = json.loads(out)
    assert (error, figures["pbc"]) == ("", [True] * 3)
    assert 0 < figures["error"] < 1e-4
    assert ct.load("a.npz")([0, 0, 0]) == pytest.approx(-2.0353615094526 / 4, rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "cell"),
    [
        ("a.xyz --cell 0,0,8", np.diag([0, 0, 8])),
        ("a.xyz --periodic --cell 5,0,0,1,5,0,0,0,0", [[5, 0, 0], [1, 5, 0], [0, 0, 0]]),
        ("--periodic", np.diag([56.4, 56.4, 0])),
    ],
)
def test_the_cell_of_a_slab_or_a_wire(flags, cell, folder):
    (folder / "a.xyz").write_text(CSCL)
    found = inputs.charges(_parser().parse_args(flags.split()))
    assert np.array_equal(found.cell, cell)
    assert found.pbc == tuple(np.any(cell, 1))


def test_kernels_by_name():
    assert _kernel("smeared:0.5") == ct.SmearedCoulomb(0.5)
    assert _kernel("power:6") == ct.InversePower(6)


def test_a_grid_is_known_by_content_and_its_peak_does_not_set_the_colours(folder, capsys):
    axes = [np.linspace(-4, 4, 17)] * 3
    values = 1 / (0.01 + np.linalg.norm(mesh(*axes), axis=-1))
    ct.write_grid("a.cube", values, axes)
    (folder / "a.cube").rename("a.txt")
    assert main(["a.txt", "--unit", "bohr", "--dataset", "0"]) == 0
    assert "0.001 bounds" in capsys.readouterr().out
    assert _view(values, axes[2]) == (0, pytest.approx(0.7, abs=0.2))
    assert _view(values * axes[2][None, None], axes[2])[0] != 0


def test_help_works_on_any_console(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1251"))
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    sys.stdout.seek(0)
    assert "spacing in A" in sys.stdout.read()


def test_an_orbital_compresses_and_the_figures_are_true(data, folder, capsys):
    assert main([str(data / "cube/benzene_homo.cube"), "--save", "a.npz", "--json"]) == 0
    figures, f = json.loads(capsys.readouterr().out), ct.load("a.npz")
    values, axes = ct.read_grid(data / "cube/benzene_homo.cube")
    assert figures["compression"] == values.size / f.size > 10
    assert figures["error"] == pytest.approx(relative(f.on_grid(*axes), values))
    assert figures["error"] < 2e-3
    assert figures["max_error"] == pytest.approx(
        largest(f.on_grid(*axes), values) / largest(values, 0)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.pqr", "No such file"),
        ("ions.csv --tol 2", "tol"),
        ("ions.csv --tol fine", "--tol"),
        ("ions.csv --kernel yukawa", "KAPPA"),
        ("ions.csv --kernel yukawa:-1", "screening"),
        ("ions.csv --units mV", "kT/e"),
        ("ions.csv --unit feet", "bohr"),
        ("ions.csv --columns x,y,q", "columns"),
        ("ions.csv --charge-column mulliken", "with --columns."),
        ("ions.csv --format mol2", "pass --format."),
        ("ions.csv --periodic", "--cell"),
        ("ions.csv --cell 9,9", "three lengths"),
        ("ions.csv --cell 1,0,0,2,0,0,0,0,1", "volume"),
        ("ions.csv --cell 9,9,9 --kernel power:2", "diverge"),
        ("--columns q,x,y,z", "needs a file"),
        ("ions.csv --map a.txt", ".dx"),
        ("ions.csv --save ions.csv", "new name"),
        ("ions.csv --save absent/a.npz", "folder"),
    ],
)
def test_bad_input_gives_one_line(arguments, message, folder, capsys):
    assert main(arguments.split()) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert message in error
