"""The zeros of d series in d variables, by subdivision and Newton's method. Eager, in NumPy."""
