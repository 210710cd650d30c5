"""Reductions from a program to an equivalent one that is quicker to solve, and the way back. See docs/presolve.md."""
