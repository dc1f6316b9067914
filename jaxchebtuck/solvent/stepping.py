"""An eager solve, a few steps at a time, so that a long one can show its progress."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base import checks
from . import sums
from .iteration import Iterate, Problem, Stopping
from .layout import SolventLayout

#: A grid of this many nodes takes some seconds.
_LONG = 2_500_000
_STEPS_PER_REPORT = 3


@contextlib.contextmanager
def progress_bar(layout: SolventLayout, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share that is done. By default, long solves get a bar."""
    if not (math.prod(layout.grid.shape) >= _LONG if wanted is None else wanted):
        yield lambda share: None
        return
    from tqdm import auto  # in a notebook with no widgets, this import warns

    with auto.tqdm(desc="Solving", total=100, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda share: bar.update(max(int(100 * min(share, 1)) - bar.n, 0))


def iterate(
    layout: SolventLayout,
    problem: Problem,
    state: Iterate,
    stopping: Stopping,
    report: Callable[[float], None],
) -> tuple[Iterate, bool]:
    """Return the last state and whether it converged, with a warning if not."""
    error = math.inf
    steps = 0
    while error > stopping.tol and steps < stopping.max_steps:
        steps = min(steps + _STEPS_PER_REPORT, stopping.max_steps)
        state = sums.advance(layout, problem.network, state, stopping.tol, steps)
        square = np.asarray(state.square)
        first = np.asarray(state.first)
        error = math.sqrt(abs(square) / first) if first else 0.0
        if not math.isnan(error):  # the residual falls geometrically
            report(math.log(max(error, stopping.tol)) / math.log(stopping.tol))
    converged = error <= stopping.tol
    if not converged:
        checks.warn(
            f"The solver did not converge: after {int(state.steps)} steps its relative residual is "
            f"{error:.2g}, above tol={stopping.tol:g}; pass a larger max_steps or tol.",
            checks.ConvergenceWarning,
        )
    return state, converged
