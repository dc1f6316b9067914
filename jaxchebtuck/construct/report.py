"""What a constructor says about its result."""

import dataclasses
from typing import Any

import jax
import numpy as np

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


def finish(function: ChebTuck, report: Report | None) -> ChebTuck | tuple[ChebTuck, Report]:
    """Return what a constructor returns, with plain Python numbers in an eager report."""
    if report is None:
        return function
    if not is_traced(report):
        report = jax.tree.map(
            lambda leaf: np.asarray(leaf) if np.ndim(leaf) else np.asarray(leaf).item(), report
        )
    return function, report
