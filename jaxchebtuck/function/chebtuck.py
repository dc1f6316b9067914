"""The ChebTuck pytree."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, is_traced, mode_products, to_device
from .._base.checks import Domain
from .._base.points import as_axes, as_points, check_grid_memory, evaluate, frame, is_inside
from .._base.pytrees import serializable
from ..tensor import truncation
from ..tensor.formats import Tucker, as_tucker
from . import algebra, calculus, evaluation, extrema
from .table import Table
from .tabulation import tabulate

_expand = jax.jit(mode_products)


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class ChebTuck:
    """A Chebyshev series on a box, whose coefficient tensor is in Tucker format.

    In three dimensions, f(x, y, z) = sum of core[a, b, c] u_a(x) v_b(y) w_c(z), where column a of
    ``factors[0]`` holds the Chebyshev coefficients of u_a (the paper's Definition 2.1).

    It is an immutable pytree: ``core`` and ``factors`` are the leaves, and ``domain``, one
    ``(low, high)`` pair per axis, is static. Every method works under ``jit``, ``vmap`` and
    ``grad`` unless it says that it is eager.

    >>> import jaxchebtuck as ct
    >>> f = ct.ChebTuck([[2.0]], [[[0.0], [1.0]], [[1.0]]], ((-1, 1), (0, 1)))  # 2 x
    >>> float(f([0.25, 0.5]))
    0.5
    """

    core: Array
    factors: tuple[Array, ...]
    domain: Domain

    # With this, a NumPy number on the left of an operator leaves the work to the ChebTuck.
    __array_ufunc__ = None

    def __init__(self, core: Any, factors: Sequence[Any], domain: Any) -> None:
        tucker = as_tucker((core, factors))
        box = checks.as_domain(domain, len(tucker.factors))
        tucker = truncation.moved(tucker, checks.float_dtype(tucker.core))
        self.__dict__.update(core=tucker.core, factors=tuple(tucker.factors), domain=box)

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.domain)

    @property
    def nodes(self) -> tuple[int, ...]:
        """The number of Chebyshev nodes, or degree + 1, per axis."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The Tucker ranks."""
        return tuple(factor.shape[-1] for factor in self.factors)

    @property
    def size(self) -> int:
        """The count of stored numbers."""
        return self.core.size + sum(factor.size for factor in self.factors)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the stored numbers."""
        return self.core.dtype

    def __repr__(self) -> str:
        box = checks.format_domain(self.domain)
        try:
            stack = self.core.shape[: -self.ndim]
            sizes = f"nodes={self.nodes}, ranks={self.ranks}, {self.dtype}"
        except (AttributeError, IndexError):  # the leaves are placeholders
            return f"ChebTuck({self.core!r}, {self.factors!r}, {box})"
        return f"ChebTuck({sizes}, on {box}{f', stack={stack}' if stack else ''})"

    @property
    def _tucker(self) -> Tucker:
        if self.core.ndim != self.ndim:
            raise ValueError(
                f"This is a stack of functions, of shape {self.core.shape[: -self.ndim]}; map over "
                "it with jax.vmap, or take one with jax.tree.map(lambda leaf: leaf[0], stack)."
            )
        return Tucker(self.core, self.factors)

    def _evaluate(self, points: Any, fill: Any, gradient: bool) -> Array:
        array = as_points(points, self.ndim)
        dtype = checks.float_dtype(self.core, points)
        series = (*self._tucker, frame(self.domain, dtype))
        fn = evaluation.series_function(self.nodes, self.ranks)
        return evaluate(fn, series, array, self.domain, dtype, fill, gradient=gradient)

    def __call__(self, points: Any, fill: Any = math.nan) -> Array:
        """Return the values ``(...)`` at points ``(..., d)``.

        Faces and corners are inside. Outside, the value is ``fill``; with the default, the
        derivatives are NaN too, and otherwise zero.
        """
        return self._evaluate(points, fill, gradient=False)

    def gradient(self, points: Any, fill: Any = math.nan) -> Array:
        """Return the gradients ``(..., d)`` at points ``(..., d)``, and ``fill`` outside."""
        return self._evaluate(points, fill, gradient=True)

    def to_tucker(self, *axes: Any) -> Tucker:
        """Return the values on a product grid as a ``Tucker``. Rows outside the box are NaN."""
        core, factors = self._tucker
        dtype = checks.float_dtype(core, *axes)
        columns = zip(factors, self.domain, as_axes(axes, self.ndim), strict=True)
        values = [evaluation.axis_values(f, (span,), axis, dtype) for f, span, axis in columns]
        return Tucker(core.astype(dtype), tuple(values))

    def on_grid(self, *axes: Any) -> Array:
        """Return the dense values on a product grid, given one coordinate vector per axis."""
        check_grid_memory(as_axes(axes, self.ndim), checks.float_dtype(self.core, *axes))
        return _expand(*self.to_tucker(*axes))

    def truncate(self, tol: float | None = None, rank: Any = None) -> "ChebTuck":
        """Return the function with smaller ranks.

        ``tol`` (eager) bounds the relative Frobenius change of the coefficient tensor. ``rank``
        alone can be traced. Given both, ``rank`` is a cap; given neither, only noise goes.
        """
        wanted = truncation.request(tol, rank, 0, self.ndim, self.dtype)
        return self._like(truncation.truncate(self._tucker, wanted, measure=False).tucker)

    def tabulate(self, tol: float | None = None) -> Table:
        """Return a table of local polynomials, whose look-ups cost the same at any rank. Eager.

        Its largest error is within ``tol * max|f|``; the default is 1e-6, or 1e-5 in float32. A
        table over the memory limit is refused.
        """
        return tabulate(self._tucker, self.domain, tol)

    def diff(self, axis: int, order: int = 1) -> "ChebTuck":
        """Return the partial derivative of this order along an axis."""
        axis, order = checks.axis_index(axis, self.ndim), checks.integer(order, "order", 0)
        half = calculus.half_lengths(self.domain)[axis]
        return self._like(calculus.diff(self._tucker, axis, order, half))

    def laplacian(self) -> "ChebTuck":
        """Return the sum of the second derivatives."""
        terms = [self.diff(axis, 2)._tucker for axis in range(self.ndim)]
        return self._like(algebra.add(terms, self.dtype))

    def integral(self, axes: Any = None) -> Any:
        """Integrate over these axes, or all. Return a ChebTuck, or a number if none is left."""
        listed = range(self.ndim) if axes is None else axes if np.ndim(axes) else [axes]
        gone = tuple(checks.axis_index(axis, self.ndim, "axes") for axis in listed)
        if len(set(gone)) < len(gone):
            raise ValueError(f"axes is {axes!r}, which names an axis twice; name each once.")
        halves = calculus.half_lengths(self.domain)
        return self._without(gone, calculus.integral(self._tucker, gone, halves))

    def inner(self, g: "ChebTuck") -> Array:
        """Return the integral of ``f * g`` over the box."""
        if not isinstance(g, ChebTuck):
            raise ValueError(f"g is a {type(g).__name__}; pass a ChebTuck on the same box.")
        operands = to_device(
            (self._tucker, self._partner(g)), checks.float_dtype(self.core, g.core)
        )
        return calculus.inner(*operands) * math.prod(calculus.half_lengths(self.domain))

    def norm(self) -> Array:
        """Return the L2 norm over the box."""
        stretch = math.prod(map(math.sqrt, calculus.half_lengths(self.domain)))
        return calculus.l2_norm(self._tucker) * stretch

    def slice(self, axis: int, value: Any) -> Any:
        """Fix one variable. Return a ChebTuck of the others, or a number if there are none."""
        axis, place = checks.axis_index(axis, self.ndim), checks.real_array(value, "value")
        span, series = self.domain[axis : axis + 1], self._tucker
        if place.ndim or not (is_traced(place) or is_inside(place.reshape(1), span)):
            raise ValueError(
                f"value is {value!r}; pass one number in {checks.format_domain(span)}, the "
                f"interval of axis {axis}."
            )
        row = evaluation.axis_values(series.factors[axis], span, place.reshape(1), self.dtype)
        return self._without((axis,), calculus.contract(series, {axis: row}))

    def restrict(self, domain: Any) -> "ChebTuck":
        """Return the same function on a smaller box."""
        box = checks.as_domain(domain, self.ndim)
        if not all(is_inside(corner, self.domain) for corner in np.array(box).T):
            raise ValueError(
                f"domain is {checks.format_domain(box)}; it must lie within the function's box, "
                f"{checks.format_domain(self.domain)}."
            )
        return assemble(box, calculus.restrict(self._tucker, self.domain, box))

    def minimum(self) -> tuple[Array, Array]:
        """Return the global minimum, and a point ``(d,)`` at which it is taken.

        Newton's method starts from the 256 lowest local minima of a grid of up to 2^26 points,
        four times as fine as the nodes where that fits. This is a search, not a proof.
        """
        value, unit = extrema.minimum(self._tucker)
        low, high = np.array(self.domain, self.dtype).T
        return value, (low * (1 - unit) + high * (1 + unit)) / 2 + 0 * value

    def maximum(self) -> tuple[Array, Array]:
        """Return the global maximum, and a point ``(d,)`` at which it is taken."""
        value, point = (-self).minimum()
        return -value, point

    def __neg__(self) -> "ChebTuck":
        return self._like(Tucker(-self.core, self.factors))

    def __pos__(self) -> "ChebTuck":
        return self

    def __add__(self, other: Any) -> "ChebTuck":
        if not isinstance(other, ChebTuck):
            number = self._scalar(other).reshape((1,) * self.ndim)
            other = self._like(Tucker(number, (jnp.ones((1, 1), number.dtype),) * self.ndim))
        dtype = checks.float_dtype(self.core, other.core)
        return self._like(algebra.add([self._tucker, self._partner(other)], dtype))

    def __sub__(self, other: Any) -> "ChebTuck":
        return self + -(other if isinstance(other, ChebTuck) else self._scalar(other))

    def __rsub__(self, other: Any) -> "ChebTuck":
        return -self + other

    def __mul__(self, other: Any) -> "ChebTuck":
        if not isinstance(other, ChebTuck):
            return self._like(Tucker(self._tucker.core * self._scalar(other), self.factors))
        dtype = checks.float_dtype(self.core, other.core)
        return self._like(algebra.multiply(self._tucker, self._partner(other), dtype))

    def __truediv__(self, other: Any) -> "ChebTuck":
        if isinstance(other, ChebTuck):
            raise ValueError(
                "The divisor is a ChebTuck, and a quotient is no polynomial; approximate it with "
                "from_function(lambda p: f(p) / g(p), f.domain)."
            )
        number = self._scalar(other)
        if not is_traced(number) and number == 0:
            raise ValueError("The divisor is zero; divide by a number that is not.")
        return self._like(Tucker(self._tucker.core / number, self.factors))

    __radd__, __rmul__ = __add__, __mul__

    def _scalar(self, value: Any) -> Array:
        """Return the other operand of an operator as one number of this function's dtype."""
        number = checks.real_array(value, "The operand")
        if number.ndim:
            raise ValueError(f"The operand has shape {number.shape}; pass a number or a ChebTuck.")
        checks.check_finite(number, "The operand")
        return jnp.asarray(number, self.dtype)

    def _partner(self, other: "ChebTuck") -> Tucker:
        if other.domain != self.domain:
            raise ValueError(
                f"The operands have different domains, {self.domain} and {other.domain}; "
                "restrict both to one box first."
            )
        return other._tucker

    def _without(self, axes: Sequence[int], tucker: Tucker) -> Any:
        box = tuple(span for axis, span in enumerate(self.domain) if axis not in axes)
        return assemble(box, tucker) if box else tucker.core

    def _like(self, tucker: Tucker) -> "ChebTuck":
        return assemble(self.domain, tucker)


def assemble(domain: Domain, tucker: Sequence[Any]) -> ChebTuck:
    """Make a ChebTuck with no checks: JAX rebuilds pytrees around placeholders and extra axes."""
    function = object.__new__(ChebTuck)
    function.__dict__.update(core=tucker[0], factors=tuple(tucker[1]), domain=domain)
    return function


_KEYS = (jax.tree_util.GetAttrKey("core"), jax.tree_util.GetAttrKey("factors"))
jax.tree_util.register_pytree_with_keys(
    ChebTuck,
    lambda f: (tuple(zip(_KEYS, (f.core, f.factors), strict=True)), f.domain),
    lambda domain, leaves: assemble(domain, tuple(leaves)),
    lambda f: ((f.core, f.factors), f.domain),
)
serializable(ChebTuck)
