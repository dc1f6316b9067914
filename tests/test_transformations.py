"""Every traceable public call under jit, vmap and both modes of differentiation, in both dtypes.

A case maps a scalar to a scalar through one call, and comes with the same map in closed form or
as a plain sum.
"""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from nesting import assert_nests
from references import CUBE, cluster, mesh

import jaxchebtuck as ct

POINT = np.array([0.3, -0.2, 0.5])
SUM = float(POINT.sum())
LINE, AXIS, NODES = POINT[:, None], np.linspace(-1, 1, 30), ct.chebyshev_nodes(14)
SIZES = {"nodes": 14, "rank": 2}
X, Q = cluster(40)
AWAY = X.mean(0) + 0.37


def exponential(a):
    """Return exp(a (x + y + z)), from a factor that needs no constructor."""
    degrees = np.polynomial.chebyshev.chebvander(NODES, 13)
    factor = jnp.sum(np.linalg.inv(degrees) * jnp.exp(a * NODES)[None], 1, keepdims=True)
    return ct.ChebTuck(jnp.ones((1, 1, 1)), [factor] * 3, CUBE)


def at_point(a):
    return jnp.exp(a * SUM)


def mean(a):
    return 2 * jnp.sinh(a) / a


def sides(a):
    return [jnp.exp(a * AXIS)[:, None]] * 3


def dense(a):
    return jnp.exp(a * mesh(AXIS, AXIS, AXIS).sum(-1))


def cp(a):
    return ct.CP(jnp.ones(1), sides(a))


def tucker(a):
    return ct.Tucker(jnp.ones((1, 1, 1)), sides(a))


def gridded(build, source):
    return lambda a: build(source(a), [AXIS] * 3, None, "septic", **SIZES)(POINT), at_point


def decomposed(decompose):
    return lambda a: decompose(a).to_dense()[3, 7, 20], lambda a: dense(a)[3, 7, 20]


FUNCTIONS = {
    "call": (lambda a: exponential(a)(a * POINT), lambda a: at_point(a * a)),
    "gradient": (lambda a: exponential(a).gradient(a * POINT)[1], lambda a: a * at_point(a * a)),
    "on_grid": (lambda a: exponential(a).on_grid(*(a * LINE)).sum(), lambda a: at_point(a * a)),
    "to_tucker": (lambda a: exponential(a).to_tucker(*LINE).to_dense().sum(), at_point),
    "truncate": (lambda a: (exponential(a) + exponential(a)).truncate(rank=1)(POINT) / 2, at_point),
    "diff": (lambda a: exponential(a).diff(1)(POINT), lambda a: a * at_point(a)),
    "laplacian": (lambda a: exponential(a).laplacian()(POINT), lambda a: 3 * a * a * at_point(a)),
    "integral": (lambda a: exponential(a).integral(0).integral(), lambda a: mean(a) ** 3),
    "inner": (lambda a: exponential(a).inner(exponential(a / 2)), lambda a: mean(1.5 * a) ** 3),
    "norm": (lambda a: exponential(a).norm(), lambda a: mean(2 * a) ** 1.5),
    "slice": (lambda a: exponential(a).slice(0, a)(POINT[1:]), lambda a: jnp.exp(a * (a + 0.3))),
    "restrict": (lambda a: exponential(a).restrict(((-0.5, 0.6),) * 3)(POINT), at_point),
    "algebra": (
        lambda a: (1 - exponential(a) * exponential(a) / a)(POINT),
        lambda a: 1 - at_point(2 * a) / a,
    ),
    "maximum": (lambda a: exponential(a).maximum()[0], lambda a: jnp.exp(3 * a)),
    "from_function": (
        lambda a: ct.from_function(lambda p: jnp.exp(a * p.sum()), **SIZES)(POINT),
        at_point,
    ),
    "from_values": (
        lambda a: ct.from_values(jnp.exp(a * mesh(*[NODES] * 3).sum(-1)), CUBE, rank=2)(POINT),
        at_point,
    ),
    "from_grid": gridded(ct.from_grid, dense),
    "from_cp": gridded(ct.from_cp, cp),
    "from_tucker": gridded(ct.from_tucker, tucker),
    "hosvd": decomposed(lambda a: ct.tensor.hosvd(dense(a), rank=2)),
    "tucker_als": decomposed(lambda a: ct.tensor.tucker_als(dense(a), rank=2, sweeps=2)),
    "rhosvd": decomposed(lambda a: ct.tensor.rhosvd(cp(a), rank=2)),
    "tucker_to_cp": decomposed(lambda a: ct.tensor.tucker_to_cp(tucker(a))),
}


