"""Vectors and matrices of three, written out, for NumPy and JAX. Rows are the edges of a box."""

from typing import TypeAlias

from .._base.arrays import Array, SameArray, namespace

#: Whether each of the three axes is periodic.
Flags: TypeAlias = tuple[bool, ...]


def times(rows: SameArray, matrix: Array) -> SameArray:
    """Return ``(..., 3)`` rows times a matrix, as sums that fuse with their neighbours."""
    xp = namespace(rows, matrix)
    shape = (1,) * (rows.ndim - 1) + (3,)
    x, y, z = (rows[..., k, None] * xp.reshape(matrix[k], shape) for k in range(3))
    return xp.asarray(x + y + z)


def dot(left: SameArray, right: Array) -> SameArray:
    """Return the products along the last axis."""
    return namespace(left, right).sum(left * right, -1)


def length(vectors: SameArray) -> SameArray:
    """Return the lengths along the last axis."""
    return namespace(vectors).sqrt(dot(vectors, vectors))


def inverse(edges: SameArray) -> SameArray:
    """Return the inverse, whose columns turn a position into multiples of the edges."""
    xp = namespace(edges)
    faces = xp.cross(xp.roll(edges, -1, 0), xp.roll(edges, -2, 0))
    return faces.T / dot(edges[0], faces[0])


def volume(edges: SameArray, pbc: Flags) -> SameArray:
    """Return the volume, area or length that the periodic edges span."""
    xp, rows = namespace(edges), [edges[axis] for axis in range(3) if pbc[axis]]
    if len(rows) == 3:
        return xp.abs(dot(rows[0], xp.cross(rows[1], rows[2])))
    return xp.asarray(length(xp.cross(*rows) if len(rows) == 2 else rows[0]))
