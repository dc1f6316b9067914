"""Powers, quotients and norms. Most are no polynomials, so ``compose`` approximates them anew."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, is_traced, norm, under_trace
from ..tensor.formats import Tucker
from .algebra import common_shape

if TYPE_CHECKING:
    from .chebtuck import ChebTuck, Operand

# Whole powers up to this are products. Beyond it, sampling is cheaper.
_LARGEST_PRODUCT = 4
# The default tolerance of a norm, by the bytes of the dtype. Near a zero, its last digits are dear.
_NORM_TOL = {4: 1e-5, 8: 1e-10}


def broadcasting(ufunc: np.ufunc) -> Callable[..., np.ndarray]:
    """Apply a ufunc to rows of values, whose shapes broadcast as they would at one point."""

    def on_rows(*rows: np.ndarray) -> np.ndarray:
        ndim = 1 + len(common_shape(*(own.shape[1:] for own in rows)))
        return ufunc(*(np.expand_dims(own, tuple(range(1, 1 + ndim - own.ndim))) for own in rows))

    return on_rows


def _composed(
    on_rows: Callable[..., np.ndarray],
    functions: Sequence["ChebTuck"],
    shape: tuple[int, ...],
    tol: float | None = None,
) -> "ChebTuck":
    """Approximate a NumPy function of the functions' values, so that nothing is compiled."""
    # This is the package's one import from a later layer: the operators belong to the class, and
    # these need a constructor. Both modules import this one, so the imports wait until the call.
    from ..construct.compose import compose
    from .chebtuck import assemble

    result = compose(on_rows, *functions, batched=True, tol=tol)
    if result.shape == shape:
        return result
    # One column was taken for a scalar.
    return assemble(result.domain, Tucker(result.core.reshape(*result.ranks, 1), result.factors))


def pointwise_norm(function: "ChebTuck", tol: float | None) -> "ChebTuck":
    """Approximate the 2-norm of a function's values along their last axis. Eager."""
    tol = _NORM_TOL[function.dtype.itemsize] if tol is None else tol
    return _composed(lambda rows: norm(rows, -1), [function], function.shape[:-1], tol)


def approximate(ufunc: np.ufunc, left: "Operand", right: "Operand") -> "ChebTuck":
    """Approximate a NumPy ufunc of two functions, or of a function and a constant. Eager."""
    from .chebtuck import ChebTuck

    checks.require_eager(
        "A quotient of functions, or a power that is not a whole number from 0,",
        "call compose(lambda a, b: a / b, f, g, nodes=, rank=), or the like",
        left,
        right,
    )
    sides = [
        side if isinstance(side, ChebTuck) else checks.host_array(side, "The operand")
        for side in (left, right)
    ]
    functions = [side for side in sides if isinstance(side, ChebTuck)]
    shape = common_shape(*(side.shape for side in sides))

    lowest_base = 0.0

    def on_rows(*values: np.ndarray) -> np.ndarray:
        nonlocal lowest_base
        sampled = iter(values)
        rows = [next(sampled) if isinstance(side, ChebTuck) else side[None] for side in sides]
        results = broadcasting(ufunc)(*rows)
        if ufunc is np.power and np.isnan(results).any():
            lowest_base = min(lowest_base, float(rows[0].min()))
        return results

    try:
        return _composed(on_rows, functions, shape)
    except ValueError as error:
        if lowest_base == 0 or isinstance(error, MemoryError):
            raise
        raise ValueError(
            f"The base falls to {lowest_base:.2g}, and a negative number has no real power that is "
            "not whole. If that is only the error of the approximation, clip it: "
            "jaxchebtuck.compose(lambda v: jnp.maximum(v, 0) ** p, f, tol=...), with a tol no "
            f"smaller than that error. ({str(error).split(';')[0]}.)"
        ) from None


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
