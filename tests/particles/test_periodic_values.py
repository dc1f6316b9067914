"""Published lattice sums and files, and a plain Ewald sum for what ``tol`` means."""

import jax
import numpy as np
import pytest
import scipy.special
from ewald import ewald, image_sum, liquid
from references import mesh, radial, relative

import jaxchebtuck as ct

FCC, CUBE = (1 - np.eye(3)) / 2, np.eye(3)
SLAB, WIRE = (True, True, False), (False, False, True)
SKEWED = np.array([[9.0, 0, 0], [4, 8, 0], [-4, 3.5, 10]])

# The constants of NaCl, CsCl and the square sheet are OEIS A085469, A181152 and A088537.
LATTICES = {
    "NaCl": (FCC, True, [0.5, 0, 0], -3.49512918926636),
    "CsCl": (CUBE, True, [0.5, 0.5, 0.5], -2.03536150945260),
    "zincblende": (FCC, True, [0.25, 0.25, 0.25], -3.78292610408578),
    "jellium": (CUBE, True, None, -1.41864873974031),
    "square sheet": ([[1, 1, 0], [1, -1, 0], [0, 0, 0]], SLAB, [1, 0, 0], -1.61554262671283),
    "charged sheet": (CUBE, SLAB, None, -1.95013246000098),
    "chain": ([0, 0, 2], WIRE, [0, 0, 1], -2 * np.log(2)),
}


def everything(plan, x, q, *more):
    """Return the energy, the forces and the site potentials, for one compilation."""
    energy, (slopes, potentials) = jax.jit(jax.value_and_grad(plan.energy, (0, 1)))(x, q, *more)
    return energy, -slopes, potentials


@pytest.mark.parametrize("name", LATTICES)
def test_lattices(name):
    cell, pbc, anion, truth = LATTICES[name]
    x, q = ([[0, 0, 0]], [1]) if anion is None else ([[0, 0, 0], anion], [1, -1])
    energy = ct.plan(x, tol=1e-10, cell=cell, pbc=pbc).energy(x, q)
    assert energy == pytest.approx(truth, rel=1e-10)


def test_a_screened_lattice_has_no_background():
    plan = ct.plan([[0, 0, 0]], ct.Yukawa(1), tol=1e-10, cell=[1, 1, 1])
    assert plan.site_potentials([[7, 0, 0.3]], [1]) == pytest.approx(10.597455853364014, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("spce-1.xyz", -3.514744864),
        ("spce-2.xyz", -7.518297319),
        ("spce_triclinic_sample_periodic1.xyz", -4.959681423),
    ],
)
def test_the_water_of_nist(name, truth, data):
    path, cell = data / "periodic" / name, [20, 20, 20]
    x = np.loadtxt(path, skiprows=2, usecols=(1, 2, 3))
    if "triclinic" in name:
        _, lx, ly, lz, xy, xz, yz = np.loadtxt(path, skiprows=1, max_rows=1)
        cell = [[lx, 0, 0], [xy, ly, 0], [xz, yz, lz]]
    q = np.resize([-0.8476, 0.4238, 0.4238], len(x))
    pairs = np.arange(len(x)).reshape(-1, 3)[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2)
    assert ct.plan(x, tol=1e-9, cell=cell).energy(x, q, pairs) == pytest.approx(truth, rel=1e-8)


def test_the_slab_of_espresso(data):
    table = np.loadtxt(data / "periodic/coulomb_mixed_periodicity_system.data")
    x, q = table[:, 1:4], table[:, 4]
    energy, forces, _ = everything(ct.plan(x, tol=1e-10, cell=[10, 10, 0], pbc=SLAB), x, q)
    assert energy == pytest.approx(216.6409851341, rel=1e-10)
    assert relative(forces, table[:, 5:]) < 1e-8


@pytest.mark.slow
def test_the_frames_of_gromacs(data):
    for atoms in pytest.importorskip("ase.io").read(data / "periodic/coulomb_test_frames.xyz", ":"):
        x, q, cell, pbc = ct.read_structure(atoms)
        energy, forces, _ = everything(ct.plan(x, cell=cell, pbc=pbc), x, q)
        assert energy == pytest.approx(q @ ewald(x, q, cell)[0] / 2, rel=1e-6)
        # The file's energies are themselves off by up to 1.01e-5.
        assert ct.units.VOLT * energy == pytest.approx(atoms.get_potential_energy(), rel=1.2e-5)
        assert relative(ct.units.VOLT * forces, atoms.get_forces()) < 1e-4


def test_a_charged_protein_in_water(data, single):
    with np.load(data / "periodic/dhfr.npz") as file:
        x, q, rows = file["positions"], file["charges"], file["rows"]
        _, forces, potentials = everything(ct.plan(x, tol=1e-4, cell=file["cell"]), x, q)
        assert relative(potentials[rows], file["potentials"]) < 1e-4
        assert relative(forces[rows], q[rows, None] * file["fields"]) < 1e-3


