"""Linear operators, subspaces and the Newton systems on them."""
