"""``max_evaluations`` is never passed, whatever the method, and checks count."""

import warnings

import numpy as np
import pytest
from references import inside, largest, series_values

import jaxchebtuck as ct


class Counted:
    """A batched function that counts its rows."""

    def __init__(self, fn):
        self.fn, self.rows = fn, 0

    def __call__(self, rows):
        self.rows += len(rows)
        return self.fn(rows)


FUNCTIONS = [
    lambda p: np.exp(p.mean(1)),
    lambda p: 1 / (1 + 9 * (p * p).sum(1)),
    lambda p: np.abs(p - 0.1).sum(1),
    lambda p: np.cos(np.outer(p.sum(1), np.arange(1, 6)) + p[:, :1] ** 2),
    lambda p: 2.0,
]


def test_fourteen_variables_on_a_small_budget(rng):
    fn, box = Counted(FUNCTIONS[0]), [(-1, 1)] * 14
    f = ct.from_function(fn, box, batched=True, max_evaluations=2000)
    points = inside(rng, box, 100)
    assert fn.rows <= 2000
    assert largest(series_values(f, points), fn(points)) < 1e-12


@pytest.mark.parametrize("seed", range(60))
def test_no_build_passes_its_budget(seed):
    rng = np.random.default_rng(seed)
    fn, box = Counted(FUNCTIONS[seed % 5]), [(-1, 1)] * int(rng.integers(1, 8))
    budget = int(10 ** rng.uniform(0, 4))
    options = {"method": str(rng.choice(["auto", "full", "cross"])), "max_evaluations": budget}
    if options["method"] != "full" and seed % 3 == 0:
        options["nodes"] = 9
    with warnings.catch_warnings(record=True, action="always") as caught:
        f, report = ct.from_function(fn, box, batched=True, tol=1e-6, full_output=True, **options)
    assert fn.rows == report.evaluations + report.details.get("checks", 0) <= budget
    assert report.converged == (not caught)
    if report.converged and "nodes" not in options:
        points = inside(rng, box, 100)
        assert largest(series_values(f, points), fn(points)) < 3e-4


@pytest.mark.parametrize("budget", [3, 40, 90, 300, 5000])
@pytest.mark.parametrize("nodes", [None, 9])
def test_compose_counts_its_nudged_values(budget, nodes):
    f = ct.from_function(lambda p: p.prod(1), [(-1, 1)] * 2, batched=True)
    fn = Counted(lambda values: np.sqrt(1 - values))
    with warnings.catch_warnings(action="ignore", category=ct.ConvergenceWarning):
        ct.compose(fn, 0.999 * f, batched=True, nodes=nodes, max_evaluations=budget)
    assert 0 < fn.rows <= budget


def test_a_given_grid_is_refused_before_it_passes_the_budget():
    fn = Counted(FUNCTIONS[0])
    with pytest.raises(ValueError, match="729 points, above max_evaluations=728"):
        ct.from_function(fn, batched=True, nodes=9, rank=1, max_evaluations=728)
    assert fn.rows == 0
    ct.from_function(fn, batched=True, nodes=9, rank=1, max_evaluations=729, full_output=True)
    assert fn.rows == 729
