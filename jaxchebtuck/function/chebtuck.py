"""The ChebTuck pytree."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, is_traced, mode_products, to_device
from .._base.checks import Domain, Sizes
from .._jax.registration import serializable
from .._jax.sharding import with_auto_sharding
from ..tensor import truncation
from ..tensor.formats import Tucker, as_tucker
from . import algebra, calculus, evaluation, extrema, operands, quotients, statistics, vectors
from .points import as_axes, as_points, check_grid_memory, evaluate, frame
from .statistics import Distributions
from .table import Table
from .tabulation import tabulate
from .zeros.search import roots

#: What operators take: a function on the same box, or a constant.
Operand: TypeAlias = "ChebTuck | ArrayLike"

_expand = jax.jit(partial(with_auto_sharding, mode_products))


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class ChebTuck:
    """A Chebyshev series on a box, whose coefficient tensor is in Tucker format.

    In three dimensions, f(x, y, z) = sum of core[a, b, c] u_a(x) v_b(y) w_c(z), where column a of
    ``factors[0]`` holds the Chebyshev coefficients of u_a (the paper's Definition 2.1). Values may
    be arrays of any ``shape``: components share the factors, and ``core`` is ``ranks + shape``.

    It is an immutable pytree: ``core`` and ``factors`` are the leaves, and ``domain``, one
    ``(low, high)`` pair per axis, is static. Every method works under ``jit``, ``vmap`` and
    ``grad`` unless it says that it is eager.

    >>> import jaxchebtuck as ct
    >>> f = ct.ChebTuck([[2.0]], [[[0.0], [1.0]], [[1.0]]], ((-1, 1), (0, 1)))  # 2 x
    >>> float(f([0.25, 0.5]))
    0.5
    """

    core: jax.Array
    factors: tuple[jax.Array, ...]
    domain: Domain

    def __init__(self, core: ArrayLike, factors: Sequence[ArrayLike], domain: ArrayLike) -> None:
        tucker = as_tucker((core, factors), values=True)
        box = checks.as_domain(domain)
        if len(box) != len(tucker.factors):
            raise ValueError(
                f"domain has shape {(len(box), 2)}, but core has shape {tucker.core.shape} with "
                f"{len(tucker.factors)} factors; give one (low, high) pair for each factor."
            )
        tucker = truncation.moved(tucker, checks.float_dtype(tucker.core))
        self.__dict__.update(core=tucker.core, factors=tuple(tucker.factors), domain=box)

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.domain)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value. The leading axes of a stack from ``vmap`` are no part of it."""
        return self.core.shape[len(self._stack) + self.ndim :]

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
            shape = f"shape={self.shape}, " if self.shape else ""
            stack = f", stack={self._stack}" if self._stack else ""
            sizes = f"{shape}nodes={self.nodes}, ranks={self.ranks}, {self.dtype}"
        except (AttributeError, IndexError):  # the leaves are placeholders
            return f"ChebTuck({self.core!r}, {self.factors!r}, {box})"
        return f"ChebTuck({sizes}, on {box}{stack})"

    @property
    def _stack(self) -> tuple[int, ...]:
        return max((factor.shape[:-2] for factor in self.factors), key=len)

    @property
    def _tucker(self) -> Tucker:
        if self._stack or self.core.shape[: self.ndim] != self.ranks:
            raise ValueError(
                f"This is a stack of functions, with a core of shape {self.core.shape}; map over "
                "it with jax.vmap, or take one with jax.tree.map(lambda leaf: leaf[0], stack)."
            )
        return Tucker(self.core, self.factors)

    def _evaluate(self, points: ArrayLike, fill: ArrayLike, gradient: bool) -> jax.Array:
        array = as_points(points, self.ndim)
        dtype = checks.float_dtype(self.core, points)
        series = evaluation.Series(*self._tucker, frame(self.domain, dtype))
        fn = evaluation.series_function(self.nodes, self.ranks, self.shape)
        return evaluate(fn, series, array, self.domain, dtype, fill, gradient=gradient)

    def __call__(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return the values ``(..., *shape)`` at points ``(..., d)``.

        Faces and corners are inside. Outside, the value is ``fill``; with the default, the
        derivatives are NaN too, and otherwise zero.
        """
        return self._evaluate(points, fill, gradient=False)

    def gradient(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return the gradients ``(..., *shape, d)`` at points ``(..., d)``; ``fill`` outside."""
        return self._evaluate(points, fill, gradient=True)

    def to_tucker(self, *axes: ArrayLike) -> Tucker:
        """Return the values on a product grid as a ``Tucker``. Rows outside the box are NaN."""
        core, factors = self._tucker
        dtype = checks.float_dtype(core, *axes)
        columns = zip(factors, self.domain, as_axes(axes, self.ndim), strict=True)
        values = [evaluation.axis_values(f, (span,), axis, dtype) for f, span, axis in columns]
        return Tucker(core.astype(dtype), tuple(values))

    def on_grid(self, *axes: ArrayLike) -> jax.Array:
        """Return the values ``(*grid, *shape)`` on a product grid, given one vector per axis."""
        dtype = checks.float_dtype(self.core, *axes)
        check_grid_memory(as_axes(axes, self.ndim), dtype, self.shape)
        return _expand(*self.to_tucker(*axes))

    def truncate(self, tol: float | None = None, rank: Sizes | None = None) -> "ChebTuck":
        """Return the function with smaller ranks.

        ``tol`` (eager) bounds the relative Frobenius change of each component's coefficients.
        ``rank`` alone can be traced. Given both, it is a cap; given neither, only noise goes.
        """
        wanted = truncation.request(tol, rank, 0, self.ndim, self.dtype)

        def run(series: Tucker) -> Tucker:
            return truncation.truncate(series, wanted, measure=False).tucker

        series = self._tucker
        return self._like(with_auto_sharding(run, series) if is_traced(series) else run(series))

    def tabulate(self, tol: float | None = None) -> Table:
        """Return a table of local polynomials, whose look-ups cost the same at any rank. Eager.

        Each component's error is within ``tol`` times its largest value; the default is 1e-6, or
        1e-5 in float32. A table over the memory limit is refused.
        """
        return tabulate(self._tucker, self.domain, tol)

    def diff(self, axis: int, order: int = 1) -> "ChebTuck":
        """Return the partial derivative of this order along an axis."""
        axis = checks.axis_index(axis, self.ndim)
        order = checks.integer(order, "order", 0)
        return self._like(calculus.diff(self._tucker, self.domain, axis, order))

    def antiderivative(self, axis: int) -> "ChebTuck":
        """Return the integral along an axis, from the low face up to the point."""
        axis = checks.axis_index(axis, self.ndim)
        return self._like(calculus.integrate(self._tucker, self.domain, axis))

    def laplacian(self) -> "ChebTuck":
        """Return the sum of the second derivatives, of each component."""
        terms = [self.diff(axis, 2)._tucker for axis in range(self.ndim)]
        return self._like(algebra.add(terms, self.dtype))

    def jacobian(self) -> "ChebTuck":
        """Return the gradient as a function, whose values have the shape ``(*shape, d)``."""
        return self._like(vectors.jacobian(self._tucker, self.domain))

    def divergence(self) -> "ChebTuck":
        """Return the divergence of a field of shape ``(d,)``, or of each row of ``(..., d)``."""
        return self._like(vectors.divergence(self._tucker, self.domain))

    def curl(self) -> "ChebTuck":
        """Return the curl of a field of shape ``(3,)`` in three variables."""
        return self._like(vectors.curl(self._tucker, self.domain))

    def dot(self, g: Operand) -> "ChebTuck":
        """Return ``f(p) @ g(p)``, for a vector or a matrix ``g``, which may be a constant."""
        return self._like(vectors.dot(self._tucker, self._partner(g), self._dtype_with(g)))

    def cross(self, g: Operand) -> "ChebTuck":
        """Return the cross product of values of shape ``(3,)``. ``g`` may be a constant."""
        return self._like(vectors.cross(self._tucker, self._partner(g), self._dtype_with(g)))

    @overload
    def integral(self, axes: None = None) -> jax.Array: ...
    @overload
    def integral(self, axes: Sizes) -> "ChebTuck | Any": ...
    def integral(self, axes: Sizes | None = None) -> "ChebTuck | jax.Array":
        """Integrate over these axes, or all. Return a ChebTuck, or one value if none is left."""
        gone = self._axes(axes)
        return self._without(gone, calculus.integral(self._tucker, gone, self.domain))

    @overload
    def mean(self, axes: None = None, *, distributions: Distributions = None) -> jax.Array: ...
    @overload
    def mean(self, axes: Sizes, *, distributions: Distributions = None) -> "ChebTuck | Any": ...
    def mean(
        self, axes: Sizes | None = None, *, distributions: Distributions = None
    ) -> "ChebTuck | jax.Array":
        """Return each component's mean, for variables that are independent and random.

        Args:
            axes: The variables to average over, by default all. If any are left, the result is a
                ChebTuck of those.
            distributions: One for each variable: None for uniform, a frozen distribution of
                SciPy's, or a density. Each is cut to the box and normalised. A dict gives them for
                some axes, and a single one serves all.
        """
        gone = self._axes(axes)
        rules = statistics.rules(self._tucker, self.domain, distributions, gone)
        return self._without(gone, statistics.mean(self._tucker, rules, gone))

    @overload
    def std(self, axes: None = None, *, distributions: Distributions = None) -> jax.Array: ...
    @overload
    def std(
        self, axes: Sizes, *, distributions: Distributions = None, tol: float | None = None
    ) -> "ChebTuck | Any": ...
    def std(
        self,
        axes: Sizes | None = None,
        *,
        distributions: Distributions = None,
        tol: float | None = None,
    ) -> "ChebTuck | jax.Array":
        """Return each component's standard deviation. The arguments are those of ``mean``.

        Over all variables it is exact. A function of the variables that are left is no polynomial,
        so it is approximated, eagerly, to ``tol``: by default 1e-10, or 1e-5 in float32.
        """
        gone = self._axes(axes)
        rules = statistics.rules(self._tucker, self.domain, distributions, gone)
        if len(gone) == self.ndim:
            return statistics.std(self._tucker, rules)
        terms = statistics.deviations(self._tucker, rules, gone)
        return quotients.pointwise_norm(assemble(self._box_without(gone), terms), tol)

    def sobol(self, *, distributions: Distributions = None) -> statistics.Sobol:
        """Return the Sobol indices ``(first, total)``, each ``(*shape, d)``.

        ``distributions`` are those of ``mean``. The indices of a constant component are zero, and
        an eager call warns if one varies so little that they may be rounding noise.
        """
        rules = statistics.rules(self._tucker, self.domain, distributions, range(self.ndim))
        return statistics.sobol(self._tucker, rules)

    def inner(self, g: "ChebTuck") -> jax.Array:
        """Return the integral of ``f * g`` over the box, summed over components."""
        if not isinstance(g, ChebTuck) or g.shape != self.shape:
            found = f"has shape {g.shape}" if isinstance(g, ChebTuck) else "is no ChebTuck"
            raise ValueError(f"g {found}; pass a ChebTuck of shape {self.shape} on the same box.")
        left, right = to_device((self._tucker, self._partner(g)), self._dtype_with(g))
        return calculus.inner(left, right, self.domain)

    def norm(self) -> jax.Array:
        """Return the L2 norm over the box, of all components together."""
        return calculus.l2_norm(self._tucker, self.domain)

    def slice(self, axis: int, value: ArrayLike) -> "ChebTuck | Any":
        """Fix one variable. Return a ChebTuck of the others, or one value if there are none."""
        axis = checks.axis_index(axis, self.ndim)
        return self._without((axis,), calculus.fix(self._tucker, self.domain, axis, value))

    def transpose(self, axes: Sequence[int] | None = None) -> "ChebTuck":
        """Return the function whose variable k is this one's ``axes[k]``; reversed by default."""
        order = calculus.permutation(axes, self.ndim)
        box = tuple(self.domain[axis] for axis in order)
        return assemble(box, calculus.transpose(self._tucker, order))

    def restrict(self, domain: ArrayLike) -> "ChebTuck":
        """Return the same function on a smaller box."""
        box = checks.as_domain(domain, self.ndim)
        return assemble(box, calculus.restrict(self._tucker, self.domain, box))

    def minimum(self) -> tuple[jax.Array, jax.Array]:
        """Return the global minimum, and a point ``(d,)`` at which it is taken.

        Newton's method starts from the lowest local minima of a fine grid, and then from the
        minima of the lines through the best points. This is a search, not a proof.
        """
        return extrema.minimum(self._tucker, self.domain)

    def maximum(self) -> tuple[jax.Array, jax.Array]:
        """Return the global maximum, and a point ``(d,)`` at which it is taken."""
        value, point = (-self).minimum()
        return -value, point

    def roots(self, tol: float | None = None) -> jax.Array:
        """Return the isolated zeros ``(K, d)`` of d components in d <= 3 variables, sorted. Eager.

        Values within ``tol`` of a component's largest count as zero; the default is the series'
        own error, judged by its last coefficients. A multiple zero comes once. Zeros that form a
        curve or fill a region are left out, with a warning. This is a search, not a proof.

        >>> import jaxchebtuck as ct
        >>> f = ct.from_function(lambda p: p[0] ** 2 - 0.25, ((-1, 1),))
        >>> [round(float(x), 5) for x in f.roots()[:, 0]]
        [-0.5, 0.5]
        """
        return to_device(roots(self._tucker, self.domain, tol), self.dtype)

    def __getitem__(self, index: vectors.Index) -> "ChebTuck":
        """Return components, picked as from an array of this ``shape``."""
        return self._like(vectors.select(self._tucker, index))

    def __iter__(self) -> Iterator["ChebTuck"]:
        if not self.shape:
            raise TypeError("A scalar ChebTuck has no components to iterate over.")
        return (self[index] for index in range(self.shape[0]))

    def __neg__(self) -> "ChebTuck":
        return self._like(Tucker(-self.core, self.factors))

    def __pos__(self) -> "ChebTuck":
        return self

    def __add__(self, other: Operand) -> "ChebTuck":
        terms = [self._tucker, self._partner(self._term(other))]
        return self._like(algebra.add(terms, self._dtype_with(other)))

    def __sub__(self, other: Operand) -> "ChebTuck":
        return self + -self._term(other)

    def __rsub__(self, other: ArrayLike) -> "ChebTuck":
        return -self + other

    def __mul__(self, other: Operand) -> "ChebTuck":
        if not isinstance(other, ChebTuck):
            return self._like(operands.times(self._tucker, other))
        dtype = self._dtype_with(other)
        return self._like(algebra.multiply(self._tucker, self._partner(other), dtype))

    def __truediv__(self, other: Operand) -> "ChebTuck":
        if isinstance(other, ChebTuck):
            return quotients.approximate(np.divide, self, other)
        return self._like(operands.over(self._tucker, other))

    def __rtruediv__(self, other: ArrayLike) -> "ChebTuck":
        return quotients.approximate(np.divide, other, self)

    def __pow__(self, other: Operand) -> "ChebTuck":
        if isinstance(other, ChebTuck):
            return quotients.approximate(np.power, self, other)
        return quotients.power(self, other)

    def __rpow__(self, other: ArrayLike) -> "ChebTuck":
        return quotients.approximate(np.power, other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return operands.apply_ufunc(self, ufunc, inputs, method == "__call__" and not options)

    def _term(self, other: Operand) -> "ChebTuck | jax.Array":
        """Return what is added to this function, checked."""
        if isinstance(other, ChebTuck):
            return other
        return jnp.asarray(operands.constant_for(self._tucker, other), self.dtype)

    def _partner(self, other: Operand) -> Tucker:
        """Return a function on the same box, or a constant, as a series."""
        if not isinstance(other, ChebTuck):
            return operands.as_series(other, self.ndim, self.dtype)
        if other.domain != self.domain:
            raise ValueError(
                f"The operands have different domains, {self.domain} and {other.domain}; "
                "restrict both to one box first."
            )
        return other._tucker

    def _dtype_with(self, *others: Operand) -> np.dtype:
        return checks.float_dtype(
            self.core, *(each.core for each in others if isinstance(each, ChebTuck))
        )

    def _axes(self, axes: Sizes | None) -> tuple[int, ...]:
        return checks.distinct_axes(range(self.ndim) if axes is None else axes, self.ndim)

    def _box_without(self, axes: Sequence[int]) -> Domain:
        return tuple(span for axis, span in enumerate(self.domain) if axis not in axes)

    def _without(self, axes: Sequence[int], tucker: Tucker) -> "ChebTuck | jax.Array":
        box = self._box_without(axes)
        return assemble(box, tucker) if box else jnp.asarray(tucker.core)

    def _like(self, tucker: Tucker) -> "ChebTuck":
        return assemble(self.domain, tucker)


def stack(functions: Sequence[Operand], axis: int = 0) -> ChebTuck:
    """Join functions on one box along a new axis of their values, as ``numpy.stack`` joins arrays.

    Their values must have one shape. Some may be constants. It works under ``jit``.

    >>> import jaxchebtuck as ct
    >>> x = ct.from_function(lambda p: p[0], ((0, 1),))
    >>> ct.stack([x, x * x, 1.0]).shape
    (3,)
    """
    items = list(functions) if isinstance(functions, Iterable) else []
    first = next((item for item in items if isinstance(item, ChebTuck)), None)
    if first is None:
        raise ValueError(f"functions is {functions!r}; pass a list with at least one ChebTuck.")
    terms = [first._partner(item) for item in items]
    return first._like(vectors.stack(terms, axis, first._dtype_with(*items)))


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
