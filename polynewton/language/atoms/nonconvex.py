"""Nonconvex sparsity penalties. ``sum(abs(x)**q)`` needs no atom of its own."""

from __future__ import annotations

from typing import Any

from polynewton.language import algebra
from polynewton.language.atoms.table import atom, number
from polynewton.language.functions import Sparsifier
from polynewton.language.tree import Expr
from polynewton.penalties.sparsity import Count, Folded


@atom("norm0")
def norm0(x: Expr) -> Expr:
    return algebra.total(Sparsifier(Count(), x))


def _folded(x: Expr, name: str, level: float, start: float, end: float) -> Expr:
    return algebra.total(Sparsifier(Folded(name, level, start, end), x) if level else algebra.scale(x, 0.0))


@atom("mcp")
def mcp(x: Expr, lam: Any, gamma: Any) -> Expr:
    level = number(lam, "The weight lam of mcp", 0.0)
    return _folded(x, "MCP", level, 0.0, level * number(gamma, "gamma of mcp", 0.0, strict=True))


@atom("scad")
def scad(x: Expr, lam: Any, gamma: Any) -> Expr:
    level = number(lam, "The weight lam of scad", 0.0)
    return _folded(x, "SCAD", level, level, level * number(gamma, "gamma of scad", 1.0, strict=True))
