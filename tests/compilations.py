"""Watch what XLA compiles."""

import contextlib

import jax.monitoring

_watchers = []


def _note(event, _duration, **details):
    if event.endswith("backend_compile_duration"):
        for names in _watchers:
            names.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compilations():
    """Yield a list that gains the name of each program compiled in the block."""
    _watchers.append(names := [])
    try:
        yield names
    finally:
        _watchers.pop()