def plain_potential(x, q, point):
    return jnp.sum(q / jnp.linalg.norm(x - point[None], axis=1))


def plain_sites(x, q):
    eye = np.eye(len(q))
    return jnp.sum(q[None] * (1 - eye) / jnp.sqrt(((x[:, None] - x[None]) ** 2).sum(-1) + eye), 1)


def plain_energy(x, q):
    return jnp.sum(q * plain_sites(x, q)) / 2


def moved(a):
    return X + a * np.sin(7 * X) / 4, Q + a / 5


def eager_case(name, tol):
    """Return a case whose object is built before any trace."""
    if name == "table":
        table = exponential(0.7).tabulate(tol=tol / 5)
        return lambda a: table(a * POINT), lambda a: at_point(0.7 * a)
    if name.startswith("lattice"):
        lattice = ct.Lattice((3, 3, 2), 2.0, vacancies=[(1, 1, 0, 0)])
        phi, (x, q), start = lattice.potential(tol=tol), lattice.sites(), np.full(3, 0.4)
    elif name.startswith("phi"):
        phi, x, q, start = ct.potential(X, Q, tol=tol), X, Q, AWAY
    else:
        plan = ct.plan(X, tol=tol, cutoff=None if name.endswith("direct") else 9.0)
        return {
            "energy": (lambda a: plan.energy(*moved(a)), lambda a: plain_energy(*moved(a))),
            "forces": (
                lambda a: plan.forces(*moved(a))[3, 1],
                lambda a: -jax.grad(plain_energy)(*moved(a))[3, 1],
            ),
            "sites": (
                lambda a: plan.site_potentials(*moved(a))[5],
                lambda a: plain_sites(*moved(a))[5],
            ),
            "potential": (
                lambda a: plan.potential(*moved(a))(AWAY + a),
                lambda a: plain_potential(*moved(a), AWAY + a),
            ),
        }[name.split()[0]]
    if name.endswith("field"):
        return (
            lambda a: phi.field(start + a)[2],
            lambda a: -jax.grad(plain_potential, 2)(x, q, start + a)[2],
        )
    call = phi if name in ("phi", "lattice") else lambda p: phi.on_grid(*p).sum()
    return lambda a: call(start + a), lambda a: plain_potential(x, q, start + a)


EAGER = [
    *("table", "phi", "phi field", "phi on_grid", "lattice", "lattice field"),
    *("energy", "forces", "sites", "potential", "forces direct"),
]
CORE = {"call", "from_function"}
NAMES = [pytest.param(n, marks=[pytest.mark.core] * (n in CORE)) for n in [*FUNCTIONS, *EAGER]]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_call_survives_every_transformation(name, dtype):
    wide = dtype == np.float64
    call, truth = FUNCTIONS.get(name) or eager_case(name, 1e-8 if wide else 1e-5)
    parameters = np.array([0.6, 0.9], dtype)

    def transformed(fn):
        def results(a):
            value, slope = jax.value_and_grad(fn)(a)
            # Forward mode and the plain call take other code, which one dtype is enough to check.
            more = (fn(a), jax.jvp(fn, (a,), (jnp.ones_like(a),))[1]) if wide else ()
            return jnp.stack([value, slope, *more])

        return jax.jit(jax.vmap(results))

    program = transformed(call)
    found, expected = program(parameters), transformed(truth)(parameters)
    assert found.dtype == dtype
    allowed = (1e-6 if wide else 1e-3) * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)

    if not wide:
        text = jax.export.export(program, platforms=["cuda", "tpu"])(parameters).mlir_module()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert all("HIGHEST, HIGHEST" in line for line in products)
        assert "callback" not in text


