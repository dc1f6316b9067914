"""Plain sums for clouds and dipoles: the Ewald sum of one point charge, and its differences."""

import numpy as np
from ewald import ewald, lattice_points
from scipy.special import erf, erfc

STEP = 0.01
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


def _radial(gaps, widths, part):
    """Return the values and gradients of erf or erfc of r / (sqrt(2) width), over r."""
    r = np.linalg.norm(gaps, axis=-1)
    safe = np.where(r > 0, r, 1)
    z = safe / (np.sqrt(2) * np.maximum(widths, 1e-30))
    bump = 2 / np.sqrt(np.pi) * z * np.exp(-z * z) * (1 if part is erf else -1)
    values = np.where(r > 0, part(z) / safe, 0)
    return values, (np.where(r > 0, bump / safe - values, 0) / safe**2)[..., None] * gaps


def _pair(gaps, widths, shares, nearest, cell, pbc):
    """Return the energy of two unit clouds, and its gradient. The nearest image is scaled."""
    values, gradients = _radial(gaps - nearest, widths, erf)
    if not any(pbc):
        return shares * values, shares[:, None] * gradients
    # The nearest image is first taken as a point, and then replaced.
    points, point_gradients = _radial(gaps - nearest, 0, erf)
    potentials, fields = ewald(np.zeros((1, 3)), [1.0], cell, pbc, gaps)
    values = potentials - points + shares * values
    gradients = -fields - point_gradients + shares[:, None] * gradients
    if widths.any():
        rows = cell[list(pbc)]
        shifts = lattice_points(
            rows, 8 * widths.max() + np.linalg.norm(gaps - nearest, axis=1).max()
        )
        others = (gaps - nearest)[:, None] + shifts[shifts.any(1)]
        lacking = _radial(others, widths[:, None], erfc)
        values = values - lacking[0].sum(1)
        gradients = gradients - lacking[1].sum(1)
        if all(pbc):
            values = values + 2 * np.pi * widths**2 / abs(np.linalg.det(cell))
    return values, gradients


def multipoles(x, q, cell, pbc, widths=None, dipoles=None, pairs=(), scales=()):
    """Return the potentials, fields and forces of one channel."""
    count = len(x)
    gaps = (x[:, None] - x).reshape(-1, 3)
    own = np.zeros(count) if widths is None else np.broadcast_to(widths, count)
    both = np.hypot(own[:, None], own).ravel()
    shares = 1 - np.eye(count)
    for (i, j), scale in zip(pairs, scales, strict=True):
        shares[i, j] = shares[j, i] = scale
    nearest = np.zeros_like(gaps)
    if any(pbc):
        shifts = lattice_points(cell[list(pbc)], 2 * np.linalg.norm(gaps, axis=1).max() + 1e-9)
        nearest = shifts[np.linalg.norm(gaps[:, None] - shifts, axis=2).argmin(1)]

    def pair(moved):
        return _pair(gaps + moved, both, shares.ravel(), nearest, cell, pbc)

    def along(vectors, function):
        def derivative(moved):
            terms = (weight * function(moved + k * STEP * vectors) for k, weight in STENCIL.items())
            return sum(terms) / STEP

        return derivative

    def total(values):
        return values.reshape(count, count, *values.shape[1:]).sum(1)

    def gradient(moved):
        return pair(moved)[1]

    charges = np.tile(q, count)
    values, gradients = pair(0)
    if dipoles is None:
        fields = -total(charges[:, None] * gradients)
        return total(charges * values), fields, q[:, None] * fields
    theirs = np.tile(dipoles, (count, 1))
    ours = np.repeat(dipoles, count, 0)

    def field(moved):
        return along(theirs, gradient)(moved) - charges[:, None] * gradient(moved)

    potentials = total(charges * values - np.sum(theirs * gradients, 1))
    fields = field(0)
    # A site's own images exert no force on it.
    others = (1 - np.eye(count)).reshape(-1, 1)
    forces = total(others * (np.repeat(q, count)[:, None] * fields + along(ours, field)(0)))
    return potentials, total(fields), forces
