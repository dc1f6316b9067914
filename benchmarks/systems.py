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
from scipy.spatial.transform import Rotation
from scipy.special import erfc

import jaxchebtuck as ct

POINTS = 100_000
#: In Å: the spacing of a cubic lattice at a protein's density, 0.1 atoms per cubic Å.
SPACING = 10 ** (1 / 3)
#: TIP3P water: the atoms O, H and H in Å, and their charges.
WATER = np.array([[0, 0, 0], [0.75695, 0.58588, 0], [-0.75695, 0.58588, 0]])
WATER_CHARGES = np.array([-0.834, 0.417, 0.417])


def uniform(count, box=((-1, 1),) * 3):
    return np.random.default_rng(0).uniform(*np.array(box).T, (count, 3))


def data_file(name):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("JAXCHEBTUCK_DATA", default)) / name
    if not path.exists():
        raise Skipped(f"{name} is not under $JAXCHEBTUCK_DATA")
    return path


def _cube_of_sites(side):
    return np.indices((side,) * 3).reshape(3, -1).T


def _jittered(sites, rng):
    """Return positions near the sites of the lattice, and random charges."""
    positions = SPACING * (sites + rng.uniform(-0.3, 0.3, sites.shape))
    return positions, rng.normal(0, 0.3, len(sites))


def globule(count):
    """Return a ball of charges at a protein's density."""
    rng = np.random.default_rng(0)
    side = int(1.3 * count ** (1 / 3)) + 2
    sites = _cube_of_sites(side) - side / 2
    nearest = np.argsort(np.linalg.norm(sites, axis=1))[:count]
    return _jittered(sites[rng.permutation(nearest)], rng)


def branched(count):
    """Return arms of that density, 20 Å thick, that fill about a fiftieth of their box."""
    rng = np.random.default_rng(0)
    ball = _cube_of_sites(11) - 5
    ball = ball[np.linalg.norm(ball, axis=1) < 4.7]
    sites = {}  # a set that keeps its order
    tips = [np.zeros(3)]
    while len(sites) < count:
        start = tips[rng.integers(len(tips))]
        direction = rng.normal(size=3)
        line = start + np.arange(50)[:, None] * direction / np.linalg.norm(direction)
        sites |= dict.fromkeys(map(tuple, (np.rint(line)[:, None] + ball).reshape(-1, 3)))
        tips += [line[25], line[-1]]
    return _jittered(rng.permutation(np.array(list(sites))[:count]), rng)


def lumps(count):
    """Return two such balls, 2,000 Å apart."""
    x, q = globule(count // 2)
    return np.vstack([x, x[::-1] + 2000 * np.array([0.8, 0.48, 0.36])]), np.concatenate([q, -q])


def plummer(count):
    """Return equal masses in Plummer's sphere, which is cut at ten of its radii."""
    rng = np.random.default_rng(0)
    enclosed = rng.uniform(0, (1 + 10.0**-2) ** -1.5, count)
    directions = rng.normal(size=(count, 3))
    radii = (enclosed ** (-2 / 3) - 1) ** -0.5
    return (radii / np.linalg.norm(directions, axis=1))[:, None] * directions, np.ones(count)


def liquid(count):
    """Return a periodic cube of that density, and its side."""
    rng = np.random.default_rng(0)
    side = int(np.ceil(count ** (1 / 3) - 1e-9))
    sites = rng.permutation(_cube_of_sites(side))[:count]
    return *_jittered(sites, rng), SPACING * side


def water(count, side):
    """Return a cube of water molecules, turned at random. Ions make up the count of atoms."""
    rng = np.random.default_rng(0)
    molecules, ions = divmod(count, 3)
    per_edge = int(np.ceil((molecules + ions) ** (1 / 3)))
    sites = rng.permutation(_cube_of_sites(per_edge))[: molecules + ions]
    centres = side / per_edge * (sites + rng.uniform(0.4, 0.6, sites.shape))
    turns = Rotation.from_quat(rng.normal(size=(molecules, 4))).as_matrix()
    atoms = centres[:molecules, None] + WATER @ turns
    positions = np.vstack([atoms.reshape(-1, 3), centres[molecules:]])
    return positions, np.append(np.tile(WATER_CHARGES, molecules), [1, -1][:ions])


def charges(name):
    """Return a file's charges, or those of a kind and a count, such as ``"globule 1000"``."""
    kind, _, count = name.partition(" ")
    if maker := {"globule": globule, "branched": branched, "lumps": lumps, "plummer": plummer}.get(
        kind
    ):
        return maker(int(count))
    return ct.read_charges(name if Path(name).exists() else data_file(f"pqr/{name}"))


def authors_protein(path=None):
    """Return the long range of the paper's protein at n = 256, as its authors stored it."""
    stored = scipy.io.loadmat(path or data_file("chebtuck/n256_Pn500.mat"), simplify_cells=True)
    parts = stored["LRed"]
    return ct.CP(parts["LAM1C"] / stored["Hunif"] ** 3, [parts[f"CU{k}"] for k in (1, 2, 3)])


def exact(x, q, points):
    """Return Coulomb potentials and fields in NumPy, leaving out a charge on top."""
    potentials = []
    fields = []
    for block in np.array_split(points, 1 + len(points) * len(x) // 2**20):
        distances = cdist(block, x)
        inverse = 1 / np.where(distances > 0, distances, np.inf)
        weights = inverse**3 * q
        potentials.append(inverse @ q)
        fields.append(weights.sum(1)[:, None] * block - weights @ x)
    return np.concatenate(potentials), np.concatenate(fields)


def ewald_fields(x, q, side, rows):
    """Return the fields at the atoms ``rows`` of a periodic cube, to 1e-9, by Ewald's sum."""
    # Both sums end where their terms have fallen to exp(-reach²): one at the nearest images.
    reach = 4.6
    alpha = 2 * reach / side
    fields = np.zeros((len(rows), 3))
    for field, row in zip(fields, rows, strict=True):
        gaps = np.delete(x[row] - x, row, 0)
        gaps -= side * np.rint(gaps / side)
        r = np.linalg.norm(gaps, axis=1)
        gaussian = 2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))
        field += (np.delete(q, row) * (erfc(alpha * r) / r + gaussian) / r**2) @ gaps

    highest = int(np.ceil(reach * alpha * side / np.pi))
    k = 2 * np.pi / side * np.arange(-highest, highest + 1)
    along_x, along_y, along_z = np.exp(1j * x.T[:, :, None] * k)
    structure = np.array([((q * wave)[:, None] * along_y).T @ along_z for wave in along_x.T])
    vectors = np.stack(np.meshgrid(k, k, k, indexing="ij"), -1)
    squares = (vectors**2).sum(-1)
    squares[highest, highest, highest] = np.inf
    weights = 4 * np.pi / side**3 * np.exp(-squares / (4 * alpha**2)) / squares
    for field, row in zip(fields, rows, strict=True):
        waves = np.einsum("a,b,c->abc", along_x[row], along_y[row], along_z[row])
        field += np.tensordot(weights * (waves * structure.conj()).imag, vectors, 3)
    return fields


def sample(count, size=1000):
    return np.random.default_rng(1).permutation(count)[:size]


def _inverse(squares, power, plain):
    """Return 1 / r or 1 / r³. Without AVX-512, the plain ``rsqrt`` is slow in float64."""
    if plain:
        inverse = jax.lax.rsqrt(squares) ** power
    elif power == 1:
        inverse = jnp.sqrt(squares) / squares  # XLA would turn 1 / sqrt into rsqrt
    else:
        inverse = 1 / (squares * jnp.sqrt(squares))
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
