"""Primal-dual steps for large coupled programs, which need only products with the operators."""
