import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn

pytestmark = pytest.mark.filterwarnings("error::polynewton.ModelWarning")

rng = np.random.default_rng(3)
A = rng.standard_normal((24, 6))
b = A[:, :3] @ [2.0, -1.0, 0.5] + rng.standard_normal(24)
DATA = {
    "A": A,
    "b": b,
    "y": np.sign(b + 2 * rng.standard_normal(24)),
    "s": rng.uniform(0.5, 2.0, 24),
    "w": np.linspace(2.0, 0.5, 6),
    "ones": np.ones(6),
    "v": np.array([1.0, 2.0, 3.0]),
    "top": np.array([1.0, np.inf, 0.1, 3.0, np.inf, 2.0]),
    "C": rng.standard_normal((2, 6)),
    "d": np.array([-1.0, 0.5]),
    "lam": 4.0,
    "r": 1.3,
}
FIT = "0.5*sum_squares(A@x - b)"
CASES = {
    f"{FIT} + lam*norm1(w*x)": "lam b w A",
    f"{FIT} + lam*norm1(x - w) + r*sum_squares(x)": "lam w r",
    f"{FIT} + lam*group_norm(x, [0, 0, 1, 1, 2, 2], v)": "lam b v",
    f"{FIT} + lam*group_norm(x, [[0, 1, 2], [2, 3], [3, 4, 5]], v)": "lam b v",
    f"{FIT} + lam*slope(x, w)": "lam b w",
    f"{FIT} + lam*tv(x) + r*norm1(ones*x)": "lam r ones",
    f"{FIT} + mcp(x, lam, r)": "lam r b",
    f"{FIT} + lam*norm0(x)": "lam b",
    f"{FIT} + lam*norm1(x) subject to x <= top": "lam top",
    f"{FIT} + lam*norm1(x) subject to C@x == d": "lam d C",
    f"{FIT} subject to C@x <= d, x <= top": "d C top b",
    f"{FIT} subject to norm1(x) <= r": "r b",
    f"{FIT} subject to norm2(x) <= r": "r b",
    f"{FIT} subject to sum(x) == r, x >= 0": "r b",
    f"{FIT} subject to sum(w*exp(x)) <= 2*lam": "lam w",
    f"{FIT} + lam*norm2(pos(C@x - d) + 1)": "lam d",
    "0.5*sum_squares(A@(w*x) - b) + lam*norm1(x)": "w",
    "0.5*sum_squares(x - b) + r*norm1(s[1:]*diff(x))": "r b s",
    "0.5*sum_squares(x - b) + r*norm1(diff(x, 2))": "r b",
    "0.5*sum_squares(X - A) + r/4*(norm1(diff(X)) + norm1(diff(X, axis=1)))": "r A",
    "0.5*sum_squares(X - A) + r/4*tv(X)": "r",
    "sum(s*logistic(-y*(A@x))) + r*norm1(x)": "r s",
    "sum(huber(A@x - b, r)) + lam*norm1(x)": "r b",
    "norm1(A@x - b) + r*sum_squares(x)": "r b A",
    "norm2(A@x - b) + 0.5*r*norm1(x)": "r b",
    f"maximize -{FIT} - lam*norm1(x)": "lam b",
}


