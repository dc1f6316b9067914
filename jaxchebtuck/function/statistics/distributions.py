"""From the distribution of one variable to a quadrature rule for it, with positive weights.

The interval is cut into panels, on each of which the Clenshaw-Curtis rule takes the density. The
first panels are narrow enough for the square of the series. Those on which the density is not yet a
polynomial of low degree are halved, so the panels close in on a peak, a kink, a jump or a pole.

A distribution with a ``cdf`` also tells each panel's exact mass. A panel's weights are scaled to
that, and a mismatch has it halved. So no peak is too narrow to be found, and even a discrete
distribution works, with no density at all.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, is_traced, namespace, nan_unless, pad_rows
from ..._base.checks import Domain
from ...chebyshev.nodes import chebyshev_nodes, to_coefficients
from ...chebyshev.series import quadrature_weights
from ...tensor.formats import Tucker

# Half of a panel's degrees are for the density, and half for the square of the series.
_PANEL_NODES = 33
_PANELS_PER_NODE = 1.25
# The fewest first panels. A plain density needs more, since a peak between nodes would go unseen.
_LEAST_PANELS = 16
_LEAST_PANELS_FOR_DENSITY = 240
_MOST_HALVINGS = 2048
_MOST_ROUNDS = 100
# A panel is halved if its error is this share of the whole mass, and this share of the worst one's.
_PANEL_ERROR = 1e-13
_NEAR_THE_WORST = 0.01
# A panel of fewer roundings than this cannot be halved.
_NARROWEST = 64
# A rule whose errors add up to more than this, or to so many roundings of the density, has failed.
_FAILED = 1e-6
_FAILED_ROUNDINGS = 300
_MOST_MASS_OUTSIDE = 0.05
_EPS = float(np.finfo(float).eps)


@runtime_checkable
class Frozen(Protocol):
    """A distribution with all its parameters set, such as ``scipy.stats.norm(0, 1)``."""

    def cdf(self, x: Any, /) -> Any:
        """Return the probability of a value up to ``x``."""


#: None for uniform, a frozen distribution of SciPy's, or a density, which need not be normalised.
Distribution: TypeAlias = Frozen | Callable[[Any], ArrayLike] | None
#: One distribution for each variable, or for some of them by their axes, or one for all.
Distributions: TypeAlias = Sequence[Distribution] | Mapping[int, Distribution] | Distribution


class Rule(NamedTuple):
    """Nodes in [-1, 1], and weights that add up to 1."""

    nodes: Array
    weights: Array


class _Panels(NamedTuple):
    """The ``(n, 2)`` ends of some panels, the weights of their nodes, and their errors in mass."""

    ends: np.ndarray
    weights: Array
    errors: Array


def _nodes_of(ends: np.ndarray) -> np.ndarray:
    low, high = ends.T[..., None]
    return np.clip(low + (high - low) * chebyshev_nodes(_PANEL_NODES, (0, 1)), low, high)


def _clenshaw_curtis(ends: np.ndarray, density: Array, length: float) -> _Panels:
    """Weigh panels by the density at their nodes. Its upper half of degrees is the error."""
    halves = (np.diff(ends) / (2 * length)).astype(density.dtype)
    weights = density * quadrature_weights(_PANEL_NODES)[None].astype(density.dtype) * halves
    upper = to_coefficients(density, 1)[:, _PANEL_NODES // 2 + 1 :]
    return _Panels(ends, weights, (namespace(upper).abs(upper) * halves).sum(1))


def _concrete_if_possible(fn: Callable[[Any], Any], x: np.ndarray) -> Any:
    """Call ``fn``. Inside ``jit``, JAX code is traced even for constants unless told otherwise."""
    found = fn(x)
    if is_traced(found):
        # Older JAX cannot run every loop at compile time.
        with contextlib.suppress(NotImplementedError), jax.ensure_compile_time_eval():
            return fn(x)
    return found


class _Variable:
    """One variable's distribution, cut to its interval, for a series of so many nodes."""

    def __init__(self, source: Any, name: str, span: tuple[float, float], nodes: int) -> None:
        # norm(0, 1).pdf stands for its distribution, which knows its mass outside the box.
        owner = getattr(source, "__self__", None)
        is_pdf = isinstance(owner, Frozen) and getattr(source, "__name__", "") == "pdf"
        self._source: Any = owner if is_pdf else source
        self._frozen = isinstance(self._source, Frozen)
        if not self._frozen and not callable(source):
            raise ValueError(
                f"{name} is {source!r}; pass None for uniform, a frozen distribution such as "
                "scipy.stats.norm(0, 1), or a function that gives the density."
            )
        self._name = name
        self._span = span
        self._length = span[1] - span[0]
        self._nodes = nodes
        self._eps = _EPS

    def _call(self, fn: Callable[[Any], Any], x: np.ndarray) -> Array:
        """Return ``fn`` at each entry. It is traced only if ``fn`` closes over something traced."""
        flat = x.reshape(-1, 1) if getattr(fn, "ndim", None) == 1 else x.ravel()  # a ChebTuck
        with np.errstate(all="ignore"):
            try:
                found = _concrete_if_possible(fn, flat)
            except (TypeError, ValueError):
                found = self._one_at_a_time(fn, flat)
        values = checks.real_array(found, f"The value of {self._name}")
        if values.shape not in ((), (x.size,)):
            raise ValueError(
                f"{self._name} gives the shape {values.shape} for {x.size} values of its variable; "
                "it must describe one variable, and give one number for each value."
            )
        if jnp.issubdtype(values.dtype, jnp.floating):
            self._eps = max(self._eps, float(jnp.finfo(values.dtype).eps))
        if is_traced(values):
            return (
                jnp.broadcast_to(values, x.size).reshape(x.shape).astype(checks.float_dtype(values))
            )
        return np.broadcast_to(np.asarray(values, float), x.size).reshape(x.shape)

    def _one_at_a_time(self, fn: Callable[[Any], Any], flat: np.ndarray) -> list[Any]:
        """Serve a density that takes only numbers, as one with ``math.exp`` or ``if`` does."""
        try:
            return [fn(value) for value in flat.tolist()]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self._name} fails on values of its variable ({error}); pass a density of one "
                "argument, or a distribution with its parameters, such as scipy.stats.beta(2, 5)."
            ) from error

    def _by_density(self, ends: np.ndarray) -> _Panels:
        x = _nodes_of(ends)
        density = self._call(self._source, x)
        # A pole is left to the halving. On a face, a formula may also give NaN, as x log x does.
        xp = namespace(density)
        density = xp.where(
            (density == np.inf) | (np.isin(x, self._span) & xp.isnan(density)), 0, density
        )
        if is_traced(density):
            return _clenshaw_curtis(
                ends, density * nan_unless(density >= 0, density.dtype), self._length
            )
        # A density that is itself an approximation may dip below zero by its error.
        wrong = ~(density >= -_FAILED * np.abs(density[np.isfinite(density)]).max(initial=0))
        if wrong.any():
            raise ValueError(
                f"{self._name} is {density[wrong][0]:.3g} at {x[wrong][0]:.6g}; a density must be "
                "zero or positive on the whole interval."
            )
        return _clenshaw_curtis(ends, np.maximum(density, 0), self._length)

    def _masses(self, ends: np.ndarray) -> np.ndarray:
        low, high = self._span
        # A discrete value on the low face is inside.
        ends = np.where(ends == low, low - _NARROWEST * _EPS * max(abs(low), abs(high)), ends)
        below = np.asarray(self._call(self._source.cdf, ends))
        survival = getattr(self._source, "sf", None) or getattr(self._source, "ccdf", None)
        masses = np.diff(below)[:, 0]
        if survival is not None:  # it keeps the digits of the upper tail
            masses = np.where(below[:, 0] > 0.5, -np.diff(self._call(survival, ends))[:, 0], masses)
        if not np.isfinite(masses).all():
            raise ValueError(f"The cdf of {self._name} is not finite; check its parameters.")
        return np.maximum(masses, 0)

    def _by_cdf(self, ends: np.ndarray) -> _Panels:
        masses = self._masses(ends)
        pdf = getattr(self._source, "pdf", np.zeros_like)
        density = np.nan_to_num(self._call(pdf, _nodes_of(ends)), posinf=0) * self._length
        _, weights, errors = _clenshaw_curtis(ends, density, self._length)
        found = weights.sum(1, keepdims=True)
        even = np.broadcast_to(quadrature_weights(_PANEL_NODES) / 2, weights.shape)
        shares = np.divide(weights, found, out=even.copy(), where=found > 0)
        errors = np.minimum(errors + np.abs(masses - found[:, 0]), masses)
        # The mass is right, and can only be misplaced within the panel. By Markov's inequality, the
        # square of the series changes by no more than this share there.
        change = np.minimum(np.diff(ends)[:, 0] / self._length * 8 * self._nodes**2, 1)
        return _Panels(ends, shares * masses[:, None], errors * change)

    def _halved(self, panels: _Panels, weigh: Callable[[np.ndarray], _Panels]) -> _Panels:
        """Halve the worst panels, again and again."""
        most = len(panels.ends) + _MOST_HALVINGS
        for _ in range(_MOST_ROUNDS):
            wide = np.diff(panels.ends)[:, 0] > _NARROWEST * _EPS * np.abs(panels.ends).max(1)
            errors = np.where(wide, panels.errors, 0)
            allowed = max(_PANEL_ERROR, self._eps) * panels.weights.sum()
            rough = errors > max(allowed, _NEAR_THE_WORST * errors.max())
            if not rough.any() or len(errors) + rough.sum() > most:
                break
            low, high = panels.ends[rough].T
            middle = low / 2 + high / 2
            halves = weigh(np.column_stack([np.append(low, middle), np.append(middle, high)]))
            kept = (each[~rough] for each in panels)
            panels = _Panels(*map(np.concatenate, zip(kept, halves, strict=True)))
        return panels

    def _check(self, mass: float, error: float) -> None:
        interval = checks.format_domain((self._span,))
        if not mass > 0:
            raise ValueError(
                f"{self._name} has no mass in {interval}, the interval of its variable; check its "
                "parameters and units. For a very narrow peak, pass a distribution of SciPy's."
            )
        if self._frozen and mass < 1 - _MOST_MASS_OUTSIDE:
            checks.warn(
                f"{self._name} has {1 - mass:.0%} of its mass outside {interval}, the interval of "
                "its variable. It is cut to that interval, and the statistics are those of what is "
                "left; for the whole distribution, build the function on a larger box."
            )
        if error > self._failed * mass:
            checks.warn(
                f"{self._name} could be integrated only to about {error / mass:.0e}, and the "
                "statistics are no better. If the density has a pole, pass a distribution of "
                "SciPy's; if it is noisy, smooth it.",
                checks.ConvergenceWarning,
            )

    @property
    def _failed(self) -> float:
        return max(_FAILED, _FAILED_ROUNDINGS * self._eps)

    def rule(self, dtype: np.dtype) -> Rule:
        """Return the rule. A traced density keeps its first panels, and gives NaN if they fail."""
        weigh = self._by_cdf if self._frozen else self._by_density
        least = _LEAST_PANELS if self._frozen else _LEAST_PANELS_FOR_DENSITY
        edges = chebyshev_nodes(
            1 + max(least, math.ceil(_PANELS_PER_NODE * self._nodes)), self._span
        )
        panels = weigh(np.column_stack([edges[:-1], edges[1:]]))
        if is_traced(panels):
            mass = panels.weights.sum()
            good = nan_unless(panels.errors.sum() <= self._failed * mass, mass.dtype)
            weights = panels.weights.ravel() / mass * good
            return Rule(self._to_unit(panels.ends).astype(dtype), weights.astype(dtype))
        panels = self._halved(panels, weigh)
        mass = panels.weights.sum()
        self._check(float(mass), float(panels.errors.sum()))
        used = panels.weights.ravel() > 0
        rule = Rule(self._to_unit(panels.ends)[used], panels.weights.ravel()[used] / mass)
        # Rules of like lengths share one compilation.
        length = 2 ** math.ceil(math.log2(len(rule.nodes)))
        return Rule(*(pad_rows(each, length).astype(dtype) for each in rule))

    def _to_unit(self, ends: np.ndarray) -> np.ndarray:
        return (_nodes_of(ends).ravel() - self._span[0]) / (self._length / 2) - 1


def _per_axis(distributions: Any, ndim: int) -> list[Any]:
    if isinstance(distributions, Mapping):
        named = {
            checks.axis_index(key, ndim, "A key of distributions"): each
            for key, each in distributions.items()
        }
        return [named.get(axis) for axis in range(ndim)]
    if callable(distributions) or not isinstance(distributions, Iterable):
        return [distributions] * ndim
    listed = list(distributions)
    if len(listed) != ndim:
        raise ValueError(
            f"distributions has {len(listed)} entries for {ndim} variables; give one for each, "
            "with None for a uniform one, or a dict from axes to distributions."
        )
    return listed


def rules(
    series: Tucker, domain: Domain, distributions: Distributions, axes: Sequence[int]
) -> dict[int, Rule]:
    """Return the rules of those among ``axes`` that are not uniform."""
    sources = _per_axis(distributions, len(domain))
    found = {}
    for axis in axes:
        if sources[axis] is not None:
            name = f"distributions[{axis}]"
            variable = _Variable(sources[axis], name, domain[axis], series.shape[axis])
            found[axis] = variable.rule(series.core.dtype)
    return found
