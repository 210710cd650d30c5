"""The functions that a model can call. Importing a module here registers its atoms."""

from polynewton.language.atoms import (  # noqa: F401
    affine,
    nonconvex,
    norms,
    piecewise,
    smooth,
    spectral,
    survival,
)
from polynewton.language.atoms.table import ATOMS

__all__ = ["ATOMS"]
