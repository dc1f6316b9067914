import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from references import KERNELS, cluster, direct, direct_energy, radial, relative

import jaxchebtuck as ct

MATERNS = [ct.Matern(nu, 2.0) for nu in (0.5, 0.6, 1.0, 1.5, 2.5, 3.7, 20.0)]


@pytest.mark.parametrize("kernel", KERNELS + MATERNS, ids=repr)
def test_values_and_slopes_match_scipy(kernel, dtype):
    r = np.geomspace(1e-2, 20, 50)
    found = jax.jit(jax.vmap(jax.value_and_grad(kernel)))(r.astype(dtype))
    for part, truth in zip(found, radial(kernel, r), strict=True):
        assert part.dtype == dtype
        np.testing.assert_allclose(part, truth, rtol=1e-10 if dtype == np.float64 else 2e-4)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_the_density_integrates_to_the_kernel(kernel):
    total = scipy.integrate.quad(lambda t: kernel.density(np.array(t)) * np.exp(-4 * t * t), 0, 9)
    assert total[0] == pytest.approx(radial(kernel, 2.0)[0], rel=1e-8)


@dataclasses.dataclass(frozen=True)
class InverseSquare(ct.Kernel):
    factor: float = 2.0
    singular = True

    def __call__(self, distances):
        return 1 / jnp.asarray(distances) ** 2

    def density(self, t):
        return self.factor * t


def test_a_new_kernel_takes_one_small_class(tmp_path):
    x, q = cluster(100)
    squares = ((x[:, None] - x[None]) ** 2).sum(-1)
    truth = 1 / (squares + np.diag(np.full(100, np.inf))) @ q
    phi = ct.potential(x, q, InverseSquare())
    assert relative(phi(x), truth) < 1e-6
    assert relative(ct.plan(x, InverseSquare(), cutoff=4).site_potentials(x, q), truth) < 1e-6
    ct.save(tmp_path / "phi.npz", phi)
    assert np.array_equal(ct.load(tmp_path / "phi.npz", kernel=InverseSquare())(x), phi(x))
    with pytest.raises(ValueError, match="kernel="):
        ct.load(tmp_path / "phi.npz")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.Yukawa(-1), "screening length"),
        (lambda: ct.Slater(0), "rate"),
        (lambda: ct.Matern(0.4, 1), "nu"),
        (lambda: ct.Matern(1, np.nan), "length"),
        (lambda: ct.potential(*cluster(8), ct.Coulomb), "instance"),
        (lambda: ct.potential(*cluster(8), InverseSquare(2.1)), "density gives"),
    ],
)
def test_bad_kernels_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


OTHERS = [ct.SmearedCoulomb(0.8), ct.InversePower(6), ct.InversePower(0.7)]


@pytest.mark.parametrize("kernel", OTHERS, ids=repr)
def test_clouds_and_powers_match_scipy(kernel, dtype):
    test_values_and_slopes_match_scipy(kernel, dtype)


@pytest.mark.parametrize("kernel", OTHERS[:2], ids=repr)
def test_clouds_and_powers_serve_potentials_and_lattices(kernel, rng):
    lattice = ct.Lattice((4, 3, 3), 1.5, vacancies=[(1, 1, 1, 0)])
    (x, q), points = lattice.sites(), rng.uniform(0, 3, (50, 3))
    assert lattice.energy(kernel) == pytest.approx(direct_energy(kernel, x, q), rel=1e-10)
    for phi in (ct.potential(x, q, kernel), lattice.potential(kernel)):
        assert relative(phi(points), direct(kernel, x, q, points)[0]) < 1e-6


@dataclasses.dataclass(frozen=True)
class Stepped(ct.Kernel):
    def __call__(self, distances):
        return jax.lax.erf(jnp.asarray(distances)) / distances

    def density(self, t):
        return 2 / np.sqrt(np.pi) * (t < 1)


def test_a_density_with_a_step_is_told_to_be_smooth():
    with pytest.raises(ValueError, match="must be smooth"):
        ct.plan(cluster(8)[0], Stepped())
