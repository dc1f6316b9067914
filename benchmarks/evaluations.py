"""Count the samples of adaptive builds, beside those that Chebfun3F's authors published."""

import numpy as np
from measure import print_table

import jaxchebtuck as ct

CASES = [
    ("1 / (1 + 25 r²)", lambda p: 1 / (1 + 25 * (p * p).sum(1)), 222_546),
    ("sech²(3 (x + y + z))", lambda p: np.cosh(3 * p.sum(1)) ** -2, 3_842_596),
    ("1e4 / (1 + 1e4 r²)", lambda p: 1e4 / (1 + 1e4 * (p * p).sum(1)), 1_603_693),
]


def rows():
    points = np.random.default_rng(1).uniform(-1, 1, (5000, 3))
    points = np.vstack([points, points**7])
    for name, fn, published in CASES:
        f, report = ct.from_function(fn, batched=True, tol=1e-14, full_output=True)
        error = np.abs(f(points) - fn(points)).max() / fn(points).max()
        yield name, f"{report.evaluations:,}", f"{error:.1e}", f"{published:,}"


if __name__ == "__main__":
    print_table(["Function", "Samples", "Largest error / max f", "Chebfun3F"], rows())
