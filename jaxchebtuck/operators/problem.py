"""What an operator hands to ``solve``."""

import abc
import dataclasses
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.checks import Domain
from .sketching import Recipe


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem(abc.ABC):
    """Checked arguments of an operator, and the way to discretise it.

    All counts of nodes are for three axes, with 1 on those that the function lacks. ``inner``
    counts are those of the polynomials in which the work is done, which the result may be short of.

    Attributes:
        name: The public call, for messages.
        domain: The result's box.
        shape: The shape of one of its values.
        dtype: Its dtype.
        data: A pytree of all that may be traced, with each series ``in_three_variables``.
        valid: False where traced data have no solution. Concrete ones have raised an error.
    """

    name: str
    domain: Domain
    shape: tuple[int, ...]
    dtype: np.dtype
    data: Any
    valid: Array | bool = True

    @property
    @abc.abstractmethod
    def least_inner(self) -> tuple[int, ...]:
        """The inner counts to use, however few nodes the caller asks for."""

    @property
    @abc.abstractmethod
    def telling_nodes(self) -> tuple[int, ...]:
        """The nodes with which no feature of the data can go unseen."""

    @abc.abstractmethod
    def obstacle(self, rounded: bool) -> str:
        """Say why a tolerance was likely missed, and the remedy. ``rounded`` blames rounding."""

    @property
    def shows_its_error(self) -> bool:
        """Whether an axis is resolved once the result's last coefficients on it are negligible."""
        return True

    @abc.abstractmethod
    def affords(self, nodes: tuple[int, ...]) -> bool:
        """Tell whether a search for the nodes should go as far as these."""

    @abc.abstractmethod
    def recipe(self, nodes: tuple[int, ...], inner: tuple[int, ...], precision: float) -> Recipe:
        """Return the discrete problem. Whatever the counts do not fix is held to ``precision``."""

    def cancelled(self) -> np.ndarray | float:
        """Return, per component, the size of terms that may cancel in the result. Eager."""
        return 0.0

    def amplified(self, peaks: np.ndarray | float) -> np.ndarray | float:
        """Return, per component, any rounding error beyond that of a result this large. Eager."""
        return 0.0

    def faults(self, tol: float) -> tuple[str, ...]:
        """Return what keeps the result from ``tol``, and no comparison of sizes shows. Eager."""
        return ()
