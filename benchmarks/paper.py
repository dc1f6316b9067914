"""Remake the paper's tables as Markdown, and its figures as PNG files."""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import paper_figures
from measure import Skipped, best_time, print_table, seconds
from paper_tensors import CUBE, Tensors, middle_error, series

import jaxchebtuck as ct

GRIDS = (256, 512, 1024, 2048, 4096)
NODES = tuple(2**k + 1 for k in range(7, 15))
FRAGMENTS = range(100, 700, 100)


def digits(value):
    return f"{value:.2f}" if value >= 0.05 else f"{value:.1e}".replace("e-0", "e-")


def newton(tensors):
    print("\nThe whole Newton kernel: relative error in the middle slice")
    errors = (
        [n, *(digits(middle_error(tensors.newton(n), m, True)) for m in NODES)] for n in GRIDS
    )
    print_table(["n \\ m", *NODES], errors)
    print("\nIts long range")
    rows = []
    for n in GRIDS:
        long = ct.rs.split(tensors.newton(n))[0]
        errors = [digits(middle_error(long, m, True)) for m in NODES[:6]]
        rows.append([n, *errors, max(series(long).ranks)])
    print_table(["n \\ m", *NODES[:6], "Rank"], rows)
    print("\nTerms of our Newton tensor at a relative error of 1e-7")
    print_table(
        ["n", *GRIDS, 8192], [["R", *(ct.rs.kernel_tensor(n).rank for n in (*GRIDS, 8192))]]
    )


def protein(tensors):
    print("\nThe protein, N = 500 and m = 129: absolute error in the middle slice")
    cp, axes = tensors.protein(), [ct.cell_centers(256)] * 3
    dense = cp.to_dense()
    build = functools.partial(ct.from_grid, dense, axes, CUBE, nodes=129, rank=series(cp).ranks)
    error = np.abs(build().on_grid(*axes)[..., 127] - dense[..., 127]).max()
    rows = [[2, 256, tensors.origin, f"{error:.2e}", build().ranks, seconds(best_time(build))]]
    ours = [("ours", tensors.fragment(500, n)) for n in GRIDS[:4]]
    for origin, each in [(tensors.origin, cp)] * (tensors.origin != "ours") + ours:
        time = seconds(best_time(functools.partial(series, each), 0.3))
        rows.append(
            [3, each.shape[0], origin, f"{middle_error(each):.2e}", series(each).ranks, time]
        )
    print_table(["Algorithm", "n", "Tensor", "Error", "Ranks", "Time"], rows)
    print("\nThe same at n = 2048, by interpolation")
    kinds, cp = ("cubic", "linear", "nearest"), tensors.fragment(500, 2048)
    print_table(kinds, [[digits(middle_error(cp, interpolation=kind)) for kind in kinds]])


def fragments(tensors):
    print("\nThe largest rank for the first N atoms, n = 2048")
    nodes, rows = [2**k + 1 for k in range(3, 11)], []
    for count in FRAGMENTS:
        cp = tensors.fragment(count, 2048)
        ranks, size = [max(series(cp, m).ranks) for m in nodes], series(cp).size
        rows.append([count, *ranks, f"{cp.size:,}", f"{size:,}", f"{size / cp.size:.1%}"])
    print_table(["N \\ m", *nodes, "CP numbers", "ChebTuck numbers, m = 129", "Share"], rows)


def lattice(tensors):
    cp = tensors.lattice()
    print(f"\nThe lattice: absolute error {middle_error(cp):.2e}, ranks {series(cp).ranks}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the authors' folder of .mat files")
    parser.add_argument("--protein", default="1fas.pqr", help="the file whose first atoms are used")
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="where to draw")
    options = parser.parse_args()
    # The paper measures polynomials that fail on purpose.
    warnings.simplefilter("ignore", ct.ConvergenceWarning)
    try:
        tensors = Tensors(options.data, options.protein)
    except Skipped as reason:
        print(f"{reason}, so a generated globule stands in for the protein.")
        tensors = Tensors(options.data, "globule 1228")
    print(f"Tensors: {tensors.origin}")
    for table in (newton, protein, fragments, lattice):
        table(tensors)
    options.figures.mkdir(parents=True, exist_ok=True)
    paper_figures.draw_all(tensors, options.figures)


if __name__ == "__main__":
    main()
