"""Powers and quotients. Most are no polynomials, so they are sampled and approximated anew.

That is a constructor's work, and constructors lie in a later layer, which hands one in.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, is_traced, under_trace

if TYPE_CHECKING:
    from .chebtuck import ChebTuck, Operand

# Whole powers up to this are products. Beyond it, sampling is cheaper.
_LARGEST_PRODUCT = 4

Constructor: TypeAlias = Callable[[np.ufunc, "Operand", "Operand"], "ChebTuck"]
_constructors: list[Constructor] = []


def register(constructor: Constructor) -> Constructor:
    """Name the constructor that ``approximate`` calls. Importing the package does this."""
    _constructors.append(constructor)
    return constructor


def approximate(ufunc: np.ufunc, left: "Operand", right: "Operand") -> "ChebTuck":
    """Approximate a NumPy ufunc of two functions, or of a function and a constant."""
    return _constructors[-1](ufunc, left, right)


def _by_squaring(base: "ChebTuck", exponent: int) -> "ChebTuck":
    if exponent <= 1:
        return base if exponent else 0 * base + 1
    root = _by_squaring(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def power(base: "ChebTuck", exponent: ArrayLike) -> "ChebTuck":
    """Raise a function to a constant power. Whole powers from 0 can be traced."""
    array = checks.real_array(exponent, "The exponent")
    if not array.ndim and not is_traced(array):
        number = float(np.asarray(array))
        whole = number >= 0 and number.is_integer()
        if whole and (number <= _LARGEST_PRODUCT or under_trace(base)):
            return _by_squaring(base, int(number))
    return approximate(np.power, base, array)
