"""The tensors of the paper's experiments, the authors' or ours, and its measure of error."""

import functools

import numpy as np
import scipy.io
import systems

import jaxchebtuck as ct

CUBE = ((-1, 1),) * 3


def series(cp, nodes=129, interpolation="cubic", tol=1e-7):
    """Run Algorithm 3 with the paper's grid and its rule for the ranks."""
    axes = [ct.cell_centers(n) for n in cp.shape]
    return ct.from_cp(cp, axes, CUBE, interpolation, "side", nodes=nodes, tol=tol)


def middle(tensor):
    """Return the paper's middle slice of a CP tensor or a Tucker tensor."""
    x, y, z = map(np.asarray, tensor.factors)
    head, row = np.asarray(tensor[0]), z[len(z) // 2 - 1]
    return x @ (np.diag(head * row) if head.ndim == 1 else head @ row) @ y.T


def on_cells(f, shape):
    """Return a ChebTuck at the cell centres, by NumPy's polynomials."""
    pairs = zip(shape, f.factors, strict=True)
    vander = functools.lru_cache(np.polynomial.chebyshev.chebvander)
    factors = [vander(tuple(ct.cell_centers(n)), len(c) - 1) @ np.asarray(c) for n, c in pairs]
    return ct.Tucker(f.core, factors)


def middle_error(cp, nodes=129, relative=False, interpolation="cubic"):
    truth = middle(cp)
    error = np.abs(middle(on_cells(series(cp, nodes, interpolation), cp.shape)) - truth).max()
    return error / np.abs(truth).max() if relative else error


class Tensors:
    """The authors' tensors where their ``folder`` has them, and otherwise ours."""

    def __init__(self, folder, protein):
        self.folder, self.origin = folder, "the authors'" if folder else "ours"
        self.positions, self.charges = (array[:600] for array in systems.charges(protein))
        self.fragment, self.newton = map(functools.cache, (self._fragment, self._newton))

    def _stored(self, name):
        return scipy.io.loadmat(self.folder / name, simplify_cells=True)

    def _newton(self, n):
        if not self.folder:
            return ct.rs.kernel_tensor(n)
        factor = self._stored(f"Newt_canon_{n}.mat")["U1r"] * n / 2
        return ct.CP(np.ones(factor.shape[1]), (factor,) * 3)

    def uncompressed(self, count, n):
        """Return the long range of the first atoms, one term per atom and Gaussian, in e/Å.

        All fragments share one cube. The short range ends within a fifth of its side.
        """
        side = 1.5 * np.ptp(self.positions, axis=0).max()
        centre = (self.positions.min(0) + self.positions.max(0)) / 2
        vertices = np.rint(((self.positions[:count] - centre) / side + 0.5) * n)
        whole = ct.rs.kernel_tensor(2 * n)
        edges = whole.factors[0][n + n // 5] / whole.factors[0][n]
        long = ct.rs.split(whole, int(np.sum(edges > 1e-7)))[0]
        return ct.rs.shift_and_window(long, vertices, self.charges[:count] / side)

    def _fragment(self, count, n):
        return ct.tensor.reduce_rank(self.uncompressed(count, n), tol=1e-5)

    def protein(self):
        if not self.folder:
            return self.fragment(500, 256)
        return systems.authors_protein(self.folder / "n256_Pn500.mat")

    def lattice(self):
        if not self.folder:
            holes = [(i, j, 1, 0) for i in (5, 6, 17) for j in (8, 9)]
            x, q = ct.Lattice((24, 24, 4), 1.0, vacancies=holes).sites()
            vertices = 30 * (x - [11.5, 11.5, 1.5]) + 480
            long = ct.rs.split(ct.rs.kernel_tensor(1920))[0]
            return ct.tensor.reduce_rank(ct.rs.shift_and_window(long, vertices, q / 32), tol=1e-7)
        stored, kept = self._stored("lattice_n960.mat"), np.r_[0:14, 25:39]
        scales = [
            stored["Lat"][name][-1] * share
            for name, share in zip("xyz", (0.5, 0.5, 1), strict=True)
        ]
        factors = [stored["Ldip"][f"Ut{k + 1}"][:, kept] * scales[k] for k in range(3)]
        lengths = np.linalg.norm(factors, axis=1)
        weights = np.where(kept < 25, 1, -1) * lengths.prod(0)
        return ct.CP(weights, [f / size for f, size in zip(factors, lengths, strict=True)])
