"""The command's mode for a grid file: compress its values."""

import argparse

from . import inputs, jobs
from .mode import Mode, Product, Settings

_DEFAULT_TOL = 1e-3
_FOR_CHARGES = ("--kernel", "--units", *inputs.CHARGE_FLAGS)


def _run(options: argparse.Namespace, settings: Settings) -> Product:
    values, axes = inputs.grid(options)
    outcome = jobs.grid_job(values, axes, settings.tol or _DEFAULT_TOL)
    return Product(outcome, map_axes=axes)


MODE = Mode(
    "a grid",
    applies=inputs.is_grid,
    run=_run,
    refuses=dict.fromkeys(_FOR_CHARGES, "is for charges; a grid keeps its own values"),
)
