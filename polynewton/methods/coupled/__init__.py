"""The machinery for coupled terms: the barrier, multipliers, and the Newton finish on their subspace."""
