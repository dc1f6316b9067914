"""Builds that choose their own samples. Eager, and on the host in float64."""
