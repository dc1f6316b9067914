"""The long range in its forms: a table to look up, a series to store, a ChebTuck to hand out."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul, mode_products, norm, to_host
from .._base.coordinates import Coordinates
from .._base.limits import check_memory
from .._base.tuning import Tuning, tuning
from .._jax.loops import map_blocks
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from ..far.series import nodes_for, to_series, to_splines
from ..far.transfer import gather
from ..far.window import Splines
from ..function.chebtuck import ChebTuck, assemble
from ..space.vectors import inverse
from ..tensor.fixed_rank import compose
from ..tensor.formats import Tucker
from ..tensor.to_tolerance import round_core
from .geometry.region import Region


def compressed(splines: Splines, table: Array, share: float) -> Tucker:
    """Return a table as a series on the host, truncated by this share of its norm."""
    # Its ranks are near its sides, so a sketch on the device would gain nothing.
    host = to_host(table)
    small = round_core(host, share * float(norm(host))).tucker
    return compose([to_series(splines, axis) for axis in range(3)], small)


def table_from(splines: Splines, series: ChebTuck) -> np.ndarray:
    """Return the table that a concrete series stands for. The same bits give the same bits."""
    core = np.asarray(series.core)
    factors = [np.asarray(factor) for factor in series.factors]
    own = (to_series(splines, axis).astype(core.dtype) for axis in range(3))
    if all(map(np.array_equal, factors, own)):
        return core
    rounding = float(np.finfo(core.dtype).eps)
    pairs = enumerate(to_host(factors))
    matrices = [to_splines(splines, axis, factor, rounding) for axis, factor in pairs]
    return mode_products(to_host(core), matrices).astype(core.dtype)


def on_domain(region: Region, splines: Splines, series: ChebTuck, table: Array) -> ChebTuck:
    """Return the long range of a periodic region as a function on its domain."""
    spacing = max(np.array(region.lengths) / splines.cells)
    counts = [nodes_for((high - low) / spacing, splines.order) for low, high in region.domain]
    nodes = [chebyshev_nodes(n, span) for n, span in zip(counts, region.domain, strict=True)]
    across = inverse(region.matrix)
    dtype = series.core.dtype
    # An edge that lies along an axis keeps its factor, and then the core is only transposed.
    if np.count_nonzero(np.abs(across) > 1e-14 * np.abs(across).max(0)) == 3:
        order = np.abs(across).argmax(1).tolist()
        factors = []
        for axis, edge in enumerate(order):
            fractional = (nodes[axis] - region.centre[axis]) * across[axis, edge]
            fractional = fractional - np.round(fractional) * region.periodic[edge]
            old = np.polynomial.chebyshev.chebvander(
                2 * fractional, series.factors[edge].shape[-2] - 1
            )
            factors.append(matmul(to_coefficients(old).astype(dtype), series.factors[edge]))
        core = jnp.moveaxis(series.core, [edge - 3 for edge in order], (-3, -2, -1))
        return assemble(region.domain, (core, factors))
    what = f"The long range on {tuple(counts)} nodes"
    check_memory(
        4 * dtype.itemsize * math.prod(counts), what, "pass a larger cutoff or a smaller domain"
    )
    offsets = [
        (each - centre).astype(dtype) for each, centre in zip(nodes, region.centre, strict=True)
    ]
    sample = partial(_sampled, region, splines, tuning(), offsets)
    stack = table.shape[:-3]
    core = jnp.vectorize(sample, signature="(a,b,c)->(d,e,f)")(table) if stack else sample(table)
    factors = [to_coefficients(np.eye(count)).astype(dtype) for count in counts]
    return assemble(region.domain, (core, [jnp.broadcast_to(f, stack + f.shape) for f in factors]))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sampled(
    region: Region, splines: Splines, tune: Tuning, offsets: list[jax.Array], table: jax.Array
) -> jax.Array:
    """Return the table's values on a product grid, given as offsets from the region's centre."""
    shape = tuple(map(len, offsets))
    centred = Region(region.domain, region.edges, (0.0, 0.0, 0.0), region.cell, region.pbc)

    def block(flat: jax.Array) -> jax.Array:
        index = jnp.unravel_index(flat, shape)
        points = jnp.stack([axis[i] for axis, i in zip(offsets, index, strict=True)], 1)
        return gather(splines, table, centred.locate(Coordinates(points)).fractional, 0, tune)

    flat = jnp.arange(math.prod(shape), dtype=np.int32)
    return map_blocks(block, flat, tune.rows(32, 2**16)).reshape(shape)
