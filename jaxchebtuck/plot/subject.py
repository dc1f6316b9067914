"""What a picture shows: a function with the names of its variables and units, and a cut of it."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, norm
from .._base.checks import Domain
from .._base.limits import check_memory
from ..function.chebtuck import ChebTuck
from ..function.points import is_inside
from ..function.table import Table
from ..units import _factor

#: Variables, each by its axis or its name.
Variables: TypeAlias = Sequence[int | str]

# Sides are alike, and are drawn to one scale, if the longest is at most so many times the shortest.
_LIKE_SIDES = 4
TITLE_WIDTH = 48
_BYTES_PER_VALUE = 100


class Drawable(Protocol):
    """A ``ChebTuck``, a ``Table``, or a potential in e/Å."""

    @property
    def domain(self) -> Domain:
        """The box."""

    def __call__(self, points: ArrayLike, /) -> jax.Array:
        """Return the values at points."""


def variable_names(names: Iterable[str] | None, ndim: int) -> list[str]:
    """Return one name for each variable."""
    if names is None:
        return list("xyz"[:ndim]) if ndim <= 3 else [f"x{axis}" for axis in range(ndim)]
    several = isinstance(names, Iterable) and not (isinstance(names, str) and ndim == 1)
    listed = [str(name) for name in names] if several else [str(names)]
    if len(listed) != ndim:
        raise ValueError(
            f"names has {len(listed)} entries for {ndim} variables; give one for each."
        )
    return listed


def component_names(shape: tuple[int, ...]) -> list[str]:
    """Return the index of each component, as it is written in Python."""
    return [f"f[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def short(number: float) -> str:
    """Write a number with four digits, and with no exponent below a million."""
    return f"{float(f'{number:.4g}') + 0.0:g}"


def are_alike(sides: ArrayLike) -> bool:
    """Tell whether sides of these lengths can be drawn to one scale."""
    lengths = np.asarray(sides)
    return bool(lengths.max() <= _LIKE_SIDES * lengths.min())


def as_numbers(values: np.ndarray, ndim: int) -> tuple[np.ndarray, bool]:
    """Return one number for each point of a grid, and whether it is the norm of an array."""
    values = values.reshape(*values.shape[:ndim], -1)
    if values.shape[-1] == 1:
        return values[..., 0], False
    return norm(values, ndim), True


class Cut(NamedTuple):
    """The variables that a picture shows, their ``(n, 2)`` ranges, and a point for the rest."""

    shown: tuple[int, ...]
    spans: np.ndarray
    through: np.ndarray

    @property
    def sides(self) -> np.ndarray:
        """The lengths of the ranges."""
        return self.spans[:, 1] - self.spans[:, 0]

    def grid(self, shares: np.ndarray) -> np.ndarray:
        """Return the ``(n, ..., n, d)`` points at these shares of each range."""
        lines = [np.clip(low + (high - low) * shares, low, high) for low, high in self.spans]
        points = np.tile(self.through, (len(shares),) * len(lines) + (1,))
        points[..., self.shown] = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        return points


class Subject:
    """A function, with what its axes and its values are called."""

    def __init__(
        self,
        f: Drawable,
        names: Iterable[str] | None,
        length_unit: str | None,
        units: str | None = None,
        label: str | None = None,
    ) -> None:
        if not callable(f) or not hasattr(f, "domain"):
            raise ValueError(
                f"f is a {type(f).__name__}; pass a ChebTuck, a Table or a Potential. To draw a "
                "formula, pass jaxchebtuck.from_function(formula, domain)."
            )
        self.f: Any = f
        self.ndim = len(f.domain)
        self.names = variable_names(names, self.ndim)
        self.is_potential = not isinstance(f, ChebTuck | Table)
        self.shape: tuple[int, ...] = getattr(f, "shape", ())
        self.length_unit = (
            ("Å" if self.is_potential else "") if length_unit is None else length_unit
        )
        self.factor, unit = _factor(units or "e/A") if self.is_potential else (1.0, units)
        self.unit = unit or ""
        self.label = _with_unit(label or ("potential" if self.is_potential else "value"), self.unit)
        self.eps = float(np.finfo(getattr(f, "dtype", None) or checks.float_dtype()).eps)
        #: The periodic vectors, one a row.
        self.periods = np.zeros((0, self.ndim))
        if (cell := getattr(f, "cell", None)) is not None:
            self.periods = np.asarray(cell)[list(getattr(f, "pbc", ()))]

    def axis_label(self, axis: int) -> str:
        """Return a variable's name with its unit."""
        return _with_unit(self.names[axis], self.length_unit)

    def title(self, fixed: Iterable[int], point: np.ndarray) -> str:
        """Say at which values these variables are held."""
        parts = [f"{self.names[a]} = {short(point[a])} {self.length_unit}".strip() for a in fixed]
        # Lines break only between variables.
        joined = ", ".join(part.replace(" ", "\0") for part in parts)
        return textwrap.fill(joined, TITLE_WIDTH, break_on_hyphens=False).replace("\0", " ")

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the values in the picture's unit."""
        return self.factor * np.asarray(self.f(points), float)

    def resolution(self, count: int, ndim: int) -> int:
        """Return a count of points along each of a picture's sides."""
        count = checks.integer(count, "resolution", 2)
        needed = _BYTES_PER_VALUE * count**ndim * max(int(np.prod(self.shape)) // 4, 1)
        check_memory(needed, f"A picture of {count}^{ndim} points", "pass a lower resolution")
        return count

    def holds(self, axis: int, value: float) -> bool:
        """Tell whether a variable may take this value. Along a periodic direction, any will do."""
        wraps = np.isclose((np.linalg.pinv(self.periods) @ self.periods)[axis, axis], 1, 0, 1e-14)
        return bool(wraps) or is_inside(np.array([value]), self.f.domain[axis : axis + 1])

    def point(self, given: ArrayLike, name: str) -> np.ndarray:
        """Return a point at which the function has a value."""
        point = checks.host_array(given, name).reshape(-1)
        if len(point) != self.ndim or not all(map(self.holds, range(self.ndim), point)):
            raise ValueError(
                f"{name} is {checks.format_point(point)}; pass a point of {self.ndim} "
                f"coordinates in {checks.format_domain(self.f.domain)}."
            )
        return point

    def _axes_of(self, variables: Variables, count: int) -> tuple[int, ...]:
        listed = list(variables) if isinstance(variables, Iterable) else [variables]
        axes = tuple(
            self.names.index(checks.choice(each, self.names, "An entry of variables"))
            if isinstance(each, str)
            else checks.axis_index(each, self.ndim, "An entry of variables")
            for each in listed
        )
        if len(axes) != count or len(set(axes)) != count:
            raise ValueError(f"variables is {variables!r}; name {count} different variables.")
        return axes

    def cut(
        self,
        count: int,
        variables: Variables | None,
        through: ArrayLike | None,
        domain: ArrayLike | None,
    ) -> Cut:
        """Show ``count`` variables, by default the first ones, with the others in the middle."""
        if self.ndim < count:
            other = "line" if self.ndim == 1 else "slice"
            raise ValueError(
                f"f has {self.ndim} variable(s), and this picture needs {count} or more; "
                f"draw it with plot.{other}(f)."
            )
        shown = self._axes_of(range(count) if variables is None else variables, count)
        box = np.array(self.f.domain)
        spans = box[list(shown)] if domain is None else np.array(checks.as_domain(domain, count))
        for axis, span in zip(shown, spans, strict=True):
            if not all(self.holds(axis, end) for end in span):
                raise ValueError(
                    f"domain is {checks.format_point(span)} for {self.names[axis]}; it must lie "
                    f"within {checks.format_domain(self.f.domain[axis : axis + 1])}."
                )
        return Cut(shown, spans, box.mean(1) if through is None else self.point(through, "through"))

    def cut_title(self, cut: Cut) -> str:
        """Say where the variables are that a cut does not show."""
        return self.title([axis for axis in range(self.ndim) if axis not in cut.shown], cut.through)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
