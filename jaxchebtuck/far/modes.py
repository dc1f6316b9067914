"""The long range of a small structure, as a plain sum over the waves of its box.

    energy = 1 / (2 V) * sum over k of transform(k^2) |S(k)|^2,
    S(k) = sum of (q + i k.m) e^(i k.x)

A wave's phase is a product of one phase per axis. So with the tables A, B and C of the cosines and
sines of each axis, one real matrix product gives all sums of q A B C, and eight of those give S for
the four waves (+-h, +-k, l). The channels and the dipoles are further rows of the same product.
Each step of a sweep takes one cube of (h, k, l), so the count of waves can follow a traced cell.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum, matmul, row_products
from .._jax.access import Whole
from .._jax.polynomials import estrin, polynomial
from .._jax.sweep import Pieces, Read, Write, sweep
from ..kernels.sources import Sites, Sources, cross_energy
from ..space.vectors import unravel

_SIGNS = np.array([(*signs, 1) for signs in itertools.product((1, -1), repeat=2)])
#: From the products of cosines (0) and sines (1), to the real and imaginary part for each sign.
_PHASES = np.einsum("sa,sb,sc->sabc", *(np.stack([np.ones(4), 1j * each], 1) for each in _SIGNS.T))
_COMBINE = np.stack([_PHASES.real, _PHASES.imag])


class Band(NamedTuple):
    """Gaussians that are summed over waves. Their transform is the sum of ``heights * exp(-k^2 *
    spreads)``. Each axis takes the first ``counts`` mode numbers, from zero."""

    heights: Array
    spreads: Array
    counts: Array
    has_zero_mode: Array


class _Cube(NamedTuple):
    """The first mode numbers of a step, whether it counts, and whether the zero mode does."""

    corner: jax.Array
    live: jax.Array
    has_zero_mode: jax.Array


def _locate(side: int, lists: tuple[jax.Array, jax.Array], step: jax.Array) -> _Cube:
    cubes, has_zero_mode = lists
    index = unravel(step, cubes)
    return _Cube(side * index, index[0] < cubes[0], has_zero_mode)


def _cube_energy(side: int, cube: _Cube, pieces: Pieces) -> jax.Array:
    """Return the energy of one cube of waves, times the volume."""
    fractional = pieces["fractional"]
    dtype = fractional.dtype
    count, channels = pieces["charges"].shape
    strengths = pieces["charges"]
    if "dipoles" in pieces:
        strengths = jnp.hstack([strengths, pieces["dipoles"].swapaxes(1, 2).reshape(count, -1)])

    numbers = (cube.corner[:, None] + np.arange(side, dtype=np.int32)[None]).astype(dtype)
    angles = fractional.T[:, :, None] * (2 * np.pi * numbers)[:, None]
    a, b, c = jnp.unstack(jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], 2))
    products = einsum("nl,nr->lr", row_products([strengths, a]), row_products([b, c]))
    products = products.reshape(-1, 2, side, 2, side, 2, side)
    factors = einsum("psabc,nahbkcl->pnshkl", _COMBINE.astype(dtype), products)
    factors = factors.reshape(2, -1, channels, 4 * side**3)

    sizes = cube.corner[:, None] + np.indices((side,) * 3, np.int32).reshape(3, -1)
    signed = _SIGNS.T[:, :, None].astype(dtype) * sizes[:, None].astype(dtype)
    waves = matmul(2 * np.pi * pieces["inverse"], signed.reshape(3, -1))
    if "dipoles" in pieces:
        of_charges, of_dipoles = jnp.split(factors, [1], 1)
        along = jnp.sum(of_dipoles * waves[None, :, None], 1, keepdims=True)
        times_i = along[::-1] * np.array([-1, 1], dtype).reshape(2, 1, 1, 1)
        factors = of_charges + times_i
    power = jnp.sum(factors * factors, (0, 1, 2))

    squares = jnp.sum(waves * waves, 0)
    transform = matmul(pieces["heights"], jnp.exp(-pieces["spreads"][:, None] * squares[None]))
    # The four signs count a wave twice for each number that is zero.
    shares = jnp.where(sizes == 0, 0.5, 1).astype(dtype)
    counted = cube.live & (cube.has_zero_mode | (sizes[0] + sizes[1] + sizes[2] > 0))
    weights = jnp.tile(jnp.where(counted, shares[0] * shares[1] * shares[2], 0), 4)
    return jnp.sum(power * transform * weights)


def _step(side: int, names: tuple[str, ...], cube: _Cube, pieces: Pieces) -> Pieces:
    def energy(moving: Pieces) -> jax.Array:
        return _cube_energy(side, cube, pieces | moving)

    value, slopes = jax.value_and_grad(energy)({name: pieces[name] for name in names})
    return slopes | {"energy": value}


def wave_sums(band: Band, arrays: Pieces, names: list[str], side: int, in_turn: bool) -> Pieces:
    """Return the slopes of the band's energy, times the volume, by the ``arrays`` of these names.

    The arrays are ``charges``, perhaps ``dipoles``, the ``fractional`` coordinates, and the
    ``inverse`` of the edges. With a slope by that, the ``energy`` itself comes too.
    """
    writes = {name: Write(Whole(), arrays[name].shape) for name in names}
    if "inverse" in names:
        writes["energy"] = Write(Whole(), ())
    arrays = arrays | {"heights": jnp.asarray(band.heights), "spreads": jnp.asarray(band.spreads)}
    cubes = jax.lax.div(band.counts + (side - 1), np.int32(side))
    return sweep(
        partial(_locate, side),
        partial(_step, side, tuple(names)),
        (cubes, jnp.asarray(band.has_zero_mode)),
        cubes.prod(),
        {name: Read(Whole(), array) for name, array in arrays.items()},
        writes,
        in_turn=in_turn,
    )


def tail_energy(coefficients: Array, across: Array, ours: Sites, theirs: Sites) -> jax.Array:
    """Return the energy of the widest Gaussians, a polynomial in the squared distance across.

    The matrix ``across`` takes a vector to its components along the open edges.
    """

    def projected(sites: Sites) -> Sites:
        charges, dipoles, _ = sites.sources
        dipoles = None if dipoles is None else matmul(dipoles, across)
        return Sites(matmul(sites.positions, across), Sources(charges, dipoles))

    def radial(squares: jax.Array, _: jax.Array | None) -> jax.Array:
        return polynomial(estrin, coefficients, squares)

    return cross_energy(radial, projected(ours), projected(theirs))
