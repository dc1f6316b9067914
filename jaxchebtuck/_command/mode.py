"""What a mode of the command is: one kind of input, and what is computed from it.

A new mode is a module that defines a ``Mode``, and an entry in ``shell.MODES``. The shell reads the
flags that all modes share, checks the output files, runs the mode, and writes and prints what it
returns. ``charges.py`` and ``grid.py`` are the examples to follow.
"""

import argparse
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.checks import Domain
from ..kernels.radial import Kernel
from ..units import _Unit
from .jobs import Outcome


class Settings(NamedTuple):
    """The checked values of ``--kernel``, ``--tol`` and ``--units``.

    ``tol`` is None if it was not given, since each mode has its own default.
    """

    kernel: Kernel
    tol: float | None
    units: _Unit


class Product(NamedTuple):
    """What a mode returns.

    Attributes:
        outcome: The result, with its figures and lines. A map and a picture need the result's
            ``domain`` and ``on_grid``, and multiply its values by the factor of ``--units``.
        map_axes: Where to sample a map if ``--spacing`` is not given. By default, evenly over the
            result's domain.
        on_grid: Gives a map's values, where the result is only a part of them.
        draw: Then draws the picture, on the ``Axes`` that it is given.
        projection: That of those ``Axes``, such as ``"3d"``.
        map_domain: The box of a map, if it is less than the result's domain.
        units: Those of a map, in place of what the settings say.
    """

    outcome: Outcome
    map_axes: tuple[np.ndarray, ...] | None = None
    on_grid: Callable[..., Array] | None = None
    draw: Callable[[Any], object] | None = None
    projection: str | None = None
    map_domain: Domain | None = None
    units: _Unit | None = None


class Mode(NamedTuple):
    """One thing that the command can compute.

    Attributes:
        subject: What it works on, for the help and for messages, such as "a grid".
        applies: Tells from the parsed flags whether this mode is meant.
        run: Reads the input, with the help of ``inputs.py``, and computes.
        flags: Flags of its own, each with the keywords of ``add_argument``. One that is not given
            is None, and one that is given to another mode is refused.
        refuses: Shared flags that it has no use for, such as ``"--save"``, each with the reason.
    """

    subject: str
    applies: Callable[[argparse.Namespace], bool]
    run: Callable[[argparse.Namespace, Settings], Product]
    flags: Mapping[str, Mapping[str, Any]] = MappingProxyType({})
    refuses: Mapping[str, str] = MappingProxyType({})
