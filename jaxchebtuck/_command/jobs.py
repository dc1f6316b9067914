"""What the command computes: a potential from charges, or a compressed grid."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._base.arrays import Array
from ..construct.grids.gridded import from_grid
from ..function.chebtuck import ChebTuck
from ..io.charges.read import Structure
from ..kernels.radial import Kernel
from ..near.direct import reference
from ..particles.accuracy.reference import at_points
from ..particles.calls import Call, check_structures
from ..particles.fixed import potential
from ..particles.geometry.cell import as_pbc
from ..particles.potential import Potential
from ..solvent.solvation import Solvation
from ..space.vectors import length
from ..units import _Unit

_QUERIES = 50_000
_SAMPLES = 500
#: The Ewald sum that checks a periodic potential is this much more accurate than the tolerance.
_REFERENCE_SHARE = 1e-4
_Result = TypeVar("_Result")


class Outcome(NamedTuple):
    """The object, its figures by name, and the lines that tell them.

    ``height`` and ``limit`` are the plane and the end of the colours, where a picture needs them.
    """

    result: ChebTuck | Potential | Solvation
    figures: dict[str, object]
    lines: list[tuple[str, str]]
    height: float | None = None
    limit: float | None = None


def _timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _in_box(result: ChebTuck | Potential) -> np.ndarray:
    low, high = np.array(result.domain).T
    return np.random.default_rng(1).uniform(low, high, (_QUERIES, 3))


def _queried(result: ChebTuck | Potential, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the values, and the best rate in points per second."""
    runs = [_timed(lambda: np.asarray(result(points))) for _ in range(3)]
    return runs[0][0], len(points) / min(seconds for _, seconds in runs)


def _common(
    result: ChebTuck | Potential, smooth: ChebTuck, seconds: float, rate: float
) -> tuple[dict[str, object], list[tuple[str, str]]]:
    low, high = np.array(result.domain).T
    figures: dict[str, object] = {
        "domain": result.domain,
        "nodes": smooth.nodes,
        "ranks": smooth.ranks,
        "stored_numbers": smooth.size,
        "build_seconds": seconds,
        "queries_per_second": rate,
    }
    lines = [
        ("box", " x ".join(f"{side:.4g}" for side in high - low) + " Å"),
        ("ranks", f"{smooth.ranks}, with nodes {smooth.nodes}"),
        ("build time", f"{seconds:.2f} s, compilation included"),
        ("query rate", f"{rate:,.0f} points per second"),
    ]
    return figures, lines


def _relative(found: Array, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - truth) / (np.linalg.norm(truth) or 1.0))


def _exact(
    system: Structure, kernel: Kernel, tol: float, points: np.ndarray
) -> tuple[np.ndarray, str]:
    """Return exact potentials at the points, and where they come from."""
    positions, charges, cell, pbc = system
    if cell is None:
        return reference(kernel, positions, charges, points)[:, 0], "a direct sum"
    (structure,) = check_structures(Call(positions, charges, cell=cell), as_pbc(pbc, True), kernel)
    return at_points(kernel, structure, points, _REFERENCE_SHARE * tol)[:, 0], "an Ewald sum"


def _cell_lines(system: Structure) -> list[tuple[str, str]]:
    """Return the line that tells the cell, if there is one."""
    if system.cell is None:
        return []
    periods = length(system.cell[list(system.pbc)])
    shape = ("a wire", "a slab", "a crystal")[len(periods) - 1]
    sides = " x ".join(f"{side:.4g}" for side in periods)
    return [("cell", f"{sides} Å, repeated as {shape}")]