# Each nesting is a program to compile, so these cases are as small as their code paths allow.
FEW, SQUARE = ct.chebyshev_nodes(4), CUBE[:2]
GRID = np.linspace(-1, 1, 6)


def polynomial(a, x, y):
    """Return a function of rank 2 and degree 3, whose factors turn with ``a``."""
    return (1 + a * x) ** 3 * (2 + a * y) + x * y


def polynomial_sides(a, x):
    return [jnp.stack([(1 + a * x) ** 3, x], 1), jnp.stack([2 + a * x, x], 1)]


def polynomial_series(a):
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(FEW, 3))
    return ct.ChebTuck(jnp.eye(2), [to_series @ s for s in polynomial_sides(a, FEW)], SQUARE)


def polynomial_integral(a):
    return 8 * (1 + a * a)


def nested_chebtuck():
    return lambda a: polynomial_series(a)(a * POINT[:2]), lambda a: polynomial(a, *a * POINT[:2])


def nested_table():
    table = polynomial_series(0.7).tabulate(tol=1e-11)
    return lambda a: table(a * POINT[:2]), lambda a: polynomial(0.7, *a * POINT[:2])


def nested_calculus():
    def call(a):
        f = polynomial_series(a)
        return (f.jacobian()[0] * f + f.antiderivative(1).diff(1)).integral()

    def plain(a):
        # The first term is half the change of f squared between the faces.
        cubes, linear = (1 + a) ** 6 - (1 - a) ** 6, 2 + 6 * a * a
        return cubes * (4 + a * a / 3) + 2 * a / 3 * linear + polynomial_integral(a)

    return call, plain


def nested_constructor(build):
    """With a rank to spare, the derivative of the truncation has to fill up its basis."""
    return lambda: (lambda a: build(a, rank=(3, 4)).integral(), polynomial_integral)


NESTED = {
    "ChebTuck": nested_chebtuck,
    "Table": nested_table,
    "calculus": nested_calculus,
    "from_function": nested_constructor(
        lambda a, rank: ct.from_function(lambda p: polynomial(a, *p), SQUARE, nodes=4, rank=rank)
    ),
    "from_values": nested_constructor(
        lambda a, rank: ct.from_values(polynomial(a, FEW[:, None], FEW[None]), rank=rank)
    ),
    "from_grid": nested_constructor(
        lambda a, rank: ct.from_grid(
            polynomial(a, GRID[:, None], GRID[None]), [GRID] * 2, nodes=4, rank=rank
        )
    ),
    "from_cp": nested_constructor(
        lambda a, rank: ct.from_cp(
            ct.CP(jnp.ones(2), polynomial_sides(a, GRID)), [GRID] * 2, nodes=4, rank=rank
        )
    ),
    "from_tucker": nested_constructor(
        lambda a, rank: ct.from_tucker(
            ct.Tucker(jnp.eye(2), polynomial_sides(a, GRID)), [GRID] * 2, nodes=4, rank=rank
        )
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
def test_call_survives_every_pair_of_transformations(name):
    assert_nests(*NESTED[name](), tol=1e-9)


@pytest.mark.core
def test_batched_reductions_are_right_at_the_size_where_one_jax_release_fails(rng):
    matrix, points = rng.normal(size=(3, 3)), mesh(*[ct.chebyshev_nodes(33)] * 3).reshape(-1, 3)

    def quadratic(p):
        return jnp.sum((jnp.asarray(matrix) @ p) ** 2)

    truth = np.sum((points @ matrix.T) ** 2, 1)
    assert len(points) == 35_937
    f = ct.from_function(quadratic, nodes=33, rank=3)
    for values in (jax.jit(jax.vmap(quadratic))(points), f(points), jax.jit(jax.vmap(f))(points)):
        np.testing.assert_allclose(values, truth, atol=1e-11)
