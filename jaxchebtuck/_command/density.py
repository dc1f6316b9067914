"""The command's mode for a cube of an electron density: the potential of electrons and nuclei."""

import argparse
import math
import re
import time
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from ..construct.grids.gridded import from_grid
from ..function.chebtuck import ChebTuck
from ..io.grids.nuclei import Nuclei, nuclei_of
from ..io.lengths import LENGTHS
from ..operators.convolution import convolve
from ..particles.fixed import potential
from ..particles.potential import Potential
from ..units import _Unit
from . import inputs
from .jobs import Outcome
from .mode import Mode, Product, Settings

_DEFAULT_TOL = 1e-6
#: The least tolerance that sums over charges accept.
_FINEST = 1e-13
#: A quintic spline needs this many points on an axis.
_FEWEST_POINTS = 6
#: So many Chebyshev nodes for each point of the cube follow its spline, even at a sharp peak.
_NODES_PER_POINT = 3
#: In electrons: a count this far from a whole number, or so much detail at the spacing, is a fault.
_STRAY_CHARGE = 0.02
#: The waves that measure that detail, in radians a step, and the width of their window in steps.
_WAVE = 0.9 * math.pi
_WINDOW = 3.0
_PICTURE_POINTS = 200


class _Field(NamedTuple):
    """The potential in e/Å, in its two parts."""

    electrons: ChebTuck
    nuclei: Potential

    def on_grid(self, *axes: np.ndarray) -> np.ndarray:
        return np.asarray(self.electrons.on_grid(*axes)) + np.asarray(self.nuclei.on_grid(*axes))


def _with_valence(nuclei: Nuclei, text: str | None) -> Nuclei:
    """Apply ``--valence``, such as "8=6,6=4"."""
    if text is None:
        return nuclei
    charges = nuclei.charges.copy()
    for entry in text.split(","):
        pair = re.fullmatch(r"\s*(\d+)\s*[=:]\s*(\d+\.?\d*)\s*", entry)
        if pair is None or int(pair[1]) not in nuclei.numbers:
            raise ValueError(
                f"--valence is {text!r}; pass pairs such as 8=6,6=4 of an atomic number and its "
                f"charge, for numbers among {sorted(set(nuclei.numbers.tolist()))}."
            )
        charges[nuclei.numbers == int(pair[1])] = float(pair[2])
    return nuclei._replace(charges=charges)


def _check_is_density(values: np.ndarray) -> None:
    if min(values.shape) < _FEWEST_POINTS:
        raise ValueError(
            f"--density needs {_FEWEST_POINTS} points or more on each axis, but the cube has the "
            f"shape {values.shape}."
        )
    # Densities from plane waves or from a fit dip a little below zero.
    if -values[values < 0].sum() >= 0.05 * values[values > 0].sum():
        raise ValueError(
            f"--density needs an electron density, but the values run from {values.min():.3g} to "
            f"{values.max():.3g}; pass the cube of a density, and not of an orbital or a potential."
        )


def _unresolved(counts: np.ndarray, axes: tuple[np.ndarray, ...], position: np.ndarray) -> float:
    """Return how many electrons near a point vary as fast as the grid can show.

    That is the largest Fourier amplitude along an axis, at nearly the shortest wave, under a
    Gaussian window. ``counts`` are the electrons in each cell.
    """
    steps = [(axis - x) / (axis[1] - axis[0]) for axis, x in zip(axes, position, strict=True)]
    near = [np.abs(offsets) < 6 * _WINDOW for offsets in steps]
    steps = [offsets[kept] for offsets, kept in zip(steps, near, strict=True)]
    windows = [np.exp(-((offsets / _WINDOW) ** 2) / 2) for offsets in steps]
    local = np.einsum("ijk,i,j,k->ijk", counts[np.ix_(*near)], *windows)
    profiles = local.sum((1, 2)), local.sum((0, 2)), local.sum((0, 1))
    pairs = zip(profiles, steps, strict=True)
    return max(abs(profile @ np.exp(1j * _WAVE * offsets)) for profile, offsets in pairs)


def _judge(counts: np.ndarray, axes: tuple[np.ndarray, ...], nuclei: Nuclei, found: float) -> None:
    """Warn of whatever makes the potential of these ``found`` electrons doubtful."""
    spacing = max(abs(axis[1] - axis[0]) for axis in axes)
    net = nuclei.charges.sum() - found
    detail = [_unresolved(counts, axes, position) for position in nuclei.positions]
    worst = int(np.argmax(detail))
    if detail[worst] > _STRAY_CHARGE:
        checks.warn(
            f"The cube is too coarse for its nuclei: at atom {worst + 1}, of number "
            f"{nuclei.numbers[worst]}, the density changes within the spacing of {spacing:.3g} Å. "
            f"The count of {found:.4f} electrons and the potential may both be wrong; use a finer "
            "cube, or the valence density of a calculation with pseudopotentials."
        )
    elif abs(net - round(net)) > _STRAY_CHARGE or abs(net) > 1.5:
        checks.warn(
            f"The cube holds {found:.4f} electrons, which leaves a net charge of {net:+.4f} e. If "
            "that is wrong, the cube is too coarse for the cores of its nuclei, or too small for "
            "the density; or else pass --valence for a valence density, or --density-unit."
        )


