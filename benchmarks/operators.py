"""``convolve`` and ``poisson`` beside solvers on a grid, at equal measured error.

    python benchmarks/operators.py [hartree] [convolve] [poisson] [rough] [coarse] [memory]

Each contender gets its input in its own form, untimed, and about the least sizes that reach the
error: the grids' by a search, and ours under ``jit`` as found by trial.
Errors are the largest over the largest value. ``measure.py`` says how the generators work.
"""

import functools
import itertools
import math
import sys

import jax
import numpy as np
import scipy.fft
import scipy.special
from measure import Runner, Skipped, machine, print_table, race, seconds, worst

import jaxchebtuck as ct

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
#: Half the side of the box, in bohr. A smaller one cuts off over 1e-7 hartree.
HALF = 8.0
BOX = ((-HALF, HALF),) * 3
UNIT_CUBE = ((0.0, 1.0),) * 3
HEADER = ["Task", "Method", "Sizes", "Error", "First call", "Warm", "Grid's time over it"]


class Water:
    """The valence density of water by Hartree-Fock, with GTH pseudopotentials, in bohr."""

    def __init__(self):
        from pyscf import gto, scf

        self.molecule = gto.M(atom=WATER, basis="gth-dzvp", pseudo="gth-pade", verbose=0)
        field = scf.RHF(self.molecule).run()
        self.matrix = field.make_rdm1()
        self.orbitals = field.mo_coeff[:, field.mo_occ > 0]
        self.energy = np.sum(self.matrix * field.get_j()) / 2
        self.centres = self.molecule.atom_coords()

    def density(self, points):
        return 2 * ((self.molecule.eval_gto("GTOval", points) @ self.orbitals) ** 2).sum(1)

    def potential(self, points):
        integrals = self.molecule.intor("int1e_grids", grids=points)
        return np.einsum("pij,ij->p", integrals, self.matrix)

    def series(self, tol):
        return ct.from_function(self.density, BOX, batched=True, tol=tol)

    @functools.cached_property
    def closest(self):
        return self.series(1e-12)

    def on_grid(self, axis):
        return np.asarray(self.closest.on_grid(axis, axis, axis))


class Clouds:
    """Gaussian clouds of either sign, scattered through the box: a density of high rank."""

    width = 0.5

    def __init__(self):
        rng = np.random.default_rng(0)
        self.centres = rng.uniform(-5, 5, (1000, 3))
        self.charges = rng.normal(size=1000)

    def potential(self, points):
        r = np.linalg.norm(points[:, None] - self.centres, axis=2) + 1e-100
        return scipy.special.erf(r / (math.sqrt(2) * self.width)) / r @ self.charges

    def series(self, tol):
        return ct.from_values(self.on_grid(ct.chebyshev_nodes(129, BOX[0])), BOX, tol=tol)

    def on_grid(self, axis):
        gaps = (axis[:, None] - self.centres.T[:, None]) / self.width
        x, y, z = np.exp(-(gaps**2) / 2) / (math.sqrt(2 * math.pi) * self.width)
        return np.stack([(y * (row * self.charges)) @ z.T for row in x])


def check_points(system):
    """Return points all over the box, at the density's centres, and near them."""
    rng = np.random.default_rng(1)
    near = rng.choice(system.centres, 1500) + 0.4 * rng.normal(size=(1500, 3))
    corners = list(itertools.product(*BOX))
    return np.vstack([rng.uniform(-HALF, HALF, (500, 3)), corners, system.centres[:3], near])


def truncated_kernel(count, step):
    """Return the transform, on a doubled grid, of the kernel of Vico, Greengard and Ferrando.

    1 / r is cut off beyond the box's diagonal, which makes its transform smooth.
    """
    reach = math.sqrt(3) * count * step
    half = scipy.fft.next_fast_len(math.ceil(1.37 * count), real=True)
    squares = (np.pi / (half * step) * np.arange(half + 1)) ** 2
    k = np.sqrt(squares[:, None, None] + squares[:, None] + squares)
    spectrum = 2 * np.pi * (reach * np.sinc(k * reach / (2 * np.pi))) ** 2
    kernel = scipy.fft.idctn(spectrum, 1, workers=-1)[: count + 1, : count + 1, : count + 1]
    folded = np.minimum(np.arange(2 * count), 2 * count - np.arange(2 * count))
    return scipy.fft.dctn(kernel, 1, workers=-1)[folded][:, folded]


