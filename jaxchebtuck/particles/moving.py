"""From traced charges to a Potential, whose core is the table of splines itself."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, to_device
from .._base.tuning import Tuning
from .._jax.devices import Devices
from .._jax.sharding import vary_like, with_auto_sharding
from ..far.long_range import LongRange, Response
from ..far.series import to_series
from ..far.transfer import moments
from ..function.chebtuck import assemble
from ..function.points import is_outside, walls
from ..kernels.short_range import ShortRange
from ..near.neighbours import columns_for, neighbours
from .geometry.placing import Cells
from .geometry.region import Region
from .potential import Form, Potential
from .sizing.design import Design
from .sums import Layout, System, poison


class Setup(NamedTuple):
    """The arrays that take charges in one region to their potential."""

    long: LongRange
    response: Response
    short: ShortRange
    factors: tuple[Array, ...]


@lru_cache(maxsize=4)
def setup(design: Design, region: Region) -> Setup:
    """Return those arrays, on the host."""
    long = design.long_range(region.lengths, region.periodic)
    factors = tuple(to_series(long.splines, axis) for axis in range(3))
    return Setup(long, long.response(region.matrix), design.split.short_range(), factors)


@partial(jax.jit, static_argnums=(3, 4))
def table_of(
    arrays: Setup, unit: jax.Array, charges: jax.Array, tuning: Tuning, devices: Devices | None
) -> jax.Array:
    """Return the spline coefficients of the long range of charges at these places in the box."""
    long, (multiplier, constant) = arrays.long, arrays.response
    spread = moments(long.splines, unit, charges, tuning, devices)
    return long.table(spread, multiplier, tuning) + constant * jnp.sum(charges)


def potential_of(
    layout: Layout, design: Design, system: System, cell: np.ndarray | None, single: bool
) -> Potential:
    """Return the potential of a plan's charges, in a concrete cell or in free space."""
    geometry, served = layout.geometry, True
    if isinstance(geometry, Cells):
        assert cell is not None
        region = geometry.region(cell)
        pairs = zip(region.lengths, geometry.lengths, region.periodic, strict=True)
        served = all(ours <= 1.0001 * most for ours, most, periodic in pairs if periodic)
    else:
        region = geometry.region
    arrays = setup(design, region)
    if not served:
        arrays = arrays._replace(response=arrays.response._replace(constant=np.array(math.nan)))
    form = Form(region, arrays.long.splines, single, layout.devices)
    return _potential(form, layout.tuning, arrays, system._replace(basis=None))


@partial(jax.jit, static_argnums=(0, 1))
def _potential(form: Form, tuning: Tuning, arrays: Setup, system: System) -> Potential:
    region, dtype = form.region, system.charges.dtype

    def build(arrays: Setup, system: System) -> Potential:
        points, charges, *_, mask = system.present()
        located = region.locate(points)
        if region.cell is None:
            outside = is_outside(points, walls(region.domain, dtype, dtype == np.float32))
        else:
            outside = region.is_beyond(located.unit, dtype == np.float32)
        strays = outside | ~jnp.isfinite(points.rounded).all(1)
        failed = jnp.any(strays if mask is None else strays & mask)
        table = table_of(arrays, located.unit, charges, tuning, form.devices) * poison(
            failed, dtype
        )
        columns = columns_for(region.matrix, region.periodic, arrays.short.cutoff, len(charges))
        edges = jnp.asarray(region.matrix, dtype)
        near = neighbours(columns, tuning, located.points, charges, located.in_columns, edges)
        series = assemble(form.series_domain, (table, arrays.factors))
        return Potential(series, arrays.short, near, table, form)

    return with_auto_sharding(build, *vary_like(to_device((arrays, system), dtype)))
