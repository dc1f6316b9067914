"""Time each job beside its peer, in one run, and print a Markdown table."""

import argparse
import functools
import textwrap
from typing import NamedTuple

import contenders as jobs
from measure import Skipped, machine, measure, print_table, seconds


class Row(NamedTuple):
    """Two contenders with their arguments. The peer's time is multiplied by ``scale``."""

    work: str
    ours: tuple
    against: str = ""
    peer: tuple = ()
    scale: float = 1.0
    cores: int | None = None


def rows(protein):
    values, cp = (jobs.evaluation, "values"), (jobs.protein_series, "side")
    table, tensorly = (jobs.evaluation, "table"), (jobs.algorithm_1, "tensorly")
    sites, fmm, direct = (
        (jobs.sites, protein),
        (jobs.fmm3d, protein),
        (jobs.queries, protein, "direct"),
    )
    return [
        Row("f(points)", values, "matrix product", (jobs.matrix_product,)),
        Row("f.gradient", (jobs.evaluation, "gradient"), "f(points)", values),
        Row("jit(vmap(f))", (jobs.evaluation, "vmap"), "f(points)", values),
        Row("Table", table, "f(points)", values),
        Row("Table", table, "interpax", (jobs.tricubic, 129)),
        Row("Algorithm 1, rank=", (jobs.algorithm_1, "rank"), "SciPy, TensorLy", tensorly),
        Row("Algorithm 1, tol=", (jobs.algorithm_1, "tol"), "SciPy, TensorLy", tensorly),
        Row("Algorithm 3", cp, "NumPy, SciPy", (jobs.protein_series, "numpy")),
        Row(
            "Algorithm 3, default rule",
            (jobs.protein_series, "relative"),
            "NumPy, SciPy",
            (jobs.protein_series, "numpy"),
        ),
        Row("Algorithm 2", (jobs.protein_series, "grid"), "Algorithm 3", cp),
        Row("Adaptive build", (jobs.adaptive,)),
        Row("Site potentials", sites, "fmm3dpy", fmm),
        Row("Site potentials, one core", sites, "fmm3dpy", fmm, cores=1),
        *(
            Row(f"Site potentials, {name}", (jobs.sites, name), "fmm3dpy", (jobs.fmm3d, name))
            for name in ("globule 100000", "branched 50000")
        ),
        Row("Site potentials, float32", (*sites, False, 1e-4, "float32"), "float64", sites),
        Row("Site potentials, 1e-3", (*sites, False, 1e-3), "jaxfmm", (jobs.jax_fmm, protein)),
        Row("Forces", (*sites, True), "fmm3dpy", (*fmm, True)),
        Row("phi(points)", (jobs.queries, protein, "points"), "direct sum", direct),
        Row(
            "phi.on_grid",
            (jobs.queries, protein, "grid"),
            "direct sum",
            direct,
            129**3 / jobs.POINTS,
        ),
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
            ours = result(row.ours, row.cores)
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
    chosen = [r for r in rows(options.protein) if any(w in r.work for w in options.only or [""])]
    print(machine())
    columns = ["Warm", "First", "GB", "Error"]
    print_table(["Work", *columns, "Against", *columns, "Ratio"], lines(chosen, ratios))
    if options.plot and ratios:
        draw(ratios, options.plot)


if __name__ == "__main__":
    main()
