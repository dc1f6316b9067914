"""Molecules in water: the molecular surface, and the linearised Poisson-Boltzmann equation."""
