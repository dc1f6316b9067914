"""Measure the constants of ``jaxchebtuck/particles/sizing/costs.py`` on the device at hand."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import systems
from measure import best_time, machine, print_table

import jaxchebtuck as ct
from jaxchebtuck.far.transfer import gather, spread
from jaxchebtuck.kernels.sources import Sources, Wanted
from jaxchebtuck.particles.sizing.costs import costs

COUNT = 27_000


def nanoseconds(fn, *arguments):
    call = partial(jax.jit(fn), *arguments)
    return 1e9 * best_time(call, 0.7)


def short_range(plan, x, q, fractional, edges):
    """Return the times to sort, per charge; per run; and per pair, and for each of its terms."""
    route = plan._route
    wanted = Wanted(positions=True)
    tiling = route.tiling
    tune = route.tuning

    def arrange(fractional):
        return tiling.arrange(fractional, edges, None, tune)

    def sums(arrangement, short, x, q):
        return tiling.sums(
            arrangement, short, x, Sources(q[:, None]), edges, wanted, tune
        ).positions

    arrangement = jax.jit(arrange)(fractional)
    sorting = nanoseconds(lambda u: arrange(u).tiles, fractional)
    lengths = arrangement.listing.runs.lengths
    per_term = []
    for terms in (4, 16):
        short = dataclasses.replace(route.short, polynomial=jnp.ones(terms, x.dtype))
        time = nanoseconds(sums, arrangement, short, x, q)
        per_term.append(time / (int(lengths.sum()) * tiling.lanes**2))
    term = (per_term[1] - per_term[0]) / 12
    run = (nanoseconds(arrange, fractional) - sorting) / lengths.size
    return {"pair": per_term[0] - 4 * term, "term": term, "run": run, "charge": sorting / COUNT}


def transfers(plan, q, fractional):
    splines = plan._route.long.splines
    tune = plan._route.tuning
    table = jnp.ones(splines.shape, q.dtype)
    touched = COUNT * splines.order**3
    spreading = nanoseconds(
        lambda fractional, q: spread(splines, fractional, q, tune, None), fractional, q
    )
    found = nanoseconds(
        lambda table, fractional: gather(splines, table, fractional, 1, tune), table, fractional
    )
    return {"spread": spreading / touched, "gather": found / touched}


def meshes(periodic, free, edges):
    def table(long, mesh, multiplier):
        return long.table(mesh, multiplier, free._route.tuning)

    long = periodic._route.long
    size = math.prod(long.splines.cells)
    ones = jnp.ones(long.splines.shape, edges.dtype)
    wave = nanoseconds(lambda long, edges: long.response(edges), long, edges) / size
    fft = nanoseconds(table, long, ones, long.response(edges).multiplier) / size / math.log2(size)
    long = free._route.long
    shape = long.splines.shape
    waves = [len(basis) for basis in long.bases]
    products = 2 * math.sqrt(math.prod(shape) * math.prod(waves)) * sum(shape)
    dense = nanoseconds(table, long, jnp.ones(shape, edges.dtype), long.zero_mode)
    return {"fft": fft, "wave": wave, "product": dense / products}


def measured(dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    x, q, side = systems.liquid(COUNT)
    x = x % side - side / 2
    order = np.lexsort(np.floor(x / 5).T[::-1])  # as the tiles would have them
    x, q, edges = (jnp.asarray(each, dtype) for each in (x[order], q[order], side * np.eye(3)))
    tol = 1e-6 if dtype == "float64" else 1e-4
    periodic = ct.plan(x, tol=tol, cell=edges)
    free = ct.plan(x, tol=tol)
    found = short_range(periodic, x, q, x / side, edges) | transfers(periodic, q, x / side)
    found |= meshes(periodic, free, edges)
    return found, costs(free._route.tuning, np.dtype(dtype))._asdict()


def main():
    print(machine())
    for dtype in ("float32", "float64"):
        found, in_use = measured(dtype)
        rows = [[name, f"{found[name]:.3g}", in_use[name]] for name in in_use if name in found]
        print_table([f"Nanoseconds, {dtype}", "Measured", "In use"], rows)


if __name__ == "__main__":
    main()
