"""What an adaptive build aims at: the size and the noise of each component, and the limits."""

import enum
from collections.abc import Sequence

import numpy as np

from ..._base.limits import memory_limit
from ...chebyshev.nodes import (
    chebyshev_nodes,
    to_coefficients,
    to_values,
    transform_matrix,
    unit_nodes,
)
from ...tensor.truncation import default_tol
from ..options import Options
from ..sampling.memo import Memo
from ..sampling.noise import STENCIL_SAMPLES, measure_noise
from ..sampling.samplers import Sampler, line_points

#: The nodes per axis at the start, those of a train, and the most that refinement goes to.
FIRST_NODES = 17
FIRST_TRAIN_NODES = 5
MOST_NODES = 2**14 + 1
#: From this many variables on, the core is found as a tensor train, and samples are spared.
MANY_VARIABLES = 5
#: An error of up to this many times the noise, or the tail that was left, is put down to that.
NOISE_MARGIN = 8
# Up to this many nodes, two thin matrix products give a tail faster than two transforms.
_SHORT_FIBRE = 257
# A build is checked at 16 random points per axis, within these, and at most this share of the
# budget goes to them.
_FEWEST_CHECKS = 64
_MOST_CHECKS = 4096
_CHECKED_SHARE = 1 / 8
# A train starts with this many per variable, and adds more as it goes.
_FIRST_CHECKS_PER_VARIABLE = 6
# As shares of tol: the error that is aimed at, and a residual that is left alone. A train has few
# checks, which may miss the worst place, and a term of its error comes from each variable.
_AIM = 10
_NEGLIGIBLE = 0.2
_TRAIN_AIM = 0.3
_TRAIN_NEGLIGIBLE = 0.015


class Limit(enum.Enum):
    """What can stop a build short of its tolerance."""

    EVALUATIONS = enum.auto()
    NODES = enum.auto()
    MEMORY = enum.auto()


def largest(values: np.ndarray) -> np.ndarray:
    """Return each component's largest absolute value."""
    return np.abs(values).reshape(-1, values.shape[-1]).max(0, initial=0)


