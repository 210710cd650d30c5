"""Linear maps: stored, structured, matrix-free and distributed."""

from polynewton.operators.base import (
    Operator,
    Product,
    Select,
    Sum,
    add,
    diagonal,
    identity,
    is_identity,
    probed_squares,
    scaled,
    widen,
)

__all__ = [
    "Operator",
    "Product",
    "Select",
    "Sum",
    "add",
    "diagonal",
    "identity",
    "is_identity",
    "probed_squares",
    "scaled",
    "widen",
]
