"""Leaks, effects, subclassed kernels, and derivatives by a plan."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.experimental import checkify
from references import cluster, direct, relative

import jaxchebtuck as ct

X, Q = cluster(12)


@dataclasses.dataclass(frozen=True)
class Water(ct.Coulomb):
    def __call__(self, distances):
        return super().__call__(distances) / 80

    def density(self, t):
        return super().density(t) / 80


@dataclasses.dataclass(frozen=True)
class HalfCloud(ct.SmearedCoulomb):
    def __call__(self, distances):
        return super().__call__(distances) / 2

    def density(self, t):
        return super().density(t) / 2


def test_a_subclass_of_a_built_in_kernel_is_summed_as_it_is_called():
    x = [[0.0, 0, 0], [2, 0, 0]]
    for plan in (ct.plan(x, Water()), ct.plan(x, Water(), cutoff=1.5), ct.plan_by_size(2, Water())):
        assert plan.energy(x, [1, 1]) == pytest.approx(0.00625, rel=1e-6)
    found = ct.plan(X, HalfCloud(1.0)).site_potentials(X, Q)
    assert relative(2 * found, direct(ct.SmearedCoulomb(1.0), X, Q)[0]) < 1e-12


def test_a_subclass_that_changes_only_its_value_is_refused():
    class Half(ct.Coulomb):
        def __call__(self, distances):
            return super().__call__(distances) / 2

    for make in (lambda: ct.plan(X, Half()), lambda: ct.plan_by_size(12, Half())):
        with pytest.raises(ValueError, match="density gives"):
            make()


def with_effect(effect):
    class Noisy(ct.Coulomb):
        def __call__(self, distances):
            effect(distances)
            return super().__call__(distances)

    return ct.plan(X, Noisy())


def test_effects_in_a_kernel_work_or_are_refused():
    calls = []
    plan = with_effect(lambda r: jax.debug.callback(lambda: calls.append(1)))
    calls.clear()
    assert relative(plan.site_potentials(X, Q), direct(ct.Coulomb(), X, Q)[0]) < 1e-12
    jax.effects_barrier()
    assert calls
    for effect in (
        lambda r: jax.debug.callback(lambda: None, ordered=True),
        lambda r: checkify.check((r >= 0).all(), "negative"),
    ):
        with pytest.raises(ValueError, match="side effect"):
            checkify.checkify(with_effect(effect).energy)(X, Q)


@pytest.mark.core
def test_no_tracer_leaks():
    plan = ct.plan(X, tol=1e-3, cutoff=4.0)
    with jax.checking_leaks():
        phi = plan.potential(X, Q)
        found = phi(X), phi.on_grid(*X[0, :, None]), plan.site_potentials(X, Q)
    truth = direct(plan.kernel, X, Q)[0]
    assert (
        relative(np.hstack([each.ravel() for each in found]), np.hstack([truth, truth[0], truth]))
        < 1e-3
    )


def test_the_energy_has_its_derivative_by_the_plan():
    plan = ct.plan(X, tol=1e-3, cutoff=4.0)
    slopes = jax.tree.leaves(jax.grad(lambda plan: plan.energy(X, Q))(plan))
    through_potentials = jax.grad(lambda plan: Q @ plan.site_potentials(X, Q) / 2)(plan)
    found, wanted = (
        np.hstack([np.ravel(a) for a in each])
        for each in (slopes, jax.tree.leaves(through_potentials))
    )
    assert relative(found, wanted) < 1e-9
