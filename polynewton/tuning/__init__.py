"""What comes after one solve: paths, and the choice of a weight."""
