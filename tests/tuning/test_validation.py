import sys

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import polynewton as pn

rng = np.random.default_rng(1)
A = rng.standard_normal((43, 8))
b = A[:, :2] @ [2.0, -1.0] + rng.standard_normal(43)
VALUES = np.geomspace(1.0, 0.01, 8)
MEAN = "mean((A@x - b)**2)/2 + lam*norm1(x)"


@pytest.fixture(scope="module")
def reference():
    return LassoCV(alphas=VALUES, cv=KFold(4), fit_intercept=False, tol=1e-13).fit(A, b)


@pytest.mark.parametrize(
    ("model", "factor"),
    [
        (MEAN, 1),
        ("0.5*sum_squares(A@x - b) + lam*norm1(x)", 43),
        ("sum_squares(A@x - b)/(2*43) + lam*norm1(x)", 1),
        ("0.5*(sum_squares(A@x - b) + 2*lam*norm1(x))", 43),
        ("maximize -0.5*sum_squares(A@x - b) - lam*norm1(x)", 43),
        ("0.5*sum_squares(A@x) - b@(A@x) + 0.5*b@b + lam*norm1(x)", 43),
    ],
)
def test_a_weight_means_the_same_for_a_sum_and_a_mean(model, factor, reference):
    problem = pn.Problem(model, A=A, b=b, lam=1)
    validation = problem.cross_validate("lam", ["A", "b"], factor * VALUES, folds=4, seed=None)
    units = 2 * 43 if "2*43" in model else 2
    assert np.allclose(units * validation.losses, reference.mse_path_.T)
    assert validation.best == pytest.approx(factor * reference.alpha_)
    assert np.allclose(validation.result.x, reference.coef_)


def test_a_weight_on_the_loss_gives_the_same_choices():
    plain = pn.Problem(MEAN, A=A, b=b, lam=1).cross_validate("lam", ["A", "b"], count=12)
    inverse = pn.Problem("C*mean((A@x - b)**2)/2 + norm1(x)", A=A, b=b, C=1).cross_validate("C", ["A", "b"], count=12)
    assert np.allclose(plain.losses, inverse.losses)
    assert plain.one_standard_error * inverse.one_standard_error == pytest.approx(1.0)


def test_the_one_standard_error_weight_is_the_largest_within_the_band(reference):
    validation = pn.Problem(MEAN, A=A, b=b, lam=1).cross_validate("lam", ["A", "b"], VALUES[::-1], folds=4, seed=None)
    mean, error = reference.mse_path_.mean(axis=1), reference.mse_path_.std(axis=1, ddof=1) / 2
    assert validation.one_standard_error == VALUES[mean <= mean.min() + error[mean.argmin()]].max()
    assert "one standard error" in repr(validation)


def test_sparse_data_own_folds_a_score_and_processes_agree_with_the_reference(reference):
    problem = pn.Problem(MEAN, A=sp.csc_array(A), b=b, lam=1)
    options = {"folds": KFold(4).split(A), "score": "mean((A@x - b)**2)", "jobs": 2}
    assert np.allclose(problem.cross_validate("lam", ["A", "b"], VALUES, **options).losses, reference.mse_path_.T)


def test_weighted_logistic_folds_with_an_intercept_equal_separate_solves():
    y, s = np.sign(b), rng.uniform(0.5, 2.0, 43)
    model, variables = "sum(s*logistic(-y*(A@w + t)))/sum(s) + lam*norm1(w) + 0.01*sum_squares(w)", {"w": 8, "t": ()}
    problem = pn.Problem(model, A=A, y=y, s=s, lam=0.02, variables=variables)
    validation = problem.cross_validate("lam", ["A", "y", "s"], [0.02], folds=3, seed=None)
    for (training, held), loss in zip(KFold(3).split(A), validation.losses[:, 0]):
        problem.update(A=A[training], y=y[training], s=s[training])
        fit = problem.solve()
        margins = y[held] * (A[held] @ fit["w"] + fit["t"])
        assert loss == pytest.approx(np.average(np.logaddexp(0, -margins), weights=s[held]))


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (["A"], {}, "must name all data"),
        (["A", "lam"], {}, "equally many rows"),
        (["A", "c"], {}, "no datum 'c'"),
        ([], {}, "one row a sample"),
        (["A", "b"], {"folds": 1}, "at least 2"),
        (["A", "b"], {"folds": 50}, "only 43 samples"),
        (["A", "b"], {"folds": [([0], [99])] * 2}, "pairs"),
        (["A", "b"], {"jobs": 0}, "jobs"),
        (["A", "b"], {"score": "norm1(A@z - b)"}, "'z'"),
    ],
)
def test_bad_arguments_are_named(samples, options, message):
    with pytest.raises(pn.ModelError, match=message):
        pn.Problem(MEAN, A=A, b=b, lam=1).cross_validate("lam", samples, [1.0], **options)


def test_joblib_is_needed_only_for_several_jobs(monkeypatch):
    monkeypatch.setitem(sys.modules, "joblib", None)
    problem = pn.Problem(MEAN, A=A, b=b, lam=1)
    assert problem.cross_validate("lam", ["A", "b"], [0.1]).best == 0.1
    with pytest.raises(ImportError, match=r'pip install "\.\[parallel\]"'):
        problem.cross_validate("lam", ["A", "b"], [0.1], jobs=2)
