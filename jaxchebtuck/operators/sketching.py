"""Compress a tensor of coefficients that is known only by its products with thin matrices.

The first pass contracts it with random vectors along all axes but one. The fibres that come out
span its factor on that axis. The second pass projects it onto those spans, which gives the core.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul, namespace, norm, row_products
from .._base.limits import check_memory
from .._base.tuning import Tuning, tuning
from .._jax.loops import add_blocks
from .._jax.sharding import with_auto_sharding
from ..tensor import fixed_rank, to_tolerance
from ..tensor.formats import Tucker
from ..tensor.subspace import OVERSAMPLING, leading_subspace, left_singular
from .series import AXES

_Total = TypeVar("_Total")

# Relative singular values of a sketch. Below the first all is rounding. Below the second some
# may be, so they are no reason to widen it.
_ROUNDING = 1e-15
_PLATEAU = 1e-14
# A sketch holds all that matters once this many of its directions are negligible.
_MARGIN = 5
# Directions below this many roundings of the largest count as unused, whatever a derivative does.
_FAINTEST = 16


class Implicit(Protocol):
    """Chebyshev coefficients ``(nx, ny, nz, components)`` that are never stored."""

    @property
    def nodes(self) -> tuple[int, ...]:
        """The lengths of the first three axes."""

    @property
    def scales(self) -> Array:
        """Roughly how large the components are beside one another."""

    def sketch(self, probes: Sequence[Array], tune: Tuning) -> list[Array]:
        """Return its ``fibres``, given ``(width, length)`` probes for all four axes."""

    def project(self, bases: Sequence[Array], tune: Tuning) -> Array:
        """Return its product with three ``(rank, nodes)`` matrices."""


#: Takes the data of a problem to its solution. It is a pytree, whose leaves are its matrices.
Recipe: TypeAlias = Callable[[Any], Implicit | Tucker]


def sum_blocks(term: Callable[[Any], _Total], zero: _Total, rows: Any, size: int) -> _Total:
    """Add up ``term`` over blocks of rows, in NumPy or JAX. Rows of zeros must add nothing."""

    def add(total: _Total, block: Any) -> _Total:
        return jax.tree.map(lambda old, new: old + new, total, term(block))

    return add_blocks(add, zero, rows, size, on_host=namespace(rows) is np)


def fibres(tensor: Array, probes: Sequence[Array]) -> list[Array]:
    """Contract a tensor along all axes but one, for each variable and each row of the probes.

    The tensor is laid out ``(x, components, y, z)``, which suits matrix products. The probes are
    in the order x, y, z, components.
    """
    x, y, z, mix = probes
    planes = tensor.reshape(-1, *tensor.shape[2:])
    leading = row_products([x, mix])
    without_z = matmul(z, planes.reshape(-1, planes.shape[2]).T).reshape(len(z), len(planes), -1)
    without_y = matmul(y[None], planes)
    along_x = matmul(without_z, y[:, :, None]).reshape(len(x), x.shape[1], -1)
    return [
        (along_x * mix[:, None]).sum(2),
        matmul(leading[:, None], without_z)[:, 0],
        (without_y * leading.T[:, :, None]).sum(0),
    ]


@lru_cache(maxsize=64)
def _random_rows(width: int, length: int, axis: int) -> np.ndarray:
    rows = np.random.default_rng([axis, length]).standard_normal((width, length))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _emphasis(scales: Array) -> Array:
    """Return weights under which all components are of one size."""
    xp = namespace(scales)
    scales = scales if xp is np else jax.lax.stop_gradient(scales)
    largest = xp.where(scales.max() > 0, scales.max(), 1)
    # The square root shares out the range of the dtype between small and large components.
    return xp.sqrt(largest) / xp.where(scales > 0, scales, largest)


def _sketch(tensor: Implicit, width: int, tune: Tuning) -> list[Array]:
    """Return ``(nodes, width)`` samples of each factor, in which all components count alike."""
    scales = tensor.scales
    xp = namespace(scales)
    lengths = enumerate((*tensor.nodes, len(scales)))
    probes = [xp.asarray(_random_rows(width, n, axis), scales.dtype) for axis, n in lengths]
    probes[AXES] = probes[AXES] * _emphasis(scales)[None]
    return [rows.T for rows in tensor.sketch(probes, tune)]


def _with_random_cores(data: Any) -> Any:
    """Return data with the same factors, all of whose directions are in use."""

    def replace(part: Any) -> Any:
        if not isinstance(part, Tucker):
            return part
        core = np.random.default_rng(0).standard_normal(part.core.shape)
        return Tucker(jnp.asarray(core, part.core.dtype), part.factors)

    fixed = jax.lax.stop_gradient(data)
    return jax.tree.map(replace, fixed, is_leaf=lambda part: isinstance(part, Tucker))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _basis(rank: int, samples: Array, spare: Array) -> jax.Array:
    """Return the ``leading_subspace``, with second derivatives that rounding cannot spoil.

    Those lose eps / s through each kept direction of relative singular value s, and a solution
    has such directions all the way down to eps. So for a derivative, the faintest are raised to
    eps^(2/3) by a constant. They stay in the basis, and only turn more slowly than they should,
    which changes a first derivative by about their own size.
    """
    return leading_subspace(samples, rank, spare)


@_basis.defjvp
def _basis_jvp(
    rank: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[jax.Array, jax.Array]:
    samples, spare = primals
    eps = float(jnp.finfo(samples.dtype).eps)
    fixed = jnp.nan_to_num(jax.lax.stop_gradient(samples), posinf=0, neginf=0)
    # Dithering, which ``leading_subspace`` brings, keeps the SVD from failing on repeated rows.
    left = leading_subspace(fixed, rank)
    rows = matmul(left.T, fixed)
    values = norm(rows, 1)
    floor = eps ** (2 / 3) * values[0]
    faint = (values > _FAINTEST * eps * values[0]) & (values < floor)
    gains = jnp.where(faint, floor / jnp.where(faint, values, 1) - 1, 0)
    raised = samples + matmul(left * gains[None], rows)
    return jax.jvp(lambda matrix: leading_subspace(matrix, rank, spare), (raised,), tangents[:1])


def _at_ranks(ranks: tuple[int, ...], tune: Tuning, recipe: Recipe, data: Any) -> Tucker:
    # In a caller's jit the matrices are constants, whose products XLA would take minutes to fold.
    recipe = jax.lax.optimization_barrier(recipe)
    tensor = recipe(data)
    if isinstance(tensor, Tucker):
        fits = all(own <= rank for own, rank in zip(tensor.ranks, ranks, strict=True))
        return tensor if fits else fixed_rank.from_tucker(tensor, ranks)
    ranks = fixed_rank.clip_ranks(ranks, (*tensor.nodes, len(tensor.scales)))
    width = max(ranks) + max(max(ranks) // 4, OVERSAMPLING)
    # A derivative sees only changes within the factors. So where the solution leaves some of them
    # unused, as for a source of zero, they go to what other cores would give. Only a derivative
    # reads these spares, and without one they are never computed.
    other = recipe(_with_random_cores(data))
    assert not isinstance(other, Tucker)
    sketches = _sketch(tensor, width, tune), _sketch(other, width, tune)
    bases = []
    for samples, spares, rank in zip(*sketches, ranks, strict=True):
        if rank == len(samples):
            bases.append(jnp.eye(rank, dtype=samples.dtype))
        else:
            bases.append(_basis(rank, samples, leading_subspace(spares, rank)))
    return Tucker(tensor.project([basis.T for basis in bases], tune), tuple(bases))


@partial(jax.jit, static_argnums=(2, 3))
def at_ranks(recipe: Recipe, data: Any, ranks: tuple[int, ...], tune: Tuning) -> Tucker:
    """Return the solution at these ranks, or less where it cannot have them. Pure."""
    return with_auto_sharding(partial(_at_ranks, ranks, tune), recipe, data)


def check_core(ranks: Sequence[int], components: int) -> None:
    """Refuse a core that is too large to be formed and decomposed."""
    what = f"A core of ranks {tuple(ranks)}"
    check_memory(48 * math.prod(ranks) * components, what, "pass a larger tol, or smaller ranks")


def to_precision(
    tensor: Implicit | Tucker, precision: float, noise: np.ndarray | float, rank: int
) -> Tucker:
    """Return a host tensor with orthonormal factors, less what is below a relative ``precision``.

    ``rank`` is a first guess. The sketch is widened until it has directions to spare. Those within
    ``noise``, the norm of each component's rounding errors, are as good as spare.
    """
    if isinstance(tensor, Tucker):
        return to_tolerance.orthonormal(tensor)
    tune = tuning()._replace(elements=0)
    entries = math.prod(tensor.nodes) * len(tensor.scales)
    # A probe of unit length sees one entry's share of a norm.
    noise_per_entry = float(np.max(noise * _emphasis(tensor.scales))) / math.sqrt(entries)

    def count_above(svd: tuple[np.ndarray, np.ndarray], relative: float) -> int:
        vectors, values = svd
        floor = noise_per_entry * math.sqrt(width * len(vectors))
        return int(np.sum(values > max(relative * values[0], floor)))

    width = rank + OVERSAMPLING
    while True:
        svds = [left_singular(np.asarray(samples)) for samples in _sketch(tensor, width, tune)]
        found = [count_above(svd, max(precision, _PLATEAU)) for svd in svds]
        check_core(found, len(tensor.scales))
        if max(found) + _MARGIN <= width:
            break
        width += width // 2
    bases = tuple(svd[0][:, : max(count_above(svd, max(precision, _ROUNDING)), 1)] for svd in svds)
    return Tucker(tensor.project([basis.T for basis in bases], tune), bases)
