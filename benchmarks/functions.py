"""Time evaluation, extrema and roots of a ChebTuck, and print a Markdown table."""

import argparse
import itertools

import jax.numpy as jnp
import numpy as np
from contenders import POINTS, evaluation, matrix_product, uniform, worst
from measure import machine, print_table, seconds, timed
from peers import Row, lines

import jaxchebtuck as ct

CUBE = ((-1, 1),) * 3


def components(together):
    """Evaluate eight mixtures of ten Gaussians as one function, or as eight."""
    rng = np.random.default_rng(2)
    centres, weights = rng.uniform(-1, 1, (10, 3)), rng.normal(size=(10, 8))

    def mixtures(p):
        return np.exp(-2 * ((p[:, None] - centres) ** 2).sum(-1)) @ weights

    picks, points = [np.s_[:]] if together else range(8), jnp.asarray(uniform(POINTS))
    functions = [
        ct.from_function(lambda p, k=k: mixtures(p)[:, k], CUBE, batched=True, tol=1e-10)
        for k in picks
    ]
    yield
    found = yield lambda: [f(points) for f in functions]
    yield (
        worst(np.column_stack(found), mixtures(np.asarray(points))),
        f"rank {max(functions[0].ranks)}",
    )


def counts():
    """Evaluate at 90 to 109 points. The first pass holds all compilation."""
    f, points = ct.from_function(lambda p: jnp.cos(p.prod())), uniform(110)
    yield
    found = yield lambda: [f(points[:count]) for count in range(90, 110)]
    yield worst(found[-1], np.cos(points[:109].prod(1))), "20 counts"


def maxima():
    """Take the maximum of six peaks, each of other sizes. The first pass meets each anew."""
    centre, times = np.array([0.3, -0.2, 0.1]), []
    functions = [
        ct.from_function(lambda p, a=a: 1 / (1 + a * ((p - centre) ** 2).sum()), tol=1e-10)
        for a in (1, 2, 4, 8, 16, 25)
    ]

    def sweep():
        found, taken = zip(*(timed(f.maximum) for f in functions), strict=True)
        times.extend(taken)
        return [value for value, _ in found]

    yield
    values = yield sweep
    yield worst(values, np.ones(6)), f"6 functions, the slowest {seconds(max(times))}"


def critical_points():
    """Find the 125 zeros of the gradient of cos(7 x) + cos(7 y) + cos(7 z)."""
    gradient = ct.from_function(lambda p: jnp.cos(7 * p).sum()).jacobian()
    truth = np.array(list(itertools.product(np.arange(-2, 3) * np.pi / 7, repeat=3)))
    yield
    found = yield gradient.roots
    yield worst(found, truth), f"{len(found)} zeros"


def rows():
    return [
        Row("f(points), rank 32", (evaluation, "values"), "matrix product", (matrix_product,)),
        Row("Eight components at once", (components, True), "one by one", (components, False)),
        Row("Eager f at new counts of points", (counts,)),
        Row("maximum in a sweep", (maxima,)),
        Row("roots of a gradient", (critical_points,)),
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
