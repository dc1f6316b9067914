"""Chebyshev-Tucker functions, and fast differentiable electrostatics, in JAX."""

from . import plot, rs, tensor, units
from ._base.checks import ConvergenceWarning
from ._base.limits import MemoryLimitError, set_memory_limit
from .calculator import ase_calculator
from .chebyshev.nodes import cell_centers, chebyshev_nodes
from .construct.compose import compose
from .construct.function import from_function
from .construct.grids.gridded import from_cp, from_grid, from_tucker
from .construct.report import Report
from .construct.scattered.fit import fit
from .construct.values import from_values
from .function.chebtuck import ChebTuck, stack
from .function.table import Table
from .io.charges.radii import read_radii
from .io.charges.read import Structure, read_charges, read_structure
from .io.grids.files import read_grid, write_grid
from .io.grids.nuclei import read_nuclei
from .io.saved import load, save
from .kernels.radial import Coulomb, InversePower, Kernel, Matern, Slater, SmearedCoulomb, Yukawa
from .lattice.lattice import Lattice
from .operators.convolution import convolve
from .operators.diffusion import diffuse
from .operators.poisson import poisson
from .particles.fixed import potential
from .particles.making import plan, plan_by_size
from .particles.plan import Plan
from .particles.potential import Potential
from .solvent.medium import Solvent
from .solvent.plan import SolventPlan, solvate, solvent_plan
from .solvent.solvation import Solvation
from .tensor import CP, Tucker

__version__ = "0.2.0"

__all__ = [
    "CP",
    "ChebTuck",
    "ConvergenceWarning",
    "Coulomb",
    "InversePower",
    "Kernel",
    "Lattice",
    "Matern",
    "MemoryLimitError",
    "Plan",
    "Potential",
    "Report",
    "Slater",
    "SmearedCoulomb",
    "Solvation",
    "Solvent",
    "SolventPlan",
    "Structure",
    "Table",
    "Tucker",
    "Yukawa",
    "ase_calculator",
    "cell_centers",
    "chebyshev_nodes",
    "compose",
    "convolve",
    "diffuse",
    "fit",
    "from_cp",
    "from_function",
    "from_grid",
    "from_tucker",
    "from_values",
    "load",
    "plan",
    "plan_by_size",
    "plot",
    "poisson",
    "potential",
    "read_charges",
    "read_grid",
    "read_nuclei",
    "read_radii",
    "read_structure",
    "rs",
    "save",
    "set_memory_limit",
    "solvate",
    "solvent_plan",
    "stack",
    "tensor",
    "units",
    "write_grid",
]
