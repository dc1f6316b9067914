"""The arcs on which the probe rolls while it touches two atoms.

The rim of a cap is a circle. Each other cap of the same sphere hides one interval of it. An arc
starts where an interval ends that no other covers, and runs to the next start of any interval::

    intervals    [=======]    [====]
                      [=====]           [======]
    arcs       --           --      ----        --

At each end of an arc the probe touches three atoms. Angles are compared as integers, modulo a whole
turn, so that no rounding can make two intervals hide each other's ends.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.loops import map_blocks
from ..layout import Atoms, SolventLayout
from .caps import Caps, cap, rounding_margin
from .lists import Vector, components, dot, minus, root, select

#: A whole turn, as an integer angle.
_TURN = 2**30
_RADIAN = _TURN / (2 * math.pi)
#: Pairs of intervals in one step on a CPU.
_CACHED = 2**20


class Contacts(NamedTuple):
    """Which atoms make each arc. This is all that the search finds: it has no derivative.

    Attributes:
        first, second: The atoms that the probe touches all along the arc.
        opener, closer: Those that it meets at the start and at the end; -1 for a whole circle.
        angle: What the arc spans, roughly.
    """

    first: jax.Array
    second: jax.Array
    opener: jax.Array
    closer: jax.Array
    angle: jax.Array


class Arcs(NamedTuple):
    """Arcs in space: centre + radius (middle cos t + side sin t), for |t| up to the half angle."""

    centre: Vector
    middle: Vector
    side: Vector
    axis: Vector
    radius: jax.Array
    half_angle: jax.Array
    cosine: jax.Array
    sine: jax.Array

    def distance(self, point: Vector) -> jax.Array:
        """Return how far points are from the arcs. Shapes broadcast."""
        gap = minus(point, self.centre)
        ahead = dot(gap, self.middle)
        aside = jnp.abs(dot(gap, self.side))
        from_axis = root(ahead**2 + aside**2)
        to_circle = (from_axis - self.radius) ** 2
        to_end = (ahead - self.radius * self.cosine) ** 2 + (aside - self.radius * self.sine) ** 2
        in_plane = jnp.where(ahead >= from_axis * self.cosine, to_circle, to_end)
        return root(in_plane + dot(gap, self.axis) ** 2)

    def point(self, angle: jax.Array) -> Vector:
        """Return the points at these angles from the middle."""
        direction = _turned(self.middle, self.side, angle)
        pairs = zip(self.centre, direction, strict=True)
        return tuple(centre + self.radius * part for centre, part in pairs)


def _turned(first: Vector, second: Vector, angle: jax.Array) -> Vector:
    cosine = jnp.cos(angle)
    sine = jnp.sin(angle)
    return tuple(one * cosine + other * sine for one, other in zip(first, second, strict=True))


def _plane(axis: Vector) -> tuple[Vector, Vector]:
    """Return two unit vectors normal to a unit axis and to each other (Duff et al., 2017)."""
    x, y, z = axis
    sign = jnp.where(z < 0, -1, 1).astype(z.dtype)
    scale = -1 / (sign + z)
    mixed = x * y * scale
    return (1 + sign * x * x * scale, sign * mixed, -sign * x), (mixed, sign + y * y * scale, -y)


def _interval(
    axis: Vector, cosine: jax.Array, other_axis: Vector, other_cosine: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the middle of the interval that a cap hides of another's rim, and a threshold.

    The rim is hidden where cos(t - middle) exceeds the threshold.
    """
    first, second = _plane(axis)
    along_first = dot(other_axis, first)
    along_second = dot(other_axis, second)
    square = along_first**2 + along_second**2
    excess = other_cosine - cosine * dot(axis, other_axis) + rounding_margin(cosine.dtype)
    threshold = excess / root((1 - cosine**2) * square)
    # Parallel axes have no middle, and need none.
    parallel = square < jnp.finfo(square.dtype).eps ** 2
    return jnp.arctan2(along_second, jnp.where(parallel, 1, along_first)), threshold


def _integer(angle: jax.Array) -> jax.Array:
    return (angle * _RADIAN).astype(jnp.int32)


