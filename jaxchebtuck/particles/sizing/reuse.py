"""The sizes of recent plans, so that a plan for a like structure gets the same compiled code.

Sizing takes a dozen discrete decisions, and the smallest change of a structure can tip one. So a
new plan first tries the sizes of the last few. It takes them if they serve it as well as its own
would, at about the same cost.
"""

from collections import deque
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ...near.pair_sums import Tiling
from .design import Design

_KEPT = 32
#: Lengths within this factor belong to a like structure.
_ALIKE = 1.25


class Sizes(NamedTuple):
    """All that fixes the shapes of a route.

    Attributes:
        design: The split and the mesh.
        lengths: The edges of the box that the mesh is built for.
        tiling: The tiling, which has no columns on the direct route.
        modelled: The error that the model gave for the structure that they were chosen for.
    """

    design: Design
    lengths: tuple[float, ...]
    tiling: Tiling
    modelled: float


_recent: deque[tuple[Hashable, Sizes]] = deque(maxlen=_KEPT)


def remember(key: Hashable, sizes: Sizes) -> None:
    """Keep sizes for later plans with the same key."""
    if (key, sizes) not in tuple(_recent):
        _recent.append((key, sizes))


def like_sizes(key: Hashable, lengths: tuple[float, ...]) -> Iterator[Sizes]:
    """Yield the recent sizes of this key for boxes of about these lengths, the oldest first."""
    for own_key, sizes in tuple(_recent):
        if (
            own_key == key
            and (np.abs(np.log(np.divide(sizes.lengths, lengths))) < np.log(_ALIKE)).all()
        ):
            yield sizes
