"""Plain Ewald sums of 1 / r in NumPy, for crystals, slabs and wires, and sums over images."""

import itertools

import numpy as np
from scipy.special import erf, erfc, exp1, roots_legendre

REACH = 6.0  # erfc(6) and exp(-36) are below rounding


def lattice_points(rows, radius):
    counts = np.ceil(radius * np.linalg.norm(np.linalg.pinv(rows), axis=0)).astype(int)
    points = np.array([*itertools.product(*(range(-n, n + 1) for n in counts))]) @ rows
    return points[np.linalg.norm(points, axis=1) <= radius]


def image_sum(radial, radius, gaps, q, rows):
    """Return potentials and fields, given a function's value and slope, and (P, N, 3) gaps."""
    gaps = gaps - np.round(gaps @ np.linalg.pinv(rows)) @ rows
    potentials, fields = np.zeros(len(gaps)), np.zeros((len(gaps), 3))
    for shift in lattice_points(rows, radius + np.linalg.norm(rows, axis=1).sum() / 2):
        r = np.linalg.norm(gaps + shift, axis=2)
        point, charge = np.nonzero((r > 1e-9) & (r < radius))
        near = r[point, charge]
        values, slopes = radial(near)
        np.add.at(potentials, point, q[charge] * values)
        pulls = (q[charge] * slopes / near)[:, None] * (gaps[point, charge] + shift)
        np.add.at(fields, point, -pulls)
    return potentials, fields


def ewald(x, q, cell, pbc=True, points=None):
    """Return the potentials and fields at points, or else at the charges. The basis is short."""
    x, q = np.asarray(x, float), np.asarray(q, float)
    cell = np.diag(cell) if np.ndim(cell) == 1 else np.asarray(cell)
    rows = cell[np.broadcast_to(np.array(pbc, bool), 3)].astype(float)
    points = x if points is None else np.asarray(points, float)
    size, gaps = np.sqrt(np.linalg.det(rows @ rows.T)), points[:, None] - x
    alpha = (5.0 if len(rows) == 3 and len(x) > 100 else 2.5) / size ** (1 / len(rows))

    def screened(r):
        value = erfc(alpha * r) / r
        return value, -(value + 2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))) / r

    potentials, fields = image_sum(screened, REACH / alpha, gaps, q, rows)
    nearest = gaps - np.round(gaps @ np.linalg.pinv(rows)) @ rows
    potentials -= 2 * alpha / np.sqrt(np.pi) * ((np.linalg.norm(nearest, axis=2) < 1e-9) @ q)
    waves = lattice_points(2 * np.pi * np.linalg.pinv(rows).T, 2 * REACH * alpha)
    waves = waves[waves.any(1)]
    smooth = (_crystal if len(rows) == 3 else _open)(x, q, points, rows, waves, alpha)
    return potentials + smooth[0] / size, fields + smooth[1] / size


def _crystal(x, q, points, rows, waves, alpha):
    squares = np.sum(waves**2, 1)
    amplitudes = 4 * np.pi / squares * np.exp(-squares / (4 * alpha**2))
    terms = np.exp(1j * points @ waves.T) * amplitudes * (q @ np.exp(-1j * x @ waves.T))
    return terms.real.sum(1) - np.pi * q.sum() / alpha**2, terms.imag @ waves


def _open(x, q, points, rows, waves, alpha):
    nodes, weights = roots_legendre(300)
    t, weights = alpha * (nodes + 1) / 2, alpha * weights / 2
    spectrum = np.exp(-np.sum(waves**2, 1) / (4 * t[:, None] ** 2))
    spectrum *= (2 / np.sqrt(np.pi) * weights * (np.sqrt(np.pi) / t) ** len(rows))[:, None]
    potentials, fields = [], []
    for gaps in points[:, None] - x:
        across = gaps - gaps @ np.linalg.pinv(rows) @ rows
        rho = np.maximum(np.linalg.norm(across, axis=1), 1e-30)
        gaussians, phases = np.exp(-((rho[:, None] * t) ** 2)), gaps @ waves.T
        sizes, slopes = gaussians @ spectrum, (2 * t**2 * gaussians) @ spectrum
        z = alpha * rho
        if len(rows) == 2:
            mean = -2 * np.pi * (rho * erf(z) + np.exp(-z * z) / (alpha * np.sqrt(np.pi)))
            pull = 2 * np.pi * erf(z) / rho
        else:
            mean = -2 * np.log(rho / np.linalg.norm(rows)) - exp1(z * z)
            pull = -2 * np.expm1(-z * z) / rho**2
        potentials.append(q @ (np.sum(sizes * np.cos(phases), 1) + mean))
        pull = pull + np.sum(slopes * np.cos(phases), 1)
        fields.append(q @ (pull[:, None] * across + (sizes * np.sin(phases)) @ waves))
    return np.array(potentials), np.array(fields)


def liquid(count, cell, seed=0, neutral=True, gap=0.6):
    """Return charges that fill a cell, no two of them closer than a share of their spacing."""
    rng, cell = np.random.default_rng(seed), np.diag(cell) if np.ndim(cell) == 1 else cell
    least, kept = gap * (abs(np.linalg.det(cell)) / count) ** (1 / 3), np.zeros((0, 3))
    while len(kept) < count:
        trial = rng.uniform(size=3)
        steps = kept - trial
        if (np.linalg.norm((steps - np.round(steps)) @ cell, axis=1) > least).all():
            kept = np.vstack([kept, trial])
    q = rng.normal(size=count)
    return kept @ cell, q - q.mean() if neutral else q + 0.3
