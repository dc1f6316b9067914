"""Grid data to a ChebTuck: the paper's Algorithms 2 and 3, and the same for Tucker input."""

from typing import Any, Literal, Unpack, overload

from ..._base import checks
from ..._base.arrays import ArrayLike
from ..._base.checks import Sizes
from ...function.chebtuck import ChebTuck
from ...tensor.decompositions import as_dense, with_terms
from ...tensor.formats import Factored, as_cp, as_tucker
from ...tensor.inputs import whole
from ..options import TruncationKeywords, checked_options
from ..report import Constructed, Report
from .axes import Axes, as_grid, check_count, vectors_of
from .build import build_from_grid


@overload
def from_grid(
    values: ArrayLike,
    axes: Axes,
    domain: ArrayLike | None = ...,
    interpolation: str = ...,
    *,
    full_output: Literal[False] = ...,
    **keywords: Unpack[TruncationKeywords],
) -> ChebTuck: ...
@overload
def from_grid(
    values: ArrayLike,
    axes: Axes,
    domain: ArrayLike | None = ...,
    interpolation: str = ...,
    *,
    full_output: Literal[True],
    **keywords: Unpack[TruncationKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_grid(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def from_grid(  # type: ignore[misc]
    values: ArrayLike,
    axes: Axes,
    domain: ArrayLike | None = None,
    interpolation: str = "cubic",
    *,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Constructed:
    """Build a ChebTuck from values on a product grid (Algorithm 2).

    With ``nodes`` and ``rank`` and no ``tol``, it works under ``jit``, ``vmap`` and ``grad``. An
    eager call measures the error at the grid points, and warns if polynomials do not hold the data.

    Args:
        values: An array with one axis per entry of ``axes``, then any axes of a vector value.
        axes: One concrete coordinate vector per axis: even or uneven, ascending or descending.
        domain: The box; by default the span of the axes. It may pass them by up to one spacing.
        interpolation: ``"cubic"``, ``"linear"``, ``"nearest"``, or for smooth data ``"quintic"``
            or ``"septic"``. Splines have not-a-knot ends.
        nodes: The Chebyshev nodes per axis. By default, as many as ``tol`` needs, or with no
            ``tol`` as many as the spline's own accuracy warrants.
        tol: The relative Frobenius error of the coefficient tensor, for each component.
        rank: The Tucker ranks; with ``tol``, a cap on them.
        sweeps: How many ALS sweeps refine the HOSVD.
        full_output: Whether to return ``(f, report)``. Its ``error_estimate`` covers the places
            between grid points too; ``details["grid_error"]`` is the error at the grid points.

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.
    """
    array = checks.real_array(values, "values")
    vectors = vectors_of(axes)
    check_count(vectors, array.shape, values=True)
    if domain is None and len(vectors) < 3 and array.shape == array.shape[:1] * 3:
        raise ValueError(
            f"axes has {len(vectors)} entries, but values is a cube of shape {array.shape}; give a "
            "list of three coordinate vectors, or pass domain too if the values are vectors."
        )
    grid = as_grid(vectors, array.shape, domain, interpolation)

    def place(index: tuple[int, ...]) -> str:
        return checks.format_point(a.coordinates[i] for a, i in zip(grid, index, strict=False))

    source = as_dense(array, "values", place, len(grid))
    options = checked_options(
        len(grid), nodes=nodes, tol=tol, rank=rank, sweeps=sweeps, full_output=full_output
    )
    return build_from_grid(source, grid, options)


@overload
def from_cp(
    cp: Factored,
    axes: Axes,
    domain: ArrayLike | None = ...,
    interpolation: str = ...,
    truncation: str = ...,
    *,
    full_output: Literal[False] = ...,
    **keywords: Unpack[TruncationKeywords],
) -> ChebTuck: ...
@overload
def from_cp(
    cp: Factored,
    axes: Axes,
    domain: ArrayLike | None = ...,
    interpolation: str = ...,
    truncation: str = ...,
    *,
    full_output: Literal[True],
    **keywords: Unpack[TruncationKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_cp(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def from_cp(  # type: ignore[misc]
    cp: Factored,
    axes: Axes,
    domain: ArrayLike | None = None,
    interpolation: str = "cubic",
    truncation: str = "relative",
    *,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Constructed:
    """Build a ChebTuck from a CP tensor of grid values, never forming it (Algorithm 3).

    The report's ``error_bound`` holds at every grid point in the box. Arguments that are not listed
    are those of ``from_grid``.

    Args:
        cp: A ``CP``, or any pair of weights and factors. Weights of shape ``(R, *shape)`` give
            vector values.
        truncation: What ``tol`` means. ``"relative"``: the relative Frobenius error of the
            coefficient tensor. ``"side"``: the paper's rule, see ``tensor.rhosvd``. ``"bound"``:
            the most that the error bound may be, relative to the largest value (Remark 3.9).

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.
    """
    source = with_terms(whole(as_cp(cp, values=True)))
    vectors = vectors_of(axes)
    rule = checks.choice(truncation, ("relative", "side", "bound"), "truncation")
    check_count(vectors, source.shape, values=False)
    grid = as_grid(vectors, source.shape, domain, interpolation)
    options = checked_options(
        len(grid), nodes=nodes, tol=tol, rank=rank, sweeps=sweeps, full_output=full_output
    )
    if rule == "bound" and (tol is None or rank is not None or sweeps):
        raise ValueError(
            "truncation='bound' picks the ranks from tol; pass tol, no rank, no sweeps."
        )
    return build_from_grid(source, grid, options, rule)


@overload
def from_tucker(
    tucker: Factored,
    axes: Axes,
    domain: ArrayLike | None = ...,
    interpolation: str = ...,
    *,
    full_output: Literal[False] = ...,
    **keywords: Unpack[TruncationKeywords],
) -> ChebTuck: ...
@overload
def from_tucker(
    tucker: Factored,
    axes: Axes,
    domain: ArrayLike | None = ...,
    interpolation: str = ...,
    *,
    full_output: Literal[True],
    **keywords: Unpack[TruncationKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_tucker(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def from_tucker(  # type: ignore[misc]
    tucker: Factored,
    axes: Axes,
    domain: ArrayLike | None = None,
    interpolation: str = "cubic",
    *,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Constructed:
    """Build a ChebTuck from a Tucker tensor of grid values, never forming it.

    Arguments that are not listed are those of ``from_grid``.

    Args:
        tucker: A ``Tucker``, or any pair of a core and factors. Axes of the core beyond its
            factors are those of a vector value.

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.
    """
    source = whole(as_tucker(tucker, values=True))
    vectors = vectors_of(axes)
    check_count(vectors, source.shape, values=False)
    grid = as_grid(vectors, source.shape, domain, interpolation)
    options = checked_options(
        len(grid), nodes=nodes, tol=tol, rank=rank, sweeps=sweeps, full_output=full_output
    )
    return build_from_grid(source, grid, options)
