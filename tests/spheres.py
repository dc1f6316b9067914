"""Closed forms for charges in a sphere, in e²/Å and e/Å."""

import numpy as np
from scipy.special import eval_legendre, spherical_kn

import jaxchebtuck as ct

WATER = ct.Solvent()
PURE = ct.Solvent(ionic_strength=0)
THREE = np.array([[1.2, 0.3, -0.4], [-0.9, 1.1, 0.8], [0.2, -1.9, 0.6]]), np.array([1, -1, 0.5])


def sphere(sites, charges, radius):
    """Return the atoms of an uncharged sphere at the origin, with charges of no volume inside."""
    radii = np.r_[radius, np.zeros(len(charges))]
    return np.vstack([np.zeros(3), sites]), np.r_[0.0, charges], radii


def kirkwood(sites, charges, radius, solvent=WATER, orders=60):
    """Return Kirkwood's series for the energy, by matching each order at both boundaries."""
    sites, charges = np.asarray(sites, float), np.asarray(charges, float)
    distances = np.linalg.norm(sites, axis=1)
    directions = sites / np.where(distances > 0, distances, 1)[:, None]
    cosines = np.clip(directions @ directions.T, -1, 1)
    edge = radius + solvent.ion_radius
    energy = 0.0
    for n in range(orders):
        # In the layer free of salt, the potential is r**-(n + 1) + growing * r**n.
        growing = 0.0
        if (u := solvent.kappa * edge) > 0:
            slope = u * spherical_kn(n, u, derivative=True) / spherical_kn(n, u)
            growing = (slope + n + 1) / (n - slope) * (radius / edge) ** (2 * n + 1)
        flux = solvent.dielectric / solvent.interior * (n * growing - n - 1) / (1 + growing)
        moments = charges * (distances / radius) ** n
        energy += (flux + n + 1) / (n - flux) * moments @ eval_legendre(n, cosines) @ moments
    return energy / (2 * solvent.interior * radius)


def born_potential(distance, radius, solvent=WATER):
    """Return the potential of a unit charge at the centre of a sphere."""
    kappa, outer, inner = solvent.kappa, solvent.dielectric, solvent.interior
    edge = radius + solvent.ion_radius
    in_salt = np.exp(-kappa * (distance - edge)) / (outer * distance * (1 + kappa * edge))
    in_layer = (1 / distance - kappa / (1 + kappa * edge)) / outer
    inside = in_layer + (1 / inner - 1 / outer) * (1 / distance - 1 / radius)
    return np.select([distance > edge, distance > radius], [in_salt, in_layer], inside)
