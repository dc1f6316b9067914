"""Count the samples that surrogates of engineering models take, beside teneva's tensor-train cross.

The formulas and boxes are those of Surjanovic and Bingham's library of test functions.

``from_function`` gets only a tolerance, and its count includes its checks. teneva is helped with
hindsight: it gets the nodes that our result has, or a few more, and then the ranks and sweeps that
reach our error with the fewest samples. Only that one run is counted, and it checks nothing.
"""

import itertools

import numpy as np
from measure import print_table

import jaxchebtuck as ct


def circuit(p):
    """Return the midpoint voltage of an output transformerless push-pull circuit."""
    base_1, base_2, feedback, collector_1, collector_2, gain = p.T
    bias = 12 * base_2 / (base_1 + base_2)
    load = gain * (collector_2 + 9)
    total = (bias + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector_1
    return total / (load + feedback)


def piston(p):
    """Return the time of one cycle of a piston."""
    mass, area, volume, spring, pressure, ambient, gas = p.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / swept**2))


def borehole(p):
    """Return the flow of water through a borehole between two aquifers."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = p.T
    log = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


def wing(p):
    """Return the weight of a light aircraft's wing."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = p.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


BOXES = {
    circuit: [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)],
    piston: [
        *[(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000)],
        *[(90_000, 110_000), (290, 296), (340, 360)],
    ],
    borehole: [
        *[(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)],
        *[(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)],
    ],
    wing: [
        *[(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45)],
        *[(0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)],
    ],
}
CASES = [
    ("OTL circuit", circuit, 1e-6),
    ("Piston", piston, 1e-3),
    ("Borehole", borehole, 1e-3),
    ("Wing weight", wing, 1e-6),
]
TEST_POINTS = 10_000
MOST_RANK = 24
# The search for teneva's settings ends at this many times our samples.
MOST_RATIO = 5


def by_teneva(model, box, nodes, rank, sweeps, points):
    """Return the distinct samples of one cross, and its values. With no rank, the ranks grow."""
    import teneva  # the tests use these models without it

    low, high = box.T
    info = {}
    growth = int(rank is None)
    train = teneva.cross(
        lambda index: model(teneva.ind_to_poi(index, low, high, nodes, "cheb")),
        teneva.rand(nodes, rank or 1, seed=0),
        nswp=sweeps,
        dr_min=growth,
        dr_max=growth,
        info=info,
        cache={},
    )
    return info["m"], teneva.func_get(points, teneva.func_int(train), low, high)


def best_of_teneva(model, box, nodes, points, allowed, most):
    """Return the fewest samples, and their error, among settings whose error is ``allowed``.

    If none within ``most`` samples is, return that count and NaN.
    """
    truth = model(points)
    ladders = [[(rank, sweeps) for rank in range(1, MOST_RANK)] for sweeps in (1, 2)]
    ladders.append([(None, sweeps) for sweeps in range(1, MOST_RANK // 2)])
    best = (most, np.nan)
    for extra, ladder in itertools.product((0, 1, 3), ladders):
        for rank, sweeps in ladder:
            count, values = by_teneva(
                model, box, np.maximum(nodes, 2) + extra, rank, sweeps, points
            )
            error = np.abs(values - truth).max()
            if error <= allowed:
                best = min(best, (count, error))
            if count >= best[0]:
                break
    return best


def rows():
    for name, model, tol in CASES:
        box = np.array(BOXES[model], float)
        points = np.random.default_rng(1).uniform(*box.T, (TEST_POINTS, len(box)))
        peak = np.abs(model(points)).max()
        f, report = ct.from_function(model, box, batched=True, tol=tol, full_output=True)
        error = float(np.abs(f(points) - model(points)).max())
        # A tenth more is allowed, or equal nodes would tie on the last digit.
        most = MOST_RATIO * report.evaluations
        count, peer_error = best_of_teneva(model, box, f.nodes, points, 1.1 * error, most)
        ours = f"{report.evaluations:,}", f"{error / peak:.1e}"
        yield name, str(len(box)), f"{tol:.0e}", *ours, f"{count:,}", f"{peer_error / peak:.1e}"


if __name__ == "__main__":
    print_table(["Model", "Inputs", "tol", "Samples", "Error", "teneva", "Its error"], rows())
