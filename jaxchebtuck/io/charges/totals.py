"""Rows of a table that sum up the others, and so are no atoms."""

import re

import numpy as np

from .plausibility import is_on_quarters

# The first word of a row. In capitals, NET is a residue.
_LABEL = re.compile(
    r"""(?:[\s,;|"']|[-+]?[\d.]++(?:[eE][-+]?\d++)?)*+"""
    r"(?:(?i:(?:grand |sub)?totals?|sum|summe|gesamt|average|avg|mean|centroid)|[Nn]et|Σ)\b"
)
#: Half a unit of the second decimal, to which a spreadsheet may round a sum.
_ROUNDING = 0.0051
#: The same for small coordinates, which are written with three digits.
_RELATIVE_ROUNDING = 2e-3
#: How far a rounded site may lie from its lattice, in quarters of the shortest step.
_LATTICE_SLACK = 5e-3


def is_labelled_total(line: str) -> bool:
    """Tell whether a row calls itself a total or a mean."""
    return bool(_LABEL.match(line))


def _is_lattice_site(row: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether all rows lie on a lattice, where one site is often the sum of others."""
    if is_on_quarters(others[:, :3]):
        return True
    distances = np.abs(others[:, :3])
    steps = np.where(distances > 0, distances, np.inf).min(0)
    has_an_ions_charge = abs(row[3]) in np.abs(others[:, 3])
    return has_an_ions_charge and is_on_quarters(distances / steps, _LATTICE_SLACK)


def _is_sum(row: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether a row is the sum of the others, and not by the symmetry of a lattice."""
    if not row[:3].all() or not others.any(1).all():
        return False
    slack = min(_ROUNDING, _RELATIVE_ROUNDING * np.abs(row[:3]).max())
    adds_up = np.allclose(others.sum(0), row, rtol=1e-9, atol=slack)
    return adds_up and not _is_lattice_site(row, others)


def unlabelled_total(rows: np.ndarray) -> str | None:
    """Return "last" or "first" if that row is the sum of the others."""
    if len(rows) < 4:
        return None
    if _is_sum(rows[-1], rows[:-1]):
        return "last"
    return "first" if _is_sum(rows[0], rows[1:]) else None
