"""Chebyshev-Tucker functions, and fast differentiable electrostatics, in JAX."""

from . import rs, tensor, units
from ._base.checks import ConvergenceWarning
from ._base.limits import MemoryLimitError, set_memory_limit
from .build.fit import fit
from .build.function import from_function
from .build.gridded import from_cp, from_grid, from_tucker
from .build.report import Report
from .build.values import from_values
from .chebyshev.nodes import cell_centers, chebyshev_nodes
from .function.chebtuck import ChebTuck
from .particles.field import Potential
from .particles.kernels import Coulomb, Kernel, Matern, Slater, Yukawa
from .particles.lattice import Lattice
from .particles.plan import Plan, plan
from .particles.potential import potential
from .tensor import CP, Tucker
