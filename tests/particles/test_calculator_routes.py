"""The ASE calculator on a data set of small structures, and on a large one."""

import ase.build
import numpy as np
import pytest
from compilations import compilations
from ewald import ewald, liquid
from references import relative

import jaxchebtuck as ct


def test_a_loop_over_small_crystals_compiles_once():
    calculator = ct.ase_calculator(tol=1e-5)
    with compilations() as compiled:
        for count in (2, 3, 5, 8, 13, 21, 30):
            cell = np.cbrt(15 * count) * (np.eye(3) + np.tri(3, k=-1) / count)
            x, q = liquid(count, cell)
            atoms = ase.Atoms(f"H{count}", x, charges=q, cell=cell, pbc=True, calculator=calculator)
            potentials, fields = ewald(x, q, cell)
            assert relative(atoms.get_forces() / ct.units.VOLT, q[:, None] * fields) < 1e-4
            trace = -atoms.get_stress()[:3].sum() * atoms.get_volume() / ct.units.VOLT
            assert trace == pytest.approx(q @ potentials / 2, rel=1e-4)
    assert len(compiled) == 1


def test_it_takes_widths():
    atoms = ase.Atoms("NaCl", [[0, 0, 0], [2, 2, 2]], charges=[1, -1], cell=[4, 4, 4], pbc=True)
    atoms.calc = ct.ase_calculator(widths=[0.6, 1.1])
    assert atoms.get_potential_energy() == pytest.approx(-0.50357920860619 * ct.units.VOLT)


@pytest.mark.slow
def test_a_large_crystal_keeps_its_plan_while_it_can():
    atoms = ase.build.bulk("NaCl", "rocksalt", 5.64)
    atoms.set_initial_charges([1, -1])
    atoms = atoms.repeat((6, 5, 5))
    atoms.calc = ct.ase_calculator()
    plans = []
    side = 5.64
    for stretch in (1, 1.05, 1.3):
        side *= stretch
        atoms.set_cell(stretch * atoms.cell, scale_atoms=True)
        energy = -3.49512918926636 * 150 / side * ct.units.VOLT
        assert atoms.get_potential_energy() == pytest.approx(energy, rel=1e-6)
        plans.append(atoms.calc.plan)
    assert plans[0] is plans[1] is not plans[2]
    assert atoms.get_stress()[:3].sum() * atoms.get_volume() == pytest.approx(-energy, rel=1e-5)
