"""Solvers for a convex quadratic plus a penalty, the subproblem of a proximal Newton step."""