def find_contacts(layout: SolventLayout, caps: Caps) -> tuple[Contacts, dict[str, jax.Array]]:
    """Return the atoms of each arc, and the capacities that they need."""
    capacities = layout.sizes.capacities
    count, width = caps.others.shape
    # Each circle is on two spheres, and is taken from the first.
    later = caps.others > jnp.arange(count)[:, None]
    circles = select(later & (caps.cosines < 1), capacities.circles)
    slots = jnp.arange(width)[None]

    def block(rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        index, real = rows
        atom, slot = jnp.divmod(index, width)
        axis = tuple(part[atom, slot][:, None] for part in caps.axes)
        cosine = caps.cosines[atom, slot][:, None]
        other_axes = tuple(part[atom] for part in caps.axes)
        middle, threshold = _interval(axis, cosine, other_axes, caps.cosines[atom])
        own = slots == slot[:, None]
        hides = (threshold < 1) & ~own
        half = jnp.where(hides, _integer(jnp.arccos(jnp.clip(threshold, -1, 1))), 0)
        starts = _integer(middle) - half
        ends = starts + 2 * half
        past_start = (ends[:, None, :] - starts[:, :, None]) & (_TURN - 1)
        covered = jnp.any(past_start < 2 * half[:, :, None], 1)
        whole = own & ~jnp.any(half > 0, 1, keepdims=True)
        alive = real[:, None] & ~jnp.any(hides & (threshold <= -1), 1, keepdims=True)
        return alive & (whole | ((half > 0) & ~covered)), starts, half

    rows = layout.sizes.tuning.rows(width**2, _CACHED // width**2)
    opens, starts, halves = map_blocks(block, (circles.indices, circles.real), rows)
    arcs = select(opens, capacities.arcs)
    circle, opener = jnp.divmod(arcs.indices, width)
    atom, slot = jnp.divmod(circles.indices[circle], width)
    begin = starts[circle, opener] + 2 * halves[circle, opener]
    spans = jnp.where(halves[circle] > 0, (starts[circle] - begin[:, None]) & (_TURN - 1), _TURN)
    whole = opener == slot
    contacts = Contacts(
        first=atom,
        second=caps.others[atom, slot],
        opener=jnp.where(whole, -1, caps.others[atom, opener]),
        closer=jnp.where(whole, -1, caps.others[atom, spans.argmin(1)]),
        angle=spans.min(1).astype(caps.cosines.dtype) / _RADIAN,
    )
    return contacts, {"circles": circles.count, "arcs": arcs.count}


def place_arcs(atoms: Atoms, probe: jax.Array, contacts: Contacts) -> Arcs:
    """Return the arcs of these contacts, as smooth functions of the positions and radii."""
    origin = components(atoms.positions[contacts.first])
    radius = atoms.radii[contacts.first]
    sphere = jnp.where(radius > 0, radius + probe, 1)
    limit = 1 - jnp.finfo(sphere.dtype).eps

    def cap_by(others: jax.Array) -> tuple[Vector, jax.Array]:
        gap = minus(components(atoms.positions[others]), origin)
        axis, cosine = cap(gap, sphere, atoms.radii[others] + probe)
        return axis, jnp.clip(cosine, -1, 1)

    def end_of(others: jax.Array, side: int) -> jax.Array:
        middle, threshold = _interval(axis, cosine, *cap_by(others))
        return middle + side * jnp.arccos(jnp.clip(threshold, -limit, limit))

    axis, cosine = cap_by(contacts.second)
    start = end_of(contacts.opener, 1)
    angle = end_of(contacts.closer, -1) - start
    # The ends alone cannot tell a very short arc from one that is almost a circle.
    angle -= 2 * math.pi * jnp.round((angle - contacts.angle) / (2 * math.pi))
    whole = contacts.opener < 0
    half_angle = jnp.where(whole, math.pi, jnp.clip(angle / 2, 0, math.pi))
    middle = jnp.where(whole, 0, start + half_angle)
    first, second = _plane(axis)
    return Arcs(
        centre=tuple(own + sphere * cosine * part for own, part in zip(origin, axis, strict=True)),
        middle=_turned(first, second, middle),
        side=_turned(first, second, middle + math.pi / 2),
        axis=axis,
        radius=sphere * root(1 - cosine**2),
        half_angle=half_angle,
        cosine=jnp.where(whole, -2, jnp.cos(half_angle)),  # below every cosine, despite rounding
        sine=jnp.sin(half_angle),
    )
