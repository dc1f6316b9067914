"""The command's default mode: the potential of point charges."""

import argparse

from . import inputs, jobs
from .mode import Mode, Product, Settings

_DEFAULT_TOL = 1e-6


def _run(options: argparse.Namespace, settings: Settings) -> Product:
    structure = inputs.charges(options)
    tol = settings.tol or _DEFAULT_TOL
    return Product(jobs.charges_job(structure, settings.kernel, tol, settings.units))


MODE = Mode("point charges", applies=lambda options: True, run=_run)
