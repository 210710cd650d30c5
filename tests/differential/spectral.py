"""Random spectral models, judged against Clarabel: ``python -m tests.differential.spectral --count 300``.

Where the data is degenerate, it has low rank or repeated singular values. The objective may be rescaled.
"""

import argparse
import collections
import warnings

import cvxpy as cp
import numpy as np

import polynewton as pn
from tests.language import judge as reader

# X is a rectangular variable, Z a square one and x a vector. L(x) stands for an affine symmetric matrix.
FAMILIES = {
    "X": (
        """0.5*sum_squares(X - Y); 0.5*sum_squares(M*(X - Y)); 0.5*sum_squares(A@X - B); sum(abs(X - Y))
        sum(logistic(-Y*X)) + 0.1*sum_squares(X); norm(A@X - B, 'fro'); sigma_max(X - Y); normNuc(A@X - B)
        sum(huber(X - Y, 0.5)); sum(Y*X)""",
        """normNuc(X); normNuc(X); sigma_max(X); normNuc(X - Y); normNuc(A@X); sigma_max(A@X - B); norm1(X)
        square(normNuc(X))/10; maximum(normNuc(X), 2*sigma_max(X - Y)); normNuc(X[1:, :]); norm(X.T, 'nuc')
        normNuc(kron(K, X)); matrix_frac(X, P)""",
        """normNuc(X) <= 2; sigma_max(X) <= 0.7; X >= 0; sum(X) == 1; M*X == M*Y; normNuc(X - Y) <= 1
        sigma_max(A@X) <= 1 + X[0, 0]; normNuc(X) + norm1(X) <= 4; -1 <= X <= 1; 2*norm(X, 2) <= 3""",
    ),
    "Z": (
        """0.5*sum_squares(Z - S); trace(S@Z); trace(P@Z) - log_det(Z); sum(abs(Z - S)); sum_squares(Z@v - v)
        0.5*sum_squares(Z - G); matrix_frac(v, Z) + trace(Z); sum(P*Z) - 2*log_det(Z + P)""",
        """lambda_max(Z); -lambda_min(Z); lambda_sum_largest(Z, 2); lambda_sum_largest(Z - S, 1.5); norm1(Z)
        normNuc(Z); sum_squares(Z); pos(lambda_max(Z) - 1); trace(Z)""",
        """Z >> 0; Z >> 0; Z << P; diag(Z) == 1; trace(Z) == 1; Z >= 0; lambda_max(Z) <= 2; lambda_min(Z) >= 0.1
        log_det(Z) >= -3; Z >> S; G@Z + Z@G.T << P; matrix_frac(v, Z) <= 5; lambda_sum_largest(Z, 2) <= 3""",
    ),
    "x": (
        """v@x; sum_squares(x - v); lambda_max(L(x)); -log_det(P + diag(x)) + 2*sum(x); sigma_max(L(x))
        -log_det(G@diag(x)@G.T + P) + norm1(x); matrix_frac(v, P + diag(x)) + norm1(x)""",
        """norm1(x); sum_squares(x); lambda_max(S - diag(x)); normNuc(L(x)); lambda_sum_largest(L(x), 2); norm2(x)""",
        """L(x) << P; diag(x) >> S; x >= 0; sum(x) == 1; -2 <= x <= 2; L(x) >> 0; lambda_max(L(x)) <= 3 + x[0]""",
    ),
}


def _choose(rng, text, count):
    options = [option.strip() for line in text.splitlines() for option in line.split(";")]
    return [str(option) for option in rng.choice(options, count, replace=False)]


def _matrix(rng, rows, columns, is_symmetric=False):
    count = min(rows, columns)
    left, right = (np.linalg.qr(rng.normal(size=(size, count)))[0] for size in (rows, columns))
    values = rng.integers(-2, 3, count) + np.eye(count)[0] / 2 if rng.random() < 0.4 else 2 * rng.normal(size=count)
    return left * values @ (left if is_symmetric else right).T


