import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from polynewton import ModelError
from polynewton.sklearn import Classifier, Regressor

rng = np.random.default_rng(0)
X = rng.standard_normal((50, 6)) + 1.0
Y = X[:, :2] @ rng.standard_normal((2, 3)) + 0.5 * rng.standard_normal((50, 3)) + 2.0
weights = rng.uniform(0.0, 2.0, 50).round()
TIGHT = {"tol": 1e-13, "max_iter": 100_000}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [Regressor(), Classifier()], ids=repr)
def test_scikit_learns_checks_pass(estimator):
    check_estimator(estimator)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("y", [Y[:, 0], Y], ids=["one", "several"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Regressor(alpha=0.1), linear_model.Lasso(0.1, **TIGHT)),
        (Regressor(alpha=0.1, fit_intercept=False), linear_model.Lasso(0.1, fit_intercept=False, **TIGHT)),
        (Regressor("alpha*norm1(w) subject to w >= 0", 0.1), linear_model.Lasso(0.1, positive=True, **TIGHT)),
        (
            Regressor("alpha*(r*norm1(w) + (1 - r)/2*sum_squares(w))  # elastic net", 0.1, data={"r": 0.3}),
            linear_model.ElasticNet(0.1, l1_ratio=0.3, **TIGHT),
        ),
    ],
)
def test_the_regressor_agrees_with_coordinate_descent(ours, theirs, y, convert):
    ours.fit(convert(X), y, weights)
    theirs.fit(X, y, weights)
    assert np.allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert np.allclose(ours.predict(convert(X)), theirs.predict(X), atol=1e-7)


def test_a_penalty_on_the_matrix_ties_the_outputs():
    ours = Regressor("alpha*mixed_norm(W, 2, 1)", 0.2).fit(X, Y)
    assert np.allclose(ours.coef_, linear_model.MultiTaskLasso(0.2, **TIGHT).fit(X, Y).coef_, atol=1e-7)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_classifier_agrees_with_logistic_regression(classes):
    labels = np.array(["a", "b", "c"])[(Y - Y.mean(axis=0))[:, :classes].argmax(axis=1)]
    ours = Classifier("alpha*sum_squares(w)/2", 0.05).fit(sp.csc_array(X), labels, weights)
    theirs = linear_model.LogisticRegression(C=1 / (0.05 * weights.sum()), **TIGHT).fit(X, labels, weights)
    assert np.allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert np.allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_a_grid_search_over_a_pipeline_picks_what_it_picks_for_the_lasso():
    features, target = load_diabetes(return_X_y=True)
    searches = [
        GridSearchCV(make_pipeline(StandardScaler(), model), {f"{name}__alpha": [0.1, 1.0, 10.0]}, cv=3)
        for name, model in (("regressor", Regressor()), ("lasso", linear_model.Lasso(**TIGHT)))
    ]
    assert np.allclose(*(search.fit(features, target).cv_results_["mean_test_score"] for search in searches))


def test_a_penalty_on_vectors_applies_to_each_class():
    features, target = load_iris(return_X_y=True)
    model = Classifier("alpha*(tv(w) + norm1(w))").fit(features, target)
    assert model.status_ == "optimal"
    assert model.score(features, target) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "alpha*norm1(x)"}, "'x'"),
        ({"penalty": "norm1(w) + norm1(W)"}, "not in both"),
        ({"alpha": -1.0}, "negative weight"),
        ({"data": {"alpha": 1.0}}, "uses itself"),
    ],
)
def test_a_bad_penalty_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        Regressor(**options).fit(X, Y[:, 0])
