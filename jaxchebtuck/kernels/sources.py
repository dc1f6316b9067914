"""What a site carries, and the energy of two sites. A new kind of source begins here."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._base.arrays import Array
from .._jax.fusion import times_columns
from .._jax.registration import serializable
from .forms import Scalar

#: Maps squared distances, and the sums of two clouds' variances or None, to an energy.
RadialFunction: TypeAlias = Callable[[jax.Array, jax.Array | None], jax.Array]
_POWERS_OF_LENGTH = {"charges": 0, "dipoles": 1, "variances": 2}


@serializable
class Sources(NamedTuple):
    """What N sites carry, in C channels that do not interact. What no site has is None.

    The derivatives of the energy by these come in the same record: the potentials, minus the
    fields, and the slopes by the variances.

    Attributes:
        charges: Shape ``(N, C)``.
        dipoles: Shape ``(N, C, 3)``.
        variances: Shape ``(N,)``: the squares of the Gaussian widths.
    """

    charges: Array
    dipoles: Array | None = None
    variances: Array | None = None

    @property
    def are_point_charges(self) -> bool:
        """Whether there is nothing but charges."""
        return all(array is None for array in self[1:])

    @property
    def multipoles(self) -> list[str]:
        """The names of the fields that are there, and in which the energy is a quadratic form."""
        fields = self._asdict().items()
        return [name for name, array in fields if array is not None and name != "variances"]

    def in_unit(self, length: Scalar) -> "Sources":
        """Return them in another unit of length. The same takes slopes back from that unit."""
        fields = self._asdict()
        for name, power in _POWERS_OF_LENGTH.items():
            for _ in range(0 if fields[name] is None else power):
                fields[name] = fields[name] / length  # its square might leave the range of a float
        return Sources(**fields)

    def named(self) -> dict[str, jax.Array]:
        """Return the arrays that are there, by the names of their fields."""
        fields = self._asdict().items()
        return {name: jnp.asarray(array) for name, array in fields if array is not None}

    @classmethod
    def from_named(cls, arrays: Mapping[str, jax.Array]) -> "Sources":
        """Return the sources among named arrays."""
        return cls(**{name: arrays[name] for name in cls._fields if name in arrays})


class Sites(NamedTuple):
    """Positions ``(N, 3)``, and what they carry."""

    positions: Array
    sources: Sources


class Wanted(NamedTuple):
    """By what to differentiate the energy. The slopes that are not wanted cost nothing."""

    charges: bool = False
    dipoles: bool = False
    variances: bool = False
    positions: bool = False
    edges: bool = False

    def with_energy_of(self, sources: Sources) -> "Wanted":
        """Also want the slopes that give the energy: half their product with the multipoles."""
        return self._replace(**dict.fromkeys(sources.multipoles, True))

    @property
    def names(self) -> list[str]:
        """The names of all that is wanted."""
        return [name for name in self._fields if getattr(self, name)]

    @property
    def of_sources(self) -> list[str]:
        """The names of the wanted fields of ``Sources``."""
        return [name for name in Sources._fields if getattr(self, name)]


class PairSums(NamedTuple):
    """The slopes of an energy by the sources, the ``(N, 3)`` positions and the ``(3, 3)`` edges.

    Those that were not wanted may be zero.
    """

    sources: Sources
    positions: jax.Array
    edges: jax.Array


def _dot(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> jax.Array:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


def pair_energies(
    radial: RadialFunction,
    gaps: Sequence[jax.Array],
    ours: Sources,
    theirs: Sources,
) -> jax.Array:
    """Return the energy of each pair of sites.

    A dipole is a charge's derivative by its position. So with the gap d from their site to ours,
    a function g of s = d.d, and g1 = 2 dg/ds, g2 = 2 dg1/ds, the energy is

        (q + m.grad) (Q - M.grad) g = q Q g + (Q m.d - q M.d - m.M) g1 - (m.d) (M.d) g2,

    summed over the channels.

    Args:
        radial: g.
        gaps: The three components of d, each with the shape S of the pairs.
        ours: q and m, with their own axes first: charges ``(C, *S)`` and dipoles ``(3, C, *S)``.
            The axes of S may broadcast.
        theirs: Q and M, likewise.
    """
    squares = _dot(gaps, gaps)
    variances = None
    if ours.variances is not None and theirs.variances is not None:
        variances = jnp.asarray(ours.variances + theirs.variances)
    products = jnp.sum(ours.charges * theirs.charges, 0)
    if ours.dipoles is None or theirs.dipoles is None:
        return products * radial(squares, variances)

    twos = jnp.full_like(squares, 2)

    def with_slope(squares: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda squares: radial(squares, variances), (squares,), (twos,))

    (values, slopes), (_, curvatures) = jax.jvp(with_slope, (squares,), (twos,))
    our_dipoles = [jnp.asarray(ours.dipoles)[axis] for axis in range(3)]
    their_dipoles = [jnp.asarray(theirs.dipoles)[axis] for axis in range(3)]
    our_along = _dot(our_dipoles, [gap[None] for gap in gaps])
    their_along = _dot(their_dipoles, [gap[None] for gap in gaps])
    mixed = theirs.charges * our_along - ours.charges * their_along
    first = jnp.sum(mixed - _dot(our_dipoles, their_dipoles), 0)
    second = jnp.sum(our_along * their_along, 0)
    return products * values + first * slopes - second * curvatures


def sites_last(sources: Sources) -> Sources:
    """Reverse the axes of each array, as ``pair_energies`` takes them; or turn them back."""
    return jax.tree.map(jnp.transpose, sources)


def cross_energy(
    radial: RadialFunction, ours: Sites, theirs: Sites, shifts: Sequence[Scalar] = (0.0, 0.0, 0.0)
) -> jax.Array:
    """Return the energy of all pairs of our n sites and their m sites.

    With three ``(B, n, m)`` components of shifts, it is that of B images of their sites.
    """
    offsets = jnp.asarray(ours.positions.T[:, None, :, None] - theirs.positions.T[:, None, None, :])
    gaps = [offset - shift for offset, shift in zip(jnp.unstack(offsets), shifts, strict=True)]
    rows = jax.tree.map(lambda array: array[..., None, :, None], sites_last(ours.sources))
    columns = jax.tree.map(lambda array: array[..., None, None, :], sites_last(theirs.sources))
    if ours.sources.multipoles != ["charges"]:
        return pair_energies(radial, gaps, rows, columns).sum()
    # For charges alone, all channels share one matrix.
    variances = None
    if rows.variances is not None and columns.variances is not None:
        variances = rows.variances + columns.variances
    matrix = radial(_dot(gaps, gaps), variances).sum(0)
    return jnp.sum(
        ours.sources.charges * times_columns(matrix, jnp.asarray(theirs.sources.charges))
    )
