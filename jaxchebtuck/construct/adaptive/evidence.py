"""The samples that a result is checked against, so that a feature once seen is never dropped."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import mode_products
from ...tensor.formats import Tucker
from ..sampling import host_series
from ..sampling.samplers import grid_points
from .target import Target, largest

# How many of the worst points are followed up.
_LEADS = 4
# A climb takes at least and at most this many steps.
_SHORT_CLIMB, _LONG_CLIMB = 5, 24


class Patch(NamedTuple):
    """Samples on a product grid or, if ``axis`` is given, on lines along that axis."""

    coordinates: Sequence[np.ndarray]
    values: np.ndarray
    axis: int | None = None

    def points(self, rows: np.ndarray) -> np.ndarray:
        """Return the points that have these flat indices."""
        if self.axis is None:
            return grid_points(self.coordinates, rows)
        place, line = np.divmod(rows, self.values.shape[1])
        along = enumerate(self.coordinates)
        return np.stack([own[place if axis == self.axis else line] for axis, own in along], 1)


class Evidence:
    """Watched points, at which every check is made, and patches, which a survey goes through."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.points, self.values = target.first_points, target.first_values
        self._patches: list[Patch] = []

    def watch(self, unit: np.ndarray, values: np.ndarray | None = None) -> None:
        """Add points at which results are checked, sampling them if their values are not given."""
        values = self.target.at(unit) if values is None else values
        self.points, self.values = np.vstack([self.points, unit]), np.vstack([self.values, values])

    def watch_corners(self) -> None:
        """Add the corners and the centre, where a grid has nodes and random points are rare."""
        ndim = self.target.ndim
        if self.target.nodes is None and ndim <= 8:
            self.watch(np.array([*itertools.product((-1.0, 1.0), repeat=ndim), [0.0] * ndim]))

    def watch_roughest(self, series: Tucker) -> None:
        """Add the point of a cusp, if there is one."""
        if self.target.affords(1):
            self.watch(host_series.roughest_point(series)[None])

    def keep(self, patch: Patch) -> np.ndarray:
        """Keep samples for later surveys, and return their values."""
        if patch.values.size:
            self._patches.append(patch)
        return patch.values

    def errors(self, series: Tucker) -> np.ndarray:
        """Return the ``(P, C)`` errors at the watched points."""
        return np.abs(host_series.at_points(series, self.points) - self.values)

    def severity(self, errors: np.ndarray) -> np.ndarray:
        """Return, for ``(..., C)`` errors, the logarithm of the worst over what is acceptable."""
        with np.errstate(divide="ignore"):
            return (np.log(errors) - np.log(self.target.acceptable)).max(-1)

    def worst(self, errors: np.ndarray) -> np.ndarray:
        """Return the rows of the few worst of ``(P, C)`` errors, the worst first."""
        return np.argsort(-self.severity(errors), kind="stable")[:_LEADS]

    def watch_worst(self, patch: Patch, fitted: np.ndarray) -> None:
        """Watch the point of a patch at which each component is worst fitted."""
        width = patch.values.shape[-1]
        rows = np.unique(np.abs(fitted - patch.values).reshape(-1, width).argmax(0))
        self.watch(patch.points(rows), patch.values.reshape(-1, width)[rows])

    def survey(self, series: Tucker) -> np.ndarray:
        """Watch the points of the patches that are worse than any watched. Return the errors."""
        known = largest(errors := self.errors(series))
        if not self._patches:
            return errors
        # The factors are evaluated once for all patches, which share most coordinates.
        by_axis = list(zip(*(patch.coordinates for patch in self._patches), strict=True))
        joined = host_series.columns_at(series, list(map(np.concatenate, by_axis)))
        ends = [np.cumsum(list(map(len, parts)))[:-1] for parts in by_axis]
        core, watched = np.asarray(series.core), len(self.points)
        for patch, *columns in zip(self._patches, *map(np.split, joined, ends), strict=True):
            if patch.axis is None:
                fitted = mode_products(core, columns)
            else:
                fitted = host_series.join_lines(core, columns, patch.axis)
            if (largest(fitted - patch.values) > known).any():
                self.watch_worst(patch, fitted)
        more = np.abs(self._misfits(series, watched))
        return np.vstack([errors, more])

    def _misfits(self, series: Tucker, start: int) -> np.ndarray:
        if start == len(self.points):
            return self.values[start:]
        return host_series.at_points(series, self.points[start:]) - self.values[start:]

    def climb(self, series: Tucker, errors: np.ndarray) -> np.ndarray:
        """Search uphill in the error from the worst points, and watch where that ends.

        A random point seldom hits a narrow peak, but it may well touch its foot. Returns
        ``errors`` with rows for the new points.
        """
        target, rows = self.target, self.worst(errors)
        if (errors <= 8 * target.noise).all():
            return errors
        points, values, misses = self.points[rows], self.values[rows], errors[rows]
        moves = np.vstack([np.eye(target.ndim), -np.eye(target.ndim)])
        moves *= np.minimum(0.05, 1 / np.array(series.shape))
        lengths, leads = np.ones(len(rows)), np.arange(len(rows))
        for step in range(_LONG_CLIMB):
            if not target.affords(len(rows) * len(moves)):
                break
            trials = np.clip(points[:, None] + lengths[:, None, None] * moves, -1, 1)
            sampled = target.at(trials.reshape(-1, target.ndim))
            fitted = host_series.at_points(series, trials.reshape(-1, target.ndim))
            off = np.abs(fitted - sampled).reshape(*trials.shape[:2], -1)
            best = self.severity(off).argmax(1)
            before, after = self.severity(misses), self.severity(off[leads, best])
            up = after > before
            points[up], misses[up] = trials[leads, best][up], off[leads, best][up]
            values[up] = sampled.reshape(off.shape)[leads, best][up]
            lengths[~up] /= 2
            if step + 1 >= _SHORT_CLIMB and not (after > before + math.log(1.2)).any():
                break
        self.watch(points, values)
        return np.vstack([errors, misses])
