"""The physics: kernels, their Gaussian mixtures, and the range split."""
