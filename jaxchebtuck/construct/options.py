"""The keywords that all constructors share, checked once and passed on as one record."""

import dataclasses
from typing import TypedDict

import numpy as np

from .._base import checks
from .._base.checks import Sizes
from ..tensor import truncation


class SizeKeywords(TypedDict, total=False):
    """The keywords that every constructor takes, for its overloads."""

    nodes: Sizes | None
    tol: float | None
    rank: Sizes | None


class TruncationKeywords(SizeKeywords, total=False):
    """Those of a constructor that ends in a HOSVD."""

    sweeps: int


class SamplingKeywords(TruncationKeywords, total=False):
    """Those of a constructor that chooses its own samples."""

    min_nodes: Sizes | None
    max_evaluations: int | None
    seed: int


@dataclasses.dataclass(frozen=True)
class Options:
    """Checked keywords, from ``checked_options``. ``from_function`` documents each.

    Sizes have one entry per variable. None stands for a keyword that the caller left out.
    """

    ndim: int
    nodes: tuple[int, ...] | None
    tol: float | None
    rank: tuple[int, ...] | None
    full_output: bool
    sweeps: int
    method: str
    min_nodes: tuple[int, ...] | None
    max_evaluations: int | None
    seed: int

    @property
    def fixes_sizes(self) -> bool:
        """Whether the result's shapes are known before any value is, so that JAX can trace."""
        return self.nodes is not None and self.rank is not None and self.tol is None

    def request(self, dtype: np.dtype) -> truncation.Request:
        """Return what ``truncate`` is asked for. This warns of a ``tol`` beyond the dtype."""
        return truncation.request(self.tol, self.rank, self.sweeps, self.ndim, dtype)


def checked_options(
    ndim: int,
    *,
    nodes: Sizes | None,
    tol: float | None,
    rank: Sizes | None,
    full_output: bool,
    sweeps: int = 0,
    method: str = "auto",
    min_nodes: Sizes | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
) -> Options:
    """Check the keywords of a constructor in ``ndim`` variables, before any work is done."""

    def sizes(value: Sizes | None, name: str) -> tuple[int, ...] | None:
        return None if value is None else checks.per_axis(value, ndim, name)

    if max_evaluations is not None:
        max_evaluations = checks.integer(max_evaluations, "max_evaluations")
    options = Options(
        ndim=ndim,
        nodes=sizes(nodes, "nodes"),
        tol=None if tol is None else checks.tolerance(tol),
        rank=sizes(rank, "rank"),
        full_output=full_output,
        sweeps=checks.integer(sweeps, "sweeps", 0),
        method=checks.choice(method, ("auto", "full", "cross"), "method"),
        min_nodes=sizes(min_nodes, "min_nodes"),
        max_evaluations=max_evaluations,
        seed=checks.integer(seed, "seed", 0),
    )
    if options.nodes and options.min_nodes and np.less(options.nodes, options.min_nodes).any():
        raise ValueError(
            f"nodes is {options.nodes}, below min_nodes={options.min_nodes}; leave one of them out."
        )
    return options
