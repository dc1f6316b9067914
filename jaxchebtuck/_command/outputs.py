"""What the command writes: a saved object, a map for a viewer, and a picture."""

import argparse
import importlib.util
import math
from pathlib import Path

import numpy as np

from .. import plot
from .._base import checks
from .._base.limits import check_memory
from ..io.atomic import replacing
from ..io.grids.files import write_grid
from ..io.saved import save
from ..io.text import as_path, suffix
from ..solvent.solvation import Solvation
from .mode import Product, Settings

#: The suffixes that each output may have. A saved object may have any.
_SUFFIXES = {"save": (), "map": ("dx", "cube", "cub"), "plot": ("png", "pdf", "svg")}
#: In Å.
_DEFAULT_SPACING = 0.5
#: A map is held twice in float64: as it is computed, and in the chosen units.
_BYTES_PER_MAP_POINT = 16
_DOTS_PER_INCH = 120


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each output."""
    add = parser.add_argument_group("output").add_argument
    add("--save", type=as_path, metavar="FILE.npz", help="save the result for jaxchebtuck.load")
    add("--map", type=as_path, metavar="FILE.dx", help="write a DX or cube map for a viewer")
    add("--spacing", type=float, help="the map's spacing in Å (default: 0.5, or a grid's own)")
    add(
        "--plot", type=as_path, metavar="FILE.png", help="draw a slice or a surface (PNG, PDF, SVG)"
    )
    add("--json", action="store_true", help="print the figures as JSON")


def paths(options: argparse.Namespace) -> dict[str, Path]:
    """Return the files that were asked for, by the names of their flags."""
    given = {name: getattr(options, name) for name in _SUFFIXES}
    return {name: path for name, path in given.items() if path is not None}


def check(options: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the build."""
    taken = [options.file.resolve()] if options.file else []
    for name, path in paths(options).items():
        suffixes = _SUFFIXES[name]
        if suffixes and suffix(path) not in suffixes:
            raise ValueError(f"--{name} is {path}; end it in .{' or .'.join(suffixes)}.")
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"--{name} is {path}; name a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"--{name} is {path}, the input or another output; pick a new name.")
        taken.append(path.resolve())
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; run: pip install matplotlib")
    if options.spacing is not None:
        checks.positive(options.spacing, "--spacing")


def _even_axes(domain: checks.Domain, spacing: float) -> tuple[np.ndarray, ...]:
    """Return as many points at this spacing as fit along each axis, centred in the domain."""
    counts = [(high - low) // spacing + 1 for low, high in domain]
    needed = _BYTES_PER_MAP_POINT * math.prod(counts)
    check_memory(needed, f"A map at {spacing:g} Å", "pass a larger --spacing")
    axes = []
    for (low, high), count in zip(domain, counts, strict=True):
        offsets = spacing * (np.arange(count) - (count - 1) / 2)
        axes.append(np.clip((low + high) / 2 + offsets, low, high))
    return tuple(axes)


def _draw(path: Path, product: Product, units: str | None) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="compressed")
    outcome = product.outcome
    if product.draw:
        product.draw(figure.add_subplot(projection=product.projection))
    elif not isinstance(outcome.result, Solvation):
        plot.slice(
            outcome.result,
            value=outcome.height,
            ax=figure.subplots(),
            units=units,
            length_unit="Å",
            limit=outcome.limit,
        )
    with replacing(path) as file:
        figure.savefig(file, format=suffix(path), dpi=_DOTS_PER_INCH, bbox_inches="tight")


def write(options: argparse.Namespace, settings: Settings, product: Product) -> None:
    """Write each file that was asked for."""
    result = product.outcome.result
    if options.save and not isinstance(result, Solvation):  # its mode refuses the flag
        save(options.save, result)
    if options.map:
        axes = product.map_axes
        domain = product.map_domain or result.domain
        units = product.units or settings.units
        if axes is None or options.spacing:
            axes = _even_axes(domain, options.spacing or _DEFAULT_SPACING)
        on_grid = product.on_grid or result.on_grid
        write_grid(options.map, units.factor * on_grid(*axes), axes)
    if options.plot:
        _draw(options.plot, product, options.units)
