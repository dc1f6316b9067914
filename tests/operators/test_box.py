import itertools

import numpy as np
import pytest
from scipy.special import erf
from separable import error, product, spread, values

import jaxchebtuck as ct

BOX = ((0, 1), (-1, 2), (3, 3.5))
UNIT_CUBE = ((0, 1),) * 3
KINDS = list(itertools.product((False, True), repeat=2))


def one(domain=UNIT_CUBE):
    return product([np.ones_like] * len(domain), domain, 1)


def manufactured(ndim):
    """Return a solution, minus its Laplacian, and boundary data that are wrong inside the box."""
    box = BOX[:ndim]
    first = product([np.exp, lambda y: np.sin(2 * y), lambda z: np.cos(3 * z)][:ndim], box, 25)
    second = product([np.cos] * ndim, box, 25)
    bump = product([lambda x, a=a, b=b: ((x - a) * (x - b)) ** 2 for a, b in box], box, 5)
    return first + second, sum([-1, 4, 9][:ndim]) * first + ndim * second, first + second + bump


def wave(domain, faces, half_waves):
    """Return an eigenfunction of the box, and its eigenvalue."""
    sides = []
    eigenvalue = 0
    for (low, high), free, count in zip(domain, faces, half_waves, strict=True):
        k = np.pi * (count + (free[0] != free[1]) / 2) / (high - low)
        shape = np.cos if free[0] else np.sin
        sides.append(lambda x, k=k, low=low, shape=shape: shape(k * (x - low)))
        eigenvalue += k * k
    return product(sides, domain), eigenvalue


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("shift", [0, 7.5, 1e6, -100])
def test_smooth_solutions_under_every_kind_of_face(ndim, shift):
    u, minus_laplacian, boundary = manufactured(ndim)
    source = minus_laplacian + shift * u
    for turn in range(4):
        faces = [KINDS[(turn + axis) % 4] for axis in range(ndim)]
        level = float(u.mean()) if np.all(faces) and not shift else 0
        found = ct.poisson(source, boundary, shift=shift, neumann=faces)
        # Near an eigenvalue, the rounding of the data's derivatives grows.
        allowed = 3e-12 if shift < 0 else 1e-12
        assert error(found, lambda p, level=level: values(u, p) - level) < allowed


def test_free_faces_give_the_solution_of_mean_zero():
    u, source, boundary = manufactured(3)
    found = ct.poisson(source, boundary + 5, neumann=True)
    assert error(found, lambda p: values(u, p) - float(u.mean())) < 1e-12
    assert (
        error(ct.poisson(one(), 9.0, shift=4, neumann=True), lambda p: 0 * p[:, 0] + 0.25) < 1e-14
    )


def test_a_constant_source_and_constant_faces():
    harmonic = product([np.exp, np.sin], BOX[:2])
    assert error(ct.poisson(0, harmonic), lambda p: np.exp(p[:, 0]) * np.sin(p[:, 1])) < 1e-13
    line = ct.poisson(one(BOX[:1]), 3, neumann=[False, True])
    assert error(line, lambda p: 3 + p[:, 0] - p[:, 0] ** 2 / 2) < 1e-14
    assert not np.any(ct.poisson(0 * one()).core)


def torsion(points):
    """The solution for a source of 1 on the unit cube, as a double sine series."""
    x, y, z = points.T[:, :, None, None]
    m = np.pi * np.arange(1, 800, 2)[None, :, None]
    n = m.swapaxes(1, 2)
    k = np.hypot(m, n)
    profile = 1 - (np.exp(-k * z) + np.exp(-k * (1 - z))) / (1 + np.exp(-k))
    return (16 / (m * n * k * k) * np.sin(m * x) * np.sin(n * y) * profile).sum((1, 2))


def test_a_source_that_does_not_fit_the_corners():
    centre = np.full((1, 3), 0.5)
    for nodes, allowed in [(33, 7e-10), (129, 6e-14)]:
        assert abs(values(ct.poisson(one(), nodes=nodes), centre) - 0.056212829829435) < allowed
    assert error(ct.poisson(one(), tol=1e-6), torsion, 60) < 1e-6


def test_a_tolerance_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr("jaxchebtuck.operators.poisson._MOST_MODES", 40_000)
    with pytest.warns(ct.ConvergenceWarning, match="where two faces meet"):
        u, report = ct.poisson(one(), tol=1e-9, full_output=True)
    assert not report.converged
    assert 1e-9 < error(u, torsion, 60) < report.error_estimate / 0.0562


def test_only_the_axis_with_a_layer_gets_many_nodes():
    faces = [[False], [True], [True]]
    u, report = ct.poisson(1e8 * one(), shift=1e8, neumann=faces, tol=1e-9, full_output=True)
    assert error(u, lambda p: 1 - np.exp(-1e4 * p[:, 0]) - np.exp(-1e4 * (1 - p[:, 0]))) < 1e-9
    assert report.details["nodes_solved"][0] > 20 * report.details["nodes_solved"][1]


def test_short_waves_from_a_plain_source():
    u = ct.poisson(one(BOX[:1]), shift=-(500.0**2), tol=1e-10)
    assert error(u, lambda p: (np.cos(500 * (p[:, 0] - 0.5)) / np.cos(250) - 1) / 500**2) < 1e-10


def test_vector_values_broadcast_and_keep_their_sizes():
    u, source, boundary = manufactured(2)
    sizes = np.array([1e-40, 1e30])
    found = ct.poisson(source[None] * sizes, boundary[None] * sizes)
    assert error(found, lambda p: values(u, p)[:, None] * sizes) < 1e-12
    mode, eigenvalue = wave(BOX, [KINDS[0]] * 3, (1, 2, 1))
    found = ct.poisson(eigenvalue * mode, [1.0, -2.0])
    assert error(found, lambda p: values(mode, p)[:, None] + [1, -2]) < 1e-12
    found = ct.diffuse(mode[None] * sizes, 0.01)
    assert (
        error(found, lambda p: values(mode, p)[:, None] * sizes * np.exp(-eigenvalue / 100)) < 1e-12
    )


