"""A whole model as a typed tree: its variables, objective and constraints."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polynewton.arrays import Shape, everywhere
from polynewton.errors import ModelError, Span, locate, suggest
from polynewton.language import algebra
from polynewton.language.alignment import check_labels
from polynewton.language.atoms.cones import check_placement
from polynewton.language.builder import Builder
from polynewton.language.checks import within_resources
from polynewton.language.constant_rows import without_rounding
from polynewton.language.data import Datum, infinity_error
from polynewton.language.floors import Floors
from polynewton.language.inference import candidate_shapes
from polynewton.language.spectral import semidefinite_order
from polynewton.language.syntax import CONSTANTS, Node, Syntax, normalise_name
from polynewton.language.tree import Affine, Constant, Expr, Total, check_size, is_affine


@dataclass(frozen=True)
class Comparison:
    """``difference <= 0``, or ``== 0``. Its multiplier enters the constraint's dual with the sign."""

    difference: Expr
    equality: bool
    sign: float


@dataclass(frozen=True)
class Constraint:
    span: Span
    shape: Shape
    comparisons: list[Comparison]


@dataclass(frozen=True)
class Model:
    syntax: Syntax
    variables: dict[str, Shape]
    size: int
    objective: Expr
    constraints: list[Constraint]
    builder: Builder
    labels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    """For each axis of each variable, the index or array of the labels that it was paired with, or None."""

    @property
    def floors(self) -> Floors:
        return self.builder.floors

    def with_data(self, data: dict[str, Datum]) -> Model:
        """The model with some data replaced by data of the same shapes. What does not depend on them is kept."""
        changed = frozenset(name for name, datum in data.items() if datum is not self.builder.data.get(name))
        builder = Builder(data, self.variables)
        stale = self.syntax.affected_by(changed)
        builder.inherit(self.builder, stale)
        kept = {node: own for node, own in zip(self.syntax.constraints, self.constraints) if node.key not in stale}
        with within_resources(self.syntax.objective.span):
            return _build(self.syntax, builder, self.variables, kept)

    def source(self, span: Span | None) -> str:
        """The text of a part of the model, on one line and without comments."""
        text = self.syntax.text[slice(*(span or self.syntax.objective.span))]
        return " ".join(re.sub("#.*", "", text).split()) if "\n" in text else text


def read_variables(variables: Any) -> dict[str, Shape]:
    """Check a user's declaration of variables."""
    if not isinstance(variables, Mapping) or not variables:
        raise ModelError('variables must map names to shapes, as in variables={"w": (10,), "t": ()}.')
    shapes = {}
    for name, shape in variables.items():
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        whole = all(
            isinstance(size, numbers.Integral) and not isinstance(size, bool) and int(size) > 0 for size in sizes
        )
        if not isinstance(name, str) or not whole or len(sizes) > 2:
            raise ModelError(
                f"The shape of {name!r} must be (), (n,) or (m, n) with positive whole sizes, not {shape!r}."
            )
        shapes[normalise_name(name)] = tuple(map(int, sizes))
    return shapes


def build_model(syntax: Syntax, data: dict[str, Datum], variables: dict[str, Shape] | None) -> Model:
    """Build the typed tree. Without declared variables, the one name that has no value is the variable."""
    unknown = [
        name for name in syntax.names if name not in data and name not in CONSTANTS and name not in (variables or ())
    ]
    check_placement(syntax, data)
    with within_resources(syntax.objective.span):
        if variables is not None:
            _check_declared(syntax, data, variables, unknown)
            return _build(syntax, Builder(data, variables), variables)
        if len(unknown) != 1 or _run_together(unknown[0], data, unknown, syntax):
            raise _missing(syntax, data, unknown, declared=False)
        return _build_inferred(syntax, data, unknown[0])


def _build_inferred(syntax: Syntax, data: dict[str, Datum], name: str) -> Model:
    errors = []
    for shape in candidate_shapes(syntax, name, data):
        try:
            check_size(shape)
            return _build(syntax, Builder(data, {name: shape}), {name: shape})
        except ModelError as error:
            errors.append(locate(error, span=syntax.names[name]))
    raise errors[0]


def _check_declared(syntax: Syntax, data: dict[str, Datum], variables: dict[str, Shape], unknown: list[str]) -> None:
    for name in variables:
        if name in data:
            raise ModelError(
                f"'{name}' is declared as a variable, but it also has a value. Use x0 for a starting point.",
                syntax.names.get(name),
            )
    if unknown:
        raise _missing(syntax, {**data, **dict.fromkeys(variables)}, unknown, declared=True)
    for name in variables:
        if name not in syntax.names:
            raise ModelError(f"The variable '{name}' is declared, but never used.", syntax.objective.span)


