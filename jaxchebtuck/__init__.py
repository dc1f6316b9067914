from .build.values import from_values
from .function.chebtuck import ChebTuck
from .particles.kernels import *
from .particles.plan import Plan, plan
from .particles.potential import potential
