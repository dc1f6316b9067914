"""The samples that a result is checked against, so that a feature once seen is never dropped."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import mode_products
from ...tensor.formats import Tucker
from ..sampling import host_series
from ..sampling.host_series import HostSeries
from ..sampling.samplers import grid_points
from .target import NOISE_MARGIN, Target, largest

# How many of the worst points are followed up.
_LEADS = 4
# A train is rechecked at this many of its samples at most. More would be most of a build's time.
_MOST_RECHECKED = 2**15
# A climb takes at least and at most this many steps. It ends when none raises an error this much.
_SHORT_CLIMB = 5
_LONG_CLIMB = 24
_CLIMB_GAIN = 1.2
# The first step of a climb is the spacing of the nodes, or this if that is less.
_LONGEST_STEP = 0.05
# In many variables a climb starts with a longer step, and tries these multiples of it along all
# axes at once. Each time that it gains little the step shrinks: at least this often, and until it
# is below the spacing of the nodes.
_FIRST_STRIDE = 0.25
_STRIDES = (0.4, 1, 3, 8)
_STRIDE_SHRINKS = 4
_FAILED_STRIDES = 2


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
    """Watched points, at which every check is made, and patches, which are checked at the end.

    Attributes:
        points: The ``(P, d)`` watched points.
        values: Their ``(P, C)`` values.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self.points = target.first_points
        self.values = target.first_values
        self._patches: list[Patch] = []

    def watch(self, unit: np.ndarray, values: np.ndarray | None = None) -> None:
        """Add points at which results are checked, sampling them if their values are not given."""
        values = self.target.at(unit) if values is None else values
        self.points = np.vstack([self.points, unit])
        self.values = np.vstack([self.values, values])

    def watch_corners(self) -> None:
        """Add the corners and the centre, where a grid has nodes and random points are rare."""
        target = self.target
        if target.nodes is None and target.affords(4 * (2**target.ndim + 1)):
            corners = itertools.product((-1.0, 1.0), repeat=target.ndim)
            self.watch(np.array([*corners, [0.0] * target.ndim]))

    def watch_roughest(self, series: HostSeries) -> None:
        """Add the point of a cusp, if there is one."""
        if self.target.affords(1):
            self.watch(host_series.roughest_point(series)[None])

    def watch_worst(self, patch: Patch, fitted: np.ndarray) -> None:
        """Watch the point of a patch at which each component is worst fitted."""
        width = patch.values.shape[-1]
        rows = np.unique(np.abs(fitted - patch.values).reshape(-1, width).argmax(0))
        self.watch(patch.points(rows), patch.values.reshape(-1, width)[rows])

    def peaks(self) -> np.ndarray:
        """Return the watched points at which each component is largest."""
        return self.points[np.unique(np.abs(self.values).argmax(0))]

    def keep(self, patch: Patch) -> np.ndarray:
        """Keep samples for ``recheck``, and return their values."""
        if patch.values.size:
            self._patches.append(patch)
        return patch.values

    def errors(self, series: HostSeries, start: int = 0) -> np.ndarray:
        """Return the ``(P, C)`` errors at the watched points, from row ``start`` on."""
        if start == len(self.points):
            return self.values[start:]
        return np.abs(host_series.at_points(series, self.points[start:]) - self.values[start:])

    def severity(self, errors: np.ndarray) -> np.ndarray:
        """Return, for ``(..., C)`` errors, the logarithm of the worst over what is acceptable."""
        with np.errstate(divide="ignore"):
            return (np.log(errors) - np.log(self.target.acceptable)).max(-1)

    def worst(self, errors: np.ndarray) -> np.ndarray:
        """Return the rows of the few worst of ``(P, C)`` errors, the worst first."""
        return np.argsort(-self.severity(errors), kind="stable")[:_LEADS]

    def recheck(self, series: HostSeries) -> np.ndarray:
        """Watch the worst of the other samples that were kept. Return all errors."""
        errors = self.errors(series)
        if isinstance(series, Tucker):
            self._watch_worst_of_patches(series, largest(errors))
        else:
            points, values = self.target.remembered(_MOST_RECHECKED)
            rows = np.unique(np.abs(host_series.at_points(series, points) - values).argmax(0))
            self.watch(points[rows], values[rows])
        return np.vstack([errors, self.errors(series, start=len(errors))])

    def _watch_worst_of_patches(self, series: Tucker, known: np.ndarray) -> None:
        if not self._patches:
            return
        core = np.asarray(series.core)
        # The factors are evaluated once for all patches, which share most coordinates.
        by_axis = list(zip(*(patch.coordinates for patch in self._patches), strict=True))
        joined = host_series.columns_at(series, list(map(np.concatenate, by_axis)))
        ends = [np.cumsum(list(map(len, parts)))[:-1] for parts in by_axis]
        for patch, *columns in zip(self._patches, *map(np.split, joined, ends), strict=True):
            if patch.axis is None:
                fitted = mode_products(core, columns)
            else:
                fitted = host_series.join_lines(core, columns, patch.axis)
            if (largest(fitted - patch.values) > known).any():
                self.watch_worst(patch, fitted)

    def climb(self, series: HostSeries, errors: np.ndarray) -> np.ndarray:
        """Search uphill in the error from the worst points, and watch where that ends.

        A random point seldom hits a narrow peak, but it may well touch its foot. This is a compass
        search: each lead tries a step both ways along each axis, takes the best, and halves its
        step if none is better. Returns ``errors`` with rows for the new points.
        """
        target = self.target
        if (errors <= NOISE_MARGIN * target.noise).all():
            return errors
        if target.by_train:
            return self._stride(series, errors)
        rows = self.worst(errors)
        points = self.points[rows]
        values = self.values[rows]
        misses = errors[rows]
        moves = np.vstack([np.eye(target.ndim), -np.eye(target.ndim)])
        moves *= np.minimum(_LONGEST_STEP, 1 / np.array(series.shape))
        lengths = np.ones(len(rows))
        for step in range(1, _LONG_CLIMB + 1):
            if not target.affords(len(rows) * len(moves)):
                break
            trials = np.clip(points[:, None] + lengths[:, None, None] * moves, -1, 1)
            trials = trials.reshape(-1, target.ndim)
            sampled = target.at(trials)
            off = np.abs(host_series.at_points(series, trials) - sampled)
            best = self.severity(off).reshape(len(rows), -1).argmax(1)
            best += len(moves) * np.arange(len(rows))
            before = self.severity(misses)
            after = self.severity(off[best])
            rises = after > before
            points[rises] = trials[best[rises]]
            values[rises] = sampled[best[rises]]
            misses[rises] = off[best[rises]]
            lengths[~rises] /= 2
            if step >= _SHORT_CLIMB and not (after > before + math.log(_CLIMB_GAIN)).any():
                break
        self.watch(points, values)
        return np.vstack([errors, misses])

    def _stride(self, series: HostSeries, errors: np.ndarray) -> np.ndarray:
        """Climb from the one worst point, moving along all axes at once.

        One coordinate of many changes little, and each step costs two samples per axis. So the
        moves that help are tried together, and at several lengths.
        """
        target = self.target
        row = self.worst(errors)[0]
        point = self.points[row]
        height = self.severity(errors[row])
        moves = np.vstack([np.eye(target.ndim), -np.eye(target.ndim)])

        def heights(trials: np.ndarray) -> np.ndarray:
            return self.severity(np.abs(host_series.at_points(series, trials) - target.at(trials)))

        failures = 0
        for _ in range(_LONG_CLIMB):
            length = _FIRST_STRIDE / _STRIDE_SHRINKS**failures
            at_top = failures >= _FAILED_STRIDES and length < 1 / max(series.shape)
            if at_top or not target.affords(len(moves) + len(_STRIDES) + 1):
                break
            single = np.clip(point + length * moves, -1, 1)
            at_single = heights(single)
            forward, backward = np.split(at_single, 2)
            direction = np.where(forward > backward, 1, -1) * (
                np.maximum(forward, backward) > height
            )
            joint = np.clip(point + length * np.outer(_STRIDES, direction), -1, 1)
            found = np.concatenate([at_single, heights(joint)])
            failures += not found.max() > height + math.log(_CLIMB_GAIN)
            if found.max() > height:
                point = np.vstack([single, joint])[found.argmax()]
                height = found.max()
        if target.affords(1):
            self.watch(point[None])
        return np.vstack([errors, self.errors(series, start=len(errors))])
