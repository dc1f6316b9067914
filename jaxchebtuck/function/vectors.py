"""Components, products and derivatives of series whose values are vectors or arrays."""

import math
from collections.abc import Sequence
from types import EllipsisType
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, ArrayLike, is_traced
from .._base.checks import Domain, axis_index
from .._jax.indexing import as_int32
from ..tensor.formats import Tucker, value_shape
from . import algebra, calculus

_Entry: TypeAlias = ArrayLike | slice | EllipsisType | None
#: What picks components: anything that indexes an array.
Index: TypeAlias = _Entry | tuple[_Entry, ...]

# Component i of a cross product is a[j] b[k] - a[k] b[j], with j and k from row i of this.
_CYCLIC_PAIRS = np.array([[1, 2], [2, 0], [0, 1]])


class ComponentError(IndexError, ValueError):
    """An index does not fit the shape of a function's values."""


def _narrowed(entry: Any) -> Any:
    return as_int32(entry) if is_traced(entry) and entry.dtype.kind in "iu" else entry


def select(series: Tucker, index: Index) -> Tucker:
    """Index the value axes, by NumPy's rules. A traced index that is out of range gives NaN."""
    shape = value_shape(series)
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    chosen: Array
    try:
        if is_traced(index):
            index = jax.tree.map(_narrowed, index)
            chosen = jnp.asarray(places).at[index].get(mode="fill", fill_value=places.size)
        else:
            chosen = places[cast(Any, index)]  # NumPy's own type is narrower than its rules
    except (IndexError, TypeError) as error:
        raise ComponentError(
            f"The index {index!r} does not fit values of shape {shape} ({error}); it picks "
            "components. To evaluate, call f(points), and to fix a variable, f.slice(axis, value)."
        ) from None
    if not chosen.size:
        raise ComponentError(
            f"The index {index!r} picks no component of {shape}; pick at least one."
        )
    flat = jnp.reshape(series.core, (*series.ranks, places.size))
    return Tucker(jnp.take(flat, chosen, -1, mode="fill"), series.factors)


def stack(terms: Sequence[Tucker], axis: int, dtype: np.dtype) -> Tucker:
    """Join series along a new value axis."""
    shapes = list(dict.fromkeys(map(value_shape, terms)))
    if len(shapes) > 1:
        raise ValueError(
            f"functions has values of the shapes {' and '.join(map(str, shapes))}, which do not "
            "match; pass functions of one shape."
        )
    return algebra.stack(terms, axis_index(axis, len(shapes[0]) + 1), dtype)


def _negative(series: Tucker) -> Tucker:
    return Tucker(-series.core, series.factors)


def _swapped(series: Tucker) -> Tucker:
    return Tucker(series.core.swapaxes(-1, -2), series.factors)


def jacobian(series: Tucker, domain: Domain) -> Tucker:
    """Return the partial derivatives, on a new last value axis."""
    slopes = [calculus.diff(series, domain, axis) for axis in range(len(domain))]
    return algebra.stack(slopes, len(value_shape(series)), series.core.dtype)


def divergence(series: Tucker, domain: Domain) -> Tucker:
    """Return the divergence along the last value axis."""
    shape = value_shape(series)
    ndim = len(domain)
    if shape[-1:] != (ndim,):
        raise ValueError(
            f"divergence needs a vector field with one component per variable, of shape ({ndim},), "
            f"but the values have shape {shape}; build one with jaxchebtuck.stack or f.jacobian()."
        )
    terms = [calculus.diff(select(series, (..., axis)), domain, axis) for axis in range(ndim)]
    return algebra.add(terms, series.core.dtype)


def curl(series: Tucker, domain: Domain) -> Tucker:
    """Return the curl of a field in three dimensions."""
    if value_shape(series) != (3,) or len(domain) != 3:
        raise ValueError(
            "curl needs a vector field in three dimensions, with 3 variables and values of shape "
            f"(3,), but there are {len(domain)} variables and the shape is {value_shape(series)}; "
            "in a plane, take F[1].diff(0) - F[0].diff(1)."
        )
    # The curl is the sum over axes of e x dF, where e is the axis's unit vector.
    terms = []
    for axis, unit in enumerate(np.eye(3, dtype=series.core.dtype)):
        turned = Tucker(jnp.cross(unit[None, None, None], series.core), series.factors)
        terms.append(calculus.diff(turned, domain, axis))
    return algebra.add(terms, series.core.dtype)


def dot(left: Tucker, right: Tucker, dtype: np.dtype) -> Tucker:
    """Contract the last value axis of ``left`` with the first of a vector or a matrix."""
    first = value_shape(left)
    second = value_shape(right)
    if len(second) not in (1, 2) or first[-1:] != second[:1]:
        raise ValueError(
            f"dot got values of the shapes {first} and {second}, which do not match; pass "
            "(..., n) and either (n,) or (n, k). For scalar functions, use *."
        )
    if len(second) == 2:
        left = select(left, (..., None, slice(None)))
        right = _swapped(right)
    products = algebra.multiply(left, right, dtype)
    return algebra.add([select(products, (..., k)) for k in range(second[0])], dtype)


def cross(left: Tucker, right: Tucker, dtype: np.dtype) -> Tucker:
    """Return the cross product along the last value axis."""
    first = value_shape(left)
    second = value_shape(right)
    if first[-1:] != (3,) or second[-1:] != (3,):
        raise ValueError(
            f"cross got values of the shapes {first} and {second}; both must be vectors of three "
            "components, of shape (3,)."
        )
    left = select(left, (..., _CYCLIC_PAIRS))
    right = select(right, (..., _CYCLIC_PAIRS[:, ::-1]))
    products = algebra.multiply(left, right, dtype)
    return algebra.add([select(products, (..., 0)), _negative(select(products, (..., 1)))], dtype)
