"""Each model of the cookbook reaches Clarabel's objective to 1e-7, with its duals where they are unique."""

import ast

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import polynewton as pn
from tests.language import judge
from tests.pages import ROOT, python_blocks


def _recipes():
    """The arguments of each ``name = solve(...)`` on the page, without solving."""
    names, recipes = {}, {}
    for statement in ast.parse("".join(python_blocks(ROOT / "docs" / "cookbook.md"))).body:
        if isinstance(statement, ast.FunctionDef):
            names["solve"] = lambda model, variables=None, **data: (model, variables, data)
        elif not isinstance(statement, ast.Expr):
            exec(ast.unparse(statement), names)
            if " = solve(" in ast.unparse(statement):
                recipes[statement.targets[0].id] = names[statement.targets[0].id]
    return recipes


RECIPES = _recipes()


def _for_cvxpy(value):
    if isinstance(value, LinearOperator):
        return value @ np.eye(value.shape[1])
    return np.asarray(value) if isinstance(value, list) else value


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_agrees_with_clarabel(name):
    model, variables, data = RECIPES[name]
    result = pn.Problem(model, data, variables=variables).solve()
    shapes = variables or {"X" if result.x.ndim == 2 else "x": result.x.shape}
    answer = judge.clarabel(model, shapes, **{key: _for_cvxpy(value) for key, value in data.items()})
    judge.assert_result_agrees(result, answer)
