"""The neighbour search, on random boxes: it must find each close pair, and find it once."""

import jax
import numpy as np
import pytest
from ewald import lattice_points
from references import relative

import jaxchebtuck as ct
from jaxchebtuck._base.tuning import tuning
from jaxchebtuck.kernels.short_range import ShortRange
from jaxchebtuck.kernels.sources import Sources, Wanted
from jaxchebtuck.near.columns import make_columns
from jaxchebtuck.near.pair_sums import Tiling
from jaxchebtuck.space.boxes import images

COUNT, CUTOFF = 60, 1.3


@pytest.mark.parametrize("periodic", [(False,) * 3, (True, True, False), (True,) * 3], ids=str)
def test_every_pair_within_the_cutoff_is_summed_once(periodic, rng):
    boxes = np.eye(3) + rng.uniform(-0.25, 0.25, (12, 3, 3)) * np.outer(periodic, periodic)
    boxes *= rng.uniform(0.8, 5, (12, 3, 1))  # some are shorter than the cutoff
    tune, short = tuning(), ShortRange(np.zeros(1), ct.Coulomb(), CUTOFF)
    tiling = Tiling(make_columns(boxes, periodic, CUTOFF, 0.7, COUNT, 1.0), tune.lanes, 40)

    @jax.jit
    def potentials(unit, q, edges):
        arrangement, wanted = tiling.arrange(unit, edges, None, tune), Wanted(charges=True)
        sums = tiling.sums(
            arrangement, short, unit @ edges, Sources(q[:, None]), edges, wanted, tune
        )
        return sums.sources.charges[:, 0]

    for edges in boxes:
        unit, q = rng.uniform(size=(COUNT, 3)) ** rng.uniform(1, 4) - 0.5, rng.normal(size=COUNT)
        unit -= images(unit, edges, periodic)
        shifts = lattice_points(edges[list(periodic)], 15) if any(periodic) else np.zeros((1, 3))
        x = unit @ edges
        shifts = shifts[np.linalg.norm(shifts, axis=1) < CUTOFF + np.linalg.norm(np.ptp(x, axis=0))]
        r = np.linalg.norm(x[:, None, None] - x[:, None] + shifts, axis=3)
        truth = np.sum(1 / np.where((r > 0) & (r < CUTOFF), r, np.inf), 2) @ q
        assert relative(potentials(unit, q, edges), truth) < 1e-11
