"""An estimator's penalty, as the text of a model."""

from __future__ import annotations

import re

from polynewton.arrays import Shape
from polynewton.errors import ModelError
from polynewton.language.syntax import parse

_SHORT_NAMES = {"l1": "alpha*norm1(w)", "l2": "alpha*sum_squares(w)/2"}
"""scikit-learn's names of penalties."""


class SparsePenalty(str):
    """The text of a penalty that sets coefficients to zero.

    scikit-learn's `SelectFromModel` keeps the nonzero coefficients only if ``estimator.penalty == "l1"``, and
    otherwise those above the mean. There is no tag for this, so a fitted estimator's penalty also equals ``"l1"``.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return other in (str(self), "l1")

    def __ne__(self, other: object) -> bool:
        return not self == other


def ties_outputs(penalty: str) -> bool:
    return "W" in parse(penalty).names


def penalised(loss: str, penalty: str, outputs: Shape) -> str:
    """The whole model, in its own variable: ``w`` for one output, else ``W``."""
    syntax = parse(penalty)
    if syntax.maximize:
        raise ModelError("A penalty is minimised; it cannot start with 'maximize'.")
    if "w" in syntax.names and "W" in syntax.names:
        raise ModelError("Write the penalty in w, the coefficients of one output, or in W, those of all; not in both.")

    def copies(text: str) -> list[str]:
        if not outputs:
            return [re.sub(r"\bW\b", "w[:, None]", text)]
        return list(dict.fromkeys(re.sub(r"\bw\b", f"W[:, {j}]", text) for j in range(outputs[0])))

    objective, *constraints = (syntax.text[slice(*node.span)] for node in (syntax.objective, *syntax.constraints))
    model = " + ".join([loss, *(f"({text})" for text in copies(_SHORT_NAMES.get(objective, objective)))])
    constraints = [own for text in constraints for own in copies(text)]
    return f"{model}\nsubject to {', '.join(constraints)}" if constraints else model
