"""One call of the user's function, with its signature and its result checked."""

import inspect
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike

#: What JAX raises where code that is not its own is given a tracer.
NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def check_signature(fn: object, count: int, advice: str) -> None:
    """Refuse an ``fn`` that cannot be called with ``count`` arguments."""
    if not callable(fn):
        raise ValueError(f"fn must be a function, but is a {type(fn).__name__}; see from_values.")
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*[None] * count)
    except TypeError:
        raise ValueError(f"fn has the signature {signature}, but is called with {advice}") from None


def _checked_value(result: ArrayLike) -> Array:
    if result is None or isinstance(result, Mapping):
        found = "None" if result is None else f"a {type(result).__name__}"
        raise ValueError(f"fn returns {found}; return a number, or stack several in one array.")
    value = checks.real_array(result, "The value of fn")
    if not value.size:
        raise ValueError(
            f"fn returns an empty array, of shape {value.shape}; check its slices against the "
            "number of variables."
        )
    return value


def traced_value(fn: Callable[..., ArrayLike], batched_form: str, *arguments: Array) -> jax.Array:
    """Call JAX code on tracers, and return its result as an array of floats."""
    try:
        value = _checked_value(fn(*arguments))
    except NOT_JAX as error:
        raise ValueError(
            f"fn is not JAX code ({type(error).__name__}); write it with jax.numpy, or pass "
            f"batched=True to have it called with {batched_form}."
        ) from error
    return jnp.asarray(value, checks.float_dtype(value))


def batch_values(
    fn: Callable[..., ArrayLike], rows: list[np.ndarray], claim: Callable[[int], bool]
) -> np.ndarray:
    """Call a batched function on ``P`` rows of each argument, and return ``(P, *shape)`` values.

    ``claim`` is asked before any further rows are evaluated, and may refuse them.
    """
    count = len(rows[0])
    values = _checked_value(fn(*rows))
    checks.require_eager("A batched fn", "write fn in JAX, and leave batched out", values)
    if values.ndim and len(values) != count:
        raise ValueError(
            f"fn must return one value per row, shape ({count}, ...), but returns shape "
            f"{values.shape}; put components last, as np.stack(components, -1) does."
        )
    # A constant may be returned as one number, but so is a sum that was meant for each row.
    if count > 1 and not values.ndim and claim(2):
        for row in (0, -1):
            alone = np.asarray(fn(*(argument[[row]] for argument in rows)))
            if not np.array_equal(alone, values, equal_nan=True):
                raise ValueError(
                    f"fn returns one number for {count} rows, and it is no constant; reduce along "
                    "the last axis only, as in p.sum(-1), or leave batched out."
                )
    # One column counts as a scalar, as many regression models return it.
    shape = () if values.shape[1:] == (1,) else values.shape[1:]
    return np.broadcast_to(np.asarray(values).reshape(-1, *shape), (count, *shape))
