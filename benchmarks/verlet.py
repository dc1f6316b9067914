"""Energy drift over 1,000 steps of velocity Verlet in one ``lax.scan``, by both routes."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from measure import machine, print_table, seconds, timed

import jaxchebtuck as ct

STEP = 0.05
RATE = 3.0
REPULSION = 10.0


def direct(x, q):
    """Return the energy and its gradient, from all pairs."""

    def at(charge):
        gaps = [charge[0][axis] - x[:, axis] for axis in range(3)]
        squares = sum(gap * gap for gap in gaps)
        inverse = jnp.where(squares > 0, jax.lax.rsqrt(squares), 0)
        coulomb = charge[1] * q * inverse
        slater = jnp.where(squares > 0, REPULSION**2 * jnp.exp(-RATE * squares * inverse), 0)
        pulls = jax.lax.optimization_barrier(-(coulomb * inverse + RATE * slater) * inverse)
        return jnp.sum(coulomb + slater) / 2, jnp.stack([pulls @ gap for gap in gaps])

    energies, slopes = jax.lax.map(at, (x, q), batch_size=32)
    return energies.sum(), slopes


def run(energy_and_slope, x, steps):
    def step(state, _):
        x, v, slope = state
        x = x + STEP * v - STEP**2 / 2 * slope
        energy, new = energy_and_slope(x)
        v = v - STEP / 2 * (slope + new)
        return (x, v, new), energy + jnp.sum(v * v) / 2

    start, slope = energy_and_slope(x)
    totals = jax.lax.scan(step, (x, jnp.zeros_like(x), slope), length=steps)[1]
    return jnp.abs(totals / start - 1).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=16, help="ions along each edge")
    parser.add_argument("--steps", type=int, default=1000)
    options = parser.parse_args()
    index = np.indices((options.side,) * 3).reshape(3, -1).T
    x = 2.8 * index + np.random.default_rng(0).normal(0, 0.1, index.shape)
    q = (-1.0) ** index.sum(1)
    sizes = np.full(len(x), REPULSION)
    coulomb = ct.plan(x)
    slater = ct.plan(x, ct.Slater(RATE))
    planned = jax.value_and_grad(lambda x: coulomb.energy(x, q) + slater.energy(x, sizes))
    routes = {f"plans ({coulomb.route}, {slater.route})": planned, "direct": lambda x: direct(x, q)}
    print(f"{machine()}; {len(x):,} ions")
    rows = []
    for name, route in routes.items():
        drift, time = timed(
            lambda route=route: jax.jit(run, static_argnums=(0, 2))(route, x, options.steps)
        )
        rows.append([name, f"{drift:.3e}", seconds(time)])
    print_table(["Forces", "Largest relative drift", "Time, with compilation"], rows)


if __name__ == "__main__":
    main()