def padded_fft(values, kernel):
    """Convolve on the doubled grid. No line that is all padding is transformed."""
    count = len(values)
    options = {"workers": -1, "overwrite_x": True}
    work = scipy.fft.rfft(values, 2 * count, 2, workers=-1)
    work = scipy.fft.fft(work, 2 * count, 1, **options)
    work = scipy.fft.fft(work, 2 * count, 0, **options)
    work *= kernel
    work = scipy.fft.ifft(work, axis=0, **options)[:count]
    work = scipy.fft.ifft(work, axis=1, **options)[:, :count]
    return scipy.fft.irfft(work, axis=2, **options)[:, :, :count]


def first_within(allowed, candidates, error_of):
    """Return the first of the candidates, which grow in cost, whose error is small enough."""
    for candidate in candidates:
        if error_of(candidate) <= allowed:
            return candidate
    raise Skipped(f"no size up to {candidate} reaches {allowed:g}")


def by_fft(kind, allowed, counts):
    system = kind()
    points = check_points(system)

    def error_of(count, values):
        axis = ct.cell_centers(count, BOX[0])
        nearest = np.abs(points[:, :, None] - axis).argmin(2)
        return worst(values[tuple(nearest.T)], system.potential(axis[nearest]))

    def trial(count):
        density = system.on_grid(ct.cell_centers(count, BOX[0]))
        return error_of(count, padded_fft(density, truncated_kernel(count, 2 * HALF / count)))

    count = first_within(allowed, counts, trial)
    density = system.on_grid(ct.cell_centers(count, BOX[0]))
    yield
    kernel = truncated_kernel(count, 2 * HALF / count)
    values = yield lambda: padded_fft(density, kernel)
    yield error_of(count, values), f"{count}³ points"


def ours(operator, arguments, error_of, allowed, sizes):
    """Time an operator with ``tol``, or under ``jit`` at ``sizes`` that must reach that error."""
    call = functools.partial(operator, **(sizes or {"tol": allowed}))
    call = jax.jit(call) if sizes else call
    yield
    result = yield lambda: call(*arguments)
    error = error_of(result)
    if error > allowed:
        raise Skipped(f"{result} misses {allowed:g} with {error:.1e}")
    yield error, f"nodes {max(result.nodes)}, ranks {max(result.ranks)}"


def by_convolve(kind, allowed, sizes):
    system = kind()
    points = check_points(system)
    truth = system.potential(points)
    density = system.series(2 * allowed)
    yield from ours(ct.convolve, [density], lambda u: worst(u(points), truth), allowed, sizes)


def solution(x, y, z):
    """A smooth function of no low rank, and minus its Laplacian."""
    squares = (x - 0.3) ** 2 + (y - 0.4) ** 2 + (z - 0.6) ** 2
    wave = np.sin(3 * x + 2 * y * z)
    source = (9 + 4 * y**2 + 4 * z**2) * wave + (12 - 8 * squares) / (1 + 2 * squares) ** 3
    return wave + 1 / (1 + 2 * squares), source


def sine_solve(source, faces):
    """Solve the seven-point differences, given values on all of the grid's faces."""
    count = len(source) + 1
    load = source / count**2
    for axis, end in itertools.product(range(3), (0, -1)):
        np.moveaxis(load, axis, 0)[end] += np.moveaxis(faces, axis, 0)[end, 1:-1, 1:-1]
    spectrum = scipy.fft.dstn(load, 1, workers=-1, overwrite_x=True)
    spectrum /= difference_eigenvalues(count)
    return scipy.fft.idstn(spectrum, 1, workers=-1, overwrite_x=True)


@functools.lru_cache(maxsize=1)
def difference_eigenvalues(count):
    line = 4 * np.sin(np.pi * np.arange(1, count) / (2 * count)) ** 2
    return line[:, None, None] + line[:, None] + line


def by_differences(allowed):
    def problem(count):
        axis = np.linspace(0, 1, count + 1)
        truth, source = solution(axis[:, None, None], axis[:, None], axis)
        return np.ascontiguousarray(source[1:-1, 1:-1, 1:-1]), truth

    def error_of(values, truth):
        return np.abs(values - truth[1:-1, 1:-1, 1:-1]).max() / np.abs(truth).max()

    def trial(count):
        source, truth = problem(count)
        return error_of(sine_solve(source, truth), truth)

    counts = [n for n in range(4, 400) if n == scipy.fft.next_fast_len(n, real=True)]
    # The error falls as the square of the spacing.
    guess = 32 * math.sqrt(trial(32) / allowed)
    count = first_within(allowed, [n for n in counts if n > 0.9 * guess], trial)
    source, truth = problem(count)
    yield
    values = yield lambda: sine_solve(source, truth)
    yield error_of(values, truth), f"{count}³ cells"


