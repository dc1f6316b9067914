"""A function in, a function out: convolution, Poisson's equation and diffusion."""
