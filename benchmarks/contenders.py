"""What is timed for functions: our calls and the peers'.

Each is a generator. It yields once when its input is ready, then does any set-up and yields the
call to time. It is sent that call's result, and yields the error and a note.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import systems
from measure import relative
from scipy.interpolate import CubicSpline

import jaxchebtuck as ct

POINTS = 100_000
#: The multiplications and additions of one evaluation at rank 32 with 65 nodes.
OPERATIONS = 2 * (32**3 + 3 * 65 * 32)


def runge(p):
    return 1 / (1 + 25 * (p * p).sum(-1))


def uniform(count, box=((-1, 1),) * 3):
    return np.random.default_rng(0).uniform(*np.array(box).T, (count, 3))


def rank_32():
    """Return a sum of 60 Gaussians as a ChebTuck of rank 32 and 65 nodes, and the sum itself."""
    centres, weights = uniform(60), np.random.default_rng(1).normal(size=60)

    def bumps(p):
        return np.exp(-12 * ((p[:, None] - centres) ** 2).sum(-1)) @ weights

    nodes = ct.chebyshev_nodes(65)
    sides = [np.exp(-12 * (nodes[:, None] - column) ** 2) for column in centres.T]
    values = np.einsum("k,ak,bk,ck->abc", weights, *sides, optimize=True)
    return ct.from_values(values, rank=32), bumps


def worst(found, truth):
    return float(np.abs(np.asarray(found) - truth).max() / np.abs(truth).max())


def matrix_product():
    """Take as many operations as ``evaluation`` does, in one square product."""
    side = round((OPERATIONS * POINTS / 2) ** (1 / 3))
    matrix = np.random.default_rng(0).normal(size=(side, side))
    on_device = jnp.asarray(matrix)
    yield
    product = yield lambda: on_device @ on_device
    yield relative(product[0], matrix[0] @ matrix), f"side {side}"


def evaluation(kind):
    (f, bumps), points = rank_32(), jnp.asarray(uniform(POINTS))
    yield
    table = f.tabulate(tol=1e-5) if kind == "table" else None
    call = {"values": f, "gradient": f.gradient, "vmap": jax.jit(jax.vmap(f)), "table": table}[kind]
    found = yield lambda: call(points)
    some = np.asarray(points[:5000])
    steps = 1e-30j * np.eye(3)
    slopes = np.stack([bumps(some + step).imag * 1e30 for step in steps], 1)
    note = f"{table.nbytes / 1e6:.0f} MB" if table else ""
    yield worst(found[:5000], slopes if kind == "gradient" else bumps(some)), note


def tricubic(count):
    import interpax

    (f, bumps), points, axis = rank_32(), uniform(POINTS), np.linspace(-1, 1, count)
    values, columns = f.on_grid(axis, axis, axis), [jnp.asarray(c) for c in points.T]
    yield
    spline, call = interpax.Interpolator3D(axis, axis, axis, values), jax.jit(lambda s, *p: s(*p))
    found = yield lambda: call(spline, *columns)
    yield worst(found[:5000], bumps(points[:5000])), f"{count}³ grid"


def dct(values, axes):
    """Return Chebyshev coefficients from values at ascending nodes, by SciPy."""
    result = scipy.fft.dctn(np.flip(values, axes), 1, axes=axes, workers=-1)
    for axis in axes:
        np.moveaxis(result, axis, 0)[[0, -1]] /= 2
    return result / np.prod([values.shape[axis] - 1 for axis in axes])


def algorithm_1(kind):
    nodes = ct.chebyshev_nodes(129)
    values = runge(np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1))
    truth = dct(values, (0, 1, 2))
    singular = np.linalg.svd(np.linalg.qr(truth.reshape(129, -1).T, mode="r"), compute_uv=False)
    rank = int(np.sum(singular > 1e-9 * singular[0] / 3**0.5))
    if kind == "tensorly":
        from tensorly.decomposition import tucker

        yield
        core, factors = yield lambda: tuple(tucker(dct(values, (0, 1, 2)), [rank] * 3))
    else:
        values, sizes = jnp.asarray(values), {"tol": 1e-9} if kind == "tol" else {"rank": rank}
        yield
        f = yield lambda: ct.from_values(values, **sizes)
        core, factors = f.core, f.factors
    yield relative(ct.Tucker(core, factors).to_dense(), truth), f"rank {max(core.shape)}"


def protein_series(kind):
    """Run Algorithm 3 by a rule of truncation, its steps in NumPy and SciPy, or Algorithm 2."""
    cp, axes, box = systems.authors_protein(), [ct.cell_centers(256)] * 3, ((-1, 1),) * 3
    sizes, dense = {"nodes": 129, "rank": (40, 40, 47)}, cp.to_dense()

    def in_numpy():
        splines = [CubicSpline(axes[0], factor)(ct.chebyshev_nodes(129)) for factor in cp.factors]
        sides = [dct(each, (0,)) for each in splines]
        pairs = zip(sides, sizes["rank"], strict=True)
        bases = [np.linalg.svd(side, full_matrices=False)[0][:, :rank] for side, rank in pairs]
        u, v, w = (basis.T @ side for basis, side in zip(bases, sides, strict=True))
        core = (u[:, None] * v * cp.weights).reshape(-1, cp.rank) @ w.T
        return ct.ChebTuck(core.reshape(sizes["rank"]), bases, box)

    source = jax.tree.map(jnp.asarray, dense if kind == "grid" else cp)
    build = ct.from_grid if kind == "grid" else functools.partial(ct.from_cp, truncation=kind)
    jitted = jax.jit(lambda source: build(source, axes, box, **sizes))
    yield
    f = yield in_numpy if kind == "numpy" else lambda: jitted(source)
    middle = f.on_grid(axes[0], axes[1], axes[2][127])[..., 0]
    yield float(np.abs(middle - dense[..., 127]).max()), "absolute error"


def adaptive():
    yield
    f, report = yield lambda: ct.from_function(runge, tol=1e-14, full_output=True)
    points = np.vstack([uniform(2000), uniform(2000) ** 5])
    yield worst(f(points), runge(points)), f"{report.evaluations:,} samples"
