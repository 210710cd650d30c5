"""Supernodal LDL' factorisation of sparse positive definite and quasi-definite matrices.

`analyse` orders a pattern and counts its fill. `SparseLDL` factorises any values on that pattern, and solves.
"""

from polynewton.systems.sparse.analysis import Analysis, analyse
from polynewton.systems.sparse.factor import SparseLDL

__all__ = ["Analysis", "SparseLDL", "analyse"]
