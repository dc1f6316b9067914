"""The paper's figures, one PNG file for each."""

import numpy as np
from matplotlib.figure import Figure
from paper_tensors import middle, on_cells, series
from scipy.fft import dct
from scipy.interpolate import CubicSpline

import jaxchebtuck as ct


def panels(count):
    return Figure((3.9 * count, 3.2), layout="constrained").subplots(1, count)


def slices(pictures):
    for ax, (title, values) in zip(panels(len(pictures)), pictures.items(), strict=True):
        limit = np.abs(values).max()
        image = ax.imshow(
            values.T, "RdBu", vmin=-limit, vmax=limit, origin="lower", extent=(-1, 1) * 2
        )
        ax.figure.colorbar(image, ax=ax)
        ax.set(title=title, xlabel="x", ylabel="y")
    return ax.figure


def interpolants(factor, nodes):
    """Return the Chebyshev coefficients of each column's spline."""
    values = CubicSpline(ct.cell_centers(len(factor)), factor)(ct.chebyshev_nodes(nodes))
    coefficients = dct(values[::-1], 1, axis=0) / (nodes - 1)
    coefficients[[0, -1]] /= 2
    return coefficients


def canonical_vectors(tensors):
    left, right = panels(2)
    left.plot(ct.cell_centers(256), tensors.newton(256).factors[0], lw=0.8)
    vectors = np.asarray(tensors.protein().factors[0])
    distinct = np.sort(np.unique(vectors.round(10), return_index=True, axis=1)[1])
    right.plot(ct.cell_centers(256), vectors[:, distinct[:8]], lw=0.8)
    left.set(title="Newton kernel, n = 256", xlabel="x")
    right.set(title="Protein: the first 8 distinct vectors", xlabel="x")
    return left.figure


def error_against_degree(tensors):
    factor, counts = tensors.newton(8192).factors[0], 2 ** np.arange(3, 12) + 1
    basis = np.polynomial.chebyshev.chebvander(ct.cell_centers(8192), counts[-1] - 1)
    misfits = [np.abs(basis[:, :m] @ interpolants(factor, m) - factor).max(0) for m in counts]
    errors, (left, centre, right) = np.array(misfits) / np.abs(factor).max(0), panels(3)
    for ax, part, title in (
        (left, errors[:, :15], "Vectors 1 to 15"),
        (centre, errors[:, 15:], "The others"),
    ):
        ax.loglog(counts, part, lw=0.8)
        ax.set(title=title, xlabel="nodes m", ylabel="relative error")
    right.semilogy(1 + np.arange(factor.shape[1]), errors[counts == 129][0], ".")
    right.set(title="m = 129", xlabel="vector k")
    return left.figure


def coefficient_decay(tensors):
    coefficients = np.abs(interpolants(tensors.newton(8192).factors[0], 129)[::2])
    for ax, k in zip(panels(2), (10, 30), strict=True):
        ax.semilogy(np.arange(0, 129, 2), coefficients[:, k - 1], ".")
        ax.set(title=f"Vector {k}", xlabel="degree", ylabel="size of coefficient")
    return ax.figure


def rank_reduction(tensors):
    whole = tensors.uncompressed(500, 1024)
    truth, reduced = middle(whole), tensors.fragment(500, 1024)
    return slices(
        {
            f"Long range, {whole.rank} terms": truth,
            "Error of CP to Tucker, 1e-6": middle(ct.tensor.rhosvd(whole, tol=1e-6)) - truth,
            f"Error with {reduced.rank} terms, 1e-5": middle(reduced) - truth,
        }
    )


def total_error(cp, **options):
    return middle(on_cells(series(cp, **options), cp.shape)) - middle(cp)


def three_views(cp):
    compression = total_error(cp) - total_error(cp, tol=1e-15)
    values = middle(cp) + total_error(cp)
    return slices(
        {"ChebTuck": values, "Error of the RHOSVD": compression, "Total error": total_error(cp)}
    )


def singular_values(tensors):
    left, right = panels(2)
    for count in range(100, 700, 100):
        side = interpolants(tensors.fragment(count, 2048).factors[1], 129)
        values = np.linalg.svd(side, compute_uv=False)
        for ax, shown in ((left, slice(None)), (right, slice(9, 50))):
            ax.semilogy((1 + np.arange(len(values)))[shown], values[shown], label=f"N = {count}")
            ax.set(xlabel="index", ylabel="singular value", ylim=(1e-19, 100))
    left.legend()
    return left.figure


def draw_all(tensors, folder):
    finest, kinds = tensors.fragment(500, 2048), ("cubic", "linear", "nearest")
    drawn = (
        canonical_vectors,
        error_against_degree,
        coefficient_decay,
        rank_reduction,
        singular_values,
    )
    figures = {draw.__name__: draw(tensors) for draw in drawn} | {
        "protein": three_views(tensors.protein()),
        "grid_sizes": slices(
            {f"n = {n}": total_error(tensors.fragment(500, n)) for n in (512, 1024, 2048)}
        ),
        "interpolations": slices({kind: total_error(finest, interpolation=kind) for kind in kinds}),
        "lattice": three_views(tensors.lattice()),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=80)
    print(f"\nWrote {len(figures)} figures to {folder}")
