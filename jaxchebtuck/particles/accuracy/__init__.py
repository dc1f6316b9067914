"""Errors as they are measured: a reference sum at sample sites, and refinement by it."""
