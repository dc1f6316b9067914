"""Means, deviations and Sobol indices of a series whose variables are independent and random."""

from .distributions import Distributions, rules
from .variances import Sobol, deviations, mean, sobol, std

__all__ = ["Distributions", "Sobol", "deviations", "mean", "rules", "sobol", "std"]
