"""Vectors, cells and their bases, which the short and the long range both use."""
