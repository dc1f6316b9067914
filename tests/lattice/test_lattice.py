import tracemalloc

import numpy as np
import pytest
from references import KERNELS, direct, direct_energy, inside, relative, rock_salt

import jaxchebtuck as ct

BASIS = {"basis": [(0, 0, 0), (0.5, 0.4, 0.3)], "charges": [1, -0.8]}


def check(lattice, kernel, rng):
    (x, q), phi = lattice.sites(), lattice.potential(kernel)
    for points in (inside(rng, phi.domain, 200), rng.choice(x, 200)):
        potentials, fields = direct(kernel, x, q, points)
        assert relative(phi(points), potentials) < 1e-6
        assert relative(phi.field(points), fields) < 1e-5
    assert lattice.energy(kernel) == pytest.approx(direct_energy(kernel, x, q), rel=1e-10)


def test_sites_follow_the_convention():
    x, q = ct.Lattice((2, 1, 1), (2, 1, 10), **BASIS, vacancies=[(0, 0, 0, 1)]).sites()
    np.testing.assert_allclose(x, [[0, 0, 0], [2, 0, 0], [3, 0.4, 3]])
    assert q.tolist() == [1, 1, -0.8]


def test_the_papers_lattice_with_vacancies(rng):
    holes = [(i, j, k, 0) for i in (5, 6, 17) for j in (8, 9) for k in (1, 2)]
    check(ct.Lattice((24, 24, 4), 1.5, vacancies=holes), ct.Coulomb(), rng)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_each_kernel_with_a_basis(kernel, rng):
    check(ct.Lattice((6, 5, 4), (2, 2.5, 3), **BASIS, vacancies=[(2, 2, 2, 1)]), kernel, rng)


def test_a_cube_of_ions():
    assert rock_salt((1, 1, 1)).energy() == pytest.approx(-5.824119702519933, rel=1e-12)
    assert rock_salt((1, 1, 1), [(0, 0, 0, 3)]).energy() == pytest.approx(-4.36808977688995)


def test_a_million_ions_give_the_madelung_value():
    phi = rock_salt((50,) * 3).potential(tol=1e-8)
    assert phi([50, 50, 50]) == pytest.approx(-1.7475646010, abs=1e-7)


def test_eight_million_ions_are_never_listed():
    lattice = rock_salt((100,) * 3)
    tracemalloc.start()
    phi, energy = lattice.potential(), lattice.energy()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 * 32
    assert phi([100, 100, 100]) == pytest.approx(-1.7475645946, abs=1e-6)
    assert energy / 4e6 == pytest.approx(-1.7475645946, rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vacancies": [(3, 0, 0, 0)]}, "not on the lattice"),
        ({"vacancies": [(0.5, 0, 0, 0)]}, "not on the lattice"),
        ({"vacancies": [(0, 0, 0, 0)] * 2}, "more than once"),
        ({"charges": [1, 2]}, "basis has shape"),
        ({"basis": [(0, 0, 0), (1, 0, 0)], "charges": [1, 1]}, "coincide"),
        ({"spacing": -1}, "spacing"),
        ({"shape": (3, 3)}, "shape"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ct.Lattice(**({"shape": (3, 3, 3), "spacing": 1.0} | options))
