"""The ChebTuck pytree."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, mode_products
from .._base.checks import Domain
from .._base.points import as_axes, as_points, check_grid_memory, evaluate, frame
from ..tensor import truncation
from ..tensor.formats import Tucker, as_tucker
from . import evaluation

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
                f"This is a stack of functions, of shape {self.core.shape[: -self.ndim]}; use "
                "jax.vmap(lambda f: ...)(stack), or take one with jax.tree.map(lambda a: a[0], stack)."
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
