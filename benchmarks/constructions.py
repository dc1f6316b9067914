"""What is timed among the constructors. ``measure.py`` says how these generators work."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import systems
from measure import relative, worst
from scipy.interpolate import CubicSpline
from systems import uniform

import jaxchebtuck as ct

NODES = 129
RANK = 13
AXES = [ct.cell_centers(256)] * 3
BOX = ((-1, 1),) * 3


def runge(p):
    return 1 / (1 + 25 * (p * p).sum(-1))


def dct(values, axes):
    """Return Chebyshev coefficients from values at ascending nodes, by SciPy."""
    result = scipy.fft.dctn(np.flip(values, axes), 1, axes=axes, workers=-1)
    for axis in axes:
        np.moveaxis(result, axis, 0)[[0, -1]] /= 2
    return result / np.prod([values.shape[axis] - 1 for axis in axes])


def algorithm_1(kind, sampled):
    """Sample, if asked, and compress 1 / (1 + 25 r²) at 129³ nodes to 1e-9."""
    x, y, z = np.ix_(*[ct.chebyshev_nodes(NODES)] * 3)

    def sample():
        return 1 / (1 + 25 * (x * x + y * y + z * z))

    values = sample()
    if kind == "tensorly":
        from tensorly.decomposition import tucker

        def build():
            return tuple(tucker(dct(sample() if sampled else values, (0, 1, 2)), [RANK] * 3))
    else:
        on_device = jnp.asarray(values)
        sizes = {"tol": 1e-9} if kind == "tol" else {"rank": RANK}

        def build():
            if sampled:
                f = ct.from_function(runge, nodes=NODES, **sizes)
            else:
                f = ct.from_values(on_device, **sizes)
            return f.core, f.factors

    yield
    core, factors = yield build
    error = relative(ct.Tucker(core, factors).to_dense(), dct(values, (0, 1, 2)))
    yield error, f"rank {max(core.shape)}"


def gaussians(terms=750):
    """Return bumps of many widths. Unlike the protein's, their sides outlast the ranks."""
    rng = np.random.default_rng(0)
    widths = 10 ** rng.uniform(-1.1, 0, terms)
    gaps = [axis[:, None] - rng.uniform(-0.8, 0.8, terms) for axis in AXES]
    return ct.CP(rng.normal(size=terms), [np.exp(-((gap / widths) ** 2)) for gap in gaps])


def cp_series(tensor, kind):
    """Run Algorithm 3 by a rule of truncation, its steps in NumPy and SciPy, or Algorithm 2."""
    cp = systems.authors_protein() if tensor == "protein" else gaussians()
    sizes = {"nodes": NODES, "rank": (40, 40, 47)}

    def in_numpy():
        splines = [CubicSpline(AXES[0], factor)(ct.chebyshev_nodes(NODES)) for factor in cp.factors]
        sides = [dct(each, (0,)) for each in splines]
        pairs = zip(sides, sizes["rank"], strict=True)
        bases = [np.linalg.svd(side, full_matrices=False)[0][:, :rank] for side, rank in pairs]
        u, v, w = (basis.T @ side for basis, side in zip(bases, sides, strict=True))
        core = (u[:, None] * v * cp.weights).reshape(-1, cp.rank) @ w.T
        return ct.ChebTuck(core.reshape(sizes["rank"]), bases, BOX)

    source = jax.tree.map(jnp.asarray, cp.to_dense() if kind == "grid" else cp)
    build = ct.from_grid if kind == "grid" else functools.partial(ct.from_cp, truncation=kind)
    jitted = jax.jit(lambda source: build(source, AXES, BOX, **sizes))
    yield
    f = yield in_numpy if kind == "numpy" else lambda: jitted(source)
    u, v, w = cp.factors
    middle = f.on_grid(AXES[0], AXES[1], AXES[2][127])[..., 0]
    yield float(np.abs(middle - (u * cp.weights * w[127]) @ v.T).max()), "absolute error"


def adaptive():
    yield
    f, report = yield lambda: ct.from_function(runge, tol=1e-14, full_output=True)
    points = np.vstack([uniform(2000), uniform(2000) ** 5])
    yield worst(f(points), runge(points)), f"{report.evaluations:,} samples"


def sweep():
    """Build with a new closure, over a new number, on every call."""
    rates = itertools.count(2.0, 1e-3)
    points = uniform(2000)

    def build():
        rate = next(rates)
        return ct.from_function(lambda p: jnp.cos(rate * p.prod()), tol=1e-8), rate

    yield
    f, rate = yield build
    yield worst(f(points), np.cos(rate * points.prod(1))), f"rank {max(f.ranks)}"


def rank_10(seed):
    """Return 2 plus nine Gaussians of either sign."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-1, 1, (9, 3))
    weights = rng.uniform(-1, 1, 9)
    return ct.from_function(lambda p: 2 + jnp.exp(-2 * ((p[None] - centres) ** 2).sum(1)) @ weights)


def composition(kind):
    """Combine two functions of rank 10, at the default tolerance."""
    f = rank_10(0)
    g = rank_10(1)
    points = uniform(2000)
    fn = jnp.divide if kind == "quotient" else lambda a, b: jnp.exp(a) * jnp.sin(b)
    yield
    h = yield lambda: f / g if kind == "quotient" else ct.compose(fn, f, g)
    yield worst(h(points), np.asarray(fn(f(points), g(points)))), f"rank {max(h.ranks)}"