def _run_together(name: str, data: Mapping[str, Any], unknown: list[str], syntax: Syntax) -> str | None:
    """The product that a name such as ``Ax`` was probably meant to be."""
    for known in data:
        rest = name.removeprefix(known)
        if rest and rest != name and (rest in unknown or rest in data or (rest == "x" and known not in syntax.names)):
            datum = data[known]
            is_matrix = datum is not None and len(getattr(datum.value, "shape", None) or ()) > 0
            return f"{known}{'@' if is_matrix else '*'}{rest}"
    return None


def _missing(syntax: Syntax, data: Mapping[str, Any], unknown: list[str], declared: bool) -> ModelError:
    if not unknown:
        return ModelError(
            "Every name in the model has a value, so there is no variable. Leave out the one to solve for.",
            syntax.names.get("x", syntax.objective.span),
        )
    unused = [name for name in data if name not in syntax.names and name not in syntax.called]
    for name in unknown:
        if product := _run_together(name, data, unknown, syntax):
            return ModelError(f"'{name}' has no value. Did you mean '{product}'?", syntax.names[name])
    for name in unknown[:20]:
        if hint := suggest(name, unused):
            return ModelError(f"'{name}' has no value.{hint}", syntax.names[name])
    listed = ", ".join(f"'{name}'" for name in unknown[:10])
    place = syntax.names[next((name for name in unknown if name != "x"), unknown[0])]
    if declared:
        return ModelError(f"No value is given for {listed}. Pass it as data, or declare it in variables.", place)
    return ModelError(
        f"No value is given for {listed}, and only one name can be the variable. Pass the missing data, or declare "
        'several variables, as in variables={"w": (10,), "t": ()}.',
        place,
    )


def _build(
    syntax: Syntax, builder: Builder, variables: dict[str, Shape], kept: Mapping[Node, Constraint] | None = None
) -> Model:
    built = dict(kept or {})
    for constraint in built.values():
        for comparison in constraint.comparisons:
            builder.floors.note(comparison.difference)
    # Bounds come first, wherever they are written, because they can show a power in another constraint to be convex.
    waiting = [node for node in syntax.constraints if node not in built]
    for node in sorted(waiting, key=lambda node: _has_power(node, variables)):
        built[node] = _constraint(builder, node)
    constraints = [built[node] for node in syntax.constraints]
    objective = builder.expression(syntax.objective)
    if syntax.objective.key in builder.infinities:
        raise locate(infinity_error(builder.infinities[syntax.objective.key]), span=syntax.objective.span)
    if objective.size != 1:
        raise ModelError(
            f"The objective must be one number, but its shape is {objective.shape}. Wrap it in sum(...).",
            syntax.objective.span,
        )
    return Model(syntax, variables, builder.size, objective, constraints, builder, check_labels(syntax, builder))


def _has_power(node: Node, variables: dict[str, Shape], inside: bool = False) -> bool:
    """Whether a variable stands in a power or a denominator."""
    if node.kind == "name":
        return inside and node.value in variables
    return any(
        _has_power(child, variables, inside or node.kind == "**" or (node.kind == "/" and position == 1))
        for position, child in enumerate(node.children)
    )


def _constraint(builder: Builder, node: Node) -> Constraint:
    sides, relations = [builder.expression(child) for child in node.children], node.value
    if not relations:  # A cone, whose value is its violation.
        return Constraint(node.span, sides[0].shape, [Comparison(sides[0], False, 1.0)])
    try:
        if len(relations) > 2 or (len(relations) == 2 and relations not in (("<=", "<="), (">=", ">="))):
            raise ModelError("A chained constraint has the form 'lower <= expression <= upper'. Split this one.")
        if relations[0] in (">>", "<<"):
            order = semidefinite_order(sides, relations[0])
            return Constraint(node.span, order.shape, [Comparison(order, False, 1.0)])
        if relations[0] == ">=":
            sides.reverse()
        shape = algebra.common_shape(sides)
        signs = (-1.0, 1.0) if len(relations) == 2 else (1.0,)
        comparisons = []
        nodes = node.children[::-1] if relations[0] == ">=" else node.children
        for first, (left, right, sign) in enumerate(zip(sides, sides[1:], signs)):
            difference = algebra.broadcast(algebra.subtract(left, right), shape)
            _check_comparison(difference, relations[0] == "==")
            difference = without_rounding(builder, nodes[first : first + 2], difference)
            builder.floors.note(difference)
            comparisons.append(Comparison(difference, relations[0] == "==", sign))
    except ModelError as error:
        locate(error, span=node.span)
        raise
    return Constraint(node.span, shape, comparisons)


def _check_comparison(difference: Expr, equality: bool) -> None:
    if equality and not is_affine(difference):
        raise ModelError("An equality must be affine on both sides; this one is not convex, and no method fits it.")
    offset = difference.offset if isinstance(difference, Affine | Total) else 0.0
    if isinstance(difference, Constant):
        offset = difference.array
    if not everywhere(np.isfinite(offset) if equality else offset < np.inf):
        raise ModelError("This has an infinite bound on the wrong side, or in an equality, so nothing can satisfy it.")
