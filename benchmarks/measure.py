"""Timing and memory. Each contender runs in a process of its own, so nothing is warm by chance.

A contender is a generator. It yields once when its input is ready, then does any set-up and yields
the call to time. It is sent that call's result, and yields the error and a note.
"""

import concurrent.futures
import math
import multiprocessing
import os
import platform
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


class Skipped(Exception):
    """A peer or a file is missing. The message names it."""


class Result(NamedTuple):
    """Seconds, the process's peak bytes, and the error. ``first`` includes any set-up."""

    warm: float
    first: float
    memory: float
    error: float
    note: str


def timed(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def best_time(call, seconds=1.5, calls=2):
    """Return the least time of as many calls as fit in ``seconds``, and of ``calls`` at least."""
    times = []
    while len(times) < calls or sum(times) < seconds:
        times.append(timed(call)[1])
    return min(times)


def relative(found, truth):
    return float(np.linalg.norm(np.asarray(found, float) - truth) / np.linalg.norm(truth))


def worst(found, truth):
    return float(np.abs(np.asarray(found) - truth).max() / np.abs(truth).max())


def loosest(error_at, allowed):
    """Return the loosest ``tol``, of a few that close in on it, whose error is small enough."""
    tol = 20 * allowed
    passed = []
    for _ in range(5):
        error = error_at(tol)
        passed += [tol] * (error <= allowed)
        if 0.65 * allowed < error <= allowed or error < 1e-13:
            break
        tol = min(tol * (0.85 * allowed / error) ** 0.8, 0.5)
    jax.clear_caches()  # or the first call would find its code compiled by this search
    return max(passed, default=tol)


def _peak_bytes():
    if sys.platform == "win32":  # it has no module to ask
        return float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def _start(contender, arguments):
    global _call
    steps = contender(*arguments)
    next(steps)
    start = time.perf_counter()
    _call = next(steps)
    result = jax.block_until_ready(_call())
    first = time.perf_counter() - start
    return Result(math.inf, first, _peak_bytes(), *steps.send(result))


def _take_turn():
    return best_time(_call, 0.5, calls=1)


class Runner:
    """A contender that has made its first call, and waits in its process for more."""

    def __init__(self, contender, *arguments):
        context = multiprocessing.get_context("spawn")
        self._pool = concurrent.futures.ProcessPoolExecutor(1, context)
        try:
            self.result = self._pool.submit(_start, contender, arguments).result()
        except ModuleNotFoundError as error:
            raise Skipped(f"{error.name} is not installed") from None

    def take_turn(self):
        time.sleep(0.1)  # the threads of the last contender may still spin
        return self._pool.submit(_take_turn).result()


def race(*runners):
    """Return each one's ``Result``. They take turns, so that a slow spell meets them all."""
    start = time.perf_counter()
    rounds = []
    while len(rounds) < 2 or time.perf_counter() - start < 4 * len(runners):
        rounds.append([runner.take_turn() for runner in runners])
    best = np.min(rounds, 0).tolist()
    return [each.result._replace(warm=warm) for each, warm in zip(runners, best, strict=True)]


def measure(contender, *arguments):
    """Return the ``Result`` of a contender on its own."""
    return race(Runner(contender, *arguments))[0]


def machine():
    info = Path("/proc/cpuinfo")
    name = platform.processor()
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].partition(": ")[2] if lines else name
    return (
        f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, JAX {jax.__version__}"
    )


def print_table(header, rows):
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(map(str, header)) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def seconds(value):
    return f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"
