"""What every peer is given: the cores that we have, and its fastest setting that is right."""

import os

import jax
import numpy as np
from measure import Skipped, best_time

ROUNDS = 4
SECONDS_PER_ROUND = 0.1


def cores():
    """Return the count of cores that this process may use, which is the count that JAX takes."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()


def wave_spacing(smearing, depth):
    """Return the ``lr_wavelength`` with which the peers' waves fall to exp(-depth²).

    jax-pme and torch-pme mean by it the spacing of a grid, which is half the shortest wavelength.
    """
    return np.pi * smearing / (np.sqrt(2) * depth)


def fastest(calls, error_of, allowed):
    """Return the name of the quickest of the named calls whose result meets the error."""
    right = [name for name, call in calls.items() if error_of(call()) <= allowed]
    if not right:
        raise Skipped(f"none of its settings meets the error {allowed:g}")
    rounds = [[best_time(calls[name], SECONDS_PER_ROUND) for name in right] for _ in range(ROUNDS)]
    jax.clear_caches()  # or the first call would find its code compiled by this search
    return right[np.min(rounds, 0).argmin()]
