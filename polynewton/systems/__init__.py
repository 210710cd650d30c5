"""Subspaces, Hessians, and the linear systems of Newton steps with their factorisations."""
