"""Geometry, sizing and its cost model, plans and potentials."""
