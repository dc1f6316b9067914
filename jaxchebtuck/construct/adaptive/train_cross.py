"""Cross approximation in many variables, with a tensor train for the core.

The factors are bases of fibres, as in a few variables. The core, which is the function at the
product of their pivots, would have too many entries to sample. So it is interpolated in turn, one
variable at a time. Car k stands on two small sets:

- its *prefixes*: values of the variables before k, which car k - 1 picked;
- its *suffixes*: values of the variables after k, taken from points that were badly fitted.

The function is sampled at every (prefix, pivot of axis k, suffix). As a matrix with a column per
suffix, that spans what the function can be in its first k + 1 variables. A few of the rows
determine the rest. They are the next car's prefixes, and the car is the matrix that does so::

    f(prefix a, pivot i, y) ≈ sum over b of car[a, i, b] f(next prefix b, y),   for every y.

The last car has no suffix, and holds the values themselves. So the samples number about
d r R², for Tucker ranks r and bonds R, where the full core has r^d.

Applying that rule car by car turns f(x) into its approximation, so the error at a point x is a sum
of one term per car. A term takes only about R samples to compute. ``_follow`` does that for the
worst watched points, and extends only the cars, or their bases, that are to blame. Nothing is
ever dropped, so every sample stays in use.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..._base.limits import check_memory, memory_limit
from ...tensor.cross import stable_rows, telling_columns
from ...tensor.train import Train, round_train, through_car
from ..sampling.host_series import roughest_point, series_at
from .bases import CoreCost, FibreBases
from .evidence import Evidence
from .polishing import Approximation, capped_train, polish, trial_cut
from .target import Target, largest

# A small car may magnify the errors of the samples by this much, in the 2-norm.
_LARGEST_GAIN = 3
# The watched points are followed until their errors are this share of what is acceptable.
_WATCHED_SHARE = 0.4
# A round follows one point, and another for each so many units of the largest bond.
_BOND_PER_LEAD = 8
# Where a round gains nothing, the next worst points are tried, up to this many rounds.
_PATIENCE = 3
# A car's own rounding is about this many times that of its samples.
_ROUNDING = 3
# Noise has full rank, so following it would never end. A search gives up if so many rounds have
# not halved an error that is within this many times the acceptable one.
_STAGNANT_ROUNDS = 6
_NEARLY_ACCEPTABLE = 30
# A result must pass at new points: so many per variable, or this share of all samples.
_CHECKS_PER_VARIABLE = 12
_CHECKED_SHARE = 1 / 16
_MOST_CHECKS = 4096
# With a cap on the ranks and no tol, the train need only be this much better than its capped form.
_BEYOND_CAP = 10
# The full core is held about this many times on its way to the device.
_CORE_COPIES = 3


class _OutOfSamples(Exception):
    """The budget does not allow the next step."""


@dataclasses.dataclass
class _Car:
    """The samples behind one car of the train.

    Attributes:
        prefixes: ``(A, d)`` points, of which only the coordinates before the axis count.
        suffixes: ``(J, d)`` points, of which only the coordinates after the axis count.
        components: The ``(J,)`` component that goes with each suffix.
        samples: The ``(A, r, J)`` values, for the r pivots of the axis.
        chosen: The pairs (prefix, pivot) that are the next car's prefixes.
        matrix: The ``(A, r, B)`` car itself, for B chosen pairs.
    """

    prefixes: np.ndarray
    suffixes: np.ndarray
    components: np.ndarray
    samples: np.ndarray
    chosen: list[tuple[int, int]]
    matrix: np.ndarray


class TrainCross:
    """The state of a cross approximation, which starts with ``nodes`` on its axes."""

    def __init__(self, evidence: Evidence, nodes: Sequence[int]) -> None:
        self._evidence = evidence
        self._target = evidence.target
        self._axes = range(len(nodes))
        self._bases = FibreBases(evidence, nodes, lambda ranks: CoreCost(2 * sum(ranks), 0))
        self._cars: list[_Car] = []
        self._recent: deque[Train] = deque(maxlen=_STAGNANT_ROUNDS + 1)

    @property
    def _train(self) -> Train:
        return self._recent[-1]

    def run(self) -> Approximation | None:
        """Return the approximation, or None if not even a first one can be had."""
        if not self._bases.start():
            return None
        try:
            self._start_cars()
            while True:
                while not self._stagnates() and self._improve(_WATCHED_SHARE):
                    self._relax_to_cap()
                self._watch_new_points()
                if not self._stagnates() and self._improve(1):
                    continue
                # This tests the result on the earlier samples, and watches the worst that it finds.
                result = self._polished()
                if self._stagnates() or not self._improve(1):
                    return result
        except _OutOfSamples:
            return self._polished() if self._recent else None

    def _severity(self, train: Train) -> float:
        return float(self._evidence.severity(self._evidence.errors(train)).max())

    def _stagnates(self) -> bool:
        if len(self._recent) <= _STAGNANT_ROUNDS:
            return False
        now = self._severity(self._train)
        if now > math.log(_NEARLY_ACCEPTABLE):
            return False
        return now > self._severity(self._recent[0]) - math.log(2)

    def _polished(self) -> Approximation:
        """Polish the best of the recent trains. One that has taken in noise may not be the last."""
        return polish(self._evidence, min(reversed(self._recent), key=self._severity))

    def _improve(self, share: float) -> bool:
        """Follow the worst watched points, if they are above this share of what is acceptable.

        Tell whether the train has grown.
        """
        evidence = self._evidence
        severity = evidence.severity(evidence.errors(self._train) / share)
        order = np.argsort(-severity, kind="stable")[: np.count_nonzero(severity > 0)]
        count = 1 + max(len(car.prefixes) for car in self._cars) // _BOND_PER_LEAD
        for start in range(0, min(len(order), _PATIENCE * count), count):
            if self._follow(evidence.points[order[start : start + count]]):
                self._assemble()
                return True
        return False

    def _assemble(self) -> None:
        """Note the present train. One that a lack of samples interrupts is of no use."""
        factors = list(map(self._bases.factor, self._axes))
        self._recent.append(Train([car.matrix for car in self._cars], factors))
        self._check_ranks()

    def _start_cars(self) -> None:
        """Lay a train of bonds 1 through the first pivots."""
        target = self._target
        point = np.array([[self._bases.pivots(axis)[0] for axis in self._axes]])
        values = self._values(0, point, point[0, :1], point).ravel()
        strongest = np.argmax(np.abs(values) / target.acceptable)
        for axis in self._axes:
            is_last = axis == self._axes[-1]
            components = np.arange(len(values)) if is_last else np.array([strongest])
            suffixes = np.repeat(point, len(components), 0)
            samples = np.zeros((0, 0, len(components)))
            self._cars.append(_Car(point, suffixes, components, samples, [], samples))
        for axis in self._axes:
            self._update(axis)
        self._assemble()

    def _values(
        self, axis: int, prefixes: np.ndarray, along: np.ndarray, suffixes: np.ndarray
    ) -> np.ndarray:
        """Return the ``(A, n, K, C)`` values at every (prefix, place on the axis, suffix)."""
        points = np.tile(suffixes, (len(prefixes), len(along), 1, 1))
        points[..., :axis] = prefixes[:, None, None, :axis]
        points[..., axis] = along[:, None]
        return self._at(points)

    def _at(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(..., C)`` values at ``(..., d)`` points."""
        target = self._target
        rows = points.reshape(-1, target.ndim)
        if not target.affords(len(rows)) and not target.permits(target.unseen(rows)):
            raise _OutOfSamples
        return target.at(rows).reshape(*points.shape[:-1], len(target.scale))

    def _spliced(self, axis: int, points: np.ndarray) -> np.ndarray:
        """Return the ``(A, K, d)`` points that begin as a car's prefixes, and end as these do."""
        prefixes = self._cars[axis].prefixes
        spliced = np.tile(points, (len(prefixes), 1, 1))
        spliced[..., :axis] = prefixes[:, None, :axis]
        return spliced

    def _update(self, axis: int) -> None:
        """Sample what a car's new prefixes and pivots add to it, and fit it again."""
        car = self._cars[axis]
        pivots = self._bases.pivots(axis)
        known, rank, _ = car.samples.shape
        if (known, rank) == (len(car.prefixes), len(pivots)):
            return
        suffixes, place = np.unique(car.suffixes, axis=0, return_inverse=True)

        def sampled(prefixes: np.ndarray, along: np.ndarray) -> np.ndarray:
            return self._values(axis, prefixes, along, suffixes)[:, :, place, car.components]

        wider = np.concatenate([car.samples, sampled(car.prefixes[:known], pivots[rank:])], 1)
        car.samples = np.concatenate([wider, sampled(car.prefixes[known:], pivots)])
        self._fit(axis)

    def _fit(self, axis: int) -> None:
        """Compute a car from its samples, and give the next car any further prefixes it needs."""
        car = self._cars[axis]
        if axis == self._axes[-1]:
            car.matrix = car.samples
            return
        count, rank, width = car.samples.shape
        span = np.linalg.qr(car.samples.reshape(-1, width))[0]
        earlier = [prefix * rank + pivot for prefix, pivot in car.chosen]
        rows, matrix = stable_rows(span, earlier, _LARGEST_GAIN * max(1, width / 4) ** 0.5)
        car.chosen = [divmod(row, rank) for row in rows]
        car.matrix = matrix.reshape(count, rank, -1)
        prefix, pivot = np.transpose(car.chosen)
        following = car.prefixes[prefix]
        following[:, axis] = self._bases.pivots(axis)[pivot]
        self._cars[axis + 1].prefixes = following

    def _rows(self, axis: int, points: np.ndarray) -> np.ndarray:
        """Return the ``(K, r)`` values of an axis's basis at these points."""
        return series_at(self._bases.factor(axis), points[:, axis])

    def _allowed(self, weights: np.ndarray) -> np.ndarray:
        """Return the ``(K, C)`` error that one car may add, at points with these weights."""
        target = self._target
        share = _WATCHED_SHARE * target.acceptable / (2 * math.sqrt(target.ndim))
        noise = np.outer(1 + np.linalg.norm(weights, axis=1), _ROUNDING * target.noise)
        return np.maximum(share, noise)

    def _follow(self, points: np.ndarray) -> bool:
        """Extend each car that adds too much to the error at these points. Tell if any grew.

        ``weights`` are the train so far: the function at a point is close to their sum with its
        values at the points that have the next car's prefixes in place of its first coordinates.
        """
        before = self._size()
        weights = np.ones((len(points), 1))
        for axis in self._axes:
            self._update(axis)
            car = self._cars[axis]
            exact = np.einsum("ka,akc->kc", weights, self._at(self._spliced(axis, points)))
            fitted = through_car(weights, self._rows(axis, points), car.matrix)
            if axis != self._axes[-1]:
                fitted = np.einsum("kb,bkc->kc", fitted, self._at(self._spliced(axis + 1, points)))
            blamed = (np.abs(exact - fitted) > self._allowed(weights)).any(1)
            if blamed.any():
                self._extend_basis(axis, points[blamed], weights[blamed])
                self._extend_suffixes(axis, points[blamed], weights[blamed])
            weights = through_car(weights, self._rows(axis, points), car.matrix)
        return self._size() > before

    def _size(self) -> int:
        return sum(car.samples.size for car in self._cars)

    def _extend_basis(self, axis: int, points: np.ndarray, weights: np.ndarray) -> None:
        """Add fibres to an axis, if its basis is to blame at these points."""
        car = self._cars[axis]
        lines = self._spliced(axis, points)
        at_pivots = self._values(axis, car.prefixes, self._bases.pivots(axis), points)
        residual = self._at(lines) - np.einsum("ki,aikc->akc", self._rows(axis, points), at_pivots)
        parts = weights.T[:, :, None] * residual / self._allowed(weights)
        blame = np.abs(parts.sum(0)).max(1)
        # A fibre is dear, and may well serve the other points too.
        point = int(blame.argmax())
        if blame[point] > 1 / 2:
            prefix = np.abs(parts[:, point]).max(1).argmax()
            self._bases.add(axis, lines[prefix, point][None])
            self._update(axis)

    def _extend_suffixes(self, axis: int, points: np.ndarray, weights: np.ndarray) -> None:
        """Give a car the suffixes of these points, as far as it is to blame and they are new."""
        if axis == self._axes[-1]:
            return
        car = self._cars[axis]
        target = self._target
        values = self._values(axis, car.prefixes, self._bases.pivots(axis), points)
        prefix, pivot = np.transpose(car.chosen)
        residual = values - np.tensordot(car.matrix, values[prefix, pivot], 1)
        effect = np.einsum("ka,ki,aikc->kc", weights, self._rows(axis, points), residual)
        point, component = np.nonzero(np.abs(effect) > self._allowed(weights) / 2)
        columns = residual[:, :, point, component].reshape(car.samples[..., 0].size, -1)
        gains = 1 + np.linalg.norm(car.matrix, axis=2).ravel()
        allowed = target.negligible[component] + np.outer(
            gains, _ROUNDING * target.noise[component]
        )
        new = telling_columns(columns, allowed)
        if new:
            car.suffixes = np.vstack([car.suffixes, points[point[new]]])
            car.components = np.append(car.components, component[new])
            car.samples = np.concatenate([car.samples, values[:, :, point[new], component[new]]], 2)
            self._fit(axis)

    def _watch_new_points(self) -> None:
        """Watch points that the train has not been fitted to, as far as the budget allows."""
        target = self._target
        wanted = max(
            _CHECKS_PER_VARIABLE * target.ndim, _CHECKED_SHARE * target.sampler.evaluations
        )
        count = int(min(wanted, _MOST_CHECKS, target.sampler.spare / 2))
        if count:
            roughest = roughest_point(round_train(self._train)[0])
            features = np.vstack([self._evidence.peaks(), roughest])
            self._evidence.watch(target.random_points(count, features))

    def _relax_to_cap(self) -> None:
        """Stop aiming at digits that a cap on the ranks will take away."""
        target = self._target
        train = self._train
        cap = target.options.rank
        if cap is None or target.options.tol is not None or np.less_equal(train.ranks, cap).all():
            return
        scale = np.where(target.scale > 0, target.scale, 1)
        capped = (largest(self._evidence.errors(capped_train(train, cap)[0])) / scale).max()
        if _BEYOND_CAP * (largest(self._evidence.errors(train)) / scale).max() < capped:
            target.relax(capped / _BEYOND_CAP)

    def _check_ranks(self) -> None:
        """Refuse to go on once the result, whose ranks will only grow, would not fit in memory."""
        target = self._target
        if _core_bytes(target, self._train.ranks) > memory_limit():
            needed = trial_cut(target, self._train).ranks
            check_core(target, tuple(map(min, needed, target.options.rank or needed)))


def _core_bytes(target: Target, ranks: Sequence[int]) -> int:
    return _CORE_COPIES * 8 * math.prod(ranks) * len(target.scale)


def check_core(target: Target, ranks: tuple[int, ...]) -> None:
    """Refuse ranks whose full core would pass the memory limit."""
    check_memory(
        _core_bytes(target, ranks),
        f"{target.sampler.name} stopped after {target.sampler.evaluations} evaluations, which "
        f"show that tol={target.tol:g} takes ranks of at least {ranks}. Such a core",
        "pass a larger tol, a lower cap with rank=, or fewer variables",
    )
