"""Nonsmooth functions with an exact prox: one family a file."""
