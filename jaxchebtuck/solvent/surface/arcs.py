"""The arcs on which the probe rolls while it touches two atoms.

The rim of a cap is a circle. Each other cap of the same sphere hides one interval of it. An arc
starts where an interval ends that no other covers, and runs to the next start of any interval::

    intervals    [=======]    [====]
                      [=====]           [======]
    arcs       --            -      ----        --

At each end of an arc the probe touches three atoms. Angles are compared as integers, modulo a whole
turn, so that no rounding can make two intervals hide each other's ends.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.loops import map_blocks
from ..layout import Atoms, SolventLayout
from .caps import Caps, rounding_margin
from .lists import Vector, components, dot, minus, root, select

#: A whole turn, as an integer angle.
_TURN = 2**30
_RADIAN = _TURN / (2 * math.pi)
#: Pairs of intervals in one step on a CPU.
_CACHED = 2**20


class Arcs(NamedTuple):
    """Arcs: the points centre + radius (middle cos t + side sin t), for |t| up to the half angle.

    Attributes:
        centre, middle, side, axis: ``(A, 3)``; the last three are orthonormal.
        radius, half_angle: ``(A,)``.
        cosine, sine: Of the half angle.
        atoms: ``(A, 4)``: the two that the probe touches all along, and those that it meets at the
            start and at the end.
    """

    centre: jax.Array
    middle: jax.Array
    side: jax.Array
    axis: jax.Array
    radius: jax.Array
    half_angle: jax.Array
    cosine: jax.Array
    sine: jax.Array
    atoms: jax.Array

    def take(self, index: jax.Array) -> "Arcs":
        """Return some of the arcs, or one."""
        return Arcs(*(part[index] for part in self))

    def distance(self, point: Vector) -> jax.Array:
        """Return how far points are from one arc."""
        gap = minus(point, components(self.centre))
        ahead = dot(gap, components(self.middle))
        aside = jnp.abs(dot(gap, components(self.side)))
        from_axis = root(ahead**2 + aside**2)
        to_circle = (from_axis - self.radius) ** 2
        to_end = (ahead - self.radius * self.cosine) ** 2 + (aside - self.radius * self.sine) ** 2
        in_plane = jnp.where(ahead >= from_axis * self.cosine, to_circle, to_end)
        return root(in_plane + dot(gap, components(self.axis)) ** 2)

    def point(self, angle: jax.Array) -> jax.Array:
        """Return the ``(A, 3)`` points at these angles from the middle."""
        return self.centre + self.radius[:, None] * _turned(self.middle, self.side, angle)


class _Intervals(NamedTuple):
    """What each cap hides of a circle, ``(C, K)``: in radians, and as integers."""

    middles: jax.Array
    halves: jax.Array
    starts: jax.Array
    lengths: jax.Array


def _turned(first: jax.Array, second: jax.Array, angle: jax.Array) -> jax.Array:
    return first * jnp.cos(angle)[:, None] + second * jnp.sin(angle)[:, None]


def _plane(axis: Vector) -> tuple[Vector, Vector]:
    """Return two unit vectors normal to a unit axis and to each other (Duff et al., 2017)."""
    x, y, z = axis
    sign = jnp.where(z < 0, -1, 1).astype(z.dtype)
    scale = -1 / (sign + z)
    mixed = x * y * scale
    return (1 + sign * x * x * scale, sign * mixed, -sign * x), (mixed, sign + y * y * scale, -y)


def _openings(caps: Caps, index: jax.Array, real: jax.Array) -> tuple[jax.Array, _Intervals]:
    """Flag the intervals at whose end an arc starts, on the rims of the caps with a flat index.

    A circle that nothing hides is flagged in the place of its own cap.
    """
    width = caps.others.shape[1]
    atom, slot = jnp.divmod(index, width)
    axis = components(caps.axes[atom, slot][:, None])
    cosine = caps.cosines[atom, slot][:, None]
    others = components(caps.axes[atom])

    # Another cap hides the angles t for which cos(t - middle) exceeds a threshold.
    along_first, along_second = (dot(others, direction) for direction in _plane(axis))
    excess = caps.cosines[atom] - cosine * dot(axis, others) + rounding_margin(cosine.dtype)
    threshold = excess / root((1 - cosine**2) * (along_first**2 + along_second**2))
    own = jnp.arange(width)[None] == slot[:, None]
    threshold = jnp.where(own, 1, jnp.clip(threshold, -1, 1))
    middles = jnp.arctan2(along_second, along_first)
    halves = jnp.arccos(threshold)

    whole_halves = (halves * _RADIAN).astype(jnp.int32)
    starts = (middles * _RADIAN).astype(jnp.int32) - whole_halves
    lengths = 2 * whole_halves
    past_start = ((starts + lengths)[:, None, :] - starts[:, :, None]) & (_TURN - 1)
    covered = jnp.any(past_start < lengths[:, :, None], 1)
    untouched = own & ~jnp.any(lengths > 0, 1, keepdims=True)
    alive = real[:, None] & ~jnp.any(threshold <= -1, 1, keepdims=True)
    opens = alive & (untouched | ((lengths > 0) & ~covered))
    return opens, _Intervals(middles, halves, starts, lengths)


def _span(intervals: _Intervals, opener: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return where each arc starts, the angle that it spans, and the interval that closes it."""
    middles, halves, starts, lengths = intervals
    rows = jnp.arange(len(opener))
    to_starts = (starts - (starts + lengths)[rows, opener][:, None]) & (_TURN - 1)
    to_starts = jnp.where(lengths > 0, to_starts, _TURN)
    closer = to_starts.argmin(1)
    start = (middles + halves)[rows, opener]
    angle = (middles - halves)[rows, closer] - start
    # The integers are too coarse for finite differences, but only they can tell a very short arc
    # from one that is almost a circle.
    rough = to_starts.min(1).astype(angle.dtype) / _RADIAN
    angle -= 2 * math.pi * jnp.round((angle - rough) / (2 * math.pi))
    return start, jnp.clip(angle, 0, 2 * math.pi), closer


