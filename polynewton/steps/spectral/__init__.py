"""First-order steps for models whose prox costs a matrix decomposition."""
