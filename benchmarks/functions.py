"""What is timed on a finished ChebTuck. ``measure.py`` says how these generators work."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from measure import relative, seconds, timed, worst
from systems import POINTS, uniform

import jaxchebtuck as ct

CUBE = ((-1, 1),) * 3
#: The multiplications and additions of one evaluation at rank 32 with 65 nodes.
OPERATIONS = 2 * (32**3 + 3 * 65 * 32)


def rank_32():
    """Return a sum of 60 Gaussians as a ChebTuck of rank 32 and 65 nodes, and the sum itself."""
    centres = uniform(60)
    weights = np.random.default_rng(1).normal(size=60)

    def bumps(p):
        return np.exp(-12 * ((p[:, None] - centres) ** 2).sum(-1)) @ weights

    nodes = ct.chebyshev_nodes(65)
    sides = [np.exp(-12 * (nodes[:, None] - column) ** 2) for column in centres.T]
    values = np.einsum("k,ak,bk,ck->abc", weights, *sides, optimize=True)
    return ct.from_values(values, rank=32), bumps


def matrix_product():
    """Take as many operations as ``evaluation`` does, in one square product."""
    side = round((OPERATIONS * POINTS / 2) ** (1 / 3))
    matrix = np.random.default_rng(0).normal(size=(side, side))
    on_device = jnp.asarray(matrix)
    yield
    product = yield lambda: on_device @ on_device
    yield relative(product[0], matrix[0] @ matrix), f"side {side}"


def evaluation(kind):
    f, bumps = rank_32()
    points = jnp.asarray(uniform(POINTS))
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

    f, bumps = rank_32()
    points = uniform(POINTS)
    axis = np.linspace(-1, 1, count)
    values = f.on_grid(axis, axis, axis)
    columns = [jnp.asarray(c) for c in points.T]
    yield
    spline = interpax.Interpolator3D(axis, axis, axis, values)
    call = jax.jit(lambda s, *p: s(*p))
    found = yield lambda: call(spline, *columns)
    yield worst(found[:5000], bumps(points[:5000])), f"{count}³ grid"


def components(together):
    """Evaluate eight mixtures of ten Gaussians as one function, or as eight."""
    rng = np.random.default_rng(2)
    centres = rng.uniform(-1, 1, (10, 3))
    weights = rng.normal(size=(10, 8))

    def mixtures(p):
        return np.exp(-2 * ((p[:, None] - centres) ** 2).sum(-1)) @ weights

    picks = [np.s_[:]] if together else range(8)
    points = jnp.asarray(uniform(POINTS))
    functions = [
        ct.from_function(lambda p, k=k: mixtures(p)[:, k], CUBE, batched=True, tol=1e-10)
        for k in picks
    ]
    yield
    found = yield lambda: [f(points) for f in functions]
    yield (
        worst(np.column_stack(found), mixtures(np.asarray(points))),
        f"rank {max(functions[0].ranks)}",
    )


def counts():
    """Evaluate at 90 to 109 points. The first pass holds all compilation."""
    f = ct.from_function(lambda p: jnp.cos(p.prod()))
    points = uniform(110)
    yield
    found = yield lambda: [f(points[:count]) for count in range(90, 110)]
    yield worst(found[-1], np.cos(points[:109].prod(1))), "20 counts"


def maxima():
    """Take the maximum of six peaks, each of other sizes. The first pass meets each anew."""
    centre = np.array([0.3, -0.2, 0.1])
    times = []
    functions = [
        ct.from_function(lambda p, a=a: 1 / (1 + a * ((p - centre) ** 2).sum()), tol=1e-10)
        for a in (1, 2, 4, 8, 16, 25)
    ]

    def sweep():
        found, taken = zip(*(timed(f.maximum) for f in functions), strict=True)
        times.extend(taken)
        return [value for value, _ in found]

    yield
    values = yield sweep
    yield worst(values, np.ones(6)), f"6 functions, the slowest {seconds(max(times))}"


def critical_points():
    """Find the 125 zeros of the gradient of cos(7 x) + cos(7 y) + cos(7 z)."""
    gradient = ct.from_function(lambda p: jnp.cos(7 * p).sum()).jacobian()
    truth = np.array(list(itertools.product(np.arange(-2, 3) * np.pi / 7, repeat=3)))
    yield
    found = yield gradient.roots
    yield worst(found, truth), f"{len(found)} zeros"
