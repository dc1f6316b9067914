"""The sweep against the plain loop that it stands for, and the tricks that go with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import relative

from jaxchebtuck._base.tuning import tuning
from jaxchebtuck._jax.access import Rows, Whole
from jaxchebtuck._jax.fusion import (
    computed_once,
    force_threads,
    lane_dot,
    lane_sum,
    one_kernel,
    unfused,
    weighted_gaps,
)
from jaxchebtuck._jax.metadata import Metadata
from jaxchebtuck._jax.sweep import Read, Write, sweep

PAIRS = np.array([[0, 1], [2, 1], [3, 3], [1, 0], [2, 0]], np.int32)
VALUES = np.array([0.3, -1.2, 0.7, 2.0])


class Place(NamedTuple):
    source: jax.Array
    target: jax.Array
    live: jax.Array


def swept(values, scale, steps, in_turn=True):
    def locate(lists, step):
        pairs, count = lists
        return Place(*pairs[step], step < count)

    def compute(place, pieces):
        term = jnp.where(place.live, pieces["scale"] * jnp.sin(pieces["value"]), 0)
        return {"sums": term, "squares": term * term}

    reads = {"value": Read(Rows("source"), values), "scale": Read(Whole(), scale)}
    writes = {"sums": Write(Rows("target"), (4,)), "squares": Write(Whole(), ())}
    found = sweep(locate, compute, (PAIRS, steps), steps, reads, writes, in_turn=in_turn)
    return jnp.sum(found["sums"] ** 3) + found["squares"]


def plain(values, scale, steps):
    terms = jnp.where(np.arange(5) < steps, scale * jnp.sin(values[PAIRS[:, 0]]), 0)
    return jnp.sum(jnp.zeros(4).at[PAIRS[:, 1]].add(terms) ** 3) + jnp.sum(terms**2)


@pytest.mark.core
@pytest.mark.parametrize("in_turn", [True, False])
def test_a_sweep_of_traced_length_has_the_derivatives_of_its_loop(in_turn):
    def everything(fn):
        def of(steps):
            return fn(VALUES, 1.5, steps), jax.hessian(fn, (0, 1))(VALUES, 1.5, steps)

        found = jax.jit(jax.vmap(of))(jnp.arange(6, dtype=np.int32))
        return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(found)])

    found = everything(
        lambda values, scale, steps: swept(jnp.asarray(values), jnp.asarray(scale), steps, in_turn)
    )
    assert (
        relative(found, everything(lambda values, *more: plain(jnp.asarray(values), *more))) < 1e-13
    )


@pytest.mark.core
def test_jax_still_cannot_transpose_a_loop_of_traced_length():
    """Once it can, the sweep may no longer be needed."""
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.jit(jax.grad(lambda x, n: jax.lax.fori_loop(0, n, lambda _, y: y * x, x)))(2.0, 3)


@pytest.mark.core
def test_xla_still_computes_a_division_once():
    def two_consumers(x):
        shared = computed_once(jnp.tanh(x) * 3 + 1, x > 0)
        return shared[1:] * 2, shared[::2].T + 1

    compiled = jax.jit(two_consumers).lower(np.ones((64, 64))).compile().as_text()
    assert compiled.count(" divide(") == 1


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_forms_for_a_platform_change_no_value(platform, monkeypatch, rng):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", platform)
    settings = tuning()
    weights = jnp.asarray(rng.normal(size=(2, 5, 5)))
    rows, columns = jnp.asarray(rng.normal(size=(2, 2, 4, 5)))
    gaps = np.asarray(rows)[..., None] - np.asarray(columns)[:, :, None]
    assert relative(lane_sum(weights, 1, settings), np.sum(weights, 1)) < 1e-14
    assert relative(lane_dot(rows, columns, 2, settings), np.sum(rows * columns, 2)) < 1e-14
    assert (
        relative(
            weighted_gaps(weights, rows, columns, 2, settings), np.sum(weights[:, None] * gaps, 3)
        )
        < 1e-14
    )
    assert force_threads(jnp.int32(7), settings) == 7


@jax.tree_util.register_pytree_node_class
class Labelled(NamedTuple):
    value: float
    label: Metadata

    def tree_flatten(self):
        return (self.value,), self.label

    @classmethod
    def tree_unflatten(cls, label, children):
        return cls(*children, label)


@pytest.mark.core
def test_jit_keys_on_metadata_only_once_it_is_pinned():
    traced = []

    @jax.jit
    def ignores(labelled):
        traced.append(1)
        return labelled.value

    @jax.jit
    def reads(labelled):
        labelled.label.pin()
        return labelled.value + labelled.label.value[1]

    labels = [Metadata((object, number)) for number in np.random.default_rng().uniform(size=3)]
    assert [ignores(Labelled(1.0, label)) for label in labels] == [1, 1, 1]
    assert len(traced) == 1
    for label in labels + [Metadata(each.value) for each in labels]:
        assert reads(Labelled(0.0, label)) == label.value[1]


@pytest.mark.core
def test_a_marked_call_stays_a_call():
    def text(wrap):
        def loop(x):
            return wrap(lambda x: jax.lax.fori_loop(0, 9, lambda _, x: 2 * x + 1, x), x + 1) - 1

        compiled = jax.jit(loop).lower(np.zeros(50_000)).compile()
        assert (compiled(np.zeros(50_000)) == 1022).all()
        return compiled.as_text()

    assert 'inlineable="false"' in text(unfused)
    assert 'xla_cpu_small_call="true"' in text(one_kernel)


def test_a_shortcut_serves_values_and_vmap_but_no_derivative():
    def total(values):
        found = sweep(
            lambda _, step: step,
            lambda _, pieces: {"sum": pieces["values"] ** 2},
            (),
            3,
            {"values": Read(Whole(), values)},
            {"sum": Write(Whole(), ())},
            in_turn=True,
            shortcut=lambda _, arrays, sums: {"sum": sums["sum"] - arrays["values"]},
        )
        return found["sum"]

    assert jax.value_and_grad(total)(jnp.asarray(5.0)) == (-15, 30)
    assert jax.vmap(total)(jnp.arange(2.0)).tolist() == [0, -3]
