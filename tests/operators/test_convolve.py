import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from references import random_series
from scipy.integrate import quad_vec
from scipy.special import erfc, kv
from separable import cloud, cloud_potential, error, product, spread, values

import jaxchebtuck as ct

UNIT_CUBE = ((0, 1),) * 3
WIDTH = 0.12


def uniform(domain=UNIT_CUBE):
    return product([np.ones_like] * 3, domain, 1)


def brick_potential(points, domain=UNIT_CUBE):
    """The closed form for a uniform brick, as a sum over its corners."""

    def term(x, y, z):
        r = np.sqrt(x * x + y * y + z * z)
        angle = np.arctan(x * y / (z * r + 1e-200))
        return x * y * np.arcsinh(z / (np.hypot(x, y) + 1e-100)) - z * z / 2 * angle

    total = 0
    for ends in itertools.product((0, 1), repeat=3):
        x, y, z = (np.array(domain)[range(3), ends] - points).T
        total = total - (-1) ** sum(ends) * (term(x, y, z) + term(y, z, x) + term(z, x, y))
    return total


def test_a_gaussian_has_its_potential_and_its_energy():
    density = cloud(WIDTH)
    u, report = ct.convolve(density, full_output=True)
    assert error(u, lambda p: cloud_potential(p, WIDTH)) < 1e-13
    assert report.converged and report.error_estimate < 1e-11
    assert density.inner(u) / 2 == pytest.approx(1 / (2 * np.sqrt(np.pi) * WIDTH), rel=1e-13)
    assert error(ct.convolve(density, nodes=97), lambda p: cloud_potential(p, WIDTH)) < 6e-14


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8, 1e-11])
def test_tol_holds_for_a_neutral_density_and_is_used(tol):
    rng = np.random.default_rng(5)
    box = ((-1, 1), (-1.5, 1), (-1, 2))
    centres = rng.uniform(-0.2, 0.2, (4, 3))
    parts = list(zip([1, -1, 2, -2], [0.1, 0.08, 0.09, 0.1], centres, strict=True))
    density = sum(q * cloud(width, centre, box, 161) for q, width, centre in parts)
    u, report = ct.convolve(density, tol=tol, full_output=True)

    def truth(points):
        return sum(q * cloud_potential(points, width, centre) for q, width, centre in parts)

    found = error(u, truth, 2000)
    assert tol / 300 < found < tol
    assert found * np.abs(truth(spread(box, 2000))).max() < 1.5 * report.error_estimate


@pytest.mark.parametrize(
    "domain",
    [
        ((-3, 3), (-2, 2), (-1, 1)),
        ((0, 0.1), (0, 0.3), (-0.2, 0.1)),
        ((0.5, 2), (-1, 1), (-2, 0)),
        ((1, 2), (1, 2), (1, 2)),
        ((1000, 1001), (-1, 1), (5, 9)),
    ],
)
def test_the_result_may_lie_on_another_box(domain):
    u = ct.convolve(cloud(WIDTH), domain=domain)
    assert u.domain == domain
    assert error(u, lambda p: cloud_potential(p, WIDTH)) < 1e-12


@pytest.mark.parametrize(("length", "origin"), [(1e-10, 0), (1e8, 0), (1, 1024)])
def test_units_and_origin_do_not_matter(length, origin):
    density = cloud(WIDTH)
    moved = ct.ChebTuck(density.core, density.factors, origin + length * np.array(density.domain))
    u = ct.convolve(moved, tol=1e-9)
    assert error(u, lambda p: length**2 * cloud_potential((p - origin) / length, WIDTH)) < 1e-9


def test_a_uniform_cube_converges_as_the_fourth_power():
    results = [ct.convolve(uniform(), nodes=nodes) for nodes in (17, 33, 65)]
    assert np.less([error(u, brick_potential) for u in results], [1e-5, 9e-7, 5e-8]).all()
    assert results[-1].integral() / 2 == pytest.approx(0.9411563221948303, abs=6e-14)


