"""The ways to take a sum. Each has the two stages of ``stages.Route``."""
