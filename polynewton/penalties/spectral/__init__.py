"""Functions of the singular values or the eigenvalues of a matrix."""
