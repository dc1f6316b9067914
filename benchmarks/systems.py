"""Inputs of the benchmarks, and the direct sums that judge them."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from measure import Skipped
from scipy.spatial.distance import cdist

import jaxchebtuck as ct
from jaxchebtuck.kernels.roots import inverse_power

POINTS = 100_000


def uniform(count, box=((-1, 1),) * 3):
    return np.random.default_rng(0).uniform(*np.array(box).T, (count, 3))


def data_file(name):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("JAXCHEBTUCK_DATA", default)) / name
    if not path.exists():
        raise Skipped(f"{name} is not under $JAXCHEBTUCK_DATA")
    return path


def globule(count):
    """Return a ball of charges at a protein's density, 0.1 per cubic Å."""
    rng, side = np.random.default_rng(0), int(1.3 * count ** (1 / 3)) + 2
    sites = np.indices((side,) * 3).reshape(3, -1).T - side / 2
    sites = sites[rng.permutation(np.argsort(np.linalg.norm(sites, axis=1))[:count])]
    return 10 ** (1 / 3) * (sites + rng.uniform(-0.3, 0.3, sites.shape)), rng.normal(0, 0.3, count)


def branched(count):
    """Return arms of that density, 20 Å thick, that fill about a fiftieth of their box."""
    rng, sites, tips = np.random.default_rng(0), {}, [np.zeros(3)]
    ball = np.indices((11,) * 3).reshape(3, -1).T - 5
    ball = ball[np.linalg.norm(ball, axis=1) < 4.7]
    while len(sites) < count:
        start, direction = tips[rng.integers(len(tips))], rng.normal(size=3)
        line = start + np.arange(50)[:, None] * direction / np.linalg.norm(direction)
        sites |= dict.fromkeys(map(tuple, (np.rint(line)[:, None] + ball).reshape(-1, 3)))
        tips += [line[25], line[-1]]
    sites = rng.permutation(np.array(list(sites))[:count])
    return 10 ** (1 / 3) * (sites + rng.uniform(-0.3, 0.3, sites.shape)), rng.normal(0, 0.3, count)


def lumps(count):
    """Return two such balls, 2,000 Å apart."""
    x, q = globule(count // 2)
    return np.vstack([x, x[::-1] + 2000 * np.array([0.8, 0.48, 0.36])]), np.concatenate([q, -q])


def liquid(count):
    """Return a periodic cube of that density, and its side."""
    rng, side = np.random.default_rng(0), int(np.ceil(count ** (1 / 3) - 1e-9))
    sites = rng.permutation(np.indices((side,) * 3).reshape(3, -1).T)[:count]
    x = 10 ** (1 / 3) * (sites + rng.uniform(-0.3, 0.3, sites.shape))
    return x, rng.normal(0, 0.3, count), 10 ** (1 / 3) * side


def charges(name):
    """Return a file's charges, or those of a kind and a count, such as ``"globule 1000"``."""
    kind, _, count = name.partition(" ")
    if maker := {"globule": globule, "branched": branched, "lumps": lumps}.get(kind):
        return maker(int(count))
    return ct.read_charges(name if Path(name).exists() else data_file(f"pqr/{name}"))


def authors_protein(path=None):
    """Return the long range of the paper's protein at n = 256, as its authors stored it."""
    stored = scipy.io.loadmat(path or data_file("chebtuck/n256_Pn500.mat"), simplify_cells=True)
    parts = stored["LRed"]
    return ct.CP(parts["LAM1C"] / stored["Hunif"] ** 3, [parts[f"CU{k}"] for k in (1, 2, 3)])


def exact(x, q, points):
    """Return Coulomb potentials and fields in NumPy, leaving out a charge on top."""
    potentials, fields = [], []
    for block in np.array_split(points, 1 + len(points) * len(x) // 2**20):
        distances = cdist(block, x)
        inverse = 1 / np.where(distances > 0, distances, np.inf)
        weights = inverse**3 * q
        potentials.append(inverse @ q)
        fields.append(weights.sum(1)[:, None] * block - weights @ x)
    return np.concatenate(potentials), np.concatenate(fields)


def sample(count, size=1000):
    return np.random.default_rng(1).permutation(count)[:size]


def _inverse(squares, power, plain):
    """Take JAX's ``rsqrt``, or our own root, which is faster in float64 without AVX-512."""
    inverse = jax.lax.rsqrt(squares) ** power if plain else inverse_power(squares, power)
    return jnp.where(squares > 0, inverse, 0)


@functools.partial(jax.jit, static_argnames="plain")
def direct_sum(x, q, points, plain=False):
    """Return Coulomb potentials by the fastest blocked sum that was found."""

    def at(point):
        squares = sum((x[:, axis] - point[axis]) ** 2 for axis in range(3))
        return _inverse(squares, 1, plain) @ q

    return jax.lax.map(at, points, batch_size=max(8, 2**18 // len(q)))


@functools.partial(jax.jit, static_argnames="plain")
def direct_forces(x, q, plain=False):
    """Return Coulomb forces in the same way."""

    def at(point):
        gaps = [point[axis] - x[:, axis] for axis in range(3)]
        cubes = jax.lax.optimization_barrier(_inverse(sum(gap * gap for gap in gaps), 3, plain))
        return jnp.stack([(cubes * gap) @ q for gap in gaps])

    return q[:, None] * jax.lax.map(at, x, batch_size=max(8, 2**17 // len(q)))
