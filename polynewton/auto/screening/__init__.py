"""Solves a coupled program on the few rows and columns that matter at its solution."""
