"""Low-rank formats and decompositions of plain arrays."""

from .decompositions import hosvd, reduce_rank, rhosvd, tucker_als, tucker_to_cp
from .formats import CP, Tucker

__all__ = ["CP", "Tucker", "hosvd", "reduce_rank", "rhosvd", "tucker_als", "tucker_to_cp"]
