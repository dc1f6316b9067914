"""Scattered samples to a ChebTuck: alternating least squares, then optax."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import (
    Array,
    is_traced,
    magnitude,
    matmul,
    namespace,
    norm,
    to_device,
    to_host,
    under_trace,
)
from ..._base.checks import Domain
from ..._base.limits import check_memory
from ..._base.points import frame, is_outside, is_single, to_unit, walls
from ...chebyshev.series import basis, derivative
from ...function.calculus import half_lengths
from ...function.chebtuck import ChebTuck, assemble
from ...tensor.formats import Tucker
from ...tensor.truncation import PASS_SIZES, default_tol
from ..report import Report, finish
from . import least_squares
from .least_squares import Samples, residual


def _checked(points: Any, values: Any, gradients: Any, box: Domain) -> list[Array]:
    """Return the points, the values and, if there are any, the gradients."""
    arrays = {"points": checks.real_array(points, "points")}
    count = len(arrays["points"]) if arrays["points"].ndim else 0
    arrays["values"] = checks.real_array(values, "values")
    if gradients is not None:
        arrays["gradients"] = checks.real_array(gradients, "gradients")
    for name, array in arrays.items():
        shape = (count,) if name == "values" else (count, len(box))
        if not count or array.shape not in (shape, shape[:1] if len(box) == 1 else shape):
            raise ValueError(
                f"{name} has shape {array.shape}; for P >= 1 samples in {len(box)} dimensions, "
                f"pass points (P, {len(box)}), values (P,) and gradients (P, {len(box)})."
            )
        checks.check_finite(array, name)
        arrays[name] = array.reshape(shape)
    if not is_traced(arrays["points"]):
        host = np.asarray(arrays["points"])
        strays = np.flatnonzero(is_outside(host, walls(box, np.dtype(float), is_single(host))))
        if len(strays):
            raise ValueError(
                f"points[{strays[0]}] = {checks.format_point(host[strays[0]])} is outside the "
                f"domain {checks.format_domain(box)}; pass a domain that holds every point."
            )
    return list(arrays.values())


@jax.custom_jvp
def _no_slope(tree: Any) -> Any:
    return tree


@_no_slope.defjvp
def _refuse_slope(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "fit cannot be differentiated with respect to its samples; train a ChebTuck as an optax "
        "parameter, or build with from_function, from_values or from_grid."
    )


def _samples(
    box: Domain, nodes: tuple[int, ...], points: Array, values: Array, *more: Array
) -> Samples:
    """Return one row per value, and one per gradient component, weighted to count alike."""
    xp, dtype = namespace(points, values), values.dtype
    unit = to_unit(points, frame(box, dtype))
    unit = xp.where(is_outside(points, walls(box, dtype, True))[:, None], np.nan, unit)
    bases = [basis(unit[:, axis], count).T for axis, count in enumerate(nodes)]
    if not more:
        return Samples(bases, values)
    slopes = more[0] * np.array([half_lengths(box)], dtype)
    spread, steep = norm(values - values.mean()), norm(slopes)
    weight = xp.where((spread > 0) & (steep > 0), spread / xp.where(steep > 0, steep, 1), 1)
    stacked = []
    for axis, plain in enumerate(bases):
        sloped = weight * matmul(plain, derivative(np.eye(nodes[axis], dtype=dtype)))
        stacked.append(
            xp.concatenate([sloped if k == axis else plain for k in range(-1, len(box))])
        )
    return Samples(stacked, xp.concatenate([values, (weight * slopes).T.ravel()]))


@partial(jax.jit, static_argnums=(0, 1))
def _descend(optimizer: Any, steps: int, start: ChebTuck, samples: Samples) -> ChebTuck:
    """Run the optimiser on the mean squared misfit, and return the best series that it met."""
    import optax  # its import takes half a second, which only this call should pay

    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)

    def loss(function: ChebTuck) -> Array:
        return jnp.mean(residual(function._tucker, samples) ** 2)

    def step(_: Array, carry: tuple) -> tuple:
        function, state, best, least = carry
        value, slope = jax.value_and_grad(loss)(function)
        best = jax.tree.map(partial(jnp.where, value < least), function, best)
        change, state = solver.update(
            slope, state, function, value=value, grad=slope, value_fn=loss
        )
        return optax.apply_updates(function, change), state, best, jnp.fmin(value, least)

    return jax.lax.fori_loop(0, steps + 1, step, (start, solver.init(start), start, loss(start)))[2]


def _rms(array: Array) -> Array:
    return norm(array) / math.sqrt(len(array))


def _judge(train: float, held: float, size: float, tol: float | None) -> bool:
    """Warn of a tolerance that was missed, and of a fit that holds at its samples alone."""
    missed = held > max(5 * train, 0.01 * size) if tol is None else held > tol * size
    if missed:
        checks.warn(
            f"fit has a relative RMS error of {held / size:.1e} on held-out samples and of "
            f"{train / size:.1e} on the rest" + (f", for tol={tol:g}" if tol else "") + ". Pass "
            "more samples; or smaller nodes and rank if the two differ, and larger ones if not.",
            checks.ConvergenceWarning,
        )
    return not missed


def fit(
    points: Any,
    values: Any,
    domain: Any,
    gradients: Any = None,
    optimizer: Any = None,
    *,
    nodes: Any = None,
    tol: float | None = None,
    rank: Any = None,
    steps: int = 100,
    holdout: float = 0.1,
    seed: int = 0,
    full_output: bool = False,
) -> Any:
    """Fit a ChebTuck to scattered samples by least squares.

    With ``nodes`` and ``rank`` and no ``tol``, it works under ``jit`` and ``vmap``. It cannot be
    differentiated. Sizes that are not given grow while the error on held-out samples falls.

    Args:
        points: Shape ``(P, d)``, inside the box.
        values: Shape ``(P,)``.
        domain: One ``(low, high)`` pair per axis.
        gradients: Shape ``(P, d)``, if known.
        optimizer: The optax optimiser that follows alternating least squares; by default L-BFGS.
        nodes: The Chebyshev nodes per axis.
        tol: The relative RMS error on held-out samples at which sizes stop growing.
        rank: The Tucker ranks; with ``tol`` or without ``nodes``, a cap on them.
        steps: The steps of the optimiser. The best series met is kept.
        holdout: The share of the samples that only measures the error.
        seed: Seeds the choice of those samples.
        full_output: Whether to return ``(f, report)``. Its ``error_estimate`` is the largest error
            on held-out samples; ``details`` has ``holdout_rms`` and ``training_rms``.
    """
    box, dtype = checks.as_domain(domain), checks.float_dtype(points, values, gradients)
    data, ndim = _checked(points, values, gradients, box), len(box)
    counts = None if nodes is None else checks.per_axis(nodes, ndim, "nodes")
    ranks = None if rank is None else checks.per_axis(rank, ndim, "rank")
    tol, steps = tol and checks.tolerance(tol), checks.integer(steps, "steps", 0)
    if not checks.positive(holdout, "holdout", zero=True) < 1:
        raise ValueError(f"holdout is a share of the samples, below 1, but is {holdout!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}; pass an instance, such as optax.adam(1e-3).")
    checks.check_range(data[1], dtype, "values")
    order = np.random.default_rng(checks.integer(seed, "seed", 0)).permutation(len(data[0]))
    held, kept = np.split(order, [int(holdout * len(order))])
    sized = counts is not None and ranks is not None and tol is None
    if not sized:
        checks.require_eager("fit", PASS_SIZES, data)
        if not len(held):
            raise ValueError(
                f"fit picks sizes by held-out samples, but holdout={holdout} of {len(order)} "
                "samples is none; pass more of either, or nodes= and rank=."
            )
    rows = len(kept) * (1 if gradients is None else 1 + ndim)
    most = counts or (min(129, max(rows // (4 * ndim), 2)),) * ndim
    if sized and ranks is not None:
        free = least_squares.unknowns(most, ranks)
        if free > rows:
            raise ValueError(
                f"nodes={most} and rank={ranks} have {free} unknowns, but there are {rows} numbers "
                "to fit; pass more samples, or smaller sizes."
            )
        check_memory(32 * free**2, f"A fit of {free} unknowns", "pass smaller sizes")
    check_memory(24 * rows * sum(most), f"A fit to {rows} numbers", "pass fewer samples or nodes")

    traced = under_trace(data)
    data = (
        _no_slope(to_device([array.astype(dtype) for array in data], dtype))
        if traced
        else to_host(data)
    )
    scale = magnitude(data[1])
    data[1:] = [array / scale for array in data[1:]]
    training = _samples(box, most, *(array[kept] for array in data))
    plain = _samples(box, most, data[0][kept], data[1][kept])
    check = _samples(box, most, data[0][held], data[1][held]) if len(held) else plain
    if sized and ranks is not None:
        series = least_squares.at_sizes(training, most, ranks)
    else:
        goal = (tol or default_tol(dtype)) * float(_rms(data[1])) / 2
        series = least_squares.search_sizes(
            training, lambda each: float(_rms(residual(each, check))), counts, ranks, goal
        )
    short = Samples(
        [b[:, :m] for b, m in zip(training.bases, series.shape, strict=True)], training.data
    )
    function = assemble(box, to_device(series, dtype))
    if steps:
        function = _descend(optimizer, steps, function, to_device(short, dtype))
    series = function._tucker if traced else to_host(function._tucker)
    errors, train = residual(series, check), _rms(residual(series, plain))
    converged = traced or _judge(float(train), float(_rms(errors)), float(_rms(data[1])), tol)
    unknown = 1 if len(held) else math.nan
    details = {"holdout_rms": scale * _rms(errors) * unknown, "training_rms": scale * train}
    report = Report(converged, len(order), scale * abs(errors).max() * unknown, None, details)
    result = assemble(box, to_device(Tucker(series.core * scale, series.factors), dtype))
    return finish(result, report if full_output else None)