def _series(values: np.ndarray, axes: tuple[np.ndarray, ...], tol: float) -> ChebTuck:
    """Return the density's spline as a series. ``_judge`` speaks for any peaks that it misses."""
    nodes = [_NODES_PER_POINT * len(axis) for axis in axes]
    with warnings.catch_warnings(action="ignore", category=checks.ConvergenceWarning):
        return from_grid(values, axes, interpolation="quintic", nodes=nodes, tol=tol)


def _draw(field: _Field, height: float, units: _Unit, ax: Any) -> None:
    """Draw a plane across z, in colours that the peaks at the nuclei do not set."""
    x, y = (np.linspace(*span, _PICTURE_POINTS) for span in field.electrons.domain[:2])
    values = units.factor * field.on_grid(x, y, np.array([height]))[..., 0]
    limit = float(np.percentile(np.abs(values), 85)) or 1.0
    image = ax.pcolormesh(x, y, values.T, cmap="RdBu", vmin=-limit, vmax=limit, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=f"potential ({units.label})", extend="both")
    ax.set(xlabel="x (Å)", ylabel="y (Å)", title=f"z = {height:.4g} Å", aspect="equal")


def _run(options: argparse.Namespace, settings: Settings) -> Product:
    if not inputs.is_grid(options):
        raise ValueError("--density needs a cube file of an electron density; name one.")
    with warnings.catch_warnings():  # reading the values repeats those about the header's unit
        warnings.filterwarnings("ignore", ".*pass unit=")
        nuclei = nuclei_of(options.file, options.unit, options.format)
    if not len(nuclei.charges):
        raise ValueError(f"--density needs the nuclei, but {options.file} lists no atoms.")
    nuclei = _with_valence(nuclei, options.valence)
    values, axes = inputs.grid(options)
    _check_is_density(values)
    # The axes come in Å, whatever the file's unit, but the values come as they were written.
    values = values / LENGTHS[options.density_unit or "bohr"] ** 3

    start = time.perf_counter()
    tol = settings.tol or _DEFAULT_TOL
    density = _series(values, axes, tol)
    electrons, report = convolve(-density, settings.kernel, tol=tol, full_output=True)
    # Away from the molecule the two parts nearly cancel, and the nuclei's costs little.
    finer = max(tol / 100, _FINEST)
    cores = potential(nuclei.positions, nuclei.charges, settings.kernel, density.domain, finer)
    seconds = time.perf_counter() - start

    found = float(density.integral())
    cell = math.prod(abs(axis[1] - axis[0]) for axis in axes)
    _judge(values * cell, axes, nuclei, found)
    total = float(nuclei.charges.sum())
    units = settings.units
    error = units.factor * float(report.error_estimate)
    figures: dict[str, object] = {
        "shape": values.shape,
        "electrons": found,
        "nuclei": len(nuclei.charges),
        "nuclear_charge": total,
        "net_charge": total - found,
        "kernel": repr(settings.kernel),
        "domain": electrons.domain,
        "nodes": electrons.nodes,
        "ranks": electrons.ranks,
        "build_seconds": seconds,
        "tol": tol,
        "error": error,
        "units": units.label,
    }
    lines = [
        ("grid", f"{values.shape}, {values.size:,} values"),
        ("electrons", f"{found:.4f}"),
        (
            "nuclei",
            f"{len(nuclei.charges):,}, of {total:g} e; net {round(total - found, 4) + 0:+g} e",
        ),
        ("kernel", str(settings.kernel)),
        ("ranks", f"{electrons.ranks}, with nodes {electrons.nodes}"),
        ("build time", f"{seconds:.2f} s, compilation included"),
        (
            "error",
            f"at most {error:.1e} {units.label} in the electrons' potential, for tol {tol:g}",
        ),
        ("", "(measured for the density as interpolated; the cube's spacing adds its own)"),
    ]
    field = _Field(electrons, cores)
    # The plane through the atom nearest to the middle cuts a flat molecule along itself.
    heights = nuclei.positions[:, 2]
    height = np.clip(heights[np.argmin(np.abs(heights - heights.mean()))], *density.domain[2])
    draw = partial(_draw, field, float(height), units)
    return Product(Outcome(electrons, figures, lines), axes, on_grid=field.on_grid, draw=draw)


MODE = Mode(
    "an electron density",
    applies=lambda options: bool(options.density),
    run=_run,
    flags={
        "--density": {
            "action": "store_true",
            "help": "take a cube as an electron density, and add the potential of its nuclei",
        },
        "--density-unit": {
            "choices": ("bohr", "angstrom"),
            "help": "the values are electrons per cube of this length (default: bohr)",
        },
        "--valence": {
            "metavar": "8=6,6=4",
            "help": "charges of nuclei by atomic number, for a density without the cores",
        },
    },
    refuses={
        **dict.fromkeys(inputs.CHARGE_FLAGS, "is for charges, and not for --density"),
        "--save": "cannot hold both electrons and nuclei; write a map with --map",
    },
)
