"""What is timed for many small structures. ``measure.py`` says how these generators work.

The job is one training step: the gradient, by the charges, of a loss in the energy, the forces and
the stress of eight padded crystals. Their cells are skewed, and hold an atom in every 15 Å³.
"""

from functools import partial
from typing import NamedTuple

import fairness
import jax
import jax.numpy as jnp
import numpy as np
import systems
from measure import relative

import jaxchebtuck as ct

CRYSTALS = 8
VOLUME_PER_ATOM = 15
#: The plain sum ends where its Gaussians are exp(-DEPTH²), and has room for so many waves.
DEPTH = 2.6
WAVES = 1400
#: At this tolerance, our forces err by no more than the plain sum's.
TOL = 1e-3


class Batch(NamedTuple):
    positions: np.ndarray
    charges: np.ndarray
    cells: np.ndarray
    masks: np.ndarray


def crystals(size, channels=(), dtype="float32", seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.integers(size // 4, size + 1, CRYSTALS)
    sides = np.exp(rng.uniform(-0.35, 0.35, (CRYSTALS, 3)))
    sides *= np.cbrt(VOLUME_PER_ATOM * counts / sides.prod(1))[:, None]
    shears = np.eye(3) + np.tril(rng.uniform(-0.3, 0.3, (CRYSTALS, 3, 3)), -1)
    cells = sides[:, :, None] * shears
    masks = np.arange(size) < counts[:, None]
    positions = rng.uniform(size=(CRYSTALS, size, 3)) @ cells
    charges = (rng.normal(size=(*masks.shape, *channels)).T * masks.T).T
    return Batch(positions.astype(dtype), charges.astype(dtype), cells.astype(dtype), masks)


def _plain_terms(x, cell):
    """Return Ewald's alpha, the matrix of the nearest images, and the waves with their weights.

    This is the sum that people write by hand. It takes the phase of every wave at every atom.
    """
    to_fractional = jnp.linalg.inv(cell)
    volume = jnp.abs(jnp.linalg.det(cell))
    fixed = jax.lax.stop_gradient((cell, to_fractional))
    alpha = 2 * DEPTH * jnp.linalg.norm(fixed[1], axis=0).max()
    gaps = x[:, None] - x[None]
    gaps = gaps - jnp.round(gaps @ to_fractional) @ cell
    is_own = np.eye(len(x), dtype=bool)
    distances = jnp.sqrt(jnp.where(is_own, 1, jnp.sum(gaps**2, 2)))
    near = jnp.where(
        is_own, -2 * alpha / np.sqrt(np.pi), jax.lax.erfc(alpha * distances) / distances
    )

    highest = (alpha * DEPTH / np.pi * jnp.linalg.norm(fixed[0], axis=1)).astype(int)
    shape = 2 * highest + 1
    plane, third = jnp.divmod(jnp.arange(WAVES), shape[2])
    numbers = jnp.stack([*jnp.divmod(plane, shape[1]), third], 1) - highest
    waves = 2 * np.pi * numbers @ to_fractional.T
    in_half = jnp.arange(WAVES) < shape.prod() // 2
    squares = jnp.where(in_half, jnp.sum(waves**2, 1), 1)
    weights = in_half * 4 * np.pi / volume * jnp.exp(-squares / (4 * alpha**2)) / squares
    return near - np.pi / (volume * alpha**2), x @ waves.T, weights


def plain_energy(x, q, cell, mask):
    near, phases, weights = _plain_terms(x, cell)
    return q @ near @ q / 2 + weights @ ((q @ jnp.cos(phases)) ** 2 + (q @ jnp.sin(phases)) ** 2)


def planned_energy(plan, **more):
    return lambda x, q, cell, mask: plan.energy(x, q, cell=cell, mask=mask, **more)


def loss_of(energy):
    def loss(x, q, cell, mask):
        def strained(x, matrix):
            return energy(x @ matrix, q, cell @ matrix, mask)

        value, (by_x, by_strain) = jax.value_and_grad(strained, (0, 1))(
            x, jnp.eye(3, dtype=x.dtype)
        )
        return value**2 + jnp.sum(by_x**2) + jnp.sum(by_strain**2)

    return loss


def training_step(energy):
    return jax.jit(jax.grad(lambda *batch: jax.vmap(loss_of(energy))(*batch).sum(), 1))


def exact_gradients(batch, **more):
    """Return the energy's gradients by our own sum at 1e-10, which the tests check."""
    with jax.enable_x64(True):
        exact = planned_energy(ct.plan_by_size(batch.masks.shape[1], tol=1e-10), **more)
        wide = [array.astype(float) for array in batch[:3]]
        return np.asarray(jax.jit(jax.vmap(jax.grad(exact)))(*wide, batch.masks))


def force_error(energy, batch, **more):
    return relative(jax.jit(jax.vmap(jax.grad(energy)))(*batch), exact_gradients(batch, **more))


def _timed_step(make_energy, batch, note, **more):
    arrays = jax.device_put(batch)
    yield
    energy = make_energy()
    step = training_step(energy)
    yield lambda: step(*arrays)
    yield force_error(energy, batch, **more), note


def plain(size):
    jax.config.update("jax_enable_x64", False)
    yield from _timed_step(lambda: plain_energy, crystals(size), "")


def by_size(size, channels=(), polar=False):
    jax.config.update("jax_enable_x64", False)
    more = {}
    if polar:
        more["dipoles"] = np.random.default_rng(1).normal(0, 0.3, (size, 3)).astype("float32")

    def energy():
        return planned_energy(ct.plan_by_size(size, tol=TOL), **more)

    yield from _timed_step(energy, crystals(size, channels), f"tol {TOL:.0e}", **more)


def jax_pme(size, error=1e-4):
    """Its batched Ewald sum, which is given its neighbour lists and its waves."""
    import ase
    from jaxpme.batched_mixed import Ewald

    jax.config.update("jax_enable_x64", False)
    batch = crystals(size)
    structures = [
        ase.Atoms(f"H{mask.sum()}", x[mask], charges=q[mask], cell=cell, pbc=True)
        for x, q, cell, mask in zip(*batch, strict=True)
    ]
    calculator = Ewald()
    truth = exact_gradients(batch)[batch.masks]
    everything = jax.jit(calculator.energy_forces_stress)

    def loss(*inputs):
        return sum(jnp.sum(each**2) for each in calculator.energy_forces_stress(*inputs))

    def error_of(inputs):
        return relative(-everything(*inputs)[1][: len(truth)], truth)

    # At each cutoff, the loosest of a few depths that meets the error.
    step = jax.jit(jax.grad(loss))
    prepared = {}
    for cutoff in (4.0, 5.5, 7.0):
        for depth in (2.8, 3.0, 3.2):
            smearing = cutoff / (np.sqrt(2) * depth)
            spacing = fairness.wave_spacing(smearing, depth)
            inputs = calculator.prepare(structures, cutoff, None, spacing, smearing)
            if error_of(inputs) <= error:
                prepared[f"cutoff {cutoff}, depth {depth}"] = jax.device_put(inputs)
                break
    calls = {name: partial(step, *inputs) for name, inputs in prepared.items()}
    name = fairness.fastest(calls, lambda _: 0, error)
    yield
    yield calls[name]
    yield error_of(prepared[name]), name


def on_a_mesh(size, tol=1e-4):
    jax.config.update("jax_enable_x64", False)
    batch = crystals(size)

    def energy():
        return planned_energy(ct.plan(batch.positions, tol=tol, cell=batch.cells, mask=batch.masks))

    yield from _timed_step(energy, batch, f"tol {tol:.0e}")


def equilibrated(size):
    """The same step, with electronegativities in place of the charges."""
    jax.config.update("jax_enable_x64", False)
    batch = crystals(size)
    plan = ct.plan_by_size(size, tol=TOL)
    width = 0.5
    hardness = 0.5 + 1 / (np.sqrt(np.pi) * width)

    def energy(x, electronegativities, cell, mask):
        where = {"cell": cell, "mask": mask, "widths": width}
        q = plan.equilibrate(x, electronegativities, hardness, **where)
        return plan.energy(x, q, **where) + q @ (electronegativities + hardness * q / 2)

    step = training_step(energy)
    arrays = jax.device_put(batch)
    yield
    found = yield lambda: step(*arrays)
    yield 0.0 if np.isfinite(found).all() else np.nan, "not measured"


def one_crystal(size, by_size):
    """Time the forces in one cube at the same tolerance, to see where the two plans cross."""
    jax.config.update("jax_enable_x64", False)
    x, q, side = systems.liquid(size)
    cell = side * np.eye(3)
    arrays = jax.device_put((x, q, cell))
    call = jax.jit(lambda plan, x, q, cell: plan.forces(x, q, cell=cell))
    yield
    plan = ct.plan_by_size(size, tol=1e-4) if by_size else ct.plan(x, tol=1e-4, cell=cell)
    found = yield lambda: call(plan, *arrays)
    yield relative(found, q[:, None] * systems.ewald_fields(x, q, side, range(size))), ""


def through_ase():
    """Take forces and stress of eight small crystals. The error is of rock salt's energy."""
    import ase.build

    kinds = [
        ("NaCl", "rocksalt", 5.64, {}),
        ("CsCl", "cesiumchloride", 4.12, {}),
        ("ZnS", "zincblende", 5.41, {}),
        ("ZnO", "wurtzite", 3.25, {"c": 5.21}),
        ("CaF2", "fluorite", 5.46, {}),
        ("MgO", "rocksalt", 4.21, {"cubic": True}),
        ("GaAs", "zincblende", 5.65, {"orthorhombic": True}),
        ("CeO2", "fluorite", 5.41, {"cubic": True}),
    ]
    structures = [ase.build.bulk(name, kind, side, **more) for name, kind, side, more in kinds]
    for atoms in structures:
        is_cation = atoms.numbers == atoms.numbers[0]
        atoms.set_initial_charges(np.where(is_cation, (~is_cation).sum() / is_cation.sum(), -1))

    def call():
        calculator = ct.ase_calculator()
        for atoms in structures:
            atoms.calc = calculator
            atoms.get_forces()
            atoms.get_stress()
        return structures[0].get_potential_energy()

    yield
    found = yield call
    yield relative(found, np.array(-3.49512918926636 / 5.64 * ct.units.VOLT)), ""