@pytest.mark.parametrize("free", KINDS)
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_resonance_is_refused_and_its_neighbourhood_is_right_or_warns(free, ndim):
    mode, eigenvalue = wave(BOX[:ndim], [free] * ndim, (2, 3, 1)[:ndim])
    for sizes in ({}, {"nodes": 5, "rank": 2}):
        with pytest.raises(ValueError, match="resonance"):
            ct.poisson(one(BOX[:ndim]), shift=-eigenvalue, neumann=free, **sizes)
    with pytest.warns(ct.ConvergenceWarning, match="near a resonance"):
        ct.poisson(mode, shift=1e-9 - eigenvalue, neumann=free, tol=1e-8)
    found = ct.poisson(mode, shift=1e-3 - eigenvalue, neumann=free, tol=1e-8)
    assert error(found, lambda p: 1e3 * values(mode, p)) < 1e-8


def test_a_flux_must_balance():
    mode, eigenvalue = wave(BOX, [KINDS[3]] * 3, (1, 0, 1))
    with pytest.raises(ValueError, match=r"must balance.* 1\.5, not 0"):
        ct.poisson(mode + 1, neumann=True)
    with pytest.raises(ValueError, match="must balance"):
        ct.poisson(ct.stack([1e9 * mode, 1e-9]), neumann=True, nodes=9, rank=3)
    with pytest.raises(ValueError, match="must balance"):
        ct.poisson(0, product([np.square], BOX[:1]), neumann=True)
    with pytest.warns(ct.ConvergenceWarning, match="out of balance"):
        found = ct.poisson(mode + 1e-8, neumann=True)
    assert error(found, lambda p: values(mode, p) / eigenvalue) < 1e-12


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_modes_decay_at_their_own_rates(ndim):
    for turn, time in enumerate([1e-10, 1e-3, 0.05, 2.0]):
        faces = [KINDS[(turn + axis) % 4] for axis in range(ndim)]
        lowest = [int(not any(free)) for free in faces]
        modes = [wave(BOX[:ndim], faces, counts[:ndim]) for counts in (lowest, (3, 2, 1))]

        def truth(points, modes=modes, time=time):
            return sum(values(mode, points) * np.exp(-rate * time) for mode, rate in modes)

        assert error(ct.diffuse(modes[0][0] + modes[1][0], time, neumann=faces), truth) < 1e-12


def test_diffusion_keeps_to_the_ranks_given():
    slow, fast = (wave(BOX[:2], [KINDS[0]] * 2, (count, count)) for count in (1, 4))
    u = ct.diffuse(slow[0] + fast[0], 0.2, nodes=25, rank=1)
    assert u.ranks == (1, 1)
    assert error(u, lambda p: values(slow[0], p) * np.exp(-0.2 * slow[1])) < 1e-12


def test_heat_that_does_not_fit_the_faces():
    assert error(ct.diffuse(one(), 0), lambda p: 0 * p[:, 0] + 1) < 1e-14
    for time in (1e-3, 1e-6):

        def truth(points, time=time):
            width = 2 * np.sqrt(time)
            return (erf(points / width) + erf((1 - points) / width) - 1).prod(1)

        assert error(ct.diffuse(one(), time, tol=1e-10), truth) < 1e-10


@pytest.mark.slow
def test_a_layer_too_thin_warns():
    with pytest.warns(ct.ConvergenceWarning, match="too thin"):
        ct.diffuse(one(BOX[:1]), 1e-14, tol=1e-6)


@pytest.mark.core
def test_long_times_and_dtypes(dtype):
    f = product([np.exp] * 3, BOX)
    eps = np.finfo(dtype).eps
    late = ct.diffuse(f, 1e6, neumann=True)
    assert late.dtype == dtype
    assert error(late, lambda p: 0 * p[:, 0] + float(f.mean())) < 100 * eps
    assert not values(ct.diffuse(f, 1e6), spread(BOX)).any()
    assert error(ct.poisson(-3 * f, f), lambda p: np.exp(p.sum(1))) < 500 * eps


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.diffuse(one(), -1e-9), "time is -1e-09.*backwards"),
        (lambda: ct.diffuse(one(), -1, nodes=5, rank=1), "backwards"),
        (lambda: ct.diffuse(one(), [0.1, 0.2]), "time has shape.*vmap"),
        (lambda: ct.diffuse(one(), np.nan), "time holds nan"),
        (lambda: ct.diffuse(one(((0, 1),) * 4), 1), "f has 4 variables"),
        (lambda: ct.diffuse(np.sin, 1), "pass a ChebTuck"),
        (lambda: ct.poisson(1.0, 0.0), "gives a box"),
        (lambda: ct.poisson(one(), np.sin), "boundary is a ufunc"),
        (lambda: ct.poisson(one(), one(BOX)), "boundary is on"),
        (lambda: ct.poisson(one(), neumann=[True, False, True]), r"shape \(3, 2\)"),
        (lambda: ct.poisson(one(), neumann="x"), "neumann is"),
        (lambda: ct.poisson(one(), shift=1j), "complex"),
        (lambda: ct.poisson(one(), shift=-1.234e8), "waves need"),
        (lambda: ct.poisson(ct.stack([one()] * 2), [1, 2, 3]), "do not match"),
        (lambda: ct.poisson(one(), nodes=10**5, rank=3), "memory limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
