"""A quadratic model of a matrix variable whose columns do not interact, as one model for each column."""

from __future__ import annotations

from collections.abc import Iterator

from polynewton.arrays import Array, uniform
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.stored import restrict
from polynewton.runtime import checkpoint
from polynewton.steps.quadratic.model import Quadratic
from polynewton.systems.columnwise import SharedGram
from polynewton.systems.hessian import Hessian, WeightedGram


def column_models(model: Quadratic, term: WeightedGram, outer: Columnwise) -> Iterator[tuple[Array, Quadratic]]:
    """Each column's entries and model. The penalty is separable, and ``term`` the only one that is not diagonal."""
    shift = model.hessian.diagonal_part()
    for column, (entries, features) in enumerate(outer.by_column):
        checkpoint()
        if not len(entries):
            continue
        if isinstance(term, SharedGram):
            block = term.gram.take(features, 0).take(features, 1)
            block.flat[:: len(block) + 1] += shift[entries]
            hessian = Hessian.of(block)
        else:
            weights = term.core if uniform(term.core) else term.core[column :: outer.count].copy()
            own = WeightedGram(restrict(outer.design, features), weights)
            hessian = Hessian(len(entries), [own]).shifted(shift[entries])
        gradient, origin, metric = model.gradient[entries], model.origin[entries], model.metric[entries]
        yield entries, Quadratic(hessian, gradient, origin, model.penalty.restrict(entries), metric)
