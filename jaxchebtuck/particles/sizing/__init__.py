"""From a tolerance to a cutoff and a grid, by an error model and a cost model. Host code."""
