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
from jaxchebtuck.far.transfer import look_up, moments
from jaxchebtuck.near.pair_sums import Wanted
from jaxchebtuck.particles.sizing.costs import costs

COUNT = 27_000


def nanoseconds(fn, *arguments):
    call = partial(jax.jit(fn), *arguments)
    return 1e9 * best_time(call, 0.7)


def short_range(plan, x, q, unit, edges):
    """Return the times to sort, per charge; per run; and per pair, and for each of its terms."""
    layout, wanted = plan._layout, Wanted(gradients=True)
    tiling, tune = layout.tiling, layout.tuning

    def arrange(unit):
        return tiling.arrange(unit, edges, None, tune)

    def sums(arrangement, short, x, q):
        return tiling.sums(arrangement, short, x, q, edges, None, wanted, tune, None).gradients

    arrangement, sorting = jax.jit(arrange)(unit), nanoseconds(lambda u: arrange(u).tiles, unit)
    lengths = arrangement.runs.lengths
    per_term = []
    for terms in (4, 16):
        short = dataclasses.replace(layout.short, polynomial=jnp.ones(terms, x.dtype))
        time = nanoseconds(sums, arrangement, short, x, q)
        per_term.append(time / (int(lengths.sum()) * tiling.size**2))
    term = (per_term[1] - per_term[0]) / 12
    run = (nanoseconds(arrange, unit) - sorting) / lengths.size
    return {"pair": per_term[0] - 4 * term, "term": term, "run": run, "charge": sorting / COUNT}


def transfers(plan, q, unit):
    splines, tune = plan._layout.long.splines, plan._layout.tuning
    table, touched = jnp.ones(splines.shape, q.dtype), COUNT * splines.order**3
    spread = nanoseconds(lambda unit, q: moments(splines, unit, q, tune, None), unit, q)
    found = nanoseconds(lambda table, unit: look_up(splines, table, unit, True, tune), table, unit)
    return {"spread": spread / touched, "look_up": found / touched}


def grids(periodic, free, edges):
    def table(long, moments, multiplier):
        return long.table(moments, multiplier, free._layout.tuning)

    long = periodic._layout.long
    size, ones = math.prod(long.splines.cells), jnp.ones(long.splines.shape, edges.dtype)
    wave = nanoseconds(lambda long, edges: long.response(edges), long, edges) / size
    fft = nanoseconds(table, long, ones, long.response(edges).multiplier) / size / math.log2(size)
    long = free._layout.long
    shape, waves = long.splines.shape, [len(basis) for basis in long.bases]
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
    periodic, free = ct.plan(x, tol=tol, cell=edges), ct.plan(x, tol=tol)
    found = short_range(periodic, x, q, x / side, edges) | transfers(periodic, q, x / side)
    found |= grids(periodic, free, edges)
    return found, costs(free._layout.tuning, np.dtype(dtype))._asdict()


def main():
    print(machine())
    for dtype in ("float32", "float64"):
        found, in_use = measured(dtype)
        rows = [[name, f"{found[name]:.3g}", in_use[name]] for name in in_use if name in found]
        print_table([f"Nanoseconds, {dtype}", "Measured", "In use"], rows)


if __name__ == "__main__":
    main()
