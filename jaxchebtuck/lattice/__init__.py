"""Finite lattices."""