def tail_values(fibres: np.ndarray, least: int = 3) -> np.ndarray:
    """Return what the last eighth of the degrees, or the last ``least``, adds to the fibres."""
    count = len(fibres)
    length = max(least, count // 8)
    if count <= _SHORT_FIBRE:
        tail = transform_matrix(count, fibres.dtype)[-length:] @ fibres.reshape(count, -1)
        return (to_values(np.eye(count)[:, -length:], count) @ tail).reshape(fibres.shape)
    coefficients = to_coefficients(fibres)
    coefficients[:-length] = 0
    return to_values(coefficients, count)


def tail_size(fibres: np.ndarray, least: int = 3) -> np.ndarray:
    """Return, per component, the largest of those values."""
    return largest(tail_values(fibres, least))


class Target:
    """A function being approximated. With ``nodes``, only its values on that grid count.

    Values have their components on the last axis, and sizes and errors are ``(C,)`` arrays. Three
    sizes of error steer a build, from the least up: ``noise``, ``negligible`` and ``acceptable``.

    Attributes:
        divisor: The powers of two that samples are divided by, so that no sum of them overflows.
        scale: The largest value seen.
        unresolved: The largest tail that refinement had to leave.
        silenced: For a component that is nothing but noise, the size below which it counts as 0.
        limits: Those that have held the build back.
        by_train: Whether the core is found as a tensor train. No point is then sampled twice.
        first_points: Seeded random points, and the sampler's landmarks.
        first_values: The values there.
    """

    def __init__(self, sampler: Sampler, options: Options) -> None:
        self.sampler = sampler
        self.options = options
        self.nodes = options.nodes
        self.ndim = options.ndim
        self.rng = np.random.default_rng(options.seed)
        self.limits: set[Limit] = set()
        self.by_train = self.ndim >= MANY_VARIABLES and options.method != "full"
        self._memo = Memo(sampler) if self.by_train else None
        self._relaxed_tol = 0.0
        self.first_points = self._first_points()
        values = (self._memo or sampler).at(self.first_points)
        self.divisor = np.ldexp(1.0, np.maximum(np.frexp(largest(values))[1] - 1, 0))
        self.scale = np.zeros_like(self.divisor)
        self.unresolved = np.zeros_like(self.divisor)
        self.silenced = np.zeros_like(self.divisor)
        self._measured_noise = np.zeros_like(self.divisor)
        self._jitter = np.zeros((self.ndim, len(self.divisor)))
        if sampler.components > 1 and self.affords(4 * STENCIL_SAMPLES):
            level, alone = measure_noise(sampler)
            self.silenced = np.where(alone, NOISE_MARGIN * (largest(values) / self.divisor), 0)
            self._measured_noise = np.where(alone, self.silenced, level / self.divisor)
        self.first_values = self._received(values)

    def _first_points(self) -> np.ndarray:
        room = int(_CHECKED_SHARE * self.sampler.budget)
        if self.by_train:
            count = _FIRST_CHECKS_PER_VARIABLE * self.ndim
        else:
            count = min(max(16**self.ndim, _FEWEST_CHECKS), _MOST_CHECKS)
        points = self.random_points(min(count, max(room, 1)), np.zeros((1, self.ndim)))
        if self.nodes is not None:
            return points
        landmarks = self.sampler.landmarks()
        if self.by_train:  # with no first grid, nothing else goes to the centre and the ends
            landmarks = np.vstack([landmarks, np.outer([0, -1, 1], np.ones(self.ndim))])
        return np.vstack([points, landmarks[:room]])

    def random_points(self, count: int, features: np.ndarray) -> np.ndarray:
        """Return points at which to check a result, some near the ``(K, d)`` ``features``."""
        rng = self.rng
        if self.nodes is not None:
            index = rng.integers(0, self.nodes, (count, self.ndim))
            return np.stack(list(map(unit_nodes, index.T, self.nodes)), 1)
        points = rng.uniform(-1, 1, (count, self.ndim))
        if not self.by_train:
            points[::4] = np.sin(np.pi / 2 * points[::4])  # a share lies close to the faces
            return points
        # In many variables, even sampling comes near neither the corners nor any given point.
        points[1::4] = np.clip(2 * points[1::4], -1, 1)
        points[2::8] = np.sign(points[2::8])
        near = points[3::4]
        centres = rng.choice(features, len(near))
        near[:] = centres + rng.uniform(0, 1, (len(near), 1)) * (near - centres)
        return points

    def _received(self, values: np.ndarray) -> np.ndarray:
        values = values / self.divisor
        if self.silenced.any():
            values[np.abs(values) <= self.silenced] = 0
        self.scale = np.maximum(self.scale, largest(values))
        return values

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Sample ``(P, C)`` values at ``(P, d)`` points of [-1, 1]^d."""
        return self._received((self._memo or self.sampler).at(unit))

    def on_lines(self, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
        """Sample ``(n, K, C)`` values at ``n`` places on lines through ``(K, d)`` points."""
        if self._memo is None:
            return self._received(self.sampler.on_lines(axis, along, through))
        return self.at(line_points(axis, along, through)).reshape(len(along), len(through), -1)

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Sample ``(n1, ..., nd, C)`` values on a product grid."""
        return self._received(self.sampler.on_grid(axes))

    def unseen(self, unit: np.ndarray) -> int:
        """Return how many samples ``at`` would take."""
        return len(unit) if self._memo is None else self._memo.unseen(unit)

    def remembered(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to ``most`` of the points that a train has sampled, and their values."""
        assert self._memo is not None
        points, values = self._memo.samples(most)
        return points, self._received(values)

    def obstacle(self, count: float, held: float = 0, nodes: int = 0) -> Limit | None:
        """Return what forbids ``count`` more samples, ``held`` values in memory, or ``nodes``."""
        if nodes > MOST_NODES:
            return Limit.NODES
        if count > self.sampler.spare:
            return Limit.EVALUATIONS
        return Limit.MEMORY if 8 * held * self.sampler.components > memory_limit() else None

    def affords(self, count: float, held: float = 0) -> bool:
        """Tell whether there is room for work that the build can do without."""
        return self.obstacle(count, held) is None

    def permits(self, count: float, held: float = 0, nodes: int = 0) -> bool:
        """Tell whether there is room for work that is needed. If not, note the limit."""
        if limit := self.obstacle(count, held, nodes):
            self.limits.add(limit)
        return limit is None

    def see_slopes(self, axis: int, fibres: np.ndarray) -> None:
        """Note how much the rounding of a coordinate moves the values on ``(n, K, C)`` fibres."""
        if len(fibres) == 1:
            return
        low, high = self.sampler.domain[axis]
        unit = chebyshev_nodes(len(fibres))
        reach = abs(high + low) / (high - low) + np.abs(unit[1:] + unit[:-1]) / 2
        steps = np.abs(np.diff(fibres, axis=0)).max(1)
        moves = steps * (self.eps * reach / np.diff(unit))[:, None]
        # A jump is steep at one place only; rounding noise is wherever the function is steep.
        typical = np.sort(moves, 0)[-min(4, len(moves))]
        self._jitter[axis] = np.maximum(self._jitter[axis], typical)

    @property
    def eps(self) -> float:
        """The precision of the samples."""
        return float(np.finfo(self.sampler.dtype).eps)

    @property
    def tol(self) -> float:
        """The relative tolerance that can be worked to."""
        asked = self.options.tol or default_tol(self.sampler.dtype)
        return max(asked, 2 * self.eps, self._relaxed_tol)

    def relax(self, tol: float) -> None:
        """Aim at no less than this tolerance from now on."""
        self._relaxed_tol = max(self._relaxed_tol, tol)

    @property
    def aim(self) -> float:
        """The largest error that calls for no more work, relative to the peak and noise apart."""
        if self.by_train:
            return _TRAIN_AIM * self.tol
        return min(_AIM * self.tol, max(self.tol, 0.1))

    @property
    def noise(self) -> np.ndarray:
        """The rounding error that the samples must be expected to have. It is never zero."""
        rounding = self.eps * self.scale + np.hypot.reduce(self._jitter, 0)
        known = np.maximum(self._measured_noise, self.sampler.noise / self.divisor)
        return np.maximum(np.maximum(rounding, known), np.finfo(np.float64).smallest_subnormal)

    @property
    def negligible(self) -> np.ndarray:
        """The size of a residual or a tail that is left alone, noise apart."""
        share = _TRAIN_NEGLIGIBLE if self.by_train else _NEGLIGIBLE
        return np.maximum(share * self.tol * self.scale, self.unresolved)

    @property
    def acceptable(self) -> np.ndarray:
        """The error that calls for no more work."""
        aim = self.aim * self.scale
        return np.maximum.reduce([aim, NOISE_MARGIN * self.noise, 10 * self.unresolved])

    def accepts(self, errors: np.ndarray) -> bool:
        """Tell whether all of these errors are acceptable."""
        return bool((errors <= self.acceptable).all())

    def resolves(self, axis: int, fibres: np.ndarray) -> bool:
        """Tell whether ``(n, K, C)`` fibres have enough nodes."""
        self.see_slopes(axis, fibres)
        if self.by_train:
            # The degrees that are missing are smaller than the last two, and checks will follow.
            allowed = np.maximum(self.aim * self.scale, self.unresolved)
            return bool((tail_size(fibres, least=2) <= allowed + self.noise).all())
        return bool((tail_size(fibres) <= self.negligible + self.noise).all())

    def give_up_on(self, tails: np.ndarray) -> None:
        """Note tails that a limit keeps from being resolved."""
        too_large = tails > self.negligible + self.noise
        self.unresolved = np.where(too_large, np.maximum(self.unresolved, tails), self.unresolved)