def draw(seed):
    """The objective, the constraints, the variable's name and shape, the data, and a factor for the objective."""
    rng = np.random.default_rng(seed)
    name, (rows, columns) = "XZx"[seed % 3], rng.integers(2, 7, 2).tolist()
    losses, penalties, constraints = FAMILIES[name]
    terms = [f"{rng.choice([0.1, 0.5, 1, 2])}*({own})" for own in _choose(rng, penalties, rng.integers(3))]
    objective = " + ".join(_choose(rng, losses, 1) + terms)
    constraints = ", ".join(_choose(rng, constraints, rng.integers(3)))
    data = {key: _matrix(rng, rows, rows, is_symmetric=True) for key in ("S", "S1", "S2")}
    data |= {"Y": _matrix(rng, rows, columns), "M": 1.0 * (rng.random((rows, columns)) < 0.6)}
    data |= {"A": rng.normal(size=(4, rows)), "B": rng.normal(size=(4, columns)), "K": rng.normal(size=(2, 1))}
    data |= {"G": rng.normal(size=(rows, rows)), "v": rng.normal(size=rows)}
    data["P"] = data["S1"] @ data["S1"].T + 0.5 * np.eye(rows)
    objective, constraints = (t.replace("L(x)", "(S + x[0]*S1 + x[1]*S2 + diag(x))") for t in (objective, constraints))
    shape = {"X": (rows, columns), "Z": (rows, rows), "x": (rows,)}[name]
    return objective, constraints, {name: shape}, data, 10.0 ** rng.choice([0, 0, 0, -4, 4])


def _evaluated(answer, point):
    """The objective and the largest violation at a point, by CVXPY's formulas."""
    constraints = [part for chain in answer.chains for part in chain]
    if point.ndim == 2 and any("MatrixFrac" in str(part) for part in (answer.objective, *constraints)):
        point = point + 1e-8 * np.eye(*point.shape)  # The inverse of a singular matrix would be noise.
    answer.objective.variables()[0].value = point
    constraints += reader.implied_symmetry(answer.objective.expr, constraints)
    misses = [np.max(constraint.violation()) for constraint in constraints]
    return answer.objective.expr.value, max(misses, default=0.0)


def _fault(result, answer, factor):
    if result.status != "optimal":
        is_bounded = answer.status == "optimal" and all(np.abs(x).max() < 1e4 for x in answer.variables.values())
        return f"Clarabel finds the optimum {answer.value}" if is_bounded else None
    if answer.status in ("infeasible", "unbounded"):
        return f"Clarabel says {answer.status}"
    size = 1 + abs(result.value / factor)
    if answer.status == "optimal" and abs(result.value / factor - answer.value) > 1e-6 * size:
        return f"the objective is {result.value / factor}, and Clarabel's is {answer.value}"
    try:
        value, violation = _evaluated(answer, result.x)
    except (ValueError, np.linalg.LinAlgError):  # CVXPY evaluates no matrix that is singular or skew by rounding.
        return None
    if violation > 1e-7 * (1 + np.abs(result.x).max()):
        return f"a constraint is violated by {violation:.1e}"
    return f"the objective at the point is {value}" if abs(value - result.value / factor) > 1e-6 * size else None


def judge(seed, method="auto"):
    """The status, and what is wrong if it is a false claim."""
    objective, constraints, variables, data, factor = draw(seed)
    rest = f" subject to {constraints}" * bool(constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = pn.Problem(f"{factor}*({objective}){rest}", data, variables=variables)
        if method not in problem.canonical.methods:
            return "does not fit", None
        result = problem.solve(method, time_limit=10)
        if result.status not in ("optimal", "infeasible", "unbounded"):
            return result.status, None
        try:
            answer = reader.clarabel(objective + rest, variables, **data)
        except (cp.SolverError, TypeError):  # Without a solution there are no duals to read.
            return result.status, None
        return result.status, _fault(result, answer, factor)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="auto")
    arguments, tally = parser.parse_args(), collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        try:
            status, fault = judge(seed, arguments.method)
        except Exception as error:
            status, fault = "crash", repr(error)
        tally.update([status] + ["false claims"] * (fault is not None))
        if fault or status in ("optimal_inaccurate", "user_limit"):
            print(seed, status, fault or "", "|", *draw(seed)[:2], flush=True)
    print(dict(tally))


if __name__ == "__main__":
    main()
