"""What the constructors from grids report and warn of, against the true error in the whole box."""

import warnings

import jax
import numpy as np
import pytest
from references import CUBE, largest, mesh, series_values

import jaxchebtuck as ct

AXIS = np.linspace(-1, 1, 20)


def bump_and_wave(p):
    return 1 / (1 + (p * p).sum(-1)) + 0.3 * np.sin(2 * p[..., 0] + p[..., 1])


def true_error(f, fn):
    fresh = np.clip(np.random.default_rng(1).uniform(-1.2, 1.2, (3000, f.ndim)), -1, 1)
    return largest(series_values(f, fresh), fn(fresh))


def built(build, *arguments, **options):
    """Return the function, its report and its warnings, which must agree with the report."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        f, report = build(*arguments, full_output=True, **options)
    assert report.converged == all(each.category is UserWarning for each in caught)
    return f, report, [str(each.message) for each in caught]


def in_every_format(axes):
    """Return the constructors, each with exp(x + y) + cos(3 x) y on a grid."""
    x, y = axes
    factors = [np.stack([np.exp(x), np.cos(3 * x)], 1), np.stack([np.exp(y), y], 1)]
    return [
        (ct.from_grid, factors[0] @ factors[1].T),
        (ct.from_cp, ct.CP(np.ones(2), factors)),
        (ct.from_tucker, ct.Tucker(np.eye(2), factors)),
    ]


def test_the_estimate_sees_between_the_levels_of_a_coarse_axis():
    axes = [np.linspace(-1, 1, count) for count in (30, 30, 6)]
    f, report, _ = built(ct.from_grid, bump_and_wave(mesh(*axes)), axes, tol=1e-4)
    error = true_error(f, bump_and_wave)
    assert error / 3 < report.error_estimate < 3 * error
    at_grid = largest(f.on_grid(*axes), bump_and_wave(mesh(*axes)))
    assert report.details["grid_error"] == pytest.approx(at_grid)
    assert at_grid < error / 10


@pytest.mark.parametrize("traced", [False, True])
def test_the_estimate_reaches_faces_beyond_the_grid(traced):
    axes = [ct.cell_centers(14), ct.cell_centers(12)[::-1]]
    for build, source in in_every_format(axes):

        def call(source, build=build):
            return build(source, axes, CUBE[:2], nodes=40, rank=2, full_output=True)

        f, report = (jax.jit(call) if traced else call)(source)
        error = true_error(f, lambda p: np.exp(p.sum(1)) + np.cos(3 * p[:, 0]) * p[:, 1])
        assert error / 3 < report.error_estimate < 3 * error
        assert report.details["grid_error"] < error / 10


def test_the_error_exceeds_ten_estimates_only_with_a_warning():
    silent = 0
    for seed in range(36):
        rng = np.random.default_rng(seed)
        count, centre = (4, 5, 7, 12, 30, 80)[seed % 6], rng.uniform(-0.5, 0.5) * (seed % 4 > 0)
        unit, rate = np.linspace(-1, 1, count), rng.uniform(1, 3)
        x = [unit, np.sin(np.pi / 2 * unit), ct.cell_centers(count)][rng.integers(3)]
        shape = [np.sin, np.cos, np.abs, lambda t: 1 / (1 + t * t)][rng.integers(4)]

        def fn(p, shape=shape, rate=rate, centre=centre):
            return shape(rate * (p[:, 0] - centre))

        kind = ("cubic", "linear", "quintic" if count > 5 else "nearest")[rng.integers(3)]
        # Each axis is judged on its own, so one variable is enough; this format compiles nothing.
        cp, sizes = ([1.0], [fn(x[:, None])[:, None]]), [{}, {"tol": 1e-3}][seed // 18]
        f, report, caught = built(ct.from_cp, cp, [x], CUBE[:1], kind, **sizes)
        assert true_error(f, fn) <= 10 * report.error_estimate, seed
        silent += not caught
    assert silent > 18


def test_a_rank_that_binds_is_named_and_not_the_nodes(rng):
    values = np.exp(-8 * np.abs(mesh(AXIS, AXIS).sum(-1)))
    (low,) = built(ct.from_grid, values, [AXIS] * 2, rank=3)[2]
    assert "rank=(3, 3) is too low" in low
    assert "more nodes" not in low
    (capped,) = built(ct.from_grid, values, [AXIS] * 2, rank=3, tol=1e-6)[2]
    assert "would reach it" in capped
    assert "more nodes" not in capped
    (few,) = built(ct.from_grid, values, [AXIS] * 2, nodes=9, rank=9)[2]
    assert "Pass more nodes" in few


def test_a_real_orbital_at_a_low_rank_names_the_rank(data):
    values, axes = ct.read_grid(data / "cube" / "benzene_homo.cube")
    (message,) = built(ct.from_grid, values, axes, rank=10)[2]
    assert "rank=(10, 10, 10) is too low" in message


def test_a_result_that_is_larger_than_its_data_says_so():
    axes = [np.linspace(-1, 1, 70)] * 2
    values = np.round(bump_and_wave(mesh(*axes)) + np.sin(9 * mesh(*axes).prod(-1)), 5)
    f, _, (message,) = built(ct.from_grid, values, axes, nodes=150)
    assert f"{f.size:,} numbers, more than the grid's 4,900" in message
    f, _, caught = built(ct.from_grid, values, axes, tol=1e-3)
    assert f.size < values.size / 2
    assert not caught


def test_a_tolerance_beyond_float32_is_not_converged(single):
    axes = [np.linspace(-1, 1, 200)] * 2
    sources = in_every_format(axes)
    for build, source in sources:
        assert "beyond float32" in built(build, source, axes, tol=1e-10)[2][0]
    assert built(ct.from_cp, sources[1][1], axes, truncation="bound", tol=1e-10)[2]
    assert built(ct.from_values, sources[0][1][:9, :9], tol=1e-10)[2]


def test_the_advice_for_a_short_axis_works():
    values = np.ones((20, 1, 3))
    axes = [AXIS, [0.5], [0, 1, 2]]
    for kind in ("cubic", "nearest"):
        with pytest.raises(ValueError, match=r"values.squeeze\(1\)"):
            ct.from_grid(values, axes, interpolation=kind)
    with pytest.raises(ValueError, match="interpolation='linear'"):
        ct.from_grid(values.squeeze(1), axes[::2])
    f = ct.from_grid(values.squeeze(1), axes[::2], interpolation="linear")
    assert f([0.1, 0.2]) == pytest.approx(1)


@pytest.mark.parametrize("sizes", [{"tol": 1e-4}, {"nodes": 17, "rank": 2}], ids=str)
def test_the_scale_of_the_values_does_not_matter(sizes, dtype):
    axes, reach = [AXIS, AXIS], float(np.finfo(dtype).max)
    for build, source in in_every_format(axes):
        source = jax.tree.map(lambda leaf: leaf.astype(dtype), source)
        plain, expected, _ = built(build, source, axes, **sizes)
        for scale in (reach**0.93, reach**-0.75):
            scaled = source * scale if build is ct.from_grid else (source[0] * scale, source[1])
            f, report, caught = built(build, scaled, axes, **sizes)
            assert (f.nodes, f.ranks, caught) == (plain.nodes, plain.ranks, [])
            points = mesh(AXIS, AXIS).reshape(-1, 2)
            assert largest(series_values(f, points) / scale, series_values(plain, points)) < 2e-5
            assert report.error_estimate / scale == pytest.approx(expected.error_estimate, rel=0.5)
