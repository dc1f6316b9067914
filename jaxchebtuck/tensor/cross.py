"""Adaptive cross approximation: a basis that grows by Gaussian elimination. Host code."""

import numpy as np
import scipy.linalg

# Its square is below the rounding of any Gram matrix that ``stable_rows`` accepts.
_RIDGE = 1e-12


class CrossBasis:
    """Columns that are the identity at the ``pivots``: ``columns @ v[pivots]`` interpolates v."""

    def __init__(self, rows: int) -> None:
        self.columns = np.zeros((rows, 0))
        self.pivots = np.zeros(0, int)

    def allowance(
        self, negligible: np.ndarray, noise: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        """Return the residual that counts as none: ``negligible``, and noise as it is spread.

        Both have one entry per fibre, and the result is ``(rows, fibres)``.
        """
        return negligible + np.outer(1 + np.linalg.norm(self.columns[rows], axis=1), noise)

    def absorb(
        self, fibres: np.ndarray, negligible: np.ndarray, noise: np.ndarray, most: int
    ) -> int:
        """Extend the basis until it holds these columns, by ``most`` at most. Return the gain.

        Each step takes the fibre that is worst interpolated. Its residual, scaled to be 1 where it
        is largest, is the new column, and that row is the new pivot.
        """
        before = len(self.pivots)
        residual = fibres - self.columns @ fibres[self.pivots]
        for _ in range(most):
            sizes = np.abs(residual)
            excess = sizes / self.allowance(negligible, noise, slice(None))
            column = int(np.argmax(excess.max(0)))
            if not excess[:, column].max() > 1:
                break
            row = int(np.argmax(sizes[:, column]))
            new = residual[:, column] / residual[row, column]
            residual = residual - np.outer(new, residual[row])
            self.columns = np.column_stack([self.columns - np.outer(new, self.columns[row]), new])
            self.pivots = np.append(self.pivots, row)
        return len(self.pivots) - before

    def between_pivots(self, rng: np.random.Generator) -> np.ndarray:
        """Return one row from the middle part of each gap that the pivots leave."""
        edges = np.concatenate([[-1], np.sort(self.pivots), [len(self.columns)]])
        gaps = np.diff(edges)
        rows = edges[:-1] + np.rint(gaps * rng.uniform(0.3, 0.7, len(gaps))).astype(int)
        return rows[gaps > 1]


def telling_columns(residual: np.ndarray, allowed: np.ndarray) -> list[int]:
    """Return the columns that complete pivoting picks, until all is within ``allowed``."""
    residual = residual / allowed
    chosen = []
    for _ in range(min(residual.shape)):
        row, column = np.unravel_index(np.argmax(np.abs(residual)), residual.shape)
        if not abs(residual[row, column]) > 1:
            break
        chosen.append(int(column))
        residual = residual - np.outer(residual[:, column], residual[row] / residual[row, column])
    return chosen


def stable_rows(basis: np.ndarray, rows: list[int], largest: float) -> tuple[list[int], np.ndarray]:
    """Extend ``rows`` until they determine any vector in the span of an orthonormal basis.

    This is the greedy step of the rectangular maxvol algorithm (Mikhalev and Oseledets, 2018). No
    row is given up, since samples have been spent on each.

    Returns:
        The rows, and the matrix that recovers such a vector from its entries there, by least
        squares. None of that matrix's rows has a norm above ``largest``.
    """
    rows = list(rows)
    # The ridge makes a direction that the rows do not see yet outweigh all others.
    ridge = _RIDGE * np.eye(basis.shape[1])
    while True:
        triangle = np.linalg.qr(np.vstack([basis[rows], ridge]), mode="r")
        scaled = scipy.linalg.solve_triangular(triangle, basis.T, "T").T
        gains = np.linalg.norm(scaled, axis=1)
        if not gains.max() > largest:
            return rows, scaled @ scaled[rows].T
        rows.append(int(gains.argmax()))
