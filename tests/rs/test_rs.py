import jax
import numpy as np
import pytest
from references import KERNELS, cluster, mesh, radial, relative

import jaxchebtuck as ct
from jaxchebtuck import rs


def averages(kernel, centres, width):
    """Average over cells that do not touch the origin, by Gauss-Legendre quadrature."""
    x, w = np.polynomial.legendre.leggauss(10)
    points = centres[:, None] + width / 2 * mesh(x, x, x).reshape(-1, 3)
    return radial(kernel, np.linalg.norm(points, axis=2))[0] @ mesh(w, w, w).prod(-1).ravel() / 8


def entries(cp, index):
    return np.prod([f[i] for f, i in zip(cp.factors, index.T, strict=True)], 0) @ cp.weights


def cells(rng, n):
    """Return the cells next to the singular ones, and others at all distances."""
    steps = np.floor((n / 2) ** rng.uniform(0, 1, (2000, 3)) * rng.integers(0, 2, (2000, 3)))
    return n // 2 + np.unique(steps.astype(int), axis=0)[1:]


@pytest.mark.parametrize(("n", "authors"), [(256, 26), (8192, 39)])
def test_the_newton_tensor_holds_in_every_cell(n, authors, rng):
    cp, index = rs.kernel_tensor(n), cells(rng, n)
    assert cp.rank <= authors
    truth = averages(ct.Coulomb(), ct.cell_centers(n)[index], 2 / n)
    np.testing.assert_allclose(entries(cp, index), truth, rtol=1e-7)
    assert entries(cp, np.full((1, 3), n // 2)) == pytest.approx(1.1900386819897766 * n / 2, 1e-7)


@pytest.mark.parametrize("kernel", KERNELS[1:], ids=repr)
def test_other_kernels(kernel, rng):
    index = cells(rng, 64)
    truth = averages(kernel, ct.cell_centers(64)[index], 2 / 64)
    np.testing.assert_allclose(entries(rs.kernel_tensor(64, kernel), index), truth, rtol=1e-7)


def test_the_split_adds_up_and_its_long_range_is_smooth():
    whole, axes = rs.kernel_tensor(128), [ct.cell_centers(128)] * 3
    long, short = rs.split(whole)
    assert relative(long.to_dense() + short.to_dense(), whole.to_dense()) < 1e-14
    f = ct.from_cp(long, axes, nodes=129, tol=1e-7)
    assert relative(f.on_grid(*axes), long.to_dense()) < 1e-6


@jax.numpy_dtype_promotion("strict")
def test_the_rs_format_is_the_sum_of_shifted_kernels(dtype, rng):
    (x, q), n, tol = cluster(20), 32, 1e-7 if dtype == np.float64 else 1e-5
    tensor = rs.from_charges(x, q, n)
    side, kernel = np.ptp(tensor.domain[0]), rs.kernel_tensor(2 * n, tol=1e-10).to_dense()
    assert np.abs(tensor.positions - x).max() <= side / n / 2
    windows = [kernel[tuple(slice(n - v, 2 * n - v) for v in row)] for row in tensor.vertices]
    truth = np.tensordot(q, windows, 1) / side
    index = rng.integers(0, n, (500, 3))
    assert relative(jax.jit(jax.vmap(tensor.entries))(index), truth[tuple(index.T)]) < 10 * tol
    assert relative(jax.jit(lambda i: tensor.slice(1, i))(9), truth[:, 9]) < 10 * tol
    assert np.isnan(jax.jit(tensor.entries)(np.array([0, 0, n])))
    smooth = tensor.to_chebtuck(tol=1e-4).on_grid(*tensor.axes)
    assert relative(smooth, tensor.long_range.to_dense()) < 1e-3


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int32])
@jax.numpy_dtype_promotion("strict")
def test_shifted_copies_are_linear_in_traced_charges_of_any_dtype(kind):
    reference, vertices = rs.kernel_tensor(8), [[0, 1, 2], [4, 4, 0]]
    full = reference.to_dense()
    truth = 2 * full[4:, 3:7, 2:6] - full[:4, :4, 4:]
    dense = jax.jit(lambda q: rs.shift_and_window(reference, vertices, q).to_dense())
    assert relative(dense(np.array([2, -1], kind)), truth) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.kernel_tensor(0), "n must"),
        (lambda: rs.kernel_tensor(10**9), "memory limit"),
        (lambda: rs.split(rs.kernel_tensor(8), 99), "long_terms"),
        (lambda: rs.shift_and_window(rs.kernel_tensor(8), [[5, 0, 0]], [1]), "vertices"),
        (lambda: rs.from_charges(*cluster(3), 8).entries([0, 0, 8]), "cells are 0 to 7"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_kernel_whose_cell_average_diverges_is_refused():
    with pytest.raises(ValueError, match="too singular"):
        ct.rs.kernel_tensor(8, ct.InversePower(6))
