"""The paper's printed digits, on its authors' data."""

import numpy as np
import pytest
import scipy.io
from references import CUBE, largest

import jaxchebtuck as ct

pytestmark = pytest.mark.filterwarnings("ignore::jaxchebtuck.ConvergenceWarning")


@pytest.fixture
def stored(data):
    return lambda name: scipy.io.loadmat(data / "chebtuck" / name, simplify_cells=True)


def middle_error(cp, nodes, f=None):
    """Return the largest error and value in the middle slice, and Algorithm 3's result."""
    cells = ct.cell_centers(cp.shape[0])
    f = f or ct.from_cp(cp, [cells] * 3, CUBE, truncation="side", nodes=nodes, tol=1e-7)
    (x, y, z), middle = cp.factors, len(cells) // 2 - 1
    truth = x * (cp.weights * z[middle]) @ y.T
    return largest(f.on_grid(cells, cells, cells[middle])[..., 0], truth), abs(truth).max(), f


@pytest.mark.parametrize(
    ("n", "nodes", "whole", "long", "rank"),
    [
        (256, 129, "4.1e-01", "8.4e-08", 9),
        (512, 4097, "2.0e-04", "9.9e-10", 11),
        (256, 16385, "3.5e-07", None, None),
    ],
)
def test_newton_tables(n, nodes, whole, long, rank, stored):
    factor = stored(f"Newt_canon_{n}.mat")["U1r"] * n / 2
    cp = ct.CP(np.ones(factor.shape[1]), (factor,) * 3)
    error, peak, _ = middle_error(cp, nodes)
    assert f"{error / peak:.1e}" == whole
    if long:
        error, peak, f = middle_error(ct.rs.split(cp)[0], nodes)
        assert (f"{error / peak:.1e}", max(f.ranks)) == (long, rank)


@pytest.mark.slow
def test_the_protein_by_both_algorithms(stored):
    file = stored("n256_Pn500.mat")
    cp = ct.CP(file["LRed"]["LAM1C"] / file["Hunif"] ** 3, [file["LRed"][f"CU{k}"] for k in "123"])
    error, _, f = middle_error(cp, 129)
    assert (f"{error:.2e}", f.ranks) == ("8.59e-07", (40, 40, 47))
    g = ct.from_grid(cp.to_dense(), [ct.cell_centers(256)] * 3, CUBE, nodes=129, tol=1e-7)
    assert f"{middle_error(cp, 129, g)[0]:.2e}" == "8.59e-07"


def test_the_lattice(stored):
    file, kept = stored("lattice_n960.mat"), np.r_[0:14, 25:39]
    sides = [("Ut1", "x", 0.5), ("Ut2", "y", 0.5), ("Ut3", "z", 1)]
    factors = [file["Ldip"][u][:, kept] * file["Lat"][x][-1] * share for u, x, share in sides]
    lengths = np.linalg.norm(factors, axis=1)
    weights = np.where(kept < 25, 1, -1) * lengths.prod(0)
    error, _, f = middle_error(ct.CP(weights, list(factors / lengths[:, None])), 129)
    assert (f"{error:.1e}", f.ranks) == ("1.6e-06", (18, 18, 12))