@pytest.mark.parametrize(
    ("own", "domain"),
    [
        (UNIT_CUBE, None),
        (((0, 10), (0, 1), (0, 0.01)), None),
        (UNIT_CUBE, ((1, 2), (0, 1), (0, 1))),
        (UNIT_CUBE, ((1.001, 2), (0.2, 0.9), (-1, 0))),
        (UNIT_CUBE, ((1.3, 3), (-1, 2), (0, 1))),
        (UNIT_CUBE, ((0.99, 1), (0, 0.01), (0.5, 0.6))),
    ],
)
def test_a_density_that_is_not_zero_on_its_faces_reaches_tol(own, domain):
    u = ct.convolve(uniform(own), domain=domain, tol=1e-6)
    assert error(u, lambda p: brick_potential(p, own)) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_operator_is_symmetric_between_any_two_boxes(seed):
    """Rough polynomials, whose last coefficients are as large as their first."""
    rng = np.random.default_rng(seed)
    kernel = [ct.Coulomb(), ct.Yukawa(2.0), ct.InversePower(1.5), ct.Slater(3.0)][seed]
    boxes = np.stack([rng.uniform(-1, 0, (2, 3)), rng.uniform(0.2, 2, (2, 3))], -1)
    boxes[1, 0] = boxes[0, 0, 1] + np.array([0.01 * seed, 1])
    boxes[1, 1:] = boxes[0, 1:]
    f, g = (random_series(rng, (7, 5, 9), (3, 2, 4), box.tolist()) for box in boxes)
    from_f = ct.convolve(f, kernel, domain=g.domain, tol=1e-6)
    from_g = ct.convolve(g, kernel, domain=f.domain, tol=1e-6)
    assert abs(g.inner(from_f) - f.inner(from_g)) < 1e-6 * g.norm() * from_f.norm()


def test_a_box_across_a_face_warns_with_a_true_figure(monkeypatch):
    monkeypatch.setattr("jaxchebtuck.operators.convolution._MOST_NODES", 129)
    with pytest.warns(ct.ConvergenceWarning, match="not zero on its faces"):
        u, report = ct.convolve(uniform(), domain=((-1, 2),) * 3, tol=1e-6, full_output=True)
    assert not report.converged
    assert 1e-6 < error(u, brick_potential) < report.error_estimate / 2.38 < 1e-3


def test_a_result_lost_in_rounding_warns():
    with pytest.warns(ct.ConvergenceWarning, match="rounding"):
        u = ct.convolve(cloud(WIDTH), ct.Yukawa(40.0), domain=((1.3, 2),) * 3, tol=1e-6)
    assert np.abs(values(u, spread(u.domain))).max() < 1e-15


def test_too_few_nodes_or_ranks_warn():
    with pytest.warns(ct.ConvergenceWarning, match="more nodes"):
        assert ct.convolve(cloud(WIDTH), nodes=21, tol=1e-8).nodes == (21,) * 3
    with pytest.warns(ct.ConvergenceWarning, match="rank="):
        assert ct.convolve(cloud(WIDTH), rank=3, tol=1e-8).ranks == (3,) * 3


@dataclasses.dataclass(frozen=True)
class Rational(ct.Kernel):
    factor: float = 2.0

    def __call__(self, distances):
        return 1 / (1 + jnp.asarray(distances) ** 2)

    def density(self, t):
        return self.factor * t * np.exp(-(t**2))


def radial_convolution(kernel, r):
    """Integrate over spheres around the target, on which a Gaussian's mean is elementary."""

    def shell(root):
        s = root**10  # this takes the kernel's singularity away
        mean = np.exp(-((r - s) ** 2) / (2 * WIDTH**2)) * -np.expm1(-2 * r * s / WIDTH**2)
        return 10 * root**9 * s * kernel(s) * mean / (np.sqrt(2 * np.pi) * WIDTH * r)

    return quad_vec(shell, 1e-18, 3.5**0.1, epsrel=1e-14, points=np.linspace(0.7, 1.1, 17))[0]


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (ct.Yukawa(3.0), lambda r: np.exp(-3 * r) / r),
        (ct.Yukawa(1e4), lambda r: np.exp(-1e4 * r) / r),
        (ct.SmearedCoulomb(0.2), lambda r: (1 - erfc(r / np.sqrt(0.08))) / r),
        (ct.SmearedCoulomb(50.0), lambda r: cloud_potential(np.array([r, 0, 0]), 50.0)),
        (ct.InversePower(0.1), lambda r: r**-0.1),
        (ct.InversePower(2), lambda r: r**-2),
        (ct.InversePower(2.9), lambda r: r**-2.9 if r > 1e-100 else 0),
        (ct.Slater(5.0), lambda r: np.exp(-5 * r)),
        (ct.Matern(1.0, np.sqrt(0.5)), lambda r: 2 * r * kv(1, 2 * r)),
        (Rational(), lambda r: 1 / (1 + r * r)),
    ],
    ids=lambda value: str(value) if isinstance(value, ct.Kernel) else "",
)
def test_every_kernel_agrees_with_a_radial_integral(kernel, formula):
    def truth(points):
        return radial_convolution(formula, np.linalg.norm(points, axis=1) + 1e-30)

    # That integral leaves out r < 1e-100, which holds 1e-10 of the steepest kernel's mass.
    allowed = 2e-10 if kernel == ct.InversePower(2.9) else 1e-12
    assert error(ct.convolve(cloud(WIDTH), kernel, tol=1e-12), truth, 20) < allowed


