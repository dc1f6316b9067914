"""What a plan was asked for, and what it was made from."""

from typing import NamedTuple

from ..._base.checks import Domain
from ..._jax.devices import Devices
from ...kernels.radial import Kernel
from ...space.vectors import Flags
from ..geometry.extent import Extent
from .design import Design
from .survey import Polarity


class PlanSettings(NamedTuple):
    """What every call of a plan needs to know. ``tol`` is None if it follows the dtype."""

    size: int
    kernel: Kernel
    tol: float | None
    pbc: Flags
    takes_dipoles: bool


class Wishes(NamedTuple):
    """What else the user asked for, and ``replan`` keeps.

    Attributes:
        domain: The box, if one was given.
        cutoff: The cutoff, if one was given.
        strain: The strain of the cell that there must be room for.
        devices: Those of the mesh.
        width: The greatest width of a cloud.
        polarity: Of the dipoles.
        working_tol: What the error model is to be asked for, as measured errors have shown.
    """

    domain: Domain | None = None
    cutoff: float | None = None
    strain: float = 0.1
    devices: Devices | None = None
    width: float = 0.0
    polarity: Polarity = Polarity()
    working_tol: float | None = None


class Blueprint(NamedTuple):
    """What a plan was made from and for, beyond its ``PlanSettings``."""

    wishes: Wishes
    extent: Extent
    design: Design