@pytest.mark.parametrize(("model", "name"), [(model, name) for model in CASES for name in CASES[model].split()])
def test_derivatives_match_differences_of_solutions(model, name):
    problem, random = pn.Problem(model, DATA), np.random.default_rng(0)
    result = problem.solve(tol=1e-10)
    direction, vector = random.standard_normal(np.shape(DATA[name])), random.standard_normal(result.x.shape)
    ends = []
    for step in (1e-4, -1e-4):
        problem.update({name: DATA[name] + step * direction})
        ends.append(problem.solve(tol=1e-10).x)
    expected = (ends[0] - ends[1]) / 2e-4
    assert np.allclose(result.sensitivity(name, direction), expected, atol=2e-6, rtol=1e-5)
    assert np.sum(result.vjp(name, vector) * direction) == pytest.approx(np.vdot(vector, expected), abs=1e-5, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_the_lasso_has_its_closed_form_at_any_scale(scale):
    result = pn.Problem(f"{FIT} + lam*norm1(x)", A=A, b=scale * b, lam=4 * scale).solve()
    free = result.x != 0
    inverse = np.linalg.inv(A[:, free].T @ A[:, free])
    assert np.allclose(result.sensitivity("lam")[free], -inverse @ np.sign(result.x[free]), atol=1e-8)
    assert np.allclose(result.sensitivity("b")[free], inverse @ A[:, free].T, atol=1e-8)
    assert not result.sensitivity("lam")[~free].any()


def test_a_long_vector_needs_few_models_to_be_built(monkeypatch):
    signal, vector = rng.standard_normal(4000), rng.standard_normal(4000)
    result = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=signal).solve()
    built, build = [], pn.instance.build_model
    monkeypatch.setattr(pn.instance, "build_model", lambda *arguments: built.append(1) or build(*arguments))
    assert np.allclose(result.vjp("b", vector), vector * (np.abs(signal) > 1), atol=1e-6)
    assert len(built) < 100


def test_several_variables_come_by_name():
    result = pn.Problem("sum_squares(A@x + t - b) + 1e3*norm1(x)", A=A, b=b, variables={"x": 6, "t": ()}).solve()
    assert result.sensitivity("b")["x"].shape == (6, 24)
    assert np.allclose(result.sensitivity("b")["t"], 1 / 24)
    assert np.allclose(result.vjp("b", {"t": 2.0}), 2 / 24)


def test_a_result_keeps_its_own_data_after_an_update():
    problem = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[3.0, 0.5], lam=1)
    result = problem.solve()
    problem.update(lam=10)
    assert np.allclose(result.sensitivity("lam"), [-1, 0])


def test_a_weight_of_zero_has_its_derivative_from_the_right():
    result = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[3.0, -0.5], lam=0).solve()
    assert np.allclose(result.sensitivity("lam"), [-1, 1])


def test_a_knot_of_the_path_is_reported():
    result = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[3.0, 1.0], lam=1).solve()
    with pytest.warns(pn.ModelWarning, match="not differentiable"):
        assert np.allclose(result.sensitivity("lam"), [-1, 0])


def test_a_kink_in_the_datum_is_reported():
    result = pn.Problem("0.5*sum_squares(x - b) + norm1(w*x)", b=[3.0, 2.0], w=[1.0, 0.0]).solve()
    with pytest.warns(pn.ModelWarning, match="at a kink"):
        assert np.allclose(result.vjp("w", [1, 1]), [-1, -1])


def test_constraints_that_coincide_are_reported():
    result = pn.Problem("sum_squares(x - 5) subject to C@x <= d", C=np.ones((2, 3)), d=[1.0, 1.0]).solve()
    with pytest.raises((pn.ModelError, pn.ModelWarning), match="differentiable"):
        result.vjp("d", np.ones(3))


def test_a_solution_that_is_not_unique_is_refused():
    result = pn.Problem(f"{FIT} + lam*norm1(x)", A=np.hstack([A, A]), b=b, lam=1).solve()
    with pytest.raises(pn.ModelError, match="not unique"):
        result.sensitivity("lam")


def test_bad_requests_are_named():
    problem = pn.Problem(f"{FIT} + lam*norm1(x)", A=sp.csr_array(A), b=b, lam=1)
    result = problem.solve()
    for request, message in [
        (lambda: result.sensitivity("mu"), "no datum 'mu'"),
        (lambda: result.sensitivity("A"), "dense array"),
        (lambda: result.sensitivity("b", [1.0]), "shape"),
        (lambda: result.vjp("b", [1.0, 2.0]), "shape"),
    ]:
        with pytest.raises(pn.ModelError, match=message):
            request()
    with pytest.warns(pn.ConvergenceWarning), pytest.raises(pn.ModelError, match="certified"):
        problem.solve(max_iter=0, warm_start=False).sensitivity("lam")
