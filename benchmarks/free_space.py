"""What is timed for charges in free space. ``measure.py`` says how these generators work."""

import functools
import os

import fairness
import jax
import jax.numpy as jnp
import numpy as np
import systems
from measure import best_time, loosest, relative, seconds, timed
from systems import POINTS, uniform

import jaxchebtuck as ct

#: The default tolerance of a potential, which a direct sum must meet too.
TOL = 1e-6
#: A map has this many points along an edge, and reaches this far past the charges, in Å.
MAP_POINTS = 129
MARGIN = 10


def _judged(found, x, q, forces):
    rows = systems.sample(len(q))
    potentials, fields = systems.exact(x, q, x[rows])
    return relative(np.asarray(found)[rows], q[rows, None] * fields if forces else potentials)


def sites(system, forces=False, tol=1e-6, dtype="float64", error=None):
    """Take this ``tol``, or else about the loosest one whose measured error is ``error``."""
    x, q = (array.astype(dtype) for array in systems.charges(system))
    arguments = jnp.asarray(x), jnp.asarray(q)
    wide = x.astype(float), q.astype(float)
    call = jax.jit(ct.Plan.forces if forces else ct.Plan.site_potentials)
    if error:
        tol = loosest(lambda t: _judged(call(ct.plan(x, tol=t), *arguments), *wide, forces), error)
    yield
    plan = ct.plan(x, tol=tol)
    found = yield lambda: call(plan, *arguments)
    yield _judged(found, *wide, forces), f"tol {tol:.0e}, {plan.route}"


def measured_forces(system, tol=1e-6):
    """Time a plan that knows its charges, whose forces then get ten times ``tol``."""
    x, q = systems.charges(system)
    arguments = jnp.asarray(x), jnp.asarray(q)
    call = jax.jit(ct.Plan.forces)
    yield
    plan = ct.plan(x, tol=tol, charges=q)
    found = yield lambda: call(plan, *arguments)
    yield _judged(found, x, q, True), f"tol {tol:.0e}, {plan.route}"


def direct_forces(system, plain=False):
    x, q = systems.charges(system)
    arguments = jnp.asarray(x), jnp.asarray(q)
    yield
    found = yield lambda: systems.direct_forces(*arguments, plain)
    yield _judged(found, x, q, True), ""


def first_forces(system, measured=False):
    """Time a plan and its forces with no ``jit`` around them, as a newcomer calls them."""
    x, q = systems.charges(system)
    yield
    plan = ct.plan(x, charges=q if measured else None)
    found = yield lambda: plan.forces(x, q)
    yield _judged(found, x, q, True), plan.route


def fmm3d(system, forces=False, allowed=None):
    """Take the loosest power of ten that meets an error: by default 1e-6, or 1e-5 for forces."""
    import fmm3dpy

    x, q = systems.charges(system)

    def call(eps):
        out = fmm3dpy.lfmm3d(eps=eps, sources=x.T, charges=q, pg=1 + forces)
        return 4 * np.pi * (-q[:, None] * out.grad.T if forces else out.pot)

    allowed = allowed or (1e-5 if forces else 1e-6)
    eps = next(e for e in 0.1 ** np.arange(1, 9) if _judged(call(e), x, q, forces) <= allowed)
    yield
    found = yield lambda: call(eps)
    before = os.times()
    best_time(lambda: call(eps), 0)
    busy, *_, wall = np.subtract(os.times(), before)
    yield _judged(found, x, q, forces), f"eps {eps:.0e}, {busy / wall:.1f} cores busy"


def jax_fmm(system):
    import jaxfmm

    x, q = systems.charges(system)
    positions = jnp.asarray(x)
    charges = jnp.asarray(q)
    yield
    fmm = jaxfmm.plan(positions, err_tol=1e-3, verbose=False)
    found = yield lambda: fmm(charges)
    yield _judged(4 * np.pi * found, x, q, False), "err_tol 1e-3"


def _box(x):
    return np.stack([x.min(0) - MARGIN, x.max(0) + MARGIN], 1)


def _judge_of_points(x, q, points):
    """Return a function that gives the error of potentials at these points."""
    rows = systems.sample(len(points))
    truth = systems.exact(x, q, points[rows])[0]
    return lambda found: relative(np.ravel(found)[rows], truth)


def _built(x, q):
    """Return the potential, and a note of its first build's time."""
    phi, duration = timed(lambda: ct.potential(x, q, domain=_box(x), tol=TOL))
    return phi, f"built in {seconds(duration)}"


def at_points(system):
    """Time the potential at ``POINTS`` points."""
    x, q = systems.charges(system)
    points = uniform(POINTS, _box(x))
    on_device = jnp.asarray(points)
    yield
    phi, note = _built(x, q)
    found = yield lambda: phi(on_device)
    yield _judge_of_points(x, q, points)(found), note


def on_map(system, with_build=False):
    """Time the potential on a grid. If ``with_build``, each call starts from the charges."""
    x, q = systems.charges(system)
    axes = [np.linspace(*span, MAP_POINTS) for span in _box(x)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    yield
    if with_build:
        note = ""
        found = yield lambda: _built(x, q)[0].on_grid(*axes)
    else:
        phi, note = _built(x, q)
        found = yield lambda: phi.on_grid(*axes)
    yield _judge_of_points(x, q, points)(found), note


def direct_at_points(system):
    """Time the fastest direct sum that meets ``TOL`` at the same points: in float32, if it does."""
    x, q = systems.charges(system)
    points = uniform(POINTS, _box(x))
    centre = x.mean(0)  # float32 keeps more digits near the origin

    def call(dtype, plain, count):
        arrays = x - centre, q, points[:count] - centre
        on_device = [jnp.asarray(array, dtype) for array in arrays]
        return functools.partial(systems.direct_sum, *on_device, plain)

    forms = {
        "float32": ("float32", True),
        "float64, by rsqrt": ("float64", True),
        "float64": ("float64", False),
    }
    few = POINTS // 50
    trials = {name: call(*form, few) for name, form in forms.items()}
    name = fairness.fastest(trials, _judge_of_points(x, q, points[:few]), TOL)
    whole = call(*forms[name], POINTS)
    yield
    found = yield whole
    yield _judge_of_points(x, q, points)(found), name


def many_counts(system):
    """Call a potential eagerly at 20 different counts of points near 100."""
    x, q = systems.charges(system)
    phi = ct.potential(x, q)
    points = uniform(110, phi.domain)
    yield
    found = yield lambda: [phi(points[:count]) for count in range(91, 111)][-1]
    yield relative(found, systems.exact(x, q, points)[0]), ""
