"""Time Algorithm 3 by our default rule and by the paper's, beside its steps in NumPy and SciPy."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import systems
from measure import Skipped, best_time, machine, print_table, seconds, timed
from scipy.interpolate import CubicSpline

import jaxchebtuck as ct

NODES, BOX = 129, ((-1, 1),) * 3
AXES = [ct.cell_centers(256)] * 3


def gaussians(terms=750):
    """Return bumps of many widths. Unlike the protein's, their sides outlast the ranks."""
    rng = np.random.default_rng(0)
    widths = 10 ** rng.uniform(-1.1, 0, terms)
    gaps = [axis[:, None] - rng.uniform(-0.8, 0.8, terms) for axis in AXES]
    return ct.CP(rng.normal(size=terms), [np.exp(-((gap / widths) ** 2)) for gap in gaps])


def in_numpy(cp, ranks):
    sides = []
    for axis, factor in zip(AXES, cp.factors, strict=True):
        values = CubicSpline(axis, factor)(ct.chebyshev_nodes(NODES))
        sides.append(scipy.fft.dct(values[::-1], 1, axis=0) / (NODES - 1))
        sides[-1][[0, -1]] /= 2
    pairs = zip(sides, ranks, strict=True)
    bases = [np.linalg.svd(side, full_matrices=False)[0][:, :rank] for side, rank in pairs]
    u, v, w = (basis.T @ side for basis, side in zip(bases, sides, strict=True))
    core = (u[:, None] * v * cp.weights).reshape(-1, cp.rank) @ w.T
    return ct.ChebTuck(core.reshape(ranks), bases, BOX)


def rows(name, cp, ranks, duration):
    calls = {"NumPy, SciPy": functools.partial(in_numpy, cp, ranks)}
    for label, rule in (("default rule", "relative"), ("paper's rule", "side")):
        options = {"axes": AXES, "domain": BOX, "truncation": rule, "nodes": NODES, "rank": ranks}
        jitted = jax.jit(functools.partial(ct.from_cp, **options))
        calls[label] = functools.partial(jitted, jax.tree.map(jnp.asarray, cp))
    u, v, w = cp.factors
    middle, peer = (u * cp.weights * w[127]) @ v.T, None
    for label, call in calls.items():
        f, first = timed(call)
        warm = best_time(call, duration)
        peer = peer or warm
        error = np.abs(f.on_grid(AXES[0], AXES[1], AXES[2][127])[..., 0] - middle).max()
        yield name, label, seconds(warm), seconds(first), f"{error:.1e}", f"{peer / warm:.2g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.5, help="how long to repeat each call")
    duration = parser.parse_args().seconds
    print(machine())
    cases = [("750 Gaussians", gaussians(), (40, 40, 40))]
    try:
        cases.insert(0, ("The authors' protein", systems.authors_protein(), (40, 40, 47)))
    except Skipped as reason:
        print(f"No protein: {reason}")
    header = ["Tensor", "Method", "Warm", "First", "Error in the middle slice", "Ratio"]
    print_table(header, (row for case in cases for row in rows(*case, duration)))


if __name__ == "__main__":
    main()
