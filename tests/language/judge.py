"""Reads a model string as Python over CVXPY's atoms, which gives an answer that owes nothing to our language."""

import ast
import contextlib
import itertools
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import polynewton as pn
from tests.differential.likelihoods import cox


def _flat(x):
    return cp.vec(x, order="C")


def _group_norm(x, groups, weights=None):
    if np.ndim(groups[0]) == 0:
        groups = [np.flatnonzero(np.asarray(groups) == label) for label in np.unique(groups)]
    weights = np.ones(len(groups)) if weights is None else weights
    return sum(weight * cp.norm2(_flat(x)[list(group)]) for weight, group in zip(weights, groups))


def _pairs(x):
    return itertools.combinations([_flat(x)[i] for i in range(x.size)], 2)


def _stack(join):
    return lambda *parts: join(parts[0] if isinstance(parts[0], list | tuple) else parts)


def _times(left, right):
    return cp.multiply(left, right) if np.ndim(left) and np.ndim(right) else left * right


_SHARED = """sum mean diff cumsum multiply convolve sum_squares square power quad_form logistic huber kl_div rel_entr
entr log_sum_exp exp log log1p sqrt inv_pos norm1 norm_inf abs pos neg maximum minimum max min sum_largest dotsort tv
norm2 norm mixed_norm normNuc sigma_max lambda_max lambda_min lambda_sum_largest trace diag kron"""
ATOMS = {name: getattr(cp, name) for name in _SHARED.split()} | {
    "cox": cox,
    "reshape": lambda x, shape, order="C": cp.reshape(x, shape, order=order),
    "hstack": _stack(cp.hstack),
    "vstack": _stack(cp.vstack),
    "slope": lambda x, w: cp.dotsort(cp.abs(x), w),
    "oscar": lambda x, a, b: a * cp.norm1(x) + b * sum(cp.maximum(cp.abs(u), cp.abs(v)) for u, v in _pairs(x)),
    "pairwise_norm1": lambda x: sum(cp.abs(u - v) for u, v in _pairs(x)),
    "group_norm": _group_norm,
    "log_det": cp.log_det,
    "matrix_frac": lambda X, P: cp.matrix_frac(X, cp.Constant(0.0) + P),
    "geo_mean": cp.geo_mean,
    "inf": np.inf,
    "_times": _times,
}


class _Elementwise(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        if isinstance(node.op, ast.Mult):
            return ast.Call(ast.Name("_times", ast.Load()), [node.left, node.right], [])
        return node


def _evaluate(node, names):
    code = ast.fix_missing_locations(ast.Expression(_Elementwise().visit(node)))
    return eval(compile(code, "<model>", "eval"), ATOMS | names)


def expression(text, **names):
    """The CVXPY expression that the text spells."""
    return _evaluate(ast.parse(f"({text})", mode="eval").body, names)


def _comparisons(node, names):
    if isinstance(node, ast.BinOp):  # Python reads '>>' and '<<' as shifts.
        left, right = (cp.Constant(0.0) + _evaluate(side, names) for side in (node.left, node.right))
        return [left >> right if isinstance(node.op, ast.RShift) else left << right]
    sides = [cp.Constant(0.0) + _evaluate(side, names) for side in (node.left, *node.comparators)]
    if isinstance(node.ops[0], ast.Eq):
        return [sides[0] - sides[1] == 0]
    sides = sides[::-1] if isinstance(node.ops[0], ast.GtE) else sides
    return [left <= right for left, right in itertools.pairwise(sides)]


@dataclass(frozen=True)
class Answer:
    status: str
    value: float
    variables: dict
    duals: list
    objective: cp.Minimize | cp.Maximize
    chains: list

    def dual_value(self, duals):
        """The least value of the Lagrangian, which is the optimum only if the duals are right."""
        sign = 1 if isinstance(self.objective, cp.Minimize) else -1
        lagrangian = sign * self.objective.expr
        for chain, dual in zip(self.chains, duals):
            parts = [dual] if len(chain) == 1 else [np.maximum(-dual, 0), np.maximum(dual, 0)]
            for constraint, y in zip(chain, parts):
                if isinstance(constraint, cp.constraints.Inequality):
                    assert y.min() >= -1e-9
                    y = np.maximum(y, 0)
                if isinstance(constraint, cp.constraints.PSD):
                    assert np.linalg.eigvalsh(y)[0] >= -1e-9
                    y = -y
                lagrangian += cp.sum(cp.multiply(y, constraint.expr))
        symmetry = implied_symmetry(self.objective.expr, [part for chain in self.chains for part in chain])
        return sign * _solve(cp.Problem(cp.Minimize(lagrangian), symmetry)).value


def _solve(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in (1e-11, 1e-10, 1e-9):  # Clarabel can break down in its last digits.
            with contextlib.suppress(cp.SolverError):
                problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                break
    return problem


def implied_symmetry(objective, constraints):
    """The equalities that a model string implies, where CVXPY reads only a matrix's symmetric part."""
    found, waiting = [], [objective, *constraints]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if isinstance(node, cp.constraints.PSD | cp.log_det) and node.args[0].size > 1:
            found.append(cp.upper_tri(node.args[0] - node.args[0].T) == 0)
    return found


def clarabel(text, variables, **data):
    unknowns = {name: cp.Variable(shape) for name, shape in variables.items()}
    names = data | unknowns
    objective, _, rest = " ".join(text.split()).partition("subject to")
    sense = cp.Maximize if objective.startswith("maximize") else cp.Minimize
    objective = expression(objective.removeprefix("maximize").removeprefix("minimize"), **names)
    chains = [_comparisons(node, names) for node in ast.parse(f"[{rest}]", mode="eval").body.elts]
    constraints = [part for chain in chains for part in chain]
    problem = _solve(cp.Problem(sense(objective), constraints + implied_symmetry(objective, constraints)))
    solved = problem.status.startswith("optimal")
    duals = [chain[-1].dual_value - sum(part.dual_value for part in chain[:-1]) for chain in chains if solved]
    values = {name: x.value for name, x in unknowns.items()}
    # CVXPY evaluates the objective again, which is noise where matrix_frac's matrix is singular.
    value = problem.solution.opt_val if solved and "matrix_frac" in text else problem.value
    return Answer(problem.status, value, values, duals, problem.objective, chains)


def assert_agrees(text, variables, **data):
    """Solve the model both ways and compare. Returns our problem."""
    problem = pn.Problem(text, data, variables=variables)
    assert_result_agrees(problem.solve(), clarabel(text, variables, **data))
    return problem


def assert_result_agrees(result, answer):
    """The values agree. So do the duals, or else they are not unique and ours close the duality gap as well."""
    size = max(1.0, abs(answer.value))
    assert result.status == "optimal"
    assert abs(result.value - answer.value) <= 1e-7 * size
    assert [dual.size for dual in result.duals] == [np.size(dual) for dual in answer.duals]
    pairs = zip(result.duals, answer.duals)
    if not all(np.allclose(ours.ravel(), np.ravel(theirs), rtol=1e-4, atol=1e-5) for ours, theirs in pairs):
        assert abs(answer.dual_value(result.duals) - answer.value) <= 1e-6 * size
