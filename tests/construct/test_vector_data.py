"""Values of any shape from grids, in full, CP and Tucker format."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import CUBE, inside, largest, mesh

import jaxchebtuck as ct

AXES = [np.linspace(-1, 1, 40), np.linspace(1, -1, 35)]
UNITS = np.array([[1e9, 1.0], [1e-9, 0.0]])
FORMATS = ["grid", "cp", "tucker"]


def terms(a, t, xp=np):
    return xp.stack([xp.exp(a * t), xp.cos(a * t), xp.sin(4 * a * t)], -1)


# The smallest component alone has the roughest term.
WEIGHTS = np.array([[[1, 2], [0, 1]], [[0, 1], [1, 1]], [[0, 0], [1, 1]]]) * UNITS


def exact(a, points, xp=np):
    products = terms(a, points[..., 0], xp) * terms(a, points[..., 1], xp)
    return xp.tensordot(products, WEIGHTS.astype(products.dtype), 1)


def construct(kind, a, xp=np, **options):
    dtype = np.asarray(0.0).dtype if xp is np else a.dtype
    factors = [terms(a, axis.astype(dtype), xp) for axis in AXES]
    weights, options = WEIGHTS.astype(dtype), {"interpolation": "septic"} | options
    if kind == "cp":
        return ct.from_cp((weights, factors), AXES, **options)
    if kind == "tucker":
        core = np.einsum("ab,aij->abij", np.eye(3, dtype=dtype), weights)
        return ct.from_tucker((core, factors), AXES, **options)
    if kind == "values":
        nodes = mesh(*[ct.chebyshev_nodes(options["nodes"])] * 2).astype(dtype)
        return ct.from_values(exact(a, nodes, xp), CUBE[:2], rank=options["rank"])
    return ct.from_grid(exact(a, mesh(*AXES).astype(dtype), xp), AXES, **options)


@pytest.mark.parametrize("sizes", [{"tol": 1e-5}, {"nodes": 20, "rank": 3, "sweeps": 1}], ids=str)
@pytest.mark.parametrize("kind", FORMATS)
def test_each_component_is_held_to_its_own_size(kind, sizes, dtype, rng):
    f, report = construct(kind, 1.0, full_output=True, **sizes)
    points = inside(rng, CUBE[:2], 500)
    errors = np.abs(f(points) - exact(1.0, points)).max(0)
    estimates = report.details["component_errors"]
    assert (f.shape, f.ranks, f.dtype, report.converged) == ((2, 2), (3, 3), dtype, True)
    assert (errors <= 3e-4 * UNITS).all()
    assert (errors <= 10 * estimates).all()
    assert (estimates <= 1e-3 * UNITS).all()
    assert report.error_estimate == estimates.max()


@pytest.mark.parametrize(
    "kind, dtype",
    [("grid", "float64"), ("cp", "float64"), ("tucker", "float32"), ("values", "float32")],
    indirect=["dtype"],
)
def test_derivatives_of_vector_values_are_right_in_both_modes(kind, dtype):
    point = np.array([0.3, -0.6], dtype)
    scale = np.where(UNITS > 0, UNITS, 1).astype(dtype)

    def value(a):
        return construct(kind, a, jnp, nodes=20, rank=4)(point) / scale

    a = jnp.asarray(0.9, dtype)
    truth = exact(0.9 + 1e-30j, point.astype(float)).imag * 1e30 / scale
    for slopes in jax.jit(lambda a: (jax.jacfwd(value)(a), jax.jacrev(value)(a)))(a):
        assert largest(slopes, truth) < (1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize("rule", ["side", "bound"])
def test_the_papers_bound_holds_for_vector_weights(rule):
    f, report = construct("cp", 1.0, truncation=rule, tol=1e-4, full_output=True)
    errors = np.abs(f.on_grid(*AXES) - exact(1.0, mesh(*AXES))).max((0, 1))
    assert errors.max() <= report.error_bound <= report.details["theorem_bound"] * 1.01
    assert (errors <= 3e-3 * UNITS).all()


def test_a_small_component_that_is_missed_is_named():
    x = np.linspace(-1, 1, 60)
    values = np.stack([1e6 * x, 1e-6 * np.abs(x)], 1)
    with pytest.warns(ct.ConvergenceWarning, match=r"of component \[1\]"):
        f = ct.from_grid(values, x, nodes=9)
    assert (f.ndim, f.shape) == (1, (2,))


def test_many_components_on_part_of_a_grid(rng):
    rates, box = np.linspace(0, 5, 200), ((-0.5, 0.7), (0, 1))
    f = ct.from_grid(np.sin(mesh(*AXES).sum(-1)[..., None] * rates), AXES, box, "septic", tol=1e-6)
    points = inside(rng, box, 100)
    assert largest(f(points), np.sin(points.sum(1)[:, None] * rates)) < 3e-5


def test_a_cube_of_vectors_needs_its_domain():
    x = np.linspace(0, 1, 5)
    values = mesh(x, x, x).prod(-1)
    with pytest.raises(ValueError, match="pass domain too"):
        ct.from_grid(values, [x, x])
    assert largest(ct.from_grid(values, [x, x], ((0, 1),) * 2)([0.3, 0.5]), 0.15 * x) < 1e-14


def test_a_component_beyond_float32_is_refused(single):
    x = np.linspace(0, 1, 5)
    values = x[:, None] * [1, 1e-50]
    for call in (
        lambda: ct.from_grid(values, x),
        lambda: ct.from_values(values, (0, 1)),
        lambda: ct.from_cp(([[1, 1e-50]], [x[:, None]]), x),
        lambda: ct.from_tucker(([[1, 1e-50]], [x[:, None]]), x, nodes=3, rank=1),
    ):
        with pytest.raises(ValueError, match="A component of"):
            call()


@pytest.mark.parametrize("kind, nodes", [("grid", 21), ("cp", 9), ("tucker", 9)])
def test_a_coefficient_that_starts_at_zero_has_its_derivative(kind, nodes):
    x = np.linspace(-1, 1, 12)
    factors = [np.stack([1 + 0 * x, x], 1)] * 3

    def value(a):
        cp = ct.CP(jnp.stack([1, a]), factors)
        tucker = jnp.zeros((2, 2, 2)).at[0, 0, 0].set(1).at[1, 1, 1].set(a), factors
        source = {"grid": cp.to_dense(), "cp": cp, "tucker": tucker}[kind]
        return getattr(ct, f"from_{kind}")(source, [x] * 3, nodes=nodes, rank=3)([0.5, 0.6, 0.7])

    assert jax.jit(jax.jacfwd(value))(0.0) == pytest.approx(0.21, abs=1e-10)


def test_axes_may_be_one_array_also_under_jit():
    x = np.linspace(0, 1, 5)
    axes = jnp.stack([x, 2 * x])
    build = jax.jit(lambda values: ct.from_grid(values, axes, nodes=2, rank=2))
    assert largest(build(mesh(x, 2 * x))([0.3, 1.5]), [0.3, 1.5]) < 1e-14
    for alone in (x, list(x), jnp.asarray(x)):
        assert ct.from_grid(mesh(x), alone)([0.3]) == pytest.approx(np.array([0.3]))
