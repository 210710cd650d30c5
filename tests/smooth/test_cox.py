"""The Cox partial likelihood against its definition, finite differences and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn
from polynewton.operators.stored import wrap
from polynewton.smooth.cox import Cox
from polynewton.smooth.risk_sets import RiskSets
from tests.differential.likelihoods import cox

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 6))
TIME = np.ceil(4 * RNG.exponential(np.exp(-A[:, 0] + 0.5 * A[:, 1])))
EVENT = 1.0 * (RNG.random(40) < 0.7)
DATA = {"A": A, "time": TIME, "event": EVENT}
LASSO = "cox(A@x, time, event) + lam*norm1(x)"
TIES = pytest.mark.parametrize("ties", ["breslow", "efron"])


def loss_of(ties):
    return Cox(RiskSets(TIME, EVENT, ties == "efron"))


@TIES
@pytest.mark.parametrize("spread", [1.0, 1e4])
def test_the_value_is_that_of_the_definition_however_far_apart_the_hazards_are(ties, spread):
    eta = spread * A[:, 2]
    assert loss_of(ties).value(eta) == pytest.approx(cox(eta, TIME, EVENT, ties).value, rel=1e-12)
    assert np.isfinite(loss_of(ties).hessian(eta)[0].apply(A[:, 0])).all()


@TIES
@pytest.mark.parametrize("storage", [np.asarray, lambda design: sp.csr_array(design * (design > 1.5))])
def test_the_derivatives_agree_with_finite_differences(ties, storage):
    loss, eta, step, design = loss_of(ties), A[:, 2], 1e-5, storage(A)
    columns = sp.csr_array(design).toarray().T

    def gradient(u):
        return loss.gradient_parts(u)[0].slope

    slopes = [(loss.value(eta + step * v) - loss.value(eta - step * v)) / (2 * step) for v in columns]
    products = np.array([(gradient(eta + step * v) - gradient(eta - step * v)) / (2 * step) for v in columns])
    (term,) = loss.hessian(eta)
    assert columns @ gradient(eta) == pytest.approx(slopes, abs=1e-7)
    assert term.apply(columns.T) == pytest.approx(products.T, abs=1e-7)
    assert term.outer.after(wrap(design)).gram(term.core) == pytest.approx(columns @ products.T, abs=1e-6)


@TIES
def test_the_gap_bounds_the_error_of_every_iterate(ties):
    x = cp.Variable(6)
    best = cp.Problem(cp.Minimize(cox(A @ x, TIME, EVENT, ties) + 3 * cp.norm1(x))).solve(solver="CLARABEL")
    problem = pn.Problem(f"cox(A@x, time, event, ties='{ties}') + 3*norm1(x)", DATA)
    for iterations in (0, 1, 3):
        with pytest.warns(pn.ConvergenceWarning):
            early = problem.solve("ista", max_iter=iterations, warm_start=False)
        assert early.value - best <= early.gap < np.inf
    result = problem.solve()
    assert result.status == "optimal" and result.gap < 1e-8 and result.value == pytest.approx(best, rel=1e-7)


def test_a_path_begins_where_the_first_coefficient_enters():
    path = pn.Problem(LASSO, DATA, lam=1.0).path("lam", count=5)
    means = np.array([A[moment <= TIME].mean(axis=0) for moment in TIME])
    assert path.values[0] == pytest.approx(np.abs(EVENT @ (A - means)).max(), rel=1e-4)
    assert {result.status for result in path.results} == {"optimal"}


def test_cross_validation_scores_the_partial_likelihood_of_a_held_out_sample():
    first, second = np.arange(20), np.arange(20, 40)
    folds = [(first, second), (second, first)]
    found = pn.Problem(LASSO, DATA, lam=1.0).cross_validate("lam", list(DATA), [6.0, 2.0], folds=folds)
    x = cp.Variable(6)
    cp.Problem(cp.Minimize(2 * cox(A[:20] @ x, TIME[:20], EVENT[:20]) + 2 * cp.norm1(x))).solve(solver="CLARABEL")
    assert found.losses[0, 1] == pytest.approx(cox(A[20:] @ x.value, TIME[20:], EVENT[20:]).value / 20, rel=1e-4)


def test_the_sensitivity_agrees_with_finite_differences():
    low, middle, high = (pn.Problem(LASSO, DATA, lam=lam).solve() for lam in (2.999, 3.0, 3.001))
    assert middle.sensitivity("lam") == pytest.approx((high.x - low.x) / 0.002, abs=1e-6)


def test_a_covariate_that_orders_the_events_leaves_no_minimiser():
    with pytest.warns(pn.ConvergenceWarning, match="no minimiser exists"):
        pn.Problem("cox(A@x, time, event)", DATA | {"A": np.column_stack([-TIME, A[:, 1]])}).solve()


def test_without_events_the_loss_is_zero():
    result = pn.Problem("cox(A@x, time, 0*event) + sum_squares(x - 1)", DATA).solve()
    assert result.x == pytest.approx(np.ones(6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("cox(A@x, time, 2*event)", "1 for an event and 0"),
        ("cox(A@x, time, event[1:])", "one entry for each of the 40"),
        ("cox(A@x, A@x, event)", "time of cox must be data"),
        ("cox(A@x, time, event, ties='exact')", "breslow"),
        ("cox(reshape(A@x, (20, 2)), time, event)", "must be a vector"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(pn.ModelError, match=message):
        pn.Problem(call, DATA, variables={"x": 6})


def test_data_and_variables_may_be_called_cox():
    assert pn.Problem("sum_squares(x - cox)", cox=[1.0, 2.0]).solve().x == pytest.approx([1, 2])
    assert pn.Problem("sum_squares(cox - b)", b=[1.0, 2.0]).solve().x == pytest.approx([1, 2])
    both = pn.Problem("cox(A@cox, time, event) + norm1(cox)", DATA).solve()
    assert both.x == pytest.approx(pn.Problem(LASSO, DATA, lam=1.0).solve().x)


@pytest.mark.parametrize(
    "loss",
    [
        "-sum(Y*log(exp(A@W)/sum(exp(A@W), axis=1, keepdims=True)))",
        "-sum(Y*log(exp(A@W)/sum(exp(A@W), axis=1)[:, None]))",
        "-sum(log((exp(A@W)/sum(exp(A@W), axis=1)[:, None])[rows, labels]))",
        "-sum(log(exp(A@W)[rows, labels]/sum(exp(A@W), axis=1)))",
        "-sum(log(exp(sum(Y*(A@W), axis=1))/(exp(A@W[:, 0]) + exp(A@W[:, 1]) + exp(A@W[:, 2]))))",
    ],
)
def test_a_written_out_log_softmax_is_convex(loss):
    labels, W = np.arange(40) % 3, cp.Variable((6, 3))
    Y = np.eye(3)[labels]
    objective = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(Y, A @ W)) + cp.sum(cp.abs(W))
    data = {"A": A, "Y": Y, "rows": np.arange(40), "labels": labels}
    result = pn.Problem(f"{loss} + norm1(W)", data, variables={"W": (6, 3)}).solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL"), rel=1e-7)
