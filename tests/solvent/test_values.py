"""Energies and potentials against closed forms and published values, at the default spacing."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from spheres import PURE, THREE, WATER, born_potential, kirkwood, sphere

import jaxchebtuck as ct

KJ = ct.units.KJ_PER_MOL
CENTRE = np.array([10.3, -4.1, 0.7])


def directions(count):
    vectors = np.random.default_rng(0).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


@pytest.fixture(scope="module")
def ions():
    return {solvent: ct.solvate([CENTRE], [1.0], [2.0], solvent) for solvent in (PURE, WATER)}


def test_the_references_match_published_values():
    assert WATER.kappa == pytest.approx(0.1272822, rel=1e-6)
    found = [
        kirkwood([[0, 0, 0]], [1], 2, PURE),
        kirkwood([[0, 0, 0]], [1], 2),
        kirkwood(*THREE, 3),
    ]
    assert KJ * np.array(found) == pytest.approx([-169.24688, -169.99287, -161.31178], rel=1e-7)


def test_born_ion(ions):
    exact = {solvent: kirkwood([[0, 0, 0]], [1], 2, solvent) for solvent in ions}
    for solvent, ion in ions.items():
        assert ion.converged and ion.energy == pytest.approx(exact[solvent], rel=1e-3)
    share = ions[WATER].energy - ions[PURE].energy
    assert share == pytest.approx(exact[WATER] - exact[PURE], rel=0.02)


@pytest.mark.parametrize("solvent", [PURE, WATER])
def test_potential_of_a_born_ion(ions, solvent):
    distances = np.array([0.3, 1.0, 1.9, 2.05, 2.5, 3.4, 4.0, 4.5, 6, 10, 15, 22])
    found = ions[solvent](CENTRE + distances[:, None, None] * directions(40))
    expected = np.broadcast_to(born_potential(distances, 2, solvent)[:, None], found.shape)
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_ways_to_evaluate(ions):
    ion = ions[WATER]
    axes = [CENTRE[0] + np.array([5.0, -6.0, 99.0]), CENTRE[1] + np.arange(2.0), CENTRE[2]]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    values = ion.on_grid(*axes)
    expected = born_potential(np.linalg.norm(points[:2] - CENTRE, axis=-1), 2)
    np.testing.assert_allclose(values[:2], expected, rtol=0.02)
    assert np.isnan(values[2]).all() and ion(points, fill=0.0)[2].sum() == 0
    assert 2 * ion.energy == pytest.approx(float(ion(CENTRE)), rel=2e-3)
    slope = jax.jit(lambda ion, point: jax.grad(ion)(point))(ion, CENTRE + np.array([6.0, 0, 0]))
    exact = np.diff(born_potential(np.array([5.999, 6.001]), 2))[0] / 0.002
    np.testing.assert_allclose(slope, [exact, 0, 0], atol=0.02 * abs(exact))
    np.testing.assert_allclose(np.linalg.norm(ion.surface() - CENTRE, axis=1), 3.4)
    assert repr(ion).startswith("Solvation(energy=-0.12") and len(repr(ion)) < 200


@pytest.mark.slow
def test_three_charges_in_a_sphere_and_the_share_of_the_salt():
    found = np.array([ct.solvate(*sphere(*THREE, 3), solvent).energy for solvent in (PURE, WATER)])
    exact = np.array([kirkwood(*THREE, 3, solvent) for solvent in (PURE, WATER)])
    assert found == pytest.approx(exact, rel=3e-3)
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("depth", "error"), [(0.9, 3e-3), (0.5, 0.01)])
def test_the_spacing_follows_a_shallow_charge(depth, error):
    site = [[2 - depth, 0, 0]]
    result = ct.solvate(*sphere(site, [1], 2))
    assert result.spacing <= depth / 2
    assert result.energy == pytest.approx(kirkwood(site, [1], 2), rel=error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"ion_radius": 0.0}, {"ionic_strength": 0.001}, {"ionic_strength": 2.0, "temperature": 350}],
)
def test_the_share_of_other_salts(ions, settings):
    solvent = ct.Solvent(**settings)
    share = ct.solvate([CENTRE], [1.0], [2.0], solvent).energy - ions[PURE].energy
    exact = kirkwood([[0, 0, 0]], [1], 2, solvent) - kirkwood([[0, 0, 0]], [1], 2, PURE)
    assert share == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("interior", "dielectric"), [(1, 1e4), (20, 4), (4, 4)])
def test_other_permittivities(interior, dielectric):
    solvent = ct.Solvent(dielectric, interior, ionic_strength=0)
    energy = ct.solvate([CENTRE], [-2.0], [2.0], solvent).energy
    assert energy == pytest.approx(1 / dielectric - 1 / interior, rel=1e-3)


@pytest.mark.slow
def test_a_peptide_of_fasciculin(data):
    path = data / "pqr" / "1fas.pqr"
    lines = [line for line in path.read_text().splitlines() if line.startswith("ATOM")]
    table = np.array([line.split()[-6:] for line in lines], float)
    table = table[(table[:, 0] >= 24) & (table[:, 0] <= 29)]
    positions, charges, radii = table[:, 1:4] - table[:, 1:4].mean(0), table[:, 4], table[:, 5]
    turned = Rotation.from_rotvec([0.4, 1.0, -0.7]).apply(positions) + 0.123
    plan = ct.solvent_plan(np.stack([positions, turned]), radii, PURE, spacing=0.5, tol=1e-3)
    first, second = (KJ * float(plan.energy(x, charges, radii)) for x in (positions, turned))
    assert first == pytest.approx(-1067, rel=0.01)  # APBS, extrapolated, gives -1065
    assert second == pytest.approx(first, rel=2e-3)
