"""What comes after one solve: paths, the choice of a weight, and derivatives of the solution."""
