"""Arguments, output files and messages of the command."""

import argparse
import importlib.util
import json
import math
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn, TextIO

import jax
import numpy as np

from .. import plot
from .._base import checks
from .._base.limits import check_memory
from ..io.atomic import replacing
from ..io.grids.files import write_grid
from ..io.saved import save
from ..io.text import as_path, suffix
from ..kernels.radial import Coulomb, InversePower, Kernel, Matern, Slater, SmearedCoulomb, Yukawa
from ..units import _factor
from . import inputs, jobs

_KERNELS = "coulomb, yukawa:KAPPA, smeared:WIDTH, power:P, slater:RATE or matern:NU,LENGTH"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see --help.")

    def print_help(self, file: object = None) -> None:
        for line in self.format_help().splitlines():
            _say(line, sys.stdout)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m jaxchebtuck",
        description="Build the potential of a file of charges, or compress a grid, in float64.",
    )
    add = parser.add_argument
    add("file", nargs="?", type=as_path, help="charges or a grid; else a salt slab")
    add("--kernel", help=f"{_KERNELS}, in Å (default: coulomb)")
    add("--tol", type=float, help="relative tolerance (default: 1e-6, or 1e-3 for a grid)")
    add("--units", help="e/A (default), V, kJ/mol, kcal/mol or kT/e (at 298.15 K)")
    add("--save", type=as_path, metavar="FILE.npz", help="save the result for jaxchebtuck.load")
    add("--map", type=as_path, metavar="FILE.dx", help="write a DX or cube map for a viewer")
    add("--spacing", type=float, help="the map's spacing in Å (default: 0.5, or a grid's own)")
    add("--plot", type=as_path, metavar="FILE.png", help="draw a slice (PNG, PDF or SVG)")
    add("--json", action="store_true", help="print the figures as JSON")
    inputs.add_flags(parser)
    return parser


def _kernel(text: str) -> Kernel:
    kinds: dict[str, Callable[..., Kernel]] = {
        "coulomb": Coulomb,
        "yukawa": Yukawa,
        "smeared": SmearedCoulomb,
        "power": InversePower,
        "slater": Slater,
        "matern": Matern,
    }
    name, *words = re.split(r"[\s:=,()]+", text.lower().strip(" )(")) or [""]
    try:
        kind, parameters = kinds[name], [float(word) for word in words]
    except (KeyError, ValueError):
        raise ValueError(f"--kernel is {text!r}; use {_KERNELS}.") from None
    try:
        return kind(*parameters)
    except TypeError:
        raise ValueError(f"--kernel {name} got {len(words)} numbers; use {_KERNELS}.") from None


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the build."""
    allowed = {"save": (), "map": ("dx", "cube", "cub"), "plot": ("png", "pdf", "svg")}
    taken = [options.file.resolve()] if options.file else []
    for flag, suffixes in allowed.items():
        if (path := getattr(options, flag)) is None:
            continue
        if suffixes and suffix(path) not in suffixes:
            raise ValueError(f"--{flag} is {path}; end it in .{' or .'.join(suffixes)}.")
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"--{flag} is {path}; name a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"--{flag} is {path}, the input or another output; pick a new name.")
        taken.append(path.resolve())
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; run: pip install matplotlib")
    if options.spacing is not None:
        checks.positive(options.spacing, "--spacing")


def _map_axes(domain: checks.Domain, spacing: float) -> list[np.ndarray]:
    counts = [(high - low) // spacing + 1 for low, high in domain]
    check_memory(16 * math.prod(counts), f"A map at {spacing:g} Å", "pass a larger --spacing")
    pairs = zip(domain, counts, strict=True)
    return [
        np.clip(np.mean(span) + spacing * (np.arange(n) - (n - 1) / 2), *span) for span, n in pairs
    ]


def _draw(path: Path, outcome: jobs.Outcome, units: str | None) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="compressed")
    plot.slice(
        outcome.result,
        value=outcome.height,
        ax=figure.subplots(),
        units=units,
        length_unit="Å",
        limit=outcome.limit,
    )
    with replacing(path) as file:
        figure.savefig(file, format=suffix(path), dpi=120, bbox_inches="tight")


def _run(options: argparse.Namespace) -> None:
    _check_outputs(options)
    tol = None if options.tol is None else checks.tolerance(options.tol)
    inputs.sort_units(options)
    kernel, units = _kernel(options.kernel or "coulomb"), _factor(options.units or "e/A")
    axes = None
    if inputs.is_grid(options):
        values, axes = inputs.grid(options)
        outcome = jobs.grid_job(values, axes, tol or 1e-3)
    else:
        outcome = jobs.charges_job(inputs.charges(options), kernel, tol or 1e-6, units)
    if options.save:
        save(options.save, outcome.result)
    if options.map:
        where = (
            axes
            if axes and not options.spacing
            else _map_axes(outcome.result.domain, options.spacing or 0.5)
        )
        write_grid(options.map, units.factor * outcome.result.on_grid(*where), where)
    if options.plot:
        _draw(options.plot, outcome, options.units)
    source = str(options.file or "a rock-salt slab with vacancies")
    written = {
        flag: str(path) for flag in ("save", "map", "plot") if (path := getattr(options, flag))
    }
    if options.json:
        print(json.dumps({"input": source, **outcome.figures, **written}, indent=2))
        return
    for name, text in [
        ("input", source),
        *outcome.lines,
        *(("wrote", p) for p in written.values()),
    ]:
        _say(f"{name:<12} {text}", sys.stdout)


def _say(text: str, stream: TextIO) -> None:
    """Print one line, in whatever encoding the terminal has."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = text.replace("\n", " ") if "utf" in encoding.lower() else text.replace("Å", "A")
    print(text.encode(encoding, "replace").decode(encoding), file=stream)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            _run(_parser().parse_args(arguments))
        except (ValueError, OSError) as error:
            cause = str(error)
            if isinstance(error, OSError) and error.filename:
                cause = f"{error.filename}: {error.strerror}; check the path."
            _say(f"error: {inputs.with_flags(cause)}", sys.stderr)
            return 2
    for warning in caught:
        _say(f"warning: {inputs.with_flags(str(warning.message))}", sys.stderr)
    return 0
