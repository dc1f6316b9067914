"""A ``jit`` that compiles sooner on a CPU, where the call is not part of the user's own program.

XLA takes options only for a whole program. So a function is jitted twice over one trace: plainly
for use inside other programs, and with options for eager calls.
"""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Generic, TypeVar

import jax

from .._base.arrays import under_trace

Result = TypeVar("Result")

#: Up to JAX 0.10, XLA's older emitters of loops compile a sum over charges in two thirds of the
#: time, and their code is up to a tenth slower. Later versions have none.
_EAGER: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
if jax.__version_info__ >= (0, 11):
    _EAGER = {}
#: This halves the time again, and the code then runs ten times as long.
_UNOPTIMISED = _EAGER | {"xla_backend_optimization_level": 0}


class Jitted(Generic[Result]):
    """A function under ``jax.jit``, which gets these keywords."""

    def __init__(self, fn: Callable[..., Result], **keywords: Any) -> None:
        self._plain = jax.jit(fn, **keywords)
        self._eager = jax.jit(self._plain, compiler_options=_EAGER, **keywords)
        self._unoptimised = jax.jit(self._plain, compiler_options=_UNOPTIMISED, **keywords)
        update_wrapper(self, fn)

    def __call__(self, *arguments: Any, **keywords: Any) -> Result:
        takes_options = _EAGER and _is_whole_cpu_program(arguments, keywords)
        return (self._eager if takes_options else self._plain)(*arguments, **keywords)

    def once(self, *arguments: Any, **keywords: Any) -> Result:
        """Call it for a small job that will not come again, such as a check."""
        takes_options = _is_whole_cpu_program(arguments, keywords)
        return (self._unoptimised if takes_options else self._plain)(*arguments, **keywords)


def _is_whole_cpu_program(*arguments: Any) -> bool:
    return jax.default_backend() == "cpu" and not under_trace(arguments)


def jitted(**keywords: Any) -> Callable[[Callable[..., Result]], Jitted[Result]]:
    """Return a decorator that makes a function ``Jitted``."""
    return lambda fn: Jitted(fn, **keywords)
