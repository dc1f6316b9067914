import warnings

import jax
import numpy as np
import pytest
from references import CUBE, inside, largest, mesh, relative
from scipy.interpolate import RegularGridInterpolator

import jaxchebtuck as ct

AXIS = np.linspace(-1, 1, 24)
VALUES = np.exp(mesh(AXIS, AXIS, AXIS).sum(-1))


def random_cp(rng, axes, terms=12):
    gaps = [axis[:, None] - rng.uniform(-1, 1, terms) for axis in axes]
    sizes = 10 ** rng.uniform(-2, 2, (len(axes), terms))
    factors = [size * np.exp(-4 * gap**2) for gap, size in zip(gaps, sizes, strict=True)]
    return ct.CP(rng.normal(size=terms) / sizes.prod(0), factors)


@pytest.mark.core
@pytest.mark.parametrize("kind", ["nearest", "linear"])
def test_low_orders_are_scipys_interpolant_at_the_nodes(kind, rng):
    axes = [np.sort(rng.uniform(0, 3, n)) for n in (7, 8, 9)]
    axes[1], values = axes[1][::-1], rng.normal(size=(7, 8, 9))
    with pytest.warns(ct.ConvergenceWarning, match="measured error"):
        f = ct.from_grid(values, axes, interpolation=kind, nodes=6, rank=6)
    nodes = mesh(*(ct.chebyshev_nodes(6, span) for span in f.domain))
    assert largest(f(nodes), RegularGridInterpolator(axes, values, kind)(nodes)) < 1e-12


@pytest.mark.parametrize(("kind", "order"), [("linear", 2), ("cubic", 4), ("quintic", 6)])
def test_order_of_convergence(kind, order):
    errors, points = [], np.linspace(-1, 1, 999)[:, None]
    for n in (129, 257) if order == 2 else (17, 33):
        x = np.linspace(-1, 1, n)
        f = ct.from_grid(np.sin(x), [x], interpolation=kind, nodes=400, rank=1)
        errors.append(largest(f(points), np.sin(points[:, 0])))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.5)


def test_a_higher_order_recovers_a_cosine(rng):
    x, points = np.linspace(-1, 1, 100), inside(rng, CUBE, 5000)
    f = ct.from_grid(np.cos(mesh(x, x, x).sum(-1)), [x] * 3, interpolation="quintic")
    assert largest(f(points), np.cos(points.sum(1))) < 1e-12


def test_a_large_grid_and_its_derivative(rng):
    axes = [np.linspace(-1, 1, n) for n in (150, 170, 190)]
    phases, points = mesh(*axes) @ [1.0, 0.5, 2.0], inside(rng, CUBE, 50)

    def built(rate):
        return ct.from_grid(jax.numpy.cos(rate * phases), axes, nodes=(16, 14, 20), rank=2)(points)

    found, slopes = jax.jit(lambda rate: jax.jvp(built, (rate,), (1.0,)))(1.0)
    at = points @ [1.0, 0.5, 2.0]
    assert largest(found, np.cos(at)) < 1e-8
    assert largest(slopes, -at * np.sin(at)) < 1e-7


@pytest.mark.core
def test_the_three_formats_agree(dtype, rng):
    axes = [np.linspace(-1, 1, 60), np.linspace(1, -1, 50), np.sin(np.linspace(-1.5, 1.5, 70))]
    cp, tol = random_cp(rng, axes), 1e-5
    values = np.einsum("k,ak,bk,ck->abc", cp.weights, *cp.factors)
    tucker = (np.einsum("a,ab,ac->abc", cp.weights, np.eye(12), np.eye(12)), cp.factors)
    for build, source in ((ct.from_grid, values), (ct.from_cp, cp), (ct.from_tucker, tucker)):
        f, report = build(source, axes, tol=tol, full_output=True)
        assert f.dtype == dtype
        error = largest(f.on_grid(*axes), values)
        assert error <= 30 * tol * np.abs(values).max()
        assert report.converged
        assert error / 3 <= report.error_estimate <= 1.2 * error


@pytest.mark.parametrize("seed", range(8))
def test_the_papers_bounds_hold_on_random_input(seed):
    rng = np.random.default_rng(seed)
    axes = [ct.cell_centers(40)] * 3
    cp, rule = random_cp(rng, axes), ("relative", "side")[seed % 2]
    with warnings.catch_warnings(action="ignore", category=ct.ConvergenceWarning):
        sizes = {"nodes": int(rng.integers(6, 40)), "tol": 10 ** rng.uniform(-9, -2)}
        f, report = ct.from_cp(cp, axes, CUBE, "cubic", rule, **sizes, full_output=True)
    parts = report.details
    assert largest(f.on_grid(*axes), cp.to_dense()) <= report.error_bound
    assert report.error_bound <= parts["theorem_bound"] + parts["rounding"]
    assert parts["delta"] <= parts["delta_bound"]


def test_ranks_can_be_chosen_from_the_bound(rng):
    axes = [ct.cell_centers(200)] * 3
    cp = random_cp(rng, axes, 40)
    f, report = ct.from_cp(cp, axes, truncation="bound", tol=1e-3, full_output=True)
    assert max(f.ranks) < 25
    assert report.error_bound <= 1e-3 * np.abs(cp.to_dense()).max()


def test_the_scale_of_cp_factors_does_not_matter(dtype):
    column = np.exp(AXIS)[:, None]
    for weight, scale in ((1.0, 1.0), (1e45, 1e-15)):
        f = ct.from_cp(([weight], [scale * column] * 3), [AXIS] * 3, tol=1e-5)
        assert f.ranks == (1, 1, 1)
        assert relative(f.on_grid(*[AXIS] * 3), VALUES) < 1e-4


def test_zeros_give_zeros():
    for f in (
        ct.from_grid(0 * VALUES, [AXIS] * 3),
        ct.from_cp((np.zeros(2), [np.ones((24, 2))] * 3), [AXIS] * 3),
        ct.from_cp((np.zeros(0), [np.ones((24, 0))] * 3), [AXIS] * 3, nodes=5, rank=2),
    ):
        assert f([0, 0, 0]) == 0


def test_the_unsplit_newton_kernel_warns_with_its_error():
    with pytest.warns(ct.ConvergenceWarning, match="measured error"):
        _, report = ct.from_cp(
            ct.rs.kernel_tensor(128), [ct.cell_centers(128)] * 3, nodes=33, full_output=True
        )
    assert not report.converged
    assert report.error_estimate > 10


@pytest.mark.parametrize(
    ("values", "axes", "options", "message"),
    [
        (VALUES, [AXIS] * 2, {}, "axes has 2"),
        (VALUES, [AXIS, AXIS, AXIS[1:]], {}, r"axes\[2\] has shape"),
        (VALUES[:3], [AXIS[:3], AXIS, AXIS], {}, "at least 4"),
        (VALUES, [np.round(AXIS), AXIS, AXIS], {}, "repeats"),
        (VALUES, [np.roll(AXIS, 1), AXIS, AXIS], {}, "not in order"),
        (np.where(VALUES.max() == VALUES, np.nan, VALUES), [AXIS] * 3, {}, r"point \(1, 1, 1\)"),
        (VALUES, [AXIS] * 3, {"domain": ((-2, 2),) * 3}, "within one spacing"),
        (VALUES, [AXIS] * 3, {"interpolation": "best"}, "'cubic'"),
    ],
)
def test_bad_input_is_named(values, axes, options, message):
    with pytest.raises(ValueError, match=message):
        ct.from_grid(values, axes, **options)
