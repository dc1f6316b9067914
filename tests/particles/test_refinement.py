"""The loop that builds, measures and builds again, on errors that are made up."""

import pytest

from jaxchebtuck.particles.accuracy.refinement import refine


def refined(errors, **keywords):
    """Return the error that is settled on, and the tolerances that were tried."""
    tried = []

    def build(working):
        tried.append(working)
        return errors[len(tried) - 1]

    return refine(build, float, 1e-6, 7e-7, **keywords).error, tried


def test_a_finer_build_that_errs_more_by_chance_does_not_end_the_search():
    error, tried = refined([1.4e-6, 2.5e-6, 2e-7])
    assert error == 2e-7
    assert tried[2] <= tried[1] / 10


def test_the_search_ends_with_the_best_build_where_rounding_sets_the_error():
    error, tried = refined([3e-6, 2.8e-6, 2.9e-6, 1e-9])
    assert error == 2.8e-6
    assert len(tried) == 3


@pytest.mark.parametrize(("looser", "kept"), [(4e-7, 4e-7), (9e-7, 1e-8)])
def test_a_looser_build_is_kept_only_if_it_is_accepted(looser, kept):
    assert refined([1e-8, looser], may_loosen=lambda _: True)[0] == kept
