"""Channels, Gaussian widths and dipoles, on every route and boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import ewald, liquid
from multipoles import multipoles
from references import direct, relative

import jaxchebtuck as ct

CELL = np.array([[6.0, 0, 0], [1.5, 5.5, 0], [-1, 2, 7]])
X, Q = liquid(5, CELL, neutral=False)
RNG = np.random.default_rng(5)
DIPOLES = 0.5 * RNG.normal(size=(5, 3))
WIDTHS = np.array([0.0, 0.3, 0.5, 0.0, 0.7])
PAIRS = np.array([[0, 1], [4, 2]])
SCALES = np.array([0.0, 0.5])
BOUNDARIES = {
    "crystal": (True, True, True),
    "slab": (True, False, True),
    "wire": (False, True, False),
    "free": (False, False, False),
}
SOURCES = {
    "widths": {"widths": WIDTHS},
    "dipoles": {"dipoles": DIPOLES},
    "both": {"widths": WIDTHS, "dipoles": DIPOLES},
}


def make(route, pbc, tol=1e-6, x=X, **typical):
    """Return a plan, and the keywords of its calls."""
    where = {"cell": CELL, "pbc": pbc} if any(pbc) else {}
    if route == "ewald":
        return ct.plan_by_size(len(x), tol=tol), {"cell": CELL, "pbc": jnp.array(pbc)}
    cutoff = 12.0 if route == "tensor" and not where else None
    plan = ct.plan(x, tol=tol, cutoff=cutoff, **where, **typical)
    assert plan.route == route
    return plan, {}


@jax.jit
def slopes(plan, x, q, sources, keywords):
    """Return the energy, and its gradients by positions, charges and further sources."""

    def energy(x, q, sources):
        return plan.energy(x, q, **sources, **keywords)

    return jax.value_and_grad(energy, (0, 1, 2))(x, q, sources)


def cases():
    for route in ("ewald", "tensor", "direct"):
        for boundary in ["free"] if route == "direct" else BOUNDARIES:
            for kind in SOURCES:
                quick = kind == "both" and (route != "tensor" or boundary == "slab")
                yield pytest.param(route, boundary, kind, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("route", "boundary", "kind"), list(cases()))
def test_tol_holds_against_plain_sums(route, boundary, kind):
    pbc = BOUNDARIES[boundary]
    sources = SOURCES[kind]
    listed = {"pairs": PAIRS, "scales": SCALES}
    plan, where = make(route, pbc, **sources)
    potentials, fields, forces = multipoles(X, Q, CELL, pbc, **sources, **listed)
    energy, (by_x, by_q, by_sources) = slopes(plan, X, Q, sources, where | listed)
    assert relative(by_q, potentials) < 1e-6
    assert relative(-by_x, forces) < 1e-5
    terms = np.concatenate([Q * potentials, -np.sum(sources.get("dipoles", 0) * fields, 1)]) / 2
    assert abs(energy - terms.sum()) < 1e-6 * np.abs(terms).sum()
    if "dipoles" in sources:
        assert relative(-by_sources["dipoles"], fields) < 1e-5


@pytest.mark.slow
def test_pure_dipoles_hold_tol_wherever_the_cutoff_falls(rng):
    plan = ct.plan_by_size(5, tol=1e-6)
    forces = jax.jit(lambda x, cell: plan.forces(x, 0 * Q, dipoles=DIPOLES, cell=cell))
    for _ in range(25):
        cell = CELL * rng.uniform(0.7, 1.4, (3, 1))
        x = X @ np.linalg.inv(CELL) @ cell + 0.2 * rng.normal(size=(5, 3))
        truth = multipoles(x, 0 * Q, cell, BOUNDARIES["crystal"], dipoles=DIPOLES)[2]
        assert relative(forces(x, cell), truth) < 3e-6


@pytest.mark.slow
def test_published_values_of_dipoles_and_clouds():
    def energy(plan, dipole, **where):
        return plan.energy([[0.0, 0, 0]], [0.0], dipoles=[dipole], cell=np.eye(3), **where)

    one = ct.plan_by_size(1, tol=1e-9)
    assert energy(one, [0, 0, 1.0]) == pytest.approx(-2 * np.pi / 3, rel=1e-9)
    assert energy(one, [0, 0, 1.0], pbc=(1, 1, 0)) == pytest.approx(4.5168108, abs=1e-7)
    assert energy(one, [1.0, 0, 0], pbc=(1, 1, 0)) == pytest.approx(-2.2584054, abs=1e-7)

    x = np.array([[0.0, 0, 0], [2, 2, 2]])
    where = {"cell": [4, 4, 4], "widths": [0.6, 1.1]}
    for plan in (ct.plan_by_size(2, tol=1e-10), ct.plan(x, tol=1e-10, **where)):
        assert plan.energy(x, [1, -1], **where) == pytest.approx(-0.50357920860619, rel=1e-10)
        assert plan.energy(x, [1, 0], **where) == pytest.approx(-0.31932108896055, rel=1e-10)


@pytest.mark.slow
def test_published_values_of_dipoles_on_a_mesh():
    x = [[0.0, 0, 0]]
    for pbc, dipole, truth in (
        (True, [0, 0, 1.0], -2 * np.pi / 3),
        ((1, 1, 0), [0, 0, 1.0], 4.5168108),
        ((1, 1, 0), [1.0, 0, 0], -2.2584054),
    ):
        plan = ct.plan(x, tol=1e-8, cell=np.eye(3), pbc=pbc, dipoles=[dipole])
        assert plan.energy(x, [0.0], dipoles=[dipole]) == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize(
    "route", ["ewald", pytest.param("tensor", marks=pytest.mark.core), "direct"]
)
def test_channels_do_not_interact(route, dtype):
    pbc = BOUNDARIES["free" if route == "direct" else "crystal"]
    tol = 1e-7 if dtype == np.float64 else 1e-4
    q = np.random.default_rng(1).normal(size=(5, 3))
    mask = np.array([True, True, False, True, True])
    plan, where = make(route, pbc, tol, mask=mask)
    truths = [multipoles(X[mask], each, CELL, pbc) for each in q[mask].T]
    q[~mask] = np.nan
    _, (by_x, by_q, _) = slopes(plan, X, q, {}, where | {"mask": mask})
    assert relative(by_q[mask], np.stack([each[0] for each in truths], 1)) < tol
    assert relative(-by_x[mask], sum(each[2] for each in truths)) < 10 * tol
    assert not by_q[~mask].any()


@pytest.mark.slow
@pytest.mark.parametrize("route", ["ewald", "tensor"])
def test_the_methods_with_channels_of_dipoles_in_float32(route, single):
    pbc = BOUNDARIES["slab"]
    q = np.stack([Q, Q[::-1]], 1)
    sources = {"dipoles": np.stack([DIPOLES, -DIPOLES[::-1]], 1), "widths": WIDTHS}
    plan, where = make(route, pbc, 1e-4, charges=q, **sources)
    truths = [multipoles(X, q[:, c], CELL, pbc, WIDTHS, sources["dipoles"][:, c]) for c in range(2)]
    potentials, fields, forces = (np.stack(each, 1) for each in zip(*truths, strict=True))
    assert relative(plan.site_potentials(X, q, **sources, **where), potentials) < 1e-4
    assert relative(plan.site_fields(X, q, **sources, **where), fields) < 1e-3
    assert relative(plan.forces(X, q, **sources, **where), forces.sum(1)) < 1e-3


@pytest.mark.parametrize("route", ["ewald", "tensor", "direct"])
def test_a_site_of_no_charge_is_a_probe(route):
    pbc = BOUNDARIES["free" if route == "direct" else "crystal"]
    q = Q * [1, 0, 1, 0, 1]
    plan, where = make(route, pbc)
    truth = ewald(X, q, CELL) if any(pbc) else direct(ct.Coulomb(), X, q)
    assert relative(plan.site_fields(X, q, **where), truth[1]) < 1e-5


@pytest.mark.parametrize(
    ("route", "boundary"),
    [
        ("ewald", "slab"),
        pytest.param("ewald", "crystal", marks=pytest.mark.slow),
        pytest.param("ewald", "wire", marks=pytest.mark.slow),
        pytest.param("tensor", "crystal", marks=pytest.mark.slow),
        pytest.param("tensor", "slab", marks=pytest.mark.slow),
        pytest.param("tensor", "wire", marks=pytest.mark.slow),
    ],
)
def test_gradients_and_the_virial_agree_with_finite_differences(route, boundary, rng):
    sources = SOURCES["both"] | {"widths": WIDTHS + 0.1}
    plan, where = make(route, BOUNDARIES[boundary], 1e-8, **sources)
    where = where | {"pairs": PAIRS, "scales": SCALES}
    strain = rng.normal(size=(3, 3))
    changes = rng.normal(size=5), rng.normal(size=(5, 3)), rng.normal(size=(3, 3))

    def energy(t):
        matrix = np.eye(3) + t[3] * (strain + strain.T)
        moved = {
            "widths": sources["widths"] + t[0] * changes[0],
            "dipoles": DIPOLES + t[1] * changes[1],
            "cell": (CELL + t[2] * changes[2]) @ matrix,
        }
        return plan.energy(X @ matrix, Q, **(where | moved))

    both = jax.jit(jax.value_and_grad(energy))
    differences = [(both(step)[0] - both(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(np.zeros(4))[1], differences, rtol=2e-6)
    virial = plan.virial(X, Q, **sources, **where)
    assert -np.sum(virial * (strain + strain.T)) == pytest.approx(float(differences[3]), rel=2e-6)


@pytest.mark.parametrize("route", ["ewald", "direct"])
def test_clouds_may_coincide_and_shrink_to_points(route):
    plan = ct.plan_by_size(2) if route == "ewald" else ct.plan(np.eye(2, 3))

    @jax.jit
    @jax.value_and_grad
    def energy(width, distance):
        return plan.energy(distance * np.eye(2, 3) / np.sqrt(2), np.ones(2), widths=width)

    assert energy(0.5, 0.0) == pytest.approx((2 / np.sqrt(np.pi), -4 / np.sqrt(np.pi)))
    for width in (1e-3, 1e-200, 0.0):
        assert energy(width, 2.0) == pytest.approx((0.5, 0))
    assert np.isnan(energy(-0.1, 2.0)[0])


def test_a_plan_by_size_has_room_for_clouds_far_wider_than_the_cell():
    # Such clouds overlap into a uniform density, so a site feels only that it lacks its own.
    found = ct.plan_by_size(5).site_potentials(X, Q, cell=CELL, widths=30.0)
    assert relative(found, -Q / (np.sqrt(np.pi) * 30)) < 1e-6


def test_widths_are_right_up_to_the_room_and_nan_past_it():
    pbc = BOUNDARIES["crystal"]
    plan, _ = make("tensor", pbc, widths=0.4)
    potentials = jax.jit(lambda width: plan.site_potentials(X, Q, widths=width))
    for width in np.linspace(0.3, 2.0, 18):
        found = potentials(width)
        assert np.isfinite(found).all() == plan.status(X, widths=width).ok
        if width <= 0.6 or np.isfinite(found).any():
            assert relative(found, multipoles(X, Q, CELL, pbc, width)[0]) < 1e-6
    assert np.isnan(found).all()
    with pytest.raises(ValueError, match="beyond the plan's room"):
        plan.site_potentials(X, Q, widths=2.0)


@pytest.mark.slow
def test_all_sources_on_two_devices():
    pbc = BOUNDARIES["crystal"]
    plan = ct.plan(X, cell=CELL, mesh=jax.make_mesh((2,), ("d",)), **SOURCES["both"])
    forces = multipoles(X, Q, CELL, pbc, **SOURCES["both"])[2]
    assert relative(plan.forces(X, Q, **SOURCES["both"]), forces) < 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: plan.energy(X, Q, widths=-WIDTHS), r"widths\[1\] is -0.3"),
        (lambda plan: plan.energy(X, Q, widths=WIDTHS[1:]), "widths has shape"),
        (lambda plan: plan.energy(X, Q, widths=np.nan), "widths holds nan"),
        (lambda plan: plan.energy(X, Q, dipoles=DIPOLES[:, None]), "dipoles has shape"),
        (lambda plan: plan.energy(X, Q, dipoles=DIPOLES * np.inf), "dipoles holds"),
        (lambda plan: plan.energy(X, np.ones((5, 2, 2))), "charges has shape"),
        (lambda plan: plan.potential(X, np.ones((5, 2))), "charges has shape"),
        (lambda _: ct.plan_by_size(5, ct.Yukawa(1)).energy(X, Q, widths=1), "for Coulomb"),
        (lambda _: ct.plan(X, cell=CELL).energy(X, Q, dipoles=DIPOLES), "sized for charges alone"),
        (lambda _: ct.plan(X, cutoff=3, widths=1), "too short for widths"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(ct.plan_by_size(5))


def test_a_tiny_width_has_a_finite_gradient_in_float32(single):
    def loss(widths):
        return jnp.sum(ct.plan_by_size(5).forces(X, Q, widths=widths) ** 2)

    assert not jax.grad(loss)(np.full(5, 1e-12, np.float32)).any()