@pytest.mark.parametrize(
    "kernel", [ct.InversePower(6), ct.InversePower(30), ct.Yukawa(40.0)], ids=str
)
def test_a_box_apart_takes_any_kernel(kernel):
    points, weights = np.polynomial.legendre.leggauss(48)
    sources = np.array(list(itertools.product((points + 1) / 2, repeat=3)))
    charges = np.prod(list(itertools.product(weights / 2, repeat=3)), 1)

    def truth(targets):
        r = np.linalg.norm(targets[:, None] - sources, axis=2)
        return (r**-kernel.p if hasattr(kernel, "p") else np.exp(-40 * r) / r) @ charges

    u = ct.convolve(uniform(), kernel, domain=((1.6, 2), (0, 1), (0.5, 2)), tol=1e-9)
    assert error(u, truth, 10) < 1e-9


def test_each_component_is_held_to_its_own_size():
    parts = [(1e-30, 0.1, (0.1, 0, 0)), (1e20, 0.12, (0, 0, 0)), (1.0, 0.09, (0, -0.2, 0.1))]
    density = ct.stack([q * cloud(width, centre) for q, width, centre in parts])
    u, report = ct.convolve(ct.stack([density, 0 * density]), tol=1e-9, full_output=True)

    def truth(points):
        return np.stack([q * cloud_potential(points, *rest) for q, *rest in parts], 1)

    assert u.shape == report.details["component_errors"].shape == (2, 3)
    assert error(u[0], truth) < 1e-9
    assert not values(u[1], spread(u.domain)).any()


def test_a_density_of_zero_gives_zero():
    assert not np.any(ct.convolve(0 * uniform()).core)


@pytest.mark.core
def test_the_dtype_stays(dtype):
    u = ct.convolve(cloud(WIDTH))
    assert u.dtype == dtype
    assert error(u, lambda p: cloud_potential(p, WIDTH)) < (1e-6 if dtype == np.float32 else 1e-12)


@pytest.mark.filterwarnings("ignore:Polynomials")
def test_the_hartree_energy_of_an_orbital_of_benzene(data):
    orbital, axes = ct.read_grid(data / "cube" / "benzene_homo.cube")
    in_bohr = [axis / ct.units.BOHR for axis in axes]
    density = ct.from_grid(orbital**2, in_bohr, tol=1e-4)
    assert density.inner(ct.convolve(density, tol=1e-6)) / 2 == pytest.approx(0.1598, abs=1.5e-4)


@pytest.mark.slow
def test_a_core_of_all_electrons():
    """The tightest and the widest Gaussians of a basis for oxygen, at thousands of nodes."""
    box = ((-8, 8),) * 3
    widths = [0.02, 0.1, 1.0]
    lines = [
        lambda p, w=w: jnp.exp(-((p[0] / w) ** 2) / 2) / (np.sqrt(2 * np.pi) * w) for w in widths
    ]
    sides = [ct.from_function(line, box[:1], min_nodes=1025) for line in lines]
    density = sum(ct.ChebTuck(f.core.reshape(1, 1, 1) ** 3, f.factors * 3, box) for f in sides)
    assert min(density.nodes) > 3000
    u = ct.convolve(density, tol=1e-8)
    assert error(u, lambda p: sum(cloud_potential(p, width) for width in widths)) < 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.convolve(uniform(), ct.InversePower(3)), "diverges"),
        (lambda: ct.convolve(uniform(), ct.InversePower(3.01), nodes=9, rank=2), "diverges"),
        (lambda: ct.convolve(uniform(), ct.InversePower(30)), "diverges"),
        (lambda: ct.convolve(uniform(), ct.InversePower(6), domain=((1, 2),) * 3), "diverges"),
        (lambda: ct.convolve(uniform(), ct.Slater(1e14)), "one unit of length"),
        (lambda: ct.convolve(uniform(), Rational(3.0)), "its density gives"),
        (lambda: ct.convolve(uniform(), lambda r: 1 / r), "kernel is"),
        (lambda: ct.convolve(product([np.cos] * 2, UNIT_CUBE[:2])), "2 variables.*three"),
        (lambda: ct.convolve(product([np.cos] * 4, ((0, 1),) * 4)), "4 variables.*three"),
        (lambda: ct.convolve(np.ones((4, 4, 4))), "density is a ndarray"),
        (lambda: ct.convolve(uniform(), domain=((0, 1),) * 2), "domain has shape"),
        (lambda: ct.convolve(uniform(), nodes=10**5, rank=4), "memory limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
