"""What stands on the other side of an operator: constants, and NumPy's ufuncs."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced
from ..tensor import components
from ..tensor.formats import Tucker, value_shape
from .algebra import common_shape, widened

# With a NumPy number or array on its left, an operator arrives as one of these ufuncs.
_OPERATORS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.power: "pow",
}


def apply_ufunc(function: Any, ufunc: np.ufunc, inputs: Sequence[Any], plain: bool) -> Any:
    """Do a ufunc that is an operator, and refuse any other. ``plain`` calls have no options."""
    if plain and ufunc in _OPERATORS:
        left, right = inputs
        if left is function:
            return getattr(operator, _OPERATORS[ufunc])(left, right)
        return getattr(right, f"__r{_OPERATORS[ufunc]}__")(left)
    if plain and ufunc in (np.equal, np.not_equal):
        return (inputs[0] is inputs[1]) == (ufunc is np.equal)
    name = ufunc.__name__
    raise TypeError(
        f"The ufunc {name} takes arrays, and a ChebTuck is a function. For the function "
        f"p -> {name}(f(p)), call jaxchebtuck.compose({name}, f); for values, {name}(f(points))."
    )


def finite(value: ArrayLike) -> Array:
    """Return a constant operand as an array of finite numbers."""
    constant = checks.real_array(value, "The operand")
    checks.check_finite(constant, "The operand")
    return constant


def constant_for(series: Tucker, value: ArrayLike) -> Array:
    """Return a constant operand whose shape suits the values of a series."""
    constant = finite(value)
    shape = value_shape(series)
    if constant.ndim and not shape:
        raise ValueError(
            f"The operand has shape {constant.shape}, but the function is scalar; pass a "
            "number or a ChebTuck, or give the function an axis to broadcast with f[None]."
        )
    common_shape(shape, constant.shape)
    return constant


def as_series(value: ArrayLike, ndim: int, dtype: np.dtype) -> Tucker:
    """Return a constant as a series of one node per axis."""
    core = jnp.expand_dims(jnp.asarray(finite(value), dtype), tuple(range(ndim)))
    return Tucker(core, (np.ones((1, 1), dtype),) * ndim)


def _in_range(constant: Array, dtype: np.dtype) -> list[jax.Array]:
    """Return factors in ``dtype`` whose product is the constant: itself, or two roots.

    1e30 times 1e-50 is a float32, although 1e-50 is none.
    """
    if is_traced(constant):
        # A traced constant cannot be looked at, so it keeps its range, and the product is cast.
        wider = jnp.issubdtype(constant.dtype, jnp.floating) and constant.itemsize > dtype.itemsize
        return [jnp.asarray(constant, constant.dtype if wider else dtype)]
    host = np.asarray(constant, np.float64)
    sizes = np.abs(host[host != 0])
    tiny = float(np.finfo(dtype).tiny)
    if ((tiny <= sizes) & (sizes <= 1 / tiny)).all():
        return [jnp.asarray(host.astype(dtype))]
    root = np.sqrt(np.abs(host))
    return [jnp.asarray(each.astype(dtype)) for each in (np.sign(host) * root, root)]


def _scaled(series: Tucker, constant: Array, apply: Callable[[Array, Array], Array]) -> Tucker:
    dtype = series.core.dtype
    core = widened(series, constant.shape).core
    for factor in _in_range(constant, dtype):
        core = apply(core.astype(factor.dtype), factor).astype(dtype)
    return Tucker(core, series.factors)


def times(series: Tucker, value: ArrayLike) -> Tucker:
    """Multiply a series by a constant."""
    return _scaled(series, constant_for(series, value), components.times)


def over(series: Tucker, value: ArrayLike) -> Tucker:
    """Divide a series by a constant."""
    constant = constant_for(series, value)
    if not is_traced(constant) and not np.all(np.asarray(constant)):
        raise ValueError("The divisor is zero, or holds a zero; divide by numbers that are not.")
    return _scaled(series, constant, components.over)
