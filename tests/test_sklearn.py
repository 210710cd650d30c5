import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_iris
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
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


def test_select_from_model_keeps_the_nonzero_coefficients_as_for_the_lasso():
    features, target = load_diabetes(return_X_y=True)
    ours, theirs = (SelectFromModel(own(alpha=0.1)).fit(features, target) for own in (Regressor, linear_model.Lasso))
    assert ours.get_support().tolist() == theirs.get_support().tolist()
    assert ours.get_support().sum() == 7


def test_select_from_model_knows_which_penalties_are_sparse():
    features, target = load_diabetes(return_X_y=True)
    sparse, ridge = (
        SelectFromModel(Regressor(text, 0.1)).fit(features, target) for text in ("alpha*sum(abs(w))", "l2")
    )
    assert sparse.get_support().sum() == 7 and sparse.estimator_.get_params()["penalty"] == "alpha*sum(abs(w))"
    assert (sparse.estimator_.penalty != "l1") is not (sparse.estimator_.penalty == "l1")
    assert ridge.threshold_ == pytest.approx(np.abs(ridge.estimator_.coef_).mean())


def test_l2_is_short_for_half_the_sum_of_squares():
    assert np.allclose(Regressor("l2", 0.1).fit(X, Y).coef_, linear_model.Ridge(0.1 * len(X)).fit(X, Y).coef_)


@pytest.mark.parametrize(("classes", "weighted"), [(3, [0, 2]), (3, [1]), (2, [0]), (2, [1])])
def test_a_class_without_weight_is_kept_with_probability_zero(classes, weighted):
    labels = np.arange(len(X)) % classes
    counted = np.isin(labels, weighted)
    model = Classifier("l2", 0.05).fit(X, labels, counted)
    expected = np.zeros((len(X), classes))
    expected[:, weighted] = 1.0
    if len(weighted) == 2:  # Two columns of opposite sign carry half the penalty of their difference.
        binary = linear_model.LogisticRegression(C=2 / (0.05 * counted.sum()), **TIGHT)
        expected[:, weighted] = binary.fit(X[counted], labels[counted]).predict_proba(X)
    assert model.classes_.tolist() == list(range(classes)) and model.status_ == "optimal"
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-5)


def test_bagging_survives_draws_that_miss_a_rare_class():
    features, target = (part[:101] for part in load_iris(return_X_y=True))
    assert BaggingClassifier(Classifier(), 8, random_state=0).fit(features, target).score(features, target) > 0.98


def test_labelled_data_in_the_penalty_must_agree_with_the_feature_names():
    frame, costs = pd.DataFrame(X, columns=list("abcdef")), pd.Series(np.arange(6.0), list("abcdef"))
    Regressor("alpha*norm1(c*w)", data={"c": costs}).fit(frame, Y[:, 0])
    with pytest.raises(ModelError, match="disagree"):
        Regressor("alpha*norm1(c*w)", data={"c": costs[::-1]}).fit(frame, Y[:, 0])


def test_single_precision_is_kept():
    for model, y in ((Regressor(alpha=0.1), Y[:, 0]), (Classifier(), Y[:, 0] > 2)):
        double = model.fit(X, y).coef_
        model.fit(X.astype(np.float32), y)
        scores = getattr(model, "predict_proba", model.predict)(X.astype(np.float32))
        assert model.coef_.dtype == scores.dtype == np.float32
        assert np.allclose(model.coef_, double, atol=1e-5)
