"""The way in to the ASE calculator. ASE, the ``ase`` extra, is imported only when one is made."""

from typing import TYPE_CHECKING

from ._base.arrays import ArrayLike
from .kernels.radial import Coulomb, Kernel

if TYPE_CHECKING:
    from ._ase import ChebTuckCalculator


def ase_calculator(
    kernel: Kernel = Coulomb(),
    tol: float = 1e-6,
    *,
    pairs: ArrayLike | None = None,
    scales: ArrayLike = 0.0,
    widths: ArrayLike | None = None,
) -> "ChebTuckCalculator":
    """Return an ASE calculator of energy, forces and stress, from the atoms' initial charges.

    The energy is e^2 / (4 pi epsilon_0) times the sum over pairs of q_i q_j kernel(r_ij), in eV,
    with the atoms' ``cell`` and ``pbc``. The stress needs a cell of three vectors. It works in
    float64 whatever JAX's mode is. Structures of up to 256 atoms share a few compiled programs.
    For a larger one it keeps a plan until the atoms outgrow it.

    Args:
        kernel: The potential of a unit charge, with lengths in Å.
        tol: The relative L2 error of the energy; forces get ten times it.
        pairs: ``(P, 2)`` indices of the pairs to scale, as in ``Plan.energy``.
        scales: Their factor, one or one per pair. The default excludes them.
        widths: The standard deviations of Gaussian charges in Å, one or one per atom.

    >>> import ase
    >>> import jaxchebtuck as ct
    >>> pair = ase.Atoms("NaCl", [[0, 0, 0], [2.5, 0, 0]], charges=[1, -1])
    >>> pair.calc = ct.ase_calculator()
    >>> round(pair.get_potential_energy(), 4)
    -5.7599
    """
    try:
        import ase  # noqa: F401
    except ImportError as error:
        raise ImportError("ase_calculator needs ASE; run: pip install ase") from error
    from ._ase import ChebTuckCalculator

    return ChebTuckCalculator(kernel=kernel, tol=tol, pairs=pairs, scales=scales, widths=widths)
