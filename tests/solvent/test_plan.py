"""Plans under JAX's transformations, with masks, and beyond their room."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from spheres import kirkwood

import jaxchebtuck as ct
from jaxchebtuck.solvent import sizing

RNG = np.random.default_rng(3)
X = RNG.uniform(-2.5, 2.5, (8, 3))
Q = RNG.uniform(-1, 1, 8)
R = RNG.uniform(1.4, 2.0, 8)
SPACING = 0.7
FIRST = np.arange(8) < 5


@pytest.fixture(scope="module")
def plan():
    return ct.solvent_plan(X, R, spacing=SPACING, tol=1e-9)


@pytest.fixture(scope="module")
def traced(plan):
    """The value and all three gradients, compiled once."""
    energy = jax.value_and_grad(lambda x, q, r, mask: plan.energy(x, q, r, mask=mask), (0, 1, 2))
    compiled = jax.jit(energy)
    return lambda x=X, q=Q, r=R, mask=R > 0: jax.device_get(compiled(x, q, r, mask))


@pytest.mark.slow
def test_gradients_match_differences(plan, traced, rng):
    value, gradients = traced()
    assert value == pytest.approx(float(plan.energy(X, Q, R)), rel=1e-12)
    for index, gradient in enumerate(gradients):
        for _ in range(2):
            direction = rng.normal(size=gradient.shape)
            ends = []
            for step in (1e-6, -1e-6):
                arguments = [X, Q, R]
                arguments[index] = arguments[index] + step * direction
                ends.append(float(plan.energy(*arguments)))
            assert np.vdot(gradient, direction) == pytest.approx(
                (ends[0] - ends[1]) / 2e-6, rel=1e-4
            )


def test_the_energy_is_continuous_and_nearly_free_of_the_grid(traced):
    steps = np.linspace(0, 0.02, 9)
    results = [traced(X + step * np.array([1.0, 0.3, 0.0])) for step in steps]
    values = np.array([value for value, _ in results])
    force = max(np.abs(gradients[0]).max() for _, gradients in results)
    assert np.abs(np.diff(values)).max() < 0.2 * force * steps[1]
    assert traced(X + 0.31)[0] == pytest.approx(values[0], rel=5e-3)


def test_a_masked_atom_is_absent(traced):
    spoilt = [
        np.where(FIRST[:, None], X, np.nan),
        np.where(FIRST, Q, np.inf),
        np.where(FIRST, R, -1),
    ]
    value, gradients = traced(*spoilt, mask=FIRST)
    assert value == traced(q=Q * FIRST, r=R * FIRST)[0]
    assert all(np.isfinite(part).all() and not part[~FIRST].any() for part in gradients)
    alone, (_, by_charge, by_radius) = traced(mask=np.arange(8) == 2)
    born = kirkwood([[0, 0, 0]], [Q[2]], R[2])
    assert alone == pytest.approx(born, rel=2e-3)
    assert by_charge[2] == pytest.approx(2 * born / Q[2], rel=2e-3)
    assert by_radius[2] == pytest.approx(-born / R[2], rel=0.02)
    nothing, gradients = traced(mask=R < 0)
    assert nothing == 0 and not any(part.any() for part in gradients)


def test_degenerate_atoms_have_finite_gradients(traced):
    line = np.outer([-2, -1, 0, 0, 1, 2, 2, 2], [0.0, 0.0, 1.0])
    value, gradients = traced(line, r=np.array([1.5, 1.5, 2, 2, 1.5, 1.5, 0, 1.0]))
    assert value < 0 and all(np.isfinite(part).all() for part in gradients)
    assert traced(q=0 * Q)[0] == 0


@pytest.mark.parametrize(
    "change",
    [
        {"x": X + 6},
        {"x": np.where(FIRST[:, None], X, np.nan)},
        {"q": np.where(FIRST, Q, np.nan)},
        {"r": 1.5 * R},
        {"r": np.where(FIRST, R, -0.1)},
        {"r": 0 * R},
        {"r": 0.3 * R},
    ],
)
def test_what_a_traced_call_cannot_serve_is_nan(traced, change):
    value, gradients = traced(**change)
    assert np.isnan(value) and all(np.isnan(part).all() for part in gradients)


def test_status_says_why(plan):
    assert plan.status(X).ok and not plan.status(X).shallow
    assert plan.status(np.where(FIRST[:, None], X, 50.0), R).outside == 3
    assert plan.status(np.where(FIRST[:, None], X, 50.0), R, mask=FIRST).ok
    assert plan.status(X, 1.5 * R).crowded
    assert plan.status(X, 0.3 * R).shallow == 8


def test_an_eager_call_plans_again(plan):
    far = X + 10 * SPACING  # on the same lattice
    with pytest.warns(UserWarning, match="left the box.*replan"):
        assert plan.energy(far, Q, R) == pytest.approx(float(plan.energy(X, Q, R)), rel=1e-5)
    again = pickle.loads(pickle.dumps(plan.replan(far)))
    assert again.spacing == SPACING and again.status(far).ok and not again.status(X - 3).ok
    assert repr(again).startswith("SolventPlan(8 atoms") and len(repr(again)) < 200


def test_an_eager_call_names_a_shallow_charge(plan):
    with pytest.warns(ct.ConvergenceWarning, match=r"too coarse for the charge of atom \d"):
        assert plan.energy(X, Q, 0.6 * R) < plan.energy(X, Q, R)


@pytest.mark.slow
def test_three_masks_in_one_batch_of_gradients(plan, traced):
    masks = np.stack([R > 0, FIRST, ~FIRST])
    each = jax.vmap(lambda x, mask: plan.energy(x, Q, R, mask=mask), (None, 0))
    signs = np.array([1.0, -1.0, -1.0])
    value, gradient = jax.jit(jax.value_and_grad(lambda x: each(x, masks) @ signs))(X)
    parts = [traced(mask=mask) for mask in masks]
    assert value == pytest.approx(sum(s * part[0] for s, part in zip(signs, parts, strict=True)))
    expected = sum(sign * part[1][0] for sign, part in zip(signs, parts, strict=True))
    np.testing.assert_allclose(gradient, expected, atol=1e-8)


@pytest.mark.slow
def test_the_hessian_by_the_charges_is_the_energys_matrix(plan, traced):
    hessian = jax.jit(jax.hessian(lambda q: plan.energy(X, q, R)))(Q)
    value, gradients = traced()
    np.testing.assert_allclose(hessian @ Q, gradients[1], atol=1e-8)
    assert Q @ hessian @ Q / 2 == pytest.approx(value)


@pytest.mark.slow
def test_forces_have_derivatives_by_the_charges(plan, traced):
    # Forces are quadratic in the charges.
    slope = jax.jit(jax.grad(lambda q: jax.grad(plan.energy)(X, q, R)[0, 0]))(Q)
    assert slope @ Q == pytest.approx(2 * traced()[1][0][0, 0], rel=1e-5)


def test_second_derivatives_by_the_geometry_raise(plan):
    for second in (jax.hessian(plan.energy), jax.jacrev(jax.jit(jax.grad(plan.energy)), 2)):
        with pytest.raises(NotImplementedError, match="no second derivative"):
            jax.eval_shape(second, X, Q, R)


@pytest.mark.slow
def test_a_plan_is_an_argument_inside_scan_and_shard_map(plan, traced):
    stack = np.stack([X, X + 0.2])
    expected = [traced(x)[0] for x in stack]
    spec = jax.sharding.PartitionSpec
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("structures",))

    @jax.jit
    @partial(
        jax.shard_map,
        mesh=mesh,
        in_specs=(spec(), spec("structures")),
        out_specs=spec("structures"),
    )
    def energies(plan, stack):
        return jax.lax.map(lambda x: plan.energy(x, Q, R), stack)

    np.testing.assert_allclose(energies(plan, stack), expected, rtol=1e-10)


@pytest.mark.core
def test_float32_far_from_the_origin(single):
    x = X + 2800 * SPACING
    plan = ct.solvent_plan(x, R, spacing=SPACING)
    mask = np.arange(8) == 2
    value, slope = jax.value_and_grad(plan.energy, 2)(x, Q, jnp.asarray(R), mask=mask)
    born = kirkwood([[0, 0, 0]], [Q[2]], R[2])
    assert value.dtype == slope.dtype == np.float32
    assert value == pytest.approx(born, rel=2e-3)
    assert slope[2] == pytest.approx(-born / R[2], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_float32_under_the_settings_of_accelerators(platform, traced, monkeypatch):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", platform)
    arguments = [array.astype(np.float32) for array in (X, Q, R)]
    plan = ct.solvent_plan(arguments[0], arguments[2], spacing=SPACING)
    run = jax.jit(jax.value_and_grad(plan.energy, (0, 1, 2)))
    (value, gradients), (exact, slopes) = run(*arguments), traced()
    assert value.dtype == np.float32 and value == pytest.approx(exact, rel=1e-5)
    for gradient, slope in zip(gradients, slopes, strict=True):
        np.testing.assert_allclose(gradient, slope, atol=3e-3 * np.abs(slope).max())
    text = (
        run.trace(*arguments)
        .lower(lowering_platforms=("cuda" if platform == "gpu" else "tpu",))
        .as_text()
    )
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_the_coulomb_part_of_large_molecules_comes_from_a_plan(traced, monkeypatch):
    monkeypatch.setattr(sizing, "DIRECT_LIMIT", 1)
    plan = ct.solvent_plan(X, R, spacing=SPACING)
    assert isinstance(plan._layout.coulomb, ct.Plan)
    value, gradient = jax.value_and_grad(plan.energy)(X, Q, R, mask=FIRST)
    exact, slopes = traced(mask=FIRST)
    assert value == pytest.approx(exact, rel=1e-4)
    np.testing.assert_allclose(gradient, slopes[0], atol=3e-3 * np.abs(slopes[0]).max())
