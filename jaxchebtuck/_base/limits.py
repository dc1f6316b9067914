"""The memory limit, by which large requests are refused before anything is allocated."""

from .checks import positive

_limit = 4e9


class MemoryLimitError(ValueError, MemoryError):
    """A request needs more memory than ``set_memory_limit`` allows."""


def set_memory_limit(limit: float) -> float:
    """Set the most bytes that one request may need (4e9 at first); return the old limit."""
    global _limit
    previous = _limit
    _limit = positive(limit, "limit")
    return previous


def memory_limit() -> float:
    """Return the limit in bytes."""
    return _limit


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a request of ``needed`` bytes that is over the limit."""
    if needed > _limit:
        raise MemoryLimitError(
            f"{what} needs {needed / 1e9:.3g} GB, over the memory limit of {_limit / 1e9:.3g} GB; "
            f"{remedy}, or raise the limit with jaxchebtuck.set_memory_limit(bytes)."
        )
