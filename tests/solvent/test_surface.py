"""The traced level set, against distances to probe positions that NumPy samples."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxchebtuck as ct
from jaxchebtuck.solvent import sums
from jaxchebtuck.solvent.inputs import Molecule
from jaxchebtuck.solvent.sizing import centred
from jaxchebtuck.solvent.surface.level import DEPTH

COUNT = 14
SPACING = 0.7
PROBE = 1.4


def free_probes(centres, spheres):
    """Sample where a probe can touch the atoms: on each sphere, and finely on each circle."""
    heights = 1 - (2 * np.arange(12000) + 1) / 12000
    turns = np.pi * (3 - 5**0.5) * np.arange(12000)
    rings = np.sqrt(1 - heights**2)
    dots = np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights])
    points = [centre + sphere * dots for centre, sphere in zip(centres, spheres, strict=True)]
    angles = np.linspace(0, 2 * np.pi, 4000)[:, None]
    for i, j in zip(*np.triu_indices(len(spheres), 1), strict=True):
        gap = centres[j] - centres[i]
        distance = np.linalg.norm(gap)
        if abs(spheres[i] - spheres[j]) < distance < spheres[i] + spheres[j]:
            along = (distance**2 + spheres[i] ** 2 - spheres[j] ** 2) / (2 * distance)
            first, second = np.linalg.svd(gap[None])[2][1:]
            ring = np.cos(angles) * first + np.sin(angles) * second
            points.append(
                centres[i] + along * gap / distance + (spheres[i] ** 2 - along**2) ** 0.5 * ring
            )
    points = np.vstack(points)
    for centre, sphere in zip(centres, spheres, strict=True):
        points = points[np.linalg.norm(points - centre, axis=1) > sphere - 1e-9]
    return points


def padded(centres, radii):
    count = len(radii)
    positions = np.vstack([centres, np.full((COUNT - count, 3), np.nan)])
    return positions, np.r_[radii, np.full(COUNT - count, 1.9)], np.arange(COUNT) < count


def cloud(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-3.3, 3.3, (COUNT, 3)), rng.uniform(0.6, 2.0, COUNT)


CORNERS = 2.0 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
RING = np.array([[np.cos(t), np.sin(t), 0] for t in np.arange(6) * np.pi / 3])
SHAPES = {
    **{f"cloud {seed}": cloud(seed) for seed in range(4)},
    "pair": ([[0, 0, -1.5], [0, 0, 2.0]], [1.5, 2.0]),
    "pair whose torus meets itself": ([[-2.7, 0, 0], [2.7, 0, 0]], [1.5, 1.5]),
    "line": ([[0, y, 0] for y in (-3, -1.5, 0, 1.5, 3)], [1.6] * 5),
    "benzene": (np.vstack([1.4 * RING, 2.48 * RING]), [1.7] * 6 + [1.2] * 6),
    "cube": (1.2 * CORNERS, [1.5] * 8),
    "buried cavity": (np.vstack([2.1 * CORNERS, 3.6 * np.eye(3), -3.6 * np.eye(3)]), [1.9] * 14),
    "twins": (np.tile(cloud(5)[0][:7], (2, 1)), np.tile(cloud(5)[1][:7], 2)),
    "near twins": (np.vstack([cloud(6)[0][:7], cloud(6)[0][:7] + 3e-7]), [1.5] * 14),
    "nested and bare": ([[0, 0, 0], [0, 0, 0], [0.5, 0, 0], [3, 0, 0]], [2.0, 1.0, 1.5, 0.0]),
}


def plan_for(probe, dtype):
    solvent = ct.Solvent(probe=probe, ionic_strength=0)
    positions = cloud(0)[0].astype(dtype)
    radii = np.full(COUNT, 2.0, dtype)
    return ct.solvent_plan(positions, radii, solvent, spacing=SPACING, domain=[(-4, 4)] * 3)


def check_level(plan, name, dtype):
    centres, radii = map(np.array, SHAPES[name])
    positions, sizes, mask = padded(centres, radii)
    molecule = centred(Molecule(positions, sizes, sizes, mask), np.array(plan._centre), dtype)
    surface = sums.search(plan._layout, molecule)
    assert all(
        need <= getattr(plan._layout.sizes.capacities, k) for k, need in surface.needs.items()
    )
    axes = [axis.nodes + c for axis, c in zip(plan._layout.grid.axes, plan._centre, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    centres, radii = centres[radii > 0], radii[radii > 0]
    clearance = (np.linalg.norm(nodes[..., None, :] - centres, axis=-1) - radii).min(-1)
    probe, level = plan.solvent.probe, np.asarray(surface.level)
    blocked = clearance < probe
    distances = KDTree(free_probes(centres, radii + probe)).query(nodes[blocked])[0]
    expected = np.maximum(probe - distances, -DEPTH * SPACING)
    # Samples can only overstate a distance, and do so most where it is small.
    slack = np.hypot(distances, 0.1) - distances + 0.008
    assert np.all(level[blocked] >= expected - 1e-4), name
    assert np.all(level[blocked] <= expected + slack), name
    reach = plan._layout.constants.reach
    np.testing.assert_allclose(level[~blocked], np.minimum(clearance[~blocked], reach), atol=1e-4)


@pytest.mark.core
def test_level_is_the_distance_to_the_surface_in_float32():
    plan = plan_for(PROBE, np.float32)
    for name in SHAPES:
        check_level(plan, name, np.dtype(np.float32))


@pytest.mark.slow
def test_level_is_the_distance_to_the_spheres_for_no_probe():
    plan = plan_for(0.0, np.float64)
    for name in SHAPES:
        check_level(plan, name, np.dtype(np.float64))


def lattice(side):
    rng = np.random.default_rng(side)
    positions = 2.9 * np.indices((side,) * 3).reshape(3, -1).T + rng.normal(0, 0.4, (side**3, 3))
    return positions, rng.uniform(1.5, 1.9, side**3)


@pytest.mark.slow
def test_bins_find_what_all_pairs_find_and_keep_the_cost_linear():
    positions, radii = lattice(12)
    plan = ct.solvent_plan(positions, radii, ct.Solvent(ionic_strength=0, probe=0.5), spacing=0.8)
    sizes = plan._layout.sizes
    assert min(sizes.bins) > 3 and 27 * sizes.capacities.bin < len(radii) / 2
    one_bin = sizes._replace(bins=(1, 1, 1), capacities=sizes.capacities._replace(bin=len(radii)))
    molecule = Molecule(positions, radii, radii, radii > 0)
    molecule = centred(molecule, np.array(plan._centre), np.dtype(np.float64))
    binned = sums.search(plan._layout, molecule)
    whole = sums.search(dataclasses.replace(plan._layout, sizes=one_bin), molecule)
    np.testing.assert_allclose(binned.level, whole.level, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["caps", "cuts"])
def test_a_list_that_overflows_gives_nan(name):
    plan = plan_for(PROBE, np.float64)
    sizes = plan._layout.sizes
    small = sizes._replace(capacities=sizes.capacities._replace(**{name: 3}))
    cramped = dataclasses.replace(plan, _layout=dataclasses.replace(plan._layout, sizes=small))
    energy = jax.jit(cramped.energy)(cloud(0)[0], np.ones(COUNT), np.full(COUNT, 2.0))
    assert np.isnan(energy)
