import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from references import KERNELS, cluster, direct, direct_energy, inside, relative, working_bytes

import jaxchebtuck as ct

X, Q = cluster(400)


@pytest.fixture(scope="module")
def plan():
    return ct.plan(X, tol=1e-8, cutoff=5.0)


def check(plan, x, q, tol):
    potentials, fields = direct(plan.kernel, x, q)
    assert relative(plan.site_potentials(x, q), potentials) <= tol
    # With random signs the energy can cancel by chance; it is then held to the size of its terms.
    scale = max(abs(q @ potentials), np.linalg.norm(q * potentials)) / 2
    assert abs(plan.energy(x, q) - q @ potentials / 2) <= tol * scale
    assert relative(plan.forces(x, q), q[:, None] * fields) <= 10 * tol


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("cutoff", [None, 7.0])
def test_each_kernel_and_route(kernel, cutoff):
    plan = ct.plan(X, kernel, cutoff=cutoff)
    assert plan.route == ("tensor" if cutoff else "direct")
    check(plan, X, Q, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "tol"), list(zip(KERNELS, (1e-9, 1e-6, 1e-3, 1e-6), strict=True))
)
def test_a_protein(kernel, tol, data):
    x, q = ct.read_charges(data / "pqr/1fas.pqr")
    check(ct.plan(x, kernel, tol=tol, cutoff=8.0), x, q, tol)


def test_a_large_system_takes_the_tensor_route(dtype):
    x, q = cluster(5000)
    tol = 1e-6 if dtype == np.float64 else 1e-4
    plan = ct.plan(x + 3000, tol=tol)
    assert plan.route == "tensor"
    check(plan, x + 3000, q, tol)


def test_published_energies(data):
    def energy(name):
        x, q = ct.read_charges(data / "pqr" / f"{name}.pqr")
        return ct.units.KJ_PER_MOL * ct.plan(x, tol=1e-10).energy(x, q)

    binding = energy("fkbp_dmso_complex") - energy("fkbp_protein") - energy("fkbp_dmso")
    assert binding / 2 == pytest.approx(-15.0930, abs=5e-5)
    assert energy("1fas") == pytest.approx(-125051.2214, abs=2e-4)


@pytest.mark.parametrize("cutoff", [None, 1.5])
def test_two_charges_with_a_zero_charge_on_top(cutoff):
    x, q = np.array([[0.0, 0, 0], [2, 0, 0], [0, 0, 0]]), np.array([1.0, 1, 0])
    with pytest.warns(UserWarning, match="coincident"):
        plan = ct.plan(x, tol=1e-9, cutoff=cutoff)
    assert plan.energy(x, q) == pytest.approx(0.5, abs=1e-9)
    for force in (
        plan.forces(x, q),
        *(-mode(plan.energy)(x, q) for mode in (jax.grad, jax.jacfwd)),
    ):
        np.testing.assert_allclose(force, [[-0.25, 0, 0], [0.25, 0, 0], [0, 0, 0]], atol=1e-8)


def test_a_cube_of_ions_far_from_the_origin():
    x = np.array(list(itertools.product((0.0, 1.0), repeat=3))) - 100
    q = (-1) ** x.sum(1)
    assert ct.plan(x).energy(x, q) == pytest.approx(-5.824119702519933, rel=1e-13)
    assert ct.plan(x[1:]).energy(x[1:], q[1:]) == pytest.approx(-4.36808977688995, rel=1e-13)


@pytest.mark.parametrize("count", [0, 1])
def test_fewer_than_two_charges(count):
    x, q = X[:count], Q[:count]
    plan = ct.plan(x)
    assert plan.energy(x, q) == 0
    assert plan.forces(x, q).tolist() == [[0, 0, 0]] * count
    assert plan.potential(x, q)(np.mean(plan.domain, 1) + 1) == pytest.approx(q.sum() / np.sqrt(3))


def test_first_and_second_derivatives(plan, rng):
    by_position, by_charge = jax.grad(plan.energy, (0, 1))(X, Q)
    assert relative(-by_position, plan.forces(X, Q)) < 1e-12
    assert relative(by_charge, direct(plan.kernel, X, Q)[0]) < 1e-8
    v, slope = rng.normal(size=X.shape), jax.grad(lambda x: plan.energy(x, Q))
    truth = (
        Q[:, None] * sum(s * direct(plan.kernel, X - s * 1e-5 * v, Q)[1] for s in (1, -1)) / 2e-5
    )
    assert relative(jax.jvp(slope, (X,), (v,))[1], truth) < 1e-6
    assert relative(jax.grad(lambda x: jnp.vdot(slope(x), v))(X), truth) < 1e-6


def test_the_potential_of_a_plan(plan, rng):
    phi, points = jax.jit(plan.potential)(X, Q), inside(rng, plan.domain, 300)
    potentials, fields = direct(plan.kernel, X, Q, points)
    assert relative(phi(points), potentials) < 1e-8
    assert relative(phi.field(points), fields) < 1e-7


