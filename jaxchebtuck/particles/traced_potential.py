"""From traced charges to a Potential, whose core is the table of splines itself."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, nan_unless, to_device
from .._base.tuning import Tuning
from .._jax.compilation import jitted
from .._jax.devices import Devices
from .._jax.sharding import vary_like, with_auto_sharding
from ..far.long_range import LongRange, Response
from ..far.series import to_series
from ..far.transfer import spread
from ..function.chebtuck import assemble
from ..function.points import is_outside, walls
from ..kernels.short_range import ShortRange
from ..near.queries import columns_for, sort_charges
from ..space.vectors import length
from .geometry.region import Region
from .potential import Form, Potential
from .routes.stages import System
from .routes.tiled import TiledRoute
from .sizing.design import Design
from .sizing.wishes import Blueprint

#: A cell gets a mesh of its own here. Beyond this many planned lengths, a new plan is better.
_MOST_GROWTH = 2.0


class Setup(NamedTuple):
    """The arrays that take charges in one region to their potential, in the user's units."""

    long: LongRange
    response: Response
    short: ShortRange
    factors: tuple[Array, ...]


def set_up(design: Design, region: Region) -> Setup:
    """Return those arrays, on the host."""
    long = design.long_range(region.lengths, region.periodic)
    short = design.split.short_range()
    response = long.response(region.matrix / short.unit)
    factors = tuple(to_series(long.splines, axis) for axis in range(3))
    return Setup(long, Response(*(part * short.strength for part in response)), short, factors)


_recent_setup = lru_cache(maxsize=4)(set_up)


@jitted(static_argnums=(3, 4))
def table_of(
    setup: Setup, fractional: jax.Array, charges: jax.Array, tuning: Tuning, devices: Devices | None
) -> jax.Array:
    """Return the spline coefficients of the long range of charges at these places in the box."""
    multiplier, constant = setup.response
    mesh = spread(setup.long.splines, fractional, charges, tuning, devices)
    return setup.long.table(mesh, multiplier, tuning) + constant * jnp.sum(charges)


def potential_of(
    route: TiledRoute,
    blueprint: Blueprint,
    system: System,
    cell: np.ndarray | None,
    in_float32: bool,
) -> Potential:
    """Return the potential of a plan's charges, in a concrete cell or in free space."""
    extent = blueprint.extent
    region = extent.region(cell)
    periods = np.array(region.lengths)[list(region.periodic)]
    served = cell is None or periods.max() <= _MOST_GROWTH * length(np.array(extent.cells)).max()
    if not served:
        region = extent.region(np.array(extent.cells[0]))
    setup = _recent_setup(blueprint.design, region)
    form = Form(region, setup.long.splines, in_float32, route.devices)
    system = system._replace(cell=None, basis=None, response=None, pbc=None)
    return _potential(form, route.tuning, setup, system, served)


@jitted(static_argnums=(0, 1))
def _potential(
    form: Form, tuning: Tuning, setup: Setup, system: System, served: jax.Array
) -> Potential:
    region = form.region
    dtype = system.sources.charges.dtype

    def build(setup: Setup, system: System) -> Potential:
        system = system.present()
        charges = jnp.asarray(system.sources.charges[:, 0])
        points, in_columns, fractional = region.locate(system.points)
        if region.cell is None:
            outside = is_outside(points, walls(region.domain, dtype, dtype == np.float32))
        else:
            outside = region.is_beyond(fractional, dtype == np.float32)
        strays = outside | ~jnp.isfinite(points.rounded).all(1)
        failed = jnp.any(strays if system.mask is None else strays & system.mask)
        table = table_of(setup, fractional, charges, tuning, form.devices)
        table = table * nan_unless(served & ~failed, dtype)

        columns = columns_for(region.matrix, region.periodic, setup.short, len(charges))
        edges = jnp.asarray(region.matrix / setup.short.unit, dtype)
        near = sort_charges(columns, tuning, points, charges, in_columns, edges)
        series = assemble(form.series_domain, (table, setup.factors))
        return Potential(series, setup.short, near, table, form)

    return with_auto_sharding(build, *vary_like(to_device((setup, system), dtype)))
