"""Benchmarks: `race` against other solvers, fixed `overheads`, and `growth` with size."""
