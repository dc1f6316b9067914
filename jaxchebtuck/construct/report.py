"""What a constructor says about its result: the report, and any warning."""

import dataclasses
from typing import Any, TypeAlias

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, is_traced
from .._jax.registration import serializable
from ..function.chebtuck import ChebTuck


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The second result of ``full_output=True``. A pytree. Errors are absolute.

    An eager call gives Python numbers, and a traced one arrays.

    Attributes:
        converged: Whether the tolerance was reached; true where none was asked for.
        evaluations: How many values of the function or the grid were read. Where a function is
            sampled on a given grid, the report itself takes ``details["checks"]`` more.
        error_estimate: The largest error, measured or estimated.
        error_bound: The paper's bound on the largest error, or None where it proves none.
        details: The named parts of the bound, and other figures of the method.
    """

    converged: bool | Array
    evaluations: int = dataclasses.field(metadata={"static": True})
    error_estimate: float | Array
    error_bound: float | Array | None = None
    details: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        def show(value: object) -> str:
            return f"{value:.2e}" if isinstance(value, float) else str(value)

        names = ("converged", "evaluations", "error_estimate", "error_bound")
        return f"Report({', '.join(f'{name}={show(getattr(self, name))}' for name in names)})"


#: What a constructor returns, without ``full_output`` or with it. Each constructor has an overload
#: for either, and a loose third for a flag that is known only at run time. That one takes any
#: arguments, which is what the ``type: ignore`` on each implementation is for.
Constructed: TypeAlias = ChebTuck | tuple[ChebTuck, Report]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """A constructor's work, before the caller has been told of it. A pytree.

    Attributes:
        function: The result.
        report: None unless the caller asked for ``full_output``.
        faults: For each way in which the result misses its goal, whole sentences that give the
            finding and the remedy. A traced build cannot read its errors, and has none.
        remarks: The same, for what the caller should know though the goal was met.
    """

    function: ChebTuck
    report: Report | None = None
    faults: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    remarks: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})


def finish(outcome: Outcome) -> Constructed:
    """End a constructor: give at most one warning, and make ``converged`` agree with it."""
    if outcome.faults or outcome.remarks:
        category = checks.ConvergenceWarning if outcome.faults else UserWarning
        checks.warn(" ".join(outcome.faults + outcome.remarks), category)
    report = outcome.report
    if report is None:
        return outcome.function
    if outcome.faults:
        report = dataclasses.replace(report, converged=False)
    if not is_traced(report):
        report = jax.tree.map(_plain, report)
    return outcome.function, report


def _plain(leaf: Array | float) -> np.ndarray | float:
    """Return a Python number, or for a figure per component a NumPy array."""
    array = np.asarray(leaf)
    return array if array.ndim else array.item()
