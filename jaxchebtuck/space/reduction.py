"""The shortest basis of a lattice, for NumPy and for traced code.

A basis is held as its *combination*: the whole numbers that take the cell's rows to it. Rows that
are not periodic are zero, and come last.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, namespace
from .._jax.sharding import vary_like
from .vectors import dot, times

#: Squared lengths within this share count as equal, so that rounding cannot change a basis.
_TIE = 1e-4
#: Each round shrinks a basis about as Euclid's algorithm does, so this serves all that floats hold.
_MOST_ROUNDS = 64


def _sorted(combination: Array, cell: Array) -> Array:
    """Return the rows from the shortest to the longest, and then those that are zero."""
    xp = namespace(combination, cell)
    rows = times(combination, cell)
    squares = dot(rows, rows)
    index = np.arange(3)
    keys = xp.where(squares > 0, squares * (1 + _TIE * index).astype(cell.dtype), np.inf)
    before = (keys[:, None] < keys[None]) | (
        (keys[:, None] == keys[None]) & (np.tri(3, k=-1).T > 0)
    )
    places = before.sum(0)
    return times((index[:, None] == places[None]).astype(cell.dtype), combination)


def _multiples(vectors: Array, edge: Array) -> Array:
    """Return how often an edge fits into ``(K, 3)`` vectors; zero for an edge of no length."""
    square = dot(edge, edge)
    return dot(vectors, edge[None]) / namespace(edge).where(square > 0, square, 1)


def _shortened(combination: Array, cell: Array) -> Array:
    """Take one round of the greedy method (Nguyen and Stehlé, ACM Trans. Algorithms 5, 46).

    With the edges a, b, c in order of length, b loses the nearest multiple of a, and c the nearest
    point of the plane lattice of a and b. That point lies on one of the three nearest lines.
    """
    xp = namespace(combination, cell)
    combination = _sorted(combination, cell)
    a, b, c = times(combination, cell)
    slant = _multiples(b[None], a)
    a_in_b = xp.where(xp.abs(slant) > 0.5 + _TIE, xp.round(slant), 0)

    b_in_c = xp.round(_multiples(c[None], b - slant * a)) + np.array([0, -1, 1], cell.dtype)
    trials = c[None] - b_in_c[:, None] * b[None]
    a_in_c = xp.round(_multiples(trials, a))
    trials = trials - a_in_c[:, None] * a[None]
    squares = dot(trials, trials)
    taken = (np.arange(3) == xp.argmin(squares)) & (squares < (1 - _TIE) * dot(c, c))

    first, second, third = combination
    third = third - xp.where(taken, a_in_c, 0).sum() * first
    third = third - xp.where(taken, b_in_c, 0).sum() * second
    return xp.stack([first, second - a_in_b * first, third])


def reduction(
    cell: Array, start: Array | None = None, will_do: Callable[[Array], Array] | None = None
) -> Array:
    """Return the combination that gives the shortest basis, which is not differentiated.

    Args:
        cell: One vector a row, with zeros in the rows that are not periodic.
        start: The combination to begin with.
        will_do: Tells whether a combination is good enough to stop at.
    """
    xp = namespace(cell, start)
    combination = xp.eye(3, dtype=cell.dtype) if start is None else start.astype(cell.dtype)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        combination, changed, rounds = state
        more = changed & (rounds < _MOST_ROUNDS)
        return more if will_do is None else more & ~will_do(combination)

    def take_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, rounds = state
        new = _shortened(old, cell)
        return new, xp.any(xp.abs(new - old) > 0), rounds + 1

    state = (combination, xp.asarray(True), xp.asarray(0, np.int32))
    if xp is np:
        while goes_on(state):
            state = take_round(state)
        return state[0]
    cell, state = jax.lax.stop_gradient((jnp.asarray(cell), state))
    return jax.lax.while_loop(goes_on, take_round, vary_like(state, cell))[0]
