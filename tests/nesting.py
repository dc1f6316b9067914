"""Take a call through nested transformations, and compare it with a plain JAX version.

Both map one number to one number, and so does each transformation of them, so any two nest.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np


def _near(a):
    return jnp.stack([a, 0.75 * a])


def _vmap(fn):
    def mapped(a):
        first, second = jax.vmap(fn)(_near(a))
        return first + second / 2

    return mapped


def _jvp(fn):
    # The value comes from the rule of differentiation too, so it is kept.
    return lambda a: sum(jax.jvp(fn, (a,), (jnp.full_like(a, 0.5),)))


def _scan(fn):
    def step(carry, b):
        # The call depends on the carry, and adds to it.
        place, total = carry
        return (0.75 * place, total / 2 + fn(place / 2 + b / 2)), None

    return lambda a: jax.lax.scan(step, (a, jnp.zeros_like(a)), _near(a))[0][1]


TRANSFORMATIONS = {"jit": jax.jit, "vmap": _vmap, "grad": jax.grad, "jvp": _jvp, "scan": _scan}

#: Every pair, and what training on forces takes. The outermost comes first.
NESTINGS = (*itertools.product(TRANSFORMATIONS, repeat=2), ("grad", "vmap", "grad"))


def nested(fn, names):
    """Apply transformations by name, the last one first."""
    for name in reversed(names):
        fn = TRANSFORMATIONS[name](fn)
    return fn


def assert_nests(call, plain, tol, nestings=NESTINGS, at=0.8, dtype=np.float64):
    """Check that ``call`` and ``plain`` agree to a relative ``tol`` under each of the nestings.

    They are called with numbers between ``at / 2`` and ``at``.
    """

    def results(fn):
        return jax.jit(lambda a: [nested(fn, names)(a) for names in nestings])(dtype(at))

    for names, found, truth in zip(nestings, results(call), results(plain), strict=True):
        assert found.dtype == dtype, names
        np.testing.assert_allclose(found, truth, rtol=tol, equal_nan=False, err_msg=str(names))
