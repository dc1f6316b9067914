"""Time the constructors that take functions, and print a Markdown table."""

import argparse
import itertools

import jax.numpy as jnp
import numpy as np
from contenders import adaptive, dct, runge, uniform, worst
from measure import machine, print_table, relative
from peers import Row, lines

import jaxchebtuck as ct

NODES, RANK = 129, 13


def algorithm_1(kind):
    """Sample 1 / (1 + 25 r²) at 129³ nodes, and compress its coefficients to 1e-9."""
    x, y, z = np.ix_(*[ct.chebyshev_nodes(NODES)] * 3)

    def coefficients():
        return dct(1 / (1 + 25 * (x * x + y * y + z * z)), (0, 1, 2))

    if kind == "tensorly":
        from tensorly.decomposition import tucker

        yield
        core, factors = yield lambda: tuple(tucker(coefficients(), [RANK] * 3))
    else:
        sizes = {"tol": 1e-9} if kind == "tol" else {"rank": RANK}
        yield
        f = yield lambda: ct.from_function(runge, nodes=NODES, **sizes)
        core, factors = f.core, f.factors
    yield relative(ct.Tucker(core, factors).to_dense(), coefficients()), f"rank {max(core.shape)}"


def sweep():
    """Build with a new closure, over a new number, on every call."""
    rates, points = itertools.count(2.0, 1e-3), uniform(2000)

    def build():
        rate = next(rates)
        return ct.from_function(lambda p: jnp.cos(rate * p.prod()), tol=1e-8), rate

    yield
    f, rate = yield build
    yield worst(f(points), np.cos(rate * points.prod(1))), f"rank {max(f.ranks)}"


def rank_10(seed):
    """Return 2 plus nine Gaussians of either sign."""
    rng = np.random.default_rng(seed)
    centres, weights = rng.uniform(-1, 1, (9, 3)), rng.uniform(-1, 1, 9)
    return ct.from_function(lambda p: 2 + jnp.exp(-2 * ((p[None] - centres) ** 2).sum(1)) @ weights)


def composition(kind):
    """Combine two functions of rank 10, at the default tolerance."""
    f, g, points = rank_10(0), rank_10(1), uniform(2000)
    fn = jnp.divide if kind == "quotient" else lambda a, b: jnp.exp(a) * jnp.sin(b)
    yield
    h = yield lambda: f / g if kind == "quotient" else ct.compose(fn, f, g)
    yield worst(h(points), np.asarray(fn(f(points), g(points)))), f"rank {max(h.ranks)}"


def rows():
    peer = "NumPy, SciPy, TensorLy", (algorithm_1, "tensorly")
    return [
        Row("Algorithm 1 with sampling, rank=", (algorithm_1, "rank"), *peer),
        Row("Algorithm 1 with sampling, tol=", (algorithm_1, "tol"), *peer),
        Row("Adaptive build", (adaptive,)),
        Row("A build in a sweep", (sweep,)),
        Row("compose: exp(f) sin(g)", (composition, "compose")),
        Row("f / g", (composition, "quotient")),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose name holds one of these words")
    words = parser.parse_args().only or [""]
    chosen = [row for row in rows() if any(word in row.work for word in words)]
    print(machine())
    columns = ["Warm", "First", "GB", "Error"]
    print_table(["Work", *columns, "Against", *columns, "Ratio"], lines(chosen, {}))


if __name__ == "__main__":
    main()
