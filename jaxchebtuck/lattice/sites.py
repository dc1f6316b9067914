"""The checked description of an orthogonal lattice with a basis and vacancies."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._base import checks


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class LatticeSites:
    """Site ``(i, j, k, b)`` sits at ``((i, j, k) + basis[b]) * spacing``, unless it is vacant."""

    shape: tuple[int, ...]
    spacing: np.ndarray
    basis: np.ndarray
    charges: np.ndarray
    vacancies: np.ndarray

    def __init__(
        self,
        shape: Any,
        spacing: Any,
        basis: Any = ((0, 0, 0),),
        charges: Any = (1.0,),
        vacancies: Any = (),
    ) -> None:
        cells = checks.per_axis(shape, 3, "shape")
        steps = checks.host_array(spacing, "spacing")
        if steps.shape not in ((), (3,)) or not (steps > 0).all():
            raise ValueError(f"spacing is {spacing!r}; pass one positive number, or one per axis.")
        places = checks.host_array(basis, "basis")
        strengths = checks.host_array(charges, "charges")
        if places.shape[1:] != (3,) or not len(places) or strengths.shape != places.shape[:1]:
            raise ValueError(
                f"basis has shape {places.shape} and charges {strengths.shape}; for B sites in a "
                "cell, pass (B, 3) fractional coordinates and (B,) charges."
            )
        _check_distinct(places, cells)
        holes = _as_vacancies(vacancies, (*cells, len(places)))
        arrays = {
            "spacing": steps * np.ones(3),
            "basis": places,
            "charges": strengths,
            "vacancies": holes,
        }
        self.__dict__.update(shape=cells, **{name: array.copy() for name, array in arrays.items()})
        for name in arrays:
            self.__dict__[name].flags.writeable = False

    @property
    def count(self) -> int:
        """The number of occupied sites."""
        return math.prod(self.shape) * len(self.basis) - len(self.vacancies)

    def _place(self, index: np.ndarray) -> np.ndarray:
        """Return the positions of ``(K, 4)`` sites."""
        return (index[:, :3] + self.basis[index[:, 3]]) * self.spacing

    def _corners(self) -> np.ndarray:
        """Return the low and the high corner of the box around the sites."""
        return np.array([self.basis.min(0), self.basis.max(0) + self.shape - 1]) * self.spacing

    def _nearest(self) -> float:
        """Return a lower bound on the distance between two sites."""
        gaps = self.basis[:, None] - self.basis
        most = np.array(self.shape) - 1
        distances = np.linalg.norm((gaps - np.rint(gaps).clip(-most, most)) * self.spacing, axis=2)
        return float(min(self.spacing.min(), distances[distances > 0].min(initial=np.inf)))


def _check_distinct(basis: np.ndarray, shape: tuple[int, ...]) -> None:
    gaps = basis[:, None] - basis
    same = np.triu(
        ((np.abs(gaps - np.rint(gaps)) < 1e-12) & (np.abs(gaps) < np.array(shape) - 0.5)).all(2), 1
    )
    if same.any():
        first, second = np.argwhere(same)[0]
        raise ValueError(
            f"basis[{first}] and basis[{second}] differ by whole cells, so their sites coincide; "
            "list each site of a cell once."
        )


def _as_vacancies(vacancies: Any, bounds: tuple[int, ...]) -> np.ndarray:
    listed = sorted(vacancies) if isinstance(vacancies, set | frozenset) else vacancies
    rows = checks.host_array(listed, "vacancies")
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 4):
        raise ValueError(f"vacancies has shape {rows.shape}; pass a list of sites (i, j, k, b).")
    rows = rows.reshape(-1, 4)
    good = ((rows % 1 == 0) & (rows >= 0) & (rows < bounds)).all(1)
    if not good.all():
        row = int(np.argmin(good))
        raise ValueError(
            f"vacancies[{row}] is {checks.format_point(rows[row])}, which is not on the lattice; "
            f"a site (i, j, k, b) has integers from 0 to {tuple(count - 1 for count in bounds)}."
        )
    distinct, counts = np.unique(rows, axis=0, return_counts=True)
    if (counts > 1).any():
        twice = checks.format_point(distinct[np.argmax(counts)])
        raise ValueError(f"vacancies lists the site {twice} more than once; list each once.")
    return rows.astype(np.int64)