def test_scaled_pairs(plan):
    pairs = np.array([[0, 1], [5, 2], [7, 300]])
    scales = np.array([0, 0.5, 1 / 1.2])

    def change(x):
        first, second = pairs.T
        return jnp.sum(
            (scales - 1) * Q[first] * Q[second] / jnp.linalg.norm(x[first] - x[second], axis=1)
        )

    energy, forces = direct_energy(plan.kernel, X, Q), Q[:, None] * direct(plan.kernel, X, Q)[1]
    assert plan.energy(X, Q, pairs, scales) == pytest.approx(energy + float(change(X)), rel=1e-8)
    assert relative(plan.forces(X, Q, pairs, scales), forces - jax.grad(change)(X)) < 1e-7
    assert np.isnan(jax.jit(plan.energy)(X, Q, jnp.array([[0, 400]])))


def test_leaving_the_box_gives_nan_and_a_reason(plan):
    x = X.copy()
    x[3] = X.max(0) + 7
    for result in jax.jit(jax.value_and_grad(plan.energy))(x, Q):
        assert np.isnan(result).all()
    assert plan.status(X).ok
    assert plan.status(x).outside == 1
    with pytest.warns(UserWarning, match="replan"):
        assert relative(plan.energy(x, Q), direct_energy(plan.kernel, x, Q)) < 1e-8
    assert plan.replan(x).status(x).ok


@pytest.mark.parametrize("squeeze", [0.7, 0.3, 1e-3])
def test_crowding_costs_no_accuracy(squeeze):
    spread, q = cluster(3000)
    plan, x = ct.plan(spread, cutoff=6.0), spread * squeeze + 1
    energy = jax.jit(plan.energy)(x, q)
    assert relative(energy, direct_energy(plan.kernel, x, q)) < 1e-6


@pytest.mark.slow
def test_verlet_conserves_energy_as_direct_forces_do():
    x, q = cluster(216, spacing=3.0)
    q, ones, drifts = 0.3 * np.sign(q), np.full(len(q), 3.0), []
    for cutoff in (6.0, None):
        plans = [
            ct.plan(x, k, ((-10, 25),) * 3, cutoff=cutoff) for k in (ct.Coulomb(), ct.Slater(2))
        ]

        def energy(x, plans=plans):
            return plans[0].energy(x, q) + plans[1].energy(x, ones)

        def step(state, _, energy=energy):
            x, v, slope = state
            x = x + 0.05 * v - 0.05**2 / 2 * slope
            potential, new = jax.value_and_grad(energy)(x)
            v = v - 0.05 / 2 * (slope + new)
            return (x, v, new), potential + jnp.sum(v * v) / 2

        @jax.jit
        def run(x, step=step):
            return jax.lax.scan(step, (x, 0 * x, 0 * x), length=40)[1]

        drifts.append(np.ptp(run(x)) + np.ptp(run(x + 0.1)))
    assert drifts[0] <= 2 * drifts[1] < 0.05


def test_eager_calls_with_new_values_compile_nothing(plan):
    plan.forces(X, Q)
    with compilations() as compiled:
        for shift in (0.1, 0.2):
            plan.forces(X + shift, Q * shift)
    assert not compiled


def test_forces_on_100_000_charges_need_under_2_gb():
    x, q = cluster(100_000)
    assert working_bytes(ct.Plan.forces, ct.plan(x), x, q) < 1e9


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [None, pytest.param(5.0, marks=pytest.mark.core)])
def test_two_devices_with_counts_that_do_not_divide(cutoff, rng):
    devices = jax.make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    x, q = X[:301], Q[:301]
    plan = ct.plan(x, cutoff=cutoff, mesh=devices)
    check(plan, x, q, 1e-6)
    assert relative(-jax.jit(jax.grad(plan.energy))(x, q), plan.forces(x, q)) < 1e-12
    points = inside(rng, plan.domain, 77)

    def total(q):
        return plan.potential(x, q)(points).sum()

    truth = (1 / np.linalg.norm(points[:, None] - x, axis=2)).sum(0)
    assert relative(jax.grad(total)(q), truth) < 1e-6
    assert "all_reduce" in jax.jit(total).lower(q).as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: plan.energy(X, Q[1:]), "charges has shape"),
        (lambda plan: plan.forces(X[1:], Q[1:]), "plan is for 400"),
        (lambda plan: plan.energy(X * np.nan, Q), "positions holds nan"),
        (lambda plan: plan.energy(X, Q, [[1, 1]]), "two different"),
        (lambda plan: plan.energy(X, Q, [[1, 2], [2, 1]]), "each pair once"),
        (lambda plan: plan.energy(X, Q, scales=0.5), "without pairs"),
        (lambda plan: ct.plan(X, domain=plan.domain).energy(X + 50, Q), "outside the domain"),
        (lambda plan: ct.plan(X, mesh=jax.devices()), "mesh must be"),
        (lambda plan: jax.jit(ct.plan)(X), "outside"),
    ],
)
def test_bad_input_is_named(call, message, plan):
    with pytest.raises(ValueError, match=message):
        call(plan)


@pytest.mark.parametrize("kernel", [ct.SmearedCoulomb(1.5), ct.InversePower(0.5)], ids=repr)
def test_clouds_and_powers(kernel):
    found = ct.plan(X, kernel, cutoff=5.0).site_potentials(X, Q)
    assert relative(found, direct(kernel, X, Q)[0]) < 1e-6