def charges_job(system: Structure, kernel: Kernel, tol: float, units: _Unit) -> Outcome:
    """Build a potential, and measure it at other points than those that the build checked."""
    positions, charges, cell, pbc = system
    phi, seconds = _timed(
        lambda: potential(positions, charges, kernel, tol=tol, cell=cell, pbc=pbc)
    )
    # The samples are among the timed points, since each count of points is compiled anew.
    points = _in_box(phi)
    points[:_SAMPLES] = np.random.default_rng(2).choice(positions, _SAMPLES)
    values, rate = _queried(phi, points)
    # In a skewed cell, long_range is a far larger copy of the stored series.
    figures, lines = _common(phi, phi._series, seconds, rate)
    found = values[: 2 * _SAMPLES].reshape(2, -1)
    truth, source = _exact(system, kernel, tol, points[: 2 * _SAMPLES])
    on_charges, in_box = map(_relative, found, truth.reshape(2, -1))
    span = units.factor * np.percentile(values[_SAMPLES:], [1, 99])
    figures |= {
        "charges": len(charges),
        "net_charge": float(charges.sum()),
        "cell": None if cell is None else cell.tolist(),
        "pbc": pbc,
        "medium": "vacuum",
        "kernel": repr(kernel),
        "tol": tol,
        "cutoff": phi.cutoff,
        "stored_bytes": phi.nbytes,
        "error": in_box,
        "error_on_charges": on_charges,
        "units": units.label,
        "potential_range": span.tolist(),
    }
    lines = [
        ("charges", f"{len(charges):,}, net {round(charges.sum(), 6) + 0:+.6g} e"),
        *_cell_lines(system),
        ("medium", "vacuum; for a molecule in water, pass --solvent"),
        ("kernel", f"{kernel}, with a cutoff of {phi.cutoff:.3g} Å"),
        *lines,
        (
            "stored size",
            f"{phi._series.size:,} numbers; {phi.nbytes / 1e6:.3g} MB with look-up tables",
        ),
        ("potential", f"{span[0]:.4g} to {span[1]:.4g} {units.label} in 98% of the box"),
        ("error", f"{in_box:.1e} in the box, {on_charges:.1e} on charges, for tol {tol:g}"),
        ("", f"(relative L2, against {source} at {_SAMPLES} points each)"),
    ]
    return Outcome(phi, figures, lines)


def _view(values: np.ndarray, heights: np.ndarray) -> tuple[float, float | None]:
    """Return a plane to draw, and an end for the colours that a few large values do not set."""
    sizes = np.abs(values)
    index = len(heights) // 2
    strengths = sizes.mean((0, 1))
    if strengths[index] < 0.3 * strengths.max():  # such as an orbital's nodal plane
        index = int(np.argmax(strengths))
    plane = sizes[..., index]
    usual = float(np.percentile(plane[plane >= 1e-6 * plane.max()], 90))
    return float(heights[index]), usual if 0 < usual < 0.1 * plane.max() else None


def grid_job(values: np.ndarray, axes: tuple[np.ndarray, ...], tol: float) -> Outcome:
    """Compress a grid, and measure the error at all of its points."""
    (f, report), seconds = _timed(lambda: from_grid(values, axes, tol=tol, full_output=True))
    figures, lines = _common(f, f, seconds, _queried(f, _in_box(f))[1])
    error = _relative(f.on_grid(*axes), values)
    ratio = values.size / f.size
    largest = report.details["grid_error"] / (np.abs(values).max() or 1.0)
    figures |= {
        "shape": values.shape,
        "tol": tol,
        "compression": ratio,
        "error": error,
        "max_error": largest,
        "converged": report.converged,
    }
    saving = f"{ratio:.3g} times fewer than the grid" if ratio > 1 else "no saving on the grid"
    lines = [
        ("grid", f"{values.shape}, {values.size:,} values"),
        *lines,
        ("stored size", f"{f.size:,} numbers, {saving}"),
        ("error", f"{error:.1e} relative L2, and at most {largest:.1e} of the largest value"),
        ("", "(measured at all grid points)"),
        ("tol", f"{tol:g} bounds what compression changes in the polynomial, not the error above"),
    ]
    if error > 3 * tol:
        lines.append(
            ("", "(the rest is detail too sharp for a polynomial, such as peaks at nuclei)")
        )
    return Outcome(f, figures, lines, *_view(values, axes[2]))
