"""The typed tree of a text, without the canonicalizer."""

import numpy as np

from polynewton.language.builder import Builder
from polynewton.language.data import admit
from polynewton.language.syntax import parse


def tree_of(text, point, **data):
    """The tree, with the arrays in ``point`` as variables, and its value there."""
    builder = Builder(
        {name: admit(name, value) for name, value in data.items()}, {k: np.shape(v) for k, v in point.items()}
    )
    with np.errstate(all="ignore"):
        tree = builder.expression(parse(text).objective)
        x = np.concatenate([np.zeros(0), *map(np.ravel, point.values())])
        return tree, tree.evaluate(x).reshape(tree.shape)
