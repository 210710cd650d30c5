"""The default route for models with an exact prox, against Clarabel and published figures."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import polynewton as pn
from examples import datasets
from tests.language.judge import clarabel

LOSSES = {
    "squared": "0.5*sum_squares({u} - b)",
    "logistic": "sum(logistic(-y*({u})))",
    "huber": "sum(huber({u} - b, 0.3))",
    "squared hinge": "sum_squares(pos(1 - y*({u})))",
    "poisson": "sum(exp({u}) - n*({u}))",
    "kullback-leibler": "sum(kl_div(n + 1, {u} + 2))",
}
PENALTIES = {
    "l1": "2*norm1(x)",
    "weighted shifted l1": "norm1(w*(x - 0.1))",
    "l-infinity": "12*norm_inf(x)",
    "l1 + l-infinity": "norm1(x) + 6*norm_inf(x)",
    "slope": "slope(x, w)",
    "oscar": "oscar(x, 1, 0.1)",
    "total variation": "norm1(w[1:]*diff(x))",
    "fused lasso": "2*tv(x) + norm1(x)",
    "clustered lasso": "0.1*pairwise_norm1(x) + norm1(x)",
    "elastic net": "2*norm1(x) + sum_squares(x)",
    "group lasso": "4*group_norm(x, g)",
    "sparse group lasso": "2*group_norm(x, g) + norm1(x)",
    "Euclidean norm": "3*norm2(x)",
    "nonnegative l1": "norm1(x) subject to x >= 0",
    "boxed l1": "norm1(x) subject to x <= 0.1",
}


def regression(rows, columns):
    rng = np.random.default_rng(rows)
    A = rng.standard_normal((rows, columns))
    signal = A[:, :4].sum(axis=1) / 3
    return {
        "A": A,
        "b": signal + 0.5 * rng.standard_normal(rows),
        "y": np.sign(signal + 0.5 * rng.standard_normal(rows)),
        "n": 1.0 * rng.poisson(np.exp(signal)),
        "w": np.linspace(3, 1, columns),
        "g": np.arange(columns) // 3,
    }


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_and_penalty_reaches_clarabel_with_exact_zeros_and_ties(loss, penalty):
    for rows, columns in ((30, 9), (10, 12)):
        data = regression(rows, columns)
        for predictor, intercept in (("A@x", {}), ("A@x + t", {"t": ()})):
            model = f"{LOSSES[loss].format(u=predictor)} + {PENALTIES[penalty]}"
            variables = {"x": columns, **intercept}
            problem = pn.Problem(model, data, variables=variables)
            result, best = problem.solve(), clarabel(model, variables, **data).value
            assert result.status == "optimal" and not problem.canonical.coupled
            assert result.value == pytest.approx(best, abs=1e-7 * max(1, abs(best)))
            steps = np.diff(np.sort(np.abs([0, *result["x"]])))
            assert not ((steps > 0) & (steps < 1e-7)).any()


# Table 2 of Gfrerer, "On a globally convergent semismooth* Newton method in nonsmooth nonconvex optimization".
RESIDUAL_NORMS = {
    "mpg7": ("46.4", "36.6"),
    "housing7": ("52", "30.7"),
    "bodyfat7": ("0.063", "0.046"),
    "pyrim5": ("0.143", "0.070"),
    "abalone7": ("139", "133"),
    "space_ga9": ("6.95", "5.83"),
}


@pytest.mark.parametrize("name", RESIDUAL_NORMS)
def test_lasso_gives_the_published_residual_norms(name):
    try:
        A, b = datasets.polynomial(name)
    except datasets.MissingData as error:
        pytest.skip(str(error))
    for share, printed in zip((1e-3, 1e-4), RESIDUAL_NORMS[name]):
        lam = share * np.abs(A.T @ b).max()
        result = pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", A=A, b=b, lam=lam).solve()
        assert result.status == "optimal"
        assert f"{np.linalg.norm(A @ result.x - b):.{len(printed.partition('.')[2])}f}" == printed


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("loss", ["0.5*sum_squares(A@x + t - b)", "2*sum(logistic(-y*(A@x + t)))"])
def test_a_float64_design_is_never_copied_whole(loss, order):
    data = regression(200, 20_000)
    data["A"] = np.asarray(data["A"], order=order)
    for _ in range(2):  # The first pass loads the compiled kernels.
        tracemalloc.start()
        result = pn.Problem(f"{loss} + 25*norm1(x)", data, variables={"x": 20_000, "t": ()}).solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert result.status == "optimal" and result["x"].any()
    assert peak < 0.3 * data["A"].nbytes


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array, sp.csc_array, aslinearoperator])
@pytest.mark.parametrize("share", [0.3, 0.003])
def test_large_lasso_meets_its_optimality_conditions_in_every_storage(convert, share):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 2500)) * (rng.random((500, 2500)) < 0.02)
    b = A[:, :30].sum(axis=1) + 0.1 * rng.standard_normal(500)
    lam = share * np.abs(A.T @ b).max()
    x = pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", A=convert(A), b=b, lam=lam).solve().x
    correlation = A.T @ (b - A @ x) / lam
    np.testing.assert_allclose(correlation[x != 0], np.sign(x[x != 0]), atol=1e-7)
    assert np.abs(correlation).max() <= 1 + 1e-7


def test_nonnegative_least_squares_on_exact_data_recovers_the_zeros():
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((40, 20)), np.arange(20) % 3 * 1.0
    x = pn.Problem("sum_squares(A@x - b) subject to x >= 0", A=A, b=A @ truth).solve().x
    np.testing.assert_allclose(x, truth, rtol=1e-12, atol=0)
