import numpy as np
import pytest

import jaxchebtuck as ct

parmed, pint = pytest.importorskip("parmed"), pytest.importorskip("pint")
POINTS = np.array([[0.0, 0, 0], [0.2, 0, 0]])
NM = pint.UnitRegistry().nm


class Subclass(np.ndarray):
    """As astropy and unyt have it."""

    unit = "nanometer"


class Labelled(list):
    """As xarray and pandas have it: a label, or a column, that happens to have this name."""

    def __getattr__(self, name):
        if name != "units":
            raise AttributeError(name)
        return "K"


@pytest.mark.parametrize(
    "positions",
    [
        POINTS * NM,
        [row * NM for row in POINTS],
        [[0, 0, 0], [0.2 * NM, 0, 0]],
        parmed.unit.Quantity(POINTS, parmed.unit.nanometer),
        [parmed.Vec3(*row) * parmed.unit.nanometer for row in POINTS],
        POINTS.view(Subclass),
    ],
    ids=["pint", "rows", "one number", "openmm's kind", "vectors", "subclass"],
)
def test_an_array_with_a_unit_is_refused(positions):
    with pytest.raises(ValueError, match="positions carries the unit nanometer"):
        ct.potential(positions, [1, -1])


def test_a_label_is_no_unit():
    assert ct.cell_centers(2, Labelled([0, 4])).tolist() == [1, 3]
