"""The one shape in which the operators hold a series: three variables, and one axis of components.

A function of fewer variables is constant along the others, which have one node each.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, is_traced, matmul, namespace, norm, pad_rows
from ..function.chebtuck import ChebTuck
from ..tensor import components
from ..tensor.formats import Tucker

_Item = TypeVar("_Item")

#: The count of variables.
AXES = 3


def as_series(function: object, name: str) -> Tucker:
    """Check an operator's argument, and return its core and factors as they are."""
    if not isinstance(function, ChebTuck):
        raise ValueError(
            f"{name} is a {type(function).__name__}; pass a ChebTuck, as from "
            "jaxchebtuck.from_function or from_grid."
        )
    series = function._tucker
    for leaf in jax.tree.leaves(series):
        checks.check_finite(leaf, name)
    return series


def one_number(value: object, name: str) -> Array:
    """Check a parameter that may be traced, and return it as a floating array of no axes."""
    array = checks.real_array(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}; pass one number, and map over several with jax.vmap."
        )
    checks.check_finite(array, name)
    return array * 1.0 if is_traced(array) else np.asarray(array, np.float64)


def padded(items: Sequence[_Item], filler: _Item) -> tuple[_Item, ...]:
    """Extend one item per variable to all three axes."""
    return (*items, *[filler] * (AXES - len(items)))


def in_three_variables(series: Tucker) -> Tucker:
    """Return the series with a core of four axes."""
    core = series.core.reshape(*padded(series.ranks, 1), -1)
    return Tucker(core, padded(series.factors, np.ones((1, 1), core.dtype)))


def in_own_variables(series: Tucker, ndim: int, shape: tuple[int, ...]) -> Tucker:
    """Undo ``in_three_variables``, for ``ndim`` variables and values of this ``shape``."""
    scale = math.prod(factor[0, 0] for factor in series.factors[ndim:])
    core = scale * series.core.reshape(series.ranks[:ndim] + shape)
    return Tucker(core, tuple(series.factors[:ndim]))


def with_rows(matrix: Array, count: int) -> Array:
    """Cut coefficients off, or add zeros, so that there are ``count``."""
    return pad_rows(matrix, count) if count > len(matrix) else matrix[:count]


def overlap(left: Array, right: Array) -> Array:
    """Return ``left.T @ right`` for coefficients, of which the shorter go on as zeros."""
    count = min(len(left), len(right))
    return matmul(left[:count].T, right[:count])


def sizes(series: Tucker) -> Array:
    """Return roughly how large each component is, whatever the scales of the factors' columns."""
    xp = namespace(series)
    core = series.core
    for axis, factor in enumerate(series.factors):
        others = tuple(other for other in range(core.ndim) if other != axis)
        core = core * xp.expand_dims(norm(factor, 0), others)
    return components.norms(core, AXES)
