"""Sums of kernels on a grid, by shifting and windowing one reference tensor (the paper's 4.2)."""

import math
from collections.abc import Sequence

import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, namespace, to_device, to_host
from .._base.limits import check_memory
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..particles import inputs
from ..particles.calls import Call, check_structures
from ..particles.fixed import choose_region
from ..particles.geometry.cell import FREE
from ..tensor.decompositions import reduce_rank, with_terms
from ..tensor.formats import CP, as_cp
from .cell_averages import cell_tensor
from .rs_tensor import RSTensor

#: A ``CP``, or any pair of weights and factors.
_CPLike = tuple[ArrayLike, Sequence[ArrayLike]]


def _cells(n: int) -> int:
    count = checks.integer(n, "n")
    check_memory(6000 * count, f"A kernel tensor with n={count}", "pass a smaller n")
    return count


def kernel_tensor(n: int, kernel: Kernel = Coulomb(), tol: float = 1e-7) -> CP:
    """Return the kernel's cell averages on an n^3 grid over [-1, 1]^3, by sinc quadrature.

    The relative error is within ``tol`` in every cell, down to 1e-25 of the largest. The terms
    are Gaussians, widest first, in float64 NumPy arrays. Eager.

    >>> from jaxchebtuck import rs
    >>> weights, (x, y, z) = rs.kernel_tensor(2)
    >>> round(float(weights @ (x[1] * y[1] * z[1])), 6)
    1.190039
    """
    count = _cells(n)
    tol = inputs.particle_tol(tol, np.dtype(np.float64))
    return cell_tensor(as_kernel(kernel), count, 2 / count, tol)[0]


def _terms(cp: CP, terms: slice, rows: slice = slice(None)) -> CP:
    return CP(cp.weights[terms], tuple(factor[rows, terms] for factor in cp.factors))


def split(cp: _CPLike, long_terms: int | None = None) -> tuple[CP, CP]:
    """Split a kernel's R terms, widest first, into the long range and the short range.

    By default the long range takes ceil(R / 2) - 3 terms, as in the paper's tables.
    """
    source = as_cp(cp)
    default = min(max(math.ceil(source.rank / 2) - 3, 1), source.rank)
    count = default if long_terms is None else checks.integer(long_terms, "long_terms", 0)
    if count > source.rank:
        raise ValueError(f"long_terms is {count}; cp has only {source.rank} terms to take from.")
    return _terms(source, slice(count)), _terms(source, slice(count, None))


def shift_and_window(reference: _CPLike, vertices: ArrayLike, charges: ArrayLike) -> CP:
    """Return the sum of a centred ``reference`` of 2n cells a side, moved to each charge.

    ``vertices`` is ``(N, d)`` concrete integers from 0 to n: the corners of the result's n cells.
    The result has N times the terms of ``reference``, and is linear in ``charges``.
    """
    source = as_cp(reference)
    corners = checks.host_array(vertices, "vertices")
    halves = np.array(source.shape) / 2
    if corners.ndim != 2 or corners.shape[1] != len(halves) or (halves % 1).any():
        raise ValueError(
            f"reference has shape {source.shape} and vertices {corners.shape}; pass a reference "
            "of even length 2n on each axis, and one row of indices per charge."
        )
    good = ((corners % 1 == 0) & (corners >= 0) & (corners <= halves)).all(1)
    if not good.all():
        row = int(np.argmin(good))
        raise ValueError(
            f"vertices[{row}] is {checks.format_point(corners[row])}; pass integers from 0 to "
            f"{checks.format_point(halves)}."
        )
    strengths = inputs.as_charges(charges, len(corners))
    terms = len(corners) * source.rank
    check_memory(8 * terms * halves.sum(), f"A CP tensor of {terms} terms", "pass fewer charges")
    factors: list[Array] = []
    for factor, count, shifts in zip(source.factors, halves.astype(int), corners.T, strict=True):
        rows = np.arange(count)[:, None] + count - shifts.astype(int)
        factors.append(factor[rows].reshape(count, terms))
    dtype = np.result_type(strengths.dtype, source.weights.dtype)
    if (xp := namespace(strengths, source)) is not np:
        dtype = checks.float_dtype(strengths, source.weights)
    weights = xp.outer(strengths.astype(dtype), source.weights.astype(dtype)).ravel()
    return CP(weights, tuple(factors))


def _cube(positions: Array, domain: ArrayLike | None) -> np.ndarray:
    (structure,) = check_structures(Call(positions), FREE, Coulomb())
    given = None if domain is None else checks.as_domain(domain, 3)
    box = np.array(choose_region(structure, given).domain)
    sides = box[:, 1] - box[:, 0]
    if domain is None:
        return box.mean(1)[:, None] + sides.max() * np.array([-0.5, 0.5])
    if np.ptp(sides) > 1e-12 * np.abs(box).max():
        raise ValueError(f"domain has the sides {checks.format_point(sides)}; pass a cube.")
    return box


def from_charges(
    positions: ArrayLike,
    charges: ArrayLike,
    n: int,
    kernel: Kernel = Coulomb(),
    domain: ArrayLike | None = None,
    tol: float | None = None,
    cutoff: float | None = None,
) -> RSTensor:
    """Return the cell averages of a potential on an n^3 grid, in the RS-canonical format. Eager.

    Args:
        positions: Shape ``(N, 3)``. Each charge moves to the nearest vertex of the grid.
        charges: Shape ``(N,)``.
        n: The cells per axis.
        kernel: The potential of a unit charge.
        domain: A cube that holds the charges; by default one with a margin of 15%.
        tol: The relative error of the kernel, and of the long range's compression. The default
            is 1e-7, or 1e-5 in float32.
        cutoff: The distance within which the short range ends; by default a fifth of a side.
    """
    dtype = checks.float_dtype(positions, charges)
    given = inputs.as_positions(positions)
    strengths = inputs.as_charges(charges, len(given))
    count = _cells(n)
    checks.require_eager("rs.from_charges", "call it outside", given, strengths)
    tol = inputs.particle_tol(
        (1e-5 if dtype == np.float32 else 1e-7) if tol is None else tol, dtype
    )
    box = _cube(given, domain)
    side = box[0, 1] - box[0, 0]
    radius = side / 5 if cutoff is None else checks.positive(cutoff, "cutoff")
    whole = cell_tensor(as_kernel(kernel), 2 * count, side / count, tol)[0]
    # The most that each term adds, relative to the kernel, in a cell beyond the cutoff.
    reach = min(math.ceil(radius * count / side), count)
    column = whole.factors[0]
    beyond = whole.weights * column[min(count + reach, 2 * count - 1)] * column[count] ** 2
    wide = max(1, int(np.sum(np.cumsum(beyond[::-1]) > 0.1 * tol * beyond.sum())))
    check_memory(
        96 * count * wide * len(given), f"The long range of {len(given)} charges", "lower n"
    )
    vertices = np.rint((to_host(given) - box[:, 0]) * count / side).clip(0, count).astype(np.int32)
    summed = with_terms(shift_and_window(_terms(whole, slice(wide)), vertices, to_host(strengths)))
    near = _terms(whole, slice(wide, None), slice(count - reach, count + reach))
    tensor = RSTensor(
        long_range=reduce_rank(summed, tol=tol),
        reference=with_terms(near),
        vertices=vertices,
        charges=strengths.astype(dtype),
        domain=checks.as_domain(box),
    )
    return to_device(tensor, dtype)