def find_arcs(layout: SolventLayout, atoms: Atoms, caps: Caps) -> tuple[Arcs, dict[str, jax.Array]]:
    """Return the arcs, and the capacities that they need."""
    capacities = layout.sizes.capacities
    count, width = caps.others.shape
    # Each circle is on two spheres, and is taken from the first.
    later = caps.others > jnp.arange(count)[:, None]
    circles = select(later & (caps.cosines < 1), capacities.circles)

    def block(rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, _Intervals]:
        def padding(index: jax.Array, _: jax.Array) -> tuple[jax.Array, _Intervals]:
            integers = jnp.zeros_like(caps.others[index])
            angles = integers.astype(caps.cosines.dtype)
            return integers > 0, _Intervals(angles, angles, integers, integers)

        return jax.lax.cond(rows[1][0], lambda *row: _openings(caps, *row), padding, *rows)

    step = layout.sizes.tuning.rows(width**2, _CACHED // width**2)
    opens, intervals = map_blocks(block, (circles.indices, circles.real), step)
    found = select(opens, capacities.arcs)
    circle, opener = jnp.divmod(found.indices, width)
    atom, slot = jnp.divmod(circles.indices[circle], width)
    start, angle, closer = _span(_Intervals(*(part[circle] for part in intervals)), opener)
    whole = opener == slot
    half_angle = jnp.where(whole, math.pi, angle / 2)

    axis = caps.axes[atom, slot]
    cosine = jnp.minimum(caps.cosines[atom, slot], 1)
    sphere = atoms.radii[atom] + layout.constants.probe
    first, second = (jnp.stack(direction, 1) for direction in _plane(components(axis)))
    touched = caps.others[atom[:, None], jnp.stack([slot, opener, closer], 1)]
    arcs = Arcs(
        centre=atoms.positions[atom] + (sphere * cosine)[:, None] * axis,
        middle=_turned(first, second, start + half_angle),
        side=_turned(second, -first, start + half_angle),
        axis=axis,
        radius=sphere * root(1 - cosine**2),
        half_angle=half_angle,
        cosine=jnp.where(whole, -2, jnp.cos(half_angle)),  # below every cosine, despite rounding
        sine=jnp.sin(half_angle),
        atoms=jnp.hstack([atom[:, None], touched]),
    )
    return arcs, {"circles": circles.total, "arcs": found.total}
