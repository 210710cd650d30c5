"""The functions that a model can call. Importing a module here registers its atoms."""

from polynewton.language.atoms import affine, cones, means, nonconvex, norms, piecewise, smooth, spectral, survival  # noqa: F401
from polynewton.language.atoms.table import ATOMS

__all__ = ["ATOMS"]