def by_poisson(allowed, sizes):
    def series(part):
        def values(points):
            return solution(*points.T)[part]

        return ct.from_function(values, UNIT_CUBE, batched=True, tol=allowed / 10)

    axis = np.linspace(0, 1, 41)
    truth = solution(axis[:, None, None], axis[:, None], axis)[0]
    # The boundary data are spoilt inside the box, so that they do not give the solution away.
    bubble = ct.from_function(lambda p: 64 * (p * (1 - p)).prod(), UNIT_CUBE)

    def error_of(u):
        return worst(u.on_grid(axis, axis, axis), truth)

    yield from ours(ct.poisson, [series(1), series(0) + bubble], error_of, allowed, sizes)


def compared(task, grid, contender, sizes):
    """Yield the rows of a grid solver, and of our call with ``tol`` and under ``jit``."""
    results = race(Runner(*grid), Runner(*contender, None), Runner(*contender, sizes))
    names = ["FFT" if grid[0] is by_fft else "Sine transform", "With `tol`", "Under `jit`"]
    for name, result in zip(names, results, strict=True):
        times = seconds(result.first), seconds(result.warm), f"{results[0].warm / result.warm:.3g}"
        yield [task, name, result.note, f"{result.error:.1e}", *times]


def hartree():
    try:
        water = Water()
    except ModuleNotFoundError:
        raise Skipped("pyscf is not installed") from None
    density = water.series(1e-10)
    energy = float(density.inner(ct.convolve(density, tol=1e-9))) / 2
    row = [f"{water.energy:.10f}", f"{energy:.10f}", f"{abs(energy - water.energy):.1e}"]
    print_table(["PySCF's Hartree energy", "`convolve`", "Difference, hartree"], [row])


def convolve():
    grid = by_fft, Water, 1e-8, (128, 132, 135, 140, 144)
    sizes = {"nodes": 237, "rank": (19, 23, 34)}
    print_table(HEADER, compared("Water at 1e-8", grid, (by_convolve, Water, 1e-8), sizes))


def rough():
    grid = by_fft, Clouds, 1e-4, (24, 27, 30, 32, 36)
    sizes = {"nodes": 57, "rank": 33}
    print_table(HEADER, compared("1,000 clouds at 1e-4", grid, (by_convolve, Clouds, 1e-4), sizes))


def poisson():
    sizes = {"nodes": 11, "rank": 8}
    rows = compared("Poisson at 1e-5", (by_differences, 1e-5), (by_poisson, 1e-5), sizes)
    print_table(HEADER, rows)


def coarse():
    sizes = {"nodes": 8, "rank": 5}
    rows = compared("Poisson at 1e-3", (by_differences, 1e-3), (by_poisson, 1e-3), sizes)
    print_table(HEADER, rows)


def at_nodes(name, nodes):
    """Apply an operator at rank 20 to a Gaussian, whose results at the centre are known."""
    width = 0.1
    cloud = ct.from_function(lambda p: jax.numpy.exp(-(p @ p) / (2 * width**2)))
    call, truth = {
        "convolve": (functools.partial(ct.convolve, cloud), 4 * math.pi * width**2),
        "poisson": (functools.partial(ct.poisson, -cloud.laplacian()), 1.0),
        "diffuse": (functools.partial(ct.diffuse, cloud, 1e-3), (1 + 2e-3 / width**2) ** -1.5),
    }[name]
    yield
    result = yield lambda: call(nodes=nodes, rank=20)
    yield abs(float(result([0, 0, 0])) / truth - 1), ""


def memory():
    def rows():
        for name, nodes in itertools.product(("convolve", "poisson", "diffuse"), (257, 513, 1025)):
            result = Runner(at_nodes, name, nodes).result
            peak = f"{result.memory / 1e9:.2f} GB"
            yield [f"`{name}`", nodes, f"{result.error:.0e}", seconds(result.first), peak]

    print_table(["Call at rank 20", "Nodes", "Error", "First call", "Peak of the process"], rows())


if __name__ == "__main__":
    print(machine())
    jobs = {job.__name__: job for job in (hartree, convolve, poisson, rough, coarse, memory)}
    for name in sys.argv[1:] or jobs:
        try:
            jobs[name]()
        except Skipped as reason:
            print(f"\nSkipped {name}: {reason}.")
