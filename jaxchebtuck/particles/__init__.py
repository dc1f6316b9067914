"""Kernels, potentials, plans and lattices. Private; see the top level."""
