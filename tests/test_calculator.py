import pickle
import sys

import ase.build
import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import Bohr, Hartree
from references import cluster, direct, relative

import jaxchebtuck as ct

EV = Hartree * Bohr
#: The energy of a pair of ions in rock salt whose cubic cell has unit sides.
ROCK_SALT = -3.49512918926636


def salt(side=5.64):
    atoms = ase.build.bulk("NaCl", "rocksalt", side)
    atoms.set_initial_charges([1, -1])
    return atoms


def ions(count, **keywords):
    positions, charges = cluster(count)
    atoms = ase.Atoms(f"Na{count}", positions, charges=charges)
    atoms.calc = ct.ase_calculator(**keywords)
    return atoms


@pytest.mark.core
def test_a_crystal_in_jaxs_default_mode_keeps_its_plan_while_it_can(single):
    atoms, plans = salt(), []
    atoms.calc = ct.ase_calculator(tol=1e-8)
    for side in (5.64, 5.8, 9.0):
        atoms.set_cell(salt(side).cell, scale_atoms=True)
        energy = EV * ROCK_SALT / side
        assert atoms.get_potential_energy() == pytest.approx(energy, rel=3e-8)
        np.testing.assert_allclose(atoms.get_potential_energies(), energy / 2, rtol=3e-8)
        plans.append(atoms.calc.plan)
    assert plans[0] is plans[1] is not plans[2]
    pressure = energy / 3 / atoms.get_volume()
    np.testing.assert_allclose(atoms.get_stress(), [-pressure] * 3 + [0] * 3, atol=1e-8)


def test_forces_and_stress_of_a_charged_slab_are_slopes_of_the_energy(rng):
    atoms = ions(5, tol=1e-8)
    atoms.cell, atoms.pbc = [[5, 0, 0], [1, 6, 0], [0, 1, 20]], [True, True, False]
    forces, stress = atoms.get_forces(), voigt_6_to_full_3x3_stress(atoms.get_stress())
    move, strain = rng.normal(size=(5, 3)), rng.normal(size=(3, 3))

    def energy(step, stretch):
        other, matrix = atoms.copy(), np.eye(3) + stretch * strain
        other.cell, other.positions = atoms.cell @ matrix, (atoms.positions + step * move) @ matrix
        return atoms.calc.get_potential_energy(other)

    slopes = np.array([energy(1e-5, 0) - energy(-1e-5, 0), energy(0, 1e-5) - energy(0, -1e-5)])
    wanted = -np.sum(forces * move), atoms.get_volume() * np.sum(stress * strain)
    np.testing.assert_allclose(slopes / 2e-5, wanted, rtol=1e-6)


def test_it_follows_every_change_of_a_cluster(tmp_path):
    coulomb = ct.Coulomb()

    def check(kernel=coulomb):
        charges = atoms.get_initial_charges()
        potentials, fields = direct(kernel, atoms.positions, charges)
        assert atoms.get_potential_energy() == pytest.approx(EV * charges @ potentials / 2)
        assert relative(atoms.get_forces(), EV * charges[:, None] * fields) < 1e-6

    atoms = ions(6)
    check()
    atoms.positions[0] += 100
    check()
    atoms.set_initial_charges(np.arange(6))
    check()
    del atoms[2]
    check()
    atoms.calc.set(kernel=ct.Yukawa(0.3))
    check(ct.Yukawa(0.3))
    ase.io.write(tmp_path / "a.traj", atoms)
    assert np.array_equal(ase.io.read(tmp_path / "a.traj").get_forces(), atoms.get_forces())
    ase.io.write(tmp_path / "a.xyz", atoms)
    assert ct.read_structure(tmp_path / "a.xyz").charges.tolist() == [0, 1, 3, 4, 5]
    atoms = pickle.loads(pickle.dumps(atoms))
    atoms.rattle()
    check(ct.Yukawa(0.3))
    with pytest.raises(PropertyNotImplementedError, match="volume"):
        atoms.get_stress()


def test_pairs_are_scaled():
    whole, scaled = ions(6), ions(6, pairs=[[0, 3]], scales=0.25)
    pair = EV * whole.get_initial_charges()[[0, 3]].prod() / whole.get_distance(0, 3)
    lost = whole.get_potential_energy() - scaled.get_potential_energy()
    assert lost == pytest.approx(0.75 * pair)
    scaled.calc.set(pairs=[[0, 6]])
    with pytest.raises(ValueError, match="pairs"):
        scaled.get_forces()


def test_bad_atoms_and_arguments_are_named():
    for keywords in ({"kernel": "coulomb"}, {"tol": 2}, {"scales": None}):
        with pytest.raises(ValueError, match=next(iter(keywords))):
            ct.ase_calculator(**keywords)
    atoms = ions(6)
    atoms.get_forces()
    with pytest.raises(ValueError, match="cutoff is no parameter"):
        atoms.calc.set(cutoff=3)
    atoms.positions[1] = atoms.positions[0]
    with pytest.warns(UserWarning, match="coincident"):
        atoms.get_forces()
    atoms.pbc = True
    with pytest.raises(ValueError, match="zero volume"):
        atoms.get_forces()
    atoms.set_initial_charges(None)
    with pytest.raises(ValueError, match="set_initial_charges"):
        atoms.get_forces()


def test_without_ase_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ase", None)
    with pytest.raises(ImportError, match="pip install ase"):
        ct.ase_calculator()