def perfect_salt():
    sites = mesh(*[np.arange(4.0)] * 3).reshape(-1, 3)
    return 2.8 * sites, (-1) ** sites.sum(1), [11.2] * 3, True


SYSTEMS = {
    "liquid": lambda: (*liquid(200, [13, 13, 13]), [13, 13, 13], True),
    "crystal": perfect_salt,
    "thin": lambda: (*liquid(50, [2.5, 3, 70]), [2.5, 3, 70], True),
    "charged, skewed": lambda: (*liquid(60, SKEWED, neutral=False), SKEWED, True),
    "tilted slab": lambda: (*liquid(60, SKEWED, neutral=False), SKEWED, (True, False, True)),
    "tilted wire": lambda: (*liquid(60, SKEWED, neutral=False), SKEWED, (False, True, False)),
}


def check(name, tol):
    x, q, cell, pbc = SYSTEMS[name]()
    potentials, fields = ewald(x, q, cell, pbc)
    found = everything(ct.plan(x, tol=tol, cell=cell, pbc=pbc), x, q)
    assert abs(found[0] - q @ potentials / 2) <= tol * abs(q @ potentials / 2)
    assert relative(found[2], potentials) <= tol
    # In a perfect crystal the forces cancel, and are held to those of one neighbour.
    scale = np.linalg.norm(q[:, None] * fields) if name != "crystal" else np.sqrt(len(q)) / 2.8**2
    assert np.linalg.norm(found[1] - q[:, None] * fields) <= 10 * tol * scale


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("liquid", 1e-3),
        ("liquid", 1e-10),
        ("crystal", 1e-7),
        ("thin", 1e-5),
        pytest.param("charged, skewed", 1e-8, marks=pytest.mark.core),
        pytest.param("tilted slab", 1e-6, marks=pytest.mark.core),
        ("tilted wire", 1e-9),
    ],
)
def test_tol_holds_against_an_ewald_sum(name, tol):
    check(name, tol)


@pytest.mark.parametrize("name", ["crystal", "charged, skewed", "tilted slab", "tilted wire"])
def test_tol_holds_in_float32(name, single):
    check(name, 1e-4)


def test_one_lattice_gives_one_answer(rng):
    x, q = liquid(20, SKEWED, neutral=False)
    potentials, fields = ewald(x, q, SKEWED)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    # Twice the cell, in a basis whose rows are nearly parallel, turned, shifted and not wrapped.
    cell = np.array([[1, 0, 0], [17, 1, 0], [-40, 23, 1]]) @ (SKEWED * [[2], [1], [1]]) @ turn
    moved = np.vstack([x, x + SKEWED[0]]) @ turn + rng.integers(-9, 9, (40, 3)) @ cell + 123.4
    energy, forces, _ = everything(ct.plan(moved, tol=1e-9, cell=cell), moved, np.tile(q, 2))
    assert energy == pytest.approx(q @ potentials, rel=1e-9)
    assert relative(forces[20:], q[:, None] * fields @ turn) < 1e-8


@pytest.mark.parametrize(
    ("kernel", "pbc", "radius"),
    [
        (ct.Slater(0.9), True, 30),
        (ct.Matern(1.3, 1.5), SLAB, 30),
        (ct.InversePower(12), True, 40),
        (ct.InversePower(6), SLAB, 400),
        (ct.InversePower(3.5), WIRE, 20_000),
    ],
    ids=repr,
)
def test_kernels_that_decay_give_the_sum_over_images(kernel, pbc, radius):
    x, q = liquid(6, SKEWED, neutral=False)
    rows = SKEWED[np.broadcast_to(pbc, 3)]
    potentials, fields = image_sum(lambda r: radial(kernel, r), radius, x[:, None] - x, q, rows)
    _, forces, found = everything(ct.plan(x, kernel, cell=SKEWED, pbc=pbc), x, q)
    assert relative(found, potentials) < 1e-6
    assert relative(forces, q[:, None] * fields) < 1e-5


def test_dispersion_in_a_cubic_lattice():
    # Lennard-Jones and Ingham's sum of 1 / r^6 (Proc. R. Soc. A 107, 636), to today's digits.
    plan = ct.plan([[0, 0, 0]], ct.InversePower(6), tol=1e-10, cell=[1, 1, 1])
    assert plan.site_potentials([[0, 0, 0]], [1]) == pytest.approx(8.40192397482754, rel=1e-10)


def test_clouds_differ_from_points_by_a_short_sum_and_its_mean():
    (x, q), width = liquid(20, SKEWED, neutral=False), 1.3

    def lacking(r):
        return scipy.special.erfc(r / (np.sqrt(2) * width)) / r, 0 * r

    short = image_sum(lacking, 15, x[:, None] - x, q, SKEWED)[0]
    mean = 2 * np.pi * width**2 * q.sum() / np.linalg.det(SKEWED)
    found = ct.plan(x, ct.SmearedCoulomb(width), tol=1e-8, cell=SKEWED).site_potentials(x, q)
    assert relative(found, ewald(x, q, SKEWED)[0] - short + mean) < 1e-8
