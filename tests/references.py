"""Right answers from NumPy and SciPy alone, and inputs that several test files use."""

import itertools

import jax
import numpy as np
import scipy.special
from numpy.polynomial.chebyshev import chebvander

import jaxchebtuck as ct

CUBE = ((-1, 1),) * 3
KERNELS = [ct.Coulomb(), ct.Yukawa(0.3), ct.Slater(0.7), ct.Matern(1.3, 3.0)]


def relative(found, truth):
    truth = np.asarray(truth, float)
    return np.linalg.norm(np.asarray(found, float) - truth) / np.linalg.norm(truth)


def largest(found, truth):
    return np.abs(np.asarray(found, float) - np.asarray(truth, float)).max()


def inside(rng, domain, count):
    return rng.uniform(*np.array(domain, float).T, (count, len(domain)))


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def random_series(rng, nodes, ranks, domain=None):
    decay = [0.8 ** np.arange(m)[:, None] for m in nodes]
    factors = [rng.normal(size=(len(d), r)) * d for d, r in zip(decay, ranks, strict=True)]
    return ct.ChebTuck(rng.normal(size=ranks), factors, domain or ((-1, 1),) * len(nodes))


def series_values(f, points):
    """Evaluate a ChebTuck by NumPy's Chebyshev polynomials."""
    values = np.asarray(f.core, float)[None]
    for factor, (low, high), x in zip(f.factors, f.domain, np.asarray(points).T, strict=True):
        columns = chebvander((2 * x - low - high) / (high - low), len(factor) - 1) @ factor
        values = np.einsum("pr,pr...->p...", columns, values)
    return values


def radial(kernel, r):
    """Return a kernel and its derivative."""
    if isinstance(kernel, ct.Slater):
        return np.exp(-kernel.rate * r), -kernel.rate * np.exp(-kernel.rate * r)
    if isinstance(kernel, ct.Matern):
        nu, rate = kernel.nu, np.sqrt(2 * kernel.nu) / kernel.length
        scale = 2 ** (1 - nu) / scipy.special.gamma(nu) * (rate * r) ** nu
        bessel = scipy.special.kv
        return scale * bessel(nu, rate * r), -rate * scale * bessel(nu - 1, rate * r)
    if isinstance(kernel, ct.InversePower):
        return r**-kernel.p, -kernel.p * r ** (-kernel.p - 1)
    if isinstance(kernel, ct.SmearedCoulomb):
        z = r / (np.sqrt(2) * kernel.width)
        value = scipy.special.erf(z) / r
        return value, (np.sqrt(2 / np.pi) / kernel.width * np.exp(-z * z) - value) / r
    kappa = getattr(kernel, "kappa", 0.0)
    value = np.exp(-kappa * r) / r
    return value, -value * (kappa + 1 / r)


def direct(kernel, positions, charges, points=None):
    """Return potentials and fields: at ``points``, or at the charges without their own."""
    positions, charges = np.asarray(positions, float), np.asarray(charges, float)
    on_top = 0.0 if points is None or kernel.singular else 1.0
    points = positions if points is None else np.asarray(points, float)
    potentials, fields = [], []
    for block in np.array_split(points, 1 + len(points) * len(positions) // 2**18):
        gaps = block[:, None] - positions
        r = np.sqrt(np.einsum("pnk,pnk->pn", gaps, gaps))
        safe = np.where(r > 0, r, 1)
        value, slope = radial(kernel, safe)
        potentials.append(np.where(r > 0, value, on_top) @ charges)
        fields.append(-np.einsum("pn,pnk->pk", slope / safe * charges, gaps))
    return np.concatenate(potentials), np.concatenate(fields)


def direct_energy(kernel, positions, charges):
    return np.asarray(charges, float) @ direct(kernel, positions, charges)[0] / 2


def cluster(count, seed=0, spacing=2.2):
    """Return charges on a jittered lattice, at about the density of a protein's atoms."""
    rng, side = np.random.default_rng(seed), int(np.ceil(count ** (1 / 3)))
    sites = rng.permutation(mesh(*[np.arange(side)] * 3).reshape(-1, 3))[:count]
    return spacing * (sites + rng.uniform(-0.3, 0.3, (count, 3))), rng.uniform(-1, 1, count)


def rock_salt(shape, vacancies=()):
    """Return ions at unit distance, eight to a cell."""
    basis = np.array(list(itertools.product((0, 0.5), repeat=3)))
    return ct.Lattice(shape, 2.0, basis, (-1) ** (2 * basis.sum(1)), vacancies)


def working_bytes(fn, *arguments):
    """Return the memory that XLA plans for a call."""
    plan = jax.jit(fn).lower(*arguments).compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
