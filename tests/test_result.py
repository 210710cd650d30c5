import pickle

import numpy as np
import pytest

import polynewton as pn

LASSO = "0.5*sum_squares(A@x - b) + lam*norm1(x)"
SEVERAL = {"variables": {"w": (2,), "t": ()}, "b": [3.0, 0.0]}


@pytest.fixture
def result():
    return pn.Problem(LASSO, A=np.eye(3), b=[3.0, 0.5, -2.0], lam=1).solve()


def test_a_result_has_the_solution_and_its_certificate(result):
    assert result.x.tolist() == result["x"].tolist() == [2.0, 0.0, -1.0]
    assert (result.status, result.method, result.duals) == ("optimal", "auto", [])
    assert result.value == pytest.approx(4.125)
    assert 0 <= result.residual <= 1e-8
    assert 0 <= result.gap <= 1e-8
    assert result.time > 0
    assert [record.iteration for record in result.history] == list(range(1, result.iterations + 1))
    assert result.history[-1].value == pytest.approx(result.value)


def test_the_subspace_of_the_lasso_is_its_support(result):
    assert result.subspace.dim == 2
    assert np.array_equal(result.subspace.basis @ result.subspace.basis.T, np.diag([1.0, 0.0, 1.0]))
    assert result.tilt_stable is True


def test_identical_columns_are_not_tilt_stable():
    assert pn.Problem(LASSO, A=np.ones((3, 2)), b=[3.0, 2.0, 1.0], lam=1).solve().tilt_stable is False


def test_a_nonconvex_result_is_stationary_without_a_gap_or_a_tilt_test():
    result = pn.Problem("0.5*sum_squares(x - b) + norm0(x)", b=[3.0, 0.5]).solve()
    assert (result.status, result.gap, result.tilt_stable, result.x.tolist()) == ("stationary", None, None, [3.0, 0.0])


def test_duals_come_in_order_with_the_shapes_and_signs_of_their_constraints():
    model = "0.5*sum_squares(x - b) subject to x[0] == 1, 0 <= x[1:3] <= 1, x[3] >= 5"
    duals = pn.Problem(model, b=[4.0, 3.0, -1.0, 1.0]).solve().duals
    assert [dual.shape for dual in duals] == [(), (2,), ()]
    assert np.allclose(np.hstack(duals), [3.0, 2.0, -1.0, 4.0])


def test_a_maximum_keeps_its_sign_in_the_value_and_the_history():
    result = pn.Problem("maximize 7 - sum_squares(x - b)", b=[1.0, 2.0]).solve()
    assert result.value == result.history[-1].value == pytest.approx(7.0)


def test_several_variables_come_by_name():
    result = pn.Problem("sum_squares(w + t - b) + sum_squares(w)", **SEVERAL).solve()
    assert np.allclose(result["w"], [0.75, -0.75])
    assert result["t"].shape == ()
    with pytest.raises(pn.ModelError, match="w, t"):
        _ = result.x
    with pytest.raises(KeyError, match="w, t"):
        result["z"]


def test_changing_a_solution_changes_nothing_else():
    problem = pn.Problem(LASSO, A=np.eye(3), b=[3.0, 0.5, -2.0], lam=1)
    result = problem.solve()
    result.x[:] = np.nan
    assert result.subspace.dim == 2
    assert problem.solve().x.tolist() == [2.0, 0.0, -1.0]


def test_a_result_prints_in_a_few_lines_and_shows_as_a_table(result):
    assert len(str(result).splitlines()) <= 6
    assert "optimal" in str(result)
    assert "<th>value</th><td>4.125</td>" in result._repr_html_()


def test_a_result_pickles_before_and_after_its_structure_is_asked_for(result):
    for _ in range(2):
        copy = pickle.loads(pickle.dumps(result))
        assert (copy.x.tolist(), copy.value, copy.subspace.dim) == (result.x.tolist(), result.value, 2)
        assert np.array_equal(copy.sensitivity("lam"), result.sensitivity("lam"))
        assert copy.tilt_stable is result.tilt_stable is True
