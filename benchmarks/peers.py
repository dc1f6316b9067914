"""Time each job beside its peer, in one run, and print a Markdown table for each kind."""

import argparse
import functools
import math
from typing import NamedTuple

import constructions
import free_space
import functions
import gromacs
import periodic
import small
from measure import Runner, Skipped, machine, print_table, race, seconds
from systems import POINTS

FIGURES = ["Warm", "First", "GB", "Error"]
HEADER = ["Work", *FIGURES, "Against", *FIGURES, "Ratio"]
PLUMMER_ERROR = 2e-7


class Row(NamedTuple):
    """Two contenders with their arguments. The peer's time is multiplied by ``scale``.

    If ``level``, ours gets the peer's measured error as its last argument.
    """

    work: str
    ours: tuple
    against: str = ""
    peer: tuple = ()
    scale: float = 1.0
    level: bool = False


def function_rows():
    values = (functions.evaluation, "values")
    table = (functions.evaluation, "table")
    together = (functions.components, True)
    apart = (functions.components, False)
    return [
        Row("f(points)", values, "matrix product", (functions.matrix_product,)),
        Row("f.gradient", (functions.evaluation, "gradient"), "f(points)", values),
        Row("jit(vmap(f))", (functions.evaluation, "vmap"), "f(points)", values),
        Row("Eight components", together, "one by one", apart),
        Row("Table", table, "f(points)", values),
        Row("Table", table, "interpax", (functions.tricubic, 129)),
        Row("Roots of a gradient", (functions.critical_points,)),
        Row("Wait: f at 20 counts", (functions.counts,)),
        Row("Wait: maximum in a sweep", (functions.maxima,)),
    ]


def construction_rows():
    def algorithm_1(work, kind, sampled):
        ours = (constructions.algorithm_1, kind, sampled)
        peer = (constructions.algorithm_1, "tensorly", sampled)
        return Row(work, ours, "SciPy, TensorLy", peer)

    def algorithm_3(work, tensor, rule):
        ours = (constructions.cp_series, tensor, rule)
        peer = (constructions.cp_series, tensor, "numpy")
        return Row(work, ours, "NumPy, SciPy", peer)

    return [
        algorithm_1("Algorithm 1, from_function, rank=", "rank", True),
        algorithm_1("Algorithm 1, from_function, tol=", "tol", True),
        algorithm_1("Algorithm 1, from_values, rank=", "rank", False),
        algorithm_1("Algorithm 1, from_values, tol=", "tol", False),
        algorithm_3("Algorithm 3, default rule", "protein", "relative"),
        algorithm_3("Algorithm 3, the paper's rule", "protein", "side"),
        algorithm_3("Algorithm 3, default rule, Gaussians", "gaussians", "relative"),
        Row("Algorithm 2", (constructions.cp_series, "protein", "grid")),
        Row("Adaptive build", (constructions.adaptive,)),
        Row("A build in a sweep", (constructions.sweep,)),
        Row("compose: exp(f) sin(g)", (constructions.composition, "compose")),
        Row("f / g", (constructions.composition, "quotient")),
    ]


def periodic_rows():
    single = (periodic.ours, "float32", 0.0)
    double = (periodic.ours, "float64", 0.0)
    return [
        Row("Periodic forces, float32", single, "OpenMM", (periodic.openmm_cpu,)),
        Row("Periodic forces, float32", single, "GROMACS, list kept", (gromacs.Runner, False)),
        Row("Periodic forces, float32", single, "GROMACS, with search", (gromacs.Runner, True)),
        Row("Periodic forces, float32", single, "jax-pme", (periodic.jax_pme, "float32")),
        Row("Periodic forces, float32", single, "torch-pme", (periodic.torch_pme, "float32")),
        Row("Room for a strain", (periodic.ours, "float32"), "no room", single),
        Row("Periodic forces, float64", double, "jax-pme", (periodic.jax_pme, "float64")),
        Row("Wait: periodic plan and forces", (periodic.first_forces,)),
        Row("Wait: measured periodic plan and forces", (periodic.first_forces, True)),
    ]


def source_rows():
    points = (periodic.with_sources, "charges")
    return [
        Row(f"Sources: {kind}", (periodic.with_sources, kind), "charges", points)
        for kind in ("exclusions", "channels", "dipoles")
    ] + [Row("Sources: dipoles", (periodic.our_dipoles,), "torch-pme", (periodic.torch_dipoles,))]


