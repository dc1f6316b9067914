"""The command's arguments and messages, and the choice of its mode."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn, TextIO

import jax

from .._base import checks
from ..io.text import as_path
from ..kernels.radial import Coulomb, InversePower, Kernel, Matern, Slater, SmearedCoulomb, Yukawa
from ..units import _factor
from . import charges, density, grid, inputs, outputs, solvent
from .jobs import Outcome
from .mode import Mode, Settings

#: The first that applies is run. The last one always applies.
MODES = (
    solvent.MODE,
    density.MODE,
    grid.MODE,
    charges.MODE,
)

_KERNELS: dict[str, Callable[..., Kernel]] = {
    "coulomb": Coulomb,
    "yukawa": Yukawa,
    "smeared": SmearedCoulomb,
    "power": InversePower,
    "slater": Slater,
    "matern": Matern,
}
_KERNEL_FORMS = "coulomb, yukawa:KAPPA, smeared:WIDTH, power:P, slater:RATE or matern:NU,LENGTH"
_BAD_INPUT_STATUS = 2


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and whose help prints in any encoding."""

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
    add("--kernel", help=f"{_KERNEL_FORMS}, in Å (default: coulomb)")
    add("--tol", type=float, help="relative tolerance (default: 1e-6, or 1e-3 for a grid)")
    add("--units", help="e/A (default), V, kJ/mol, kcal/mol or kT/e (at 298.15 K)")
    outputs.add_flags(parser)
    inputs.add_flags(parser)
    for mode in MODES:
        group = parser.add_argument_group(mode.subject)
        for flag, keywords in mode.flags.items():
            group.add_argument(flag, default=None, **keywords)
    return parser


def _kernel(text: str) -> Kernel:
    """Return the kernel that text such as "yukawa:0.2" or "Matern(1.5, 2)" names."""
    name, *words = re.split(r"[\s:=,()]+", text.lower().strip(" )("))
    try:
        make = _KERNELS[name]
        parameters = [float(word) for word in words]
    except (KeyError, ValueError):
        raise ValueError(f"--kernel is {text!r}; use {_KERNEL_FORMS}.") from None
    try:
        return make(*parameters)
    except TypeError:
        raise ValueError(
            f"--kernel {name} got {len(words)} numbers; use {_KERNEL_FORMS}."
        ) from None


def _settings(options: argparse.Namespace) -> Settings:
    tol = None if options.tol is None else checks.tolerance(options.tol)
    kernel = _kernel(options.kernel or "coulomb")
    return Settings(kernel, tol, _factor(options.units or "e/A"))


def _mode(options: argparse.Namespace) -> Mode:
    """Return the mode that is meant, and refuse the flags that it would pass over."""
    chosen = next(mode for mode in MODES if mode.applies(options))
    for flag, reason in chosen.refuses.items():
        inputs.refuse(options, [flag], reason)
    for other in MODES:
        if other is not chosen:
            reason = f"is for {other.subject}, and not for {chosen.subject}; see --help"
            inputs.refuse(options, other.flags, reason)
    return chosen


def _report(options: argparse.Namespace, outcome: Outcome) -> None:
    source = str(options.file or "a rock-salt slab with vacancies")
    written = {name: str(path) for name, path in outputs.paths(options).items()}
    if options.json:
        print(json.dumps({"input": source, **outcome.figures, **written}, indent=2))
        return
    lines = [("input", source), *outcome.lines]
    lines += [("wrote", path) for path in written.values()]
    for name, text in lines:
        _say(f"{name:<12} {text}", sys.stdout)


def _run(options: argparse.Namespace) -> None:
    outputs.check(options)
    inputs.resolve_unit_flag(options)
    settings = _settings(options)
    product = _mode(options).run(options, settings)
    outputs.write(options, settings, product)
    _report(options, product.outcome)


def _say(text: str, stream: TextIO) -> None:
    """Print one line, in whatever encoding the terminal has."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = text.replace("\n", " ")
    if "utf" not in encoding.lower():
        text = text.replace("Å", "A")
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
            return _BAD_INPUT_STATUS
    for warning in caught:
        _say(f"warning: {inputs.with_flags(str(warning.message))}", sys.stderr)
    return 0
