"""Time each job beside its peer, in one run, and print a Markdown table."""

import argparse
import functools
import textwrap
from typing import NamedTuple

import contenders as jobs
import free_space
import periodic
from measure import Skipped, machine, measure, print_table, seconds


class Row(NamedTuple):
    """Two contenders with their arguments. The peer's time is multiplied by ``scale``.

    If ``level``, ours gets the peer's measured error as its last argument.
    """

    work: str
    ours: tuple
    against: str = ""
    peer: tuple = ()
    scale: float = 1.0
    cores: int | None = None
    level: bool = False


def function_rows():
    values, cp = (jobs.evaluation, "values"), (jobs.protein_series, "side")
    table, tensorly = (jobs.evaluation, "table"), (jobs.algorithm_1, "tensorly")
    in_numpy = (jobs.protein_series, "numpy")
    return [
        Row("f(points)", values, "matrix product", (jobs.matrix_product,)),
        Row("f.gradient", (jobs.evaluation, "gradient"), "f(points)", values),
        Row("jit(vmap(f))", (jobs.evaluation, "vmap"), "f(points)", values),
        Row("Table", table, "f(points)", values),
        Row("Table", table, "interpax", (jobs.tricubic, 129)),
        Row("Algorithm 1, rank=", (jobs.algorithm_1, "rank"), "SciPy, TensorLy", tensorly),
        Row("Algorithm 1, tol=", (jobs.algorithm_1, "tol"), "SciPy, TensorLy", tensorly),
        Row("Algorithm 3", cp, "NumPy, SciPy", in_numpy),
        Row("Algorithm 3, default rule", (jobs.protein_series, "relative"), "NumPy", in_numpy),
        Row("Algorithm 2", (jobs.protein_series, "grid"), "Algorithm 3", cp),
        Row("Adaptive build", (jobs.adaptive,)),
    ]


def periodic_rows():
    single, double = (periodic.ours, "float32"), (periodic.ours, "float64")
    return [
        Row("Periodic forces, float32", single, "OpenMM", (periodic.openmm_cpu,)),
        Row("Periodic forces, float32", single, "jax-pme", (periodic.jax_pme, "float32")),
        Row("Periodic forces, float32", single, "torch-pme", (periodic.torch_pme, "float32")),
        Row("Periodic forces, float64", double, "jax-pme", (periodic.jax_pme, "float64")),
    ]


def free_space_rows(protein):
    def beside_fmm(work, system, forces):
        ours = (free_space.sites, system, forces, 1e-6, "float64")
        return Row(work, ours, "fmm3dpy", (free_space.fmm3d, system, forces), level=True)

    sites, direct = (free_space.sites, protein), (free_space.queries, protein, "direct")
    few, grid = "globule 1500", (free_space.queries, protein, "grid")
    return [
        beside_fmm("Forces, protein", protein, True),
        beside_fmm("Forces, globule 100000", "globule 100000", True),
        beside_fmm("Forces, lumps 50000", "lumps 50000", True),
        Row(
            f"Forces, {few}",
            (free_space.sites, few, True),
            "direct sum",
            (free_space.direct_forces, few),
        ),
        beside_fmm("Site potentials, protein", protein, False),
        beside_fmm("Site potentials, branched 50000", "branched 50000", False),
        Row("Site potentials, float32", (*sites, False, 1e-4, "float32"), "float64", sites),
        Row(
            "Site potentials, 1e-3", (*sites, False, 1e-3), "jaxfmm", (free_space.jax_fmm, protein)
        ),
        Row("phi(points)", (free_space.queries, protein, "points"), "direct sum", direct),
        Row("phi.on_grid", grid, "direct sum", direct, 129**3 / jobs.POINTS),
        Row("Wait: plan and forces", (*sites, True)),
        Row("Wait: phi at 20 counts", (free_space.many_counts, protein)),
    ]


@functools.cache
def result(contender, cores):
    return measure(*contender, cores=cores)


def cells(found, scale=1.0):
    first = seconds(found.first) if scale == 1 else "-"
    error = f"{found.error:.0e}" + (f" ({found.note})" if found.note else "")
    return [seconds(found.warm * scale), first, f"{found.memory / 1e9:.2f}", error]


def lines(chosen, ratios):
    for row in chosen:
        line = [row.work]
        try:
            error = (result(row.peer, row.cores).error,) if row.level else ()
            ours = result(row.ours + error, row.cores)
            line += [*cells(ours), row.against]
            if row.peer:
                peer = result(row.peer, row.cores)
                ratio = ratios[f"{row.work} / {row.against}"] = peer.warm * row.scale / ours.warm
                line += [*cells(peer, row.scale), f"**{ratio:.3g}**"]
        except Skipped as reason:
            line.append(f"skipped: {reason}")
        yield line + [""] * (11 - len(line))


def draw(ratios, path):
    from matplotlib.figure import Figure

    ax = Figure((8, 0.3 * len(ratios) + 1), layout="constrained").subplots()
    names, sizes = [textwrap.shorten(name, 50) for name in ratios], list(ratios.values())
    colours = ["tab:blue" if size >= 1 else "tab:orange" for size in sizes]
    bars = ax.barh(names, [size - 1 for size in sizes], left=1, color=colours)
    ax.bar_label(bars, [f"{size:.3g}" for size in sizes], padding=3)
    ax.axvline(1, color="black", lw=0.8)
    ax.set(xscale="log", xlim=(min(sizes) / 4, max(sizes) * 2.5), xlabel="their time / our time")
    ax.invert_yaxis()
    ax.figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose name holds one of these words")
    parser.add_argument("--protein", default="achbp.pqr", help="a file of charges")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the ratios")
    options, ratios = parser.parse_args(), {}
    rows = periodic_rows() + free_space_rows(options.protein) + function_rows()
    words = options.only or [""]
    chosen = [row for row in rows if any(word in f"{row.work} / {row.against}" for word in words)]
    print(machine())
    columns = ["Warm", "First", "GB", "Error"]
    print_table(["Work", *columns, "Against", *columns, "Ratio"], lines(chosen, ratios))
    if options.plot and ratios:
        draw(ratios, options.plot)


if __name__ == "__main__":
    main()
