"""The paper's route through a grid: kernels and sums of kernels as range-separated tensors.

It moves the charges onto the grid and cannot be differentiated in their positions. For
potentials, energies and forces, ``potential`` and ``plan`` are faster and more accurate.
"""

from .grid_sums import from_charges, kernel_tensor, shift_and_window, split
from .rs_tensor import RSTensor

__all__ = ["RSTensor", "from_charges", "kernel_tensor", "shift_and_window", "split"]
