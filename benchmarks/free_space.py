"""What is timed for charges in free space. ``measure.py`` says how these generators work."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import systems
from measure import best_time, loosest, relative
from systems import POINTS, uniform

import jaxchebtuck as ct


def _judged(found, x, q, forces):
    rows = systems.sample(len(q))
    potentials, fields = systems.exact(x, q, x[rows])
    return relative(np.asarray(found)[rows], q[rows, None] * fields if forces else potentials)


def sites(system, forces=False, tol=1e-6, dtype="float64", error=None):
    """Take this ``tol``, or else about the loosest one whose measured error is ``error``."""
    x, q = (array.astype(dtype) for array in systems.charges(system))
    arguments, wide = (jnp.asarray(x), jnp.asarray(q)), (x.astype(float), q.astype(float))
    call = jax.jit(ct.Plan.forces if forces else ct.Plan.site_potentials)
    if error:
        tol = loosest(lambda t: _judged(call(ct.plan(x, tol=t), *arguments), *wide, forces), error)
    yield
    plan = ct.plan(x, tol=tol)
    found = yield lambda: call(plan, *arguments)
    yield _judged(found, *wide, forces), f"tol {tol:.0e}, {plan.route}"


def direct_forces(system, plain=False):
    x, q = systems.charges(system)
    arguments = jnp.asarray(x), jnp.asarray(q)
    yield
    found = yield lambda: systems.direct_forces(*arguments, plain)
    yield _judged(found, x, q, True), ""


def fmm3d(system, forces=False):
    """Take the loosest power of ten that meets 1e-6, or 1e-5 for forces."""
    import fmm3dpy

    x, q = systems.charges(system)

    def call(eps):
        out = fmm3dpy.lfmm3d(eps=eps, sources=x.T, charges=q, pg=1 + forces)
        return 4 * np.pi * (-q[:, None] * out.grad.T if forces else out.pot)

    allowed = 1e-5 if forces else 1e-6
    eps = next(e for e in 0.1 ** np.arange(3, 9) if _judged(call(e), x, q, forces) <= allowed)
    yield
    found = yield lambda: call(eps)
    before = os.times()
    best_time(lambda: call(eps), 0)
    busy, *_, wall = np.subtract(os.times(), before)
    yield _judged(found, x, q, forces), f"eps {eps:.0e}, {busy / wall:.1f} cores busy"


def jax_fmm(system):
    import jaxfmm

    x, q = systems.charges(system)
    positions, charges = jnp.asarray(x), jnp.asarray(q)
    yield
    fmm = jaxfmm.plan(positions, err_tol=1e-3, verbose=False)
    found = yield lambda: fmm(charges)
    yield _judged(4 * np.pi * found, x, q, False), "err_tol 1e-3"


def queries(system, kind):
    """Time the potential at ``POINTS`` points or on a 129³ grid, in a box with a 10 Å margin."""
    x, q = systems.charges(system)
    box = np.stack([x.min(0) - 10, x.max(0) + 10], 1)
    axes = [np.linspace(*span, 129) for span in box]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    points = grid if kind == "grid" else uniform(POINTS, box)
    on_device = [jnp.asarray(array) for array in (x, q, points)]
    yield
    if kind in ("direct", "plain"):
        found = yield lambda: systems.direct_sum(*on_device, kind == "plain")
    else:
        phi = ct.potential(x, q, domain=box)
        found = yield lambda: phi.on_grid(*axes) if kind == "grid" else phi(on_device[2])
    rows = systems.sample(len(points))
    yield relative(np.ravel(found)[rows], systems.exact(x, q, points[rows])[0]), ""


def many_counts(system):
    """Call a potential eagerly at 20 different counts of points near 100."""
    x, q = systems.charges(system)
    phi = ct.potential(x, q)
    points = uniform(110, phi.domain)
    yield
    found = yield lambda: [phi(points[:count]) for count in range(91, 111)][-1]
    yield relative(found, systems.exact(x, q, points)[0]), ""
