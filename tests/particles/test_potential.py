import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import KERNELS, cluster, direct, inside, mesh, relative

import jaxchebtuck as ct


def check(phi, x, q, tol, rng):
    """Compare with the direct sum in the box, close to charges and on them."""
    chosen = rng.choice(x, 300)
    near = np.clip(chosen + rng.normal(0, 0.3, chosen.shape), *np.array(phi.domain).T)
    for points in (inside(rng, phi.domain, 300), near, chosen):
        potentials, fields = direct(phi.kernel, x, q, points)
        assert relative(phi(points), potentials) <= tol
        assert relative(phi.field(points), fields) <= 10 * tol


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1fas", "achbp"])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_proteins(name, tol, data, rng):
    x, q = ct.read_charges(data / "pqr" / f"{name}.pqr")
    check(ct.potential(x, q, tol=tol), x, q, tol, rng)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_each_kernel(kernel, rng):
    x, q = cluster(700)
    check(ct.potential(x, q, kernel, tol=1e-7), x, q, 1e-7, rng)


@pytest.mark.parametrize("given", [pytest.param(np.float64, marks=pytest.mark.core), np.float32])
def test_float32_far_from_the_origin(given, single, rng):
    x, q = cluster(700)
    x = (x + 3000).astype(given)
    phi = ct.potential(x, q, tol=1e-4)
    assert phi(x).dtype == np.float32
    check(phi, x, q, 1e-4, rng)
    assert relative(jax.jit(phi)(np.float32(x)), direct(ct.Coulomb(), x, q)[0]) < 1e-3


def test_a_tolerance_beyond_float32_names_the_flag(single):
    with pytest.warns(ct.ConvergenceWarning, match="jax_enable_x64"):
        ct.potential(*cluster(20), tol=1e-9)


def test_grids_in_any_order_and_through_a_charge(rng):
    x, q = cluster(300)
    phi = ct.potential(x, q)
    axes = [
        np.sort(np.append(np.linspace(*s, 13), c)) for s, c in zip(phi.domain, x[0], strict=True)
    ]
    for grid in (axes, [axes[0][::-1], rng.permutation(axes[1]), axes[2]]):
        truth = direct(ct.Coulomb(), x, q, mesh(*grid).reshape(-1, 3))[0]
        assert relative(phi.on_grid(*grid).ravel(), truth) < 1e-6
    beyond = phi.on_grid([x[0, 0], 1e3], axes[1], axes[2])
    assert np.isnan(beyond[1]).all()
    assert np.isfinite(beyond[0]).all()


def test_the_long_range_is_everything_beyond_the_cutoff(rng):
    x, q = cluster(100)
    phi = ct.potential(x, q, domain=((-10, 20),) * 3, cutoff=4.0)
    points = inside(rng, phi.domain, 1000)
    far = points[np.linalg.norm(points[:, None] - x, axis=2).min(1) > phi.cutoff]
    assert phi.cutoff == 4
    assert isinstance(phi.long_range, ct.ChebTuck)
    assert relative(phi.long_range(far), direct(ct.Coulomb(), x, q, far)[0]) < 1e-6
    beyond = jnp.array([21.0, 0, 0])
    assert np.isnan([phi(beyond), *phi.field(beyond), *jax.grad(phi)(beyond)]).all()
    assert phi.field(beyond, fill=2).tolist() == [2, 2, 2]
    assert phi(np.zeros((0, 3))).shape == (0,)


@pytest.mark.parametrize("spread", [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1e-9,) * 3, (1e9,) * 3])
def test_flat_tiny_and_huge_systems(spread, rng):
    x, q = cluster(40 if any(spread) else 1)
    x = x * spread
    phi = ct.potential(x, q)
    points = inside(rng, phi.domain, 300)
    assert relative(phi(points), direct(ct.Coulomb(), x, q, points)[0]) < 1e-6


def test_a_neutral_crystal_whose_potential_cancels(rng):
    x = mesh(*[np.arange(10.0)] * 3).reshape(-1, 3)
    q = (-1) ** x.sum(1)
    check(ct.potential(x, q), x, q, 1e-6, rng)


@pytest.mark.parametrize("count", [0, 5])
def test_no_charge_gives_zeros(count):
    phi = ct.potential(cluster(5)[0][:count], np.zeros(count))
    centre = np.mean(phi.domain, 1)
    assert phi(centre) == phi.on_grid(*centre) == 0
    assert not jax.grad(phi)(centre).any()


def test_coincident_charges_warn():
    with pytest.warns(UserWarning, match="coincident"):
        assert ct.potential(np.zeros((2, 3)), [1, 1])([2, 0, 0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, q: ct.potential(x, q[1:]), "charges has shape"),
        (lambda x, q: ct.potential(x.T, q), "positions has shape"),
        (lambda x, q: ct.potential(x * np.nan, q), "positions holds nan"),
        (lambda x, q: ct.potential(x, q, domain=((0, 1),) * 3), "outside the domain"),
        (lambda x, q: ct.potential(x, q, tol=0), "tol"),
        (lambda x, q: ct.potential(x, q, cutoff=1e-3), "memory limit"),
        (lambda x, q: jax.jit(ct.potential)(x, q), "make a plan"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*cluster(8))