def small_rows():
    rows = []
    for size in (32, 100):
        ours = (small.by_size, size)
        rows.append(Row(f"Training step, {size}", ours, "plain Ewald", (small.plain, size)))
        rows.append(Row(f"Training step, {size}", ours, "jax-pme", (small.jax_pme, size)))
    for size in (125, 343):
        ours = (small.one_crystal, size, True)
        rows.append(Row(f"One crystal, {size}", ours, "ct.plan", (small.one_crystal, size, False)))
    points = (small.by_size, 32)
    return [
        *rows,
        Row("Training: four channels", (small.by_size, 32, (4,)), "charges", points),
        Row("Training: dipoles", (small.by_size, 32, (), True), "charges", points),
        Row("Training: equilibrated", (small.equilibrated, 32), "plain Ewald", (small.plain, 32)),
        Row("Training: on a mesh", (small.on_a_mesh, 32), "by size", points),
        Row("Wait: eight crystals through ASE", (small.through_ase,)),
    ]


def free_space_rows(protein):
    def beside_fmm(work, system, forces):
        ours = (free_space.sites, system, forces, 1e-6, "float64")
        return Row(work, ours, "fmm3dpy", (free_space.fmm3d, system, forces), level=True)

    sites = (free_space.sites, protein)
    few = "globule 1500"
    few_forces = (free_space.sites, few, True)
    direct = (free_space.direct_at_points, protein)
    to_map = free_space.MAP_POINTS**3 / POINTS
    return [
        beside_fmm("Forces, protein", protein, True),
        Row(
            "Forces, protein, measured",
            (free_space.measured_forces, protein),
            "fmm3dpy",
            (free_space.fmm3d, protein, True),
        ),
        Row(
            "Forces, Plummer 100000",
            (free_space.sites, "plummer 100000", True, 1e-6, "float64", PLUMMER_ERROR),
            "fmm3dpy",
            (free_space.fmm3d, "plummer 100000", True, PLUMMER_ERROR),
        ),
        beside_fmm("Forces, globule 100000", "globule 100000", True),
        beside_fmm("Forces, lumps 50000", "lumps 50000", True),
        Row(f"Forces, {few}", few_forces, "direct sum", (free_space.direct_forces, few)),
        Row(f"Forces, {few}", few_forces, "rsqrt sum", (free_space.direct_forces, few, True)),
        beside_fmm("Site potentials, protein", protein, False),
        beside_fmm("Site potentials, branched 50000", "branched 50000", False),
        Row("Site potentials, float32", (*sites, False, 1e-4, "float32"), "float64", sites),
        Row(
            "Site potentials, 1e-3", (*sites, False, 1e-3), "jaxfmm", (free_space.jax_fmm, protein)
        ),
        Row("phi(points)", (free_space.at_points, protein), "direct sum", direct),
        Row("phi.on_grid", (free_space.on_map, protein), "direct sum", direct, to_map),
        Row(
            "Build and phi.on_grid",
            (free_space.on_map, protein, True),
            "direct sum",
            direct,
            to_map,
        ),
        Row("Wait: plan and forces", (free_space.first_forces, protein)),
        Row("Wait: measured plan and forces", (free_space.first_forces, protein, True)),
        Row("Wait: phi at 20 counts", (free_space.many_counts, protein)),
    ]


@functools.lru_cache(maxsize=4)
def started(contender):
    first, *arguments = contender
    return first(*arguments) if first is gromacs.Runner else Runner(*contender)


def cells(found, scale=1.0):
    first = seconds(found.first) if scale == 1 else "-"
    error = f"{found.error:.0e}" + (f" ({found.note})" if found.note else "")
    memory = "-" if math.isnan(found.memory) else f"{found.memory / 1e9:.2f}"
    return [seconds(found.warm * scale), first, memory, error]


def lines(chosen):
    for row in chosen:
        line = [row.work]
        try:
            peers = [started(row.peer)] if row.peer else []
            error = (peers[0].result.error,) if row.level else ()
            ours, *theirs = race(started(row.ours + error), *peers)
            line += [*cells(ours), row.against]
            for peer in theirs:
                line += [*cells(peer, row.scale), f"**{peer.warm * row.scale / ours.warm:.3g}**"]
        except Skipped as reason:
            line.append(f"skipped: {reason}")
        yield line + [""] * (len(HEADER) - len(line))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose name holds one of these words")
    parser.add_argument("--protein", default="achbp.pqr", help="a file of charges")
    options = parser.parse_args()
    words = options.only or [""]
    jobs = (
        periodic_rows(),
        source_rows(),
        small_rows(),
        free_space_rows(options.protein),
        function_rows(),
        construction_rows(),
    )
    print(machine())
    for rows in jobs:
        chosen = [row for row in rows if any(w in f"{row.work} / {row.against}" for w in words)]
        if chosen:
            print_table(HEADER, lines(chosen))
    started.cache_clear()  # ends their processes


if __name__ == "__main__":
    main()
