"""The estimators' losses, class weights and cross-validation, against scikit-learn's own models."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from sklearn import linear_model, metrics, svm
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from polynewton.sklearn import Classifier, ClassifierCV, Regressor, RegressorCV

rng = np.random.default_rng(1)
X = rng.standard_normal((90, 5)) + 0.5
signal = X[:, 0] - 0.5 * X[:, 1]
y = signal + rng.standard_t(3, 90)
amounts = rng.gamma(2.0, np.exp(0.4 * signal))
classes = np.digitize(y, [0.0, 1.5])
weights = rng.uniform(0.5, 2.0, 90)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        Regressor("l2", 0.1, loss="huber"),
        Regressor("l2", 0.1, loss="poisson"),
        Regressor("l2", 0.1, loss="quantile"),
        Classifier("l2", loss="hinge"),
        Classifier("l2", loss="squared_hinge", class_weight="balanced"),
        RegressorCV(alphas=5, cv=3),
        ClassifierCV("l2", alphas=[0.1, 0.01], cv=3),
    ],
    ids=repr,
)
def test_scikit_learns_checks_pass(estimator):
    check_estimator(estimator)


@pytest.mark.parametrize(
    ("options", "power"),
    [({"loss": "poisson"}, 1), ({"loss": "gamma"}, 2), *(({"loss": "tweedie", "power": p}, p) for p in (0, 1.4, 3))],
)
def test_deviances_agree_with_the_tweedie_regressor(options, power):
    target = np.floor(amounts) if power < 2 else amounts
    ours = Regressor("l2", 0.1, **options).fit(X, target, weights)
    theirs = linear_model.TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", **TIGHT)
    assert np.allclose(ours.predict(X), theirs.fit(X, target, weights).predict(X), rtol=1e-6)


def test_the_quantile_loss_agrees_with_the_quantile_regressor():
    ours = Regressor(alpha=0.03, loss="quantile", quantile=0.8).fit(X, y, weights)
    scaled = weights / weights.mean()
    assert np.allclose(ours.coef_, linear_model.QuantileRegressor(quantile=0.8, alpha=0.03).fit(X, y, scaled).coef_)


def test_the_huber_loss_agrees_with_cvxpy_for_each_output():
    ours = Regressor(alpha=0.05, loss="huber", epsilon=0.7).fit(X, np.column_stack([y, amounts]))
    for row, target in zip(ours.coef_, (y, amounts), strict=True):
        w, t = cp.Variable(5), cp.Variable()
        cp.Problem(cp.Minimize(cp.mean(cp.huber(X @ w + t - target, 0.7)) / 2 + 0.05 * cp.norm1(w))).solve(cp.CLARABEL)
        assert np.allclose(row, w.value, atol=1e-5)


def test_the_hinge_loss_agrees_with_a_linear_kernel_machine():
    ours = Classifier("l2", 0.05, loss="hinge").fit(X, y > 0)
    theirs = svm.SVC(kernel="linear", C=1 / (0.05 * 90), tol=1e-10).fit(X, y > 0)
    assert np.allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-5)
    assert not hasattr(ours, "predict_proba")


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_hinge_losses_set_each_class_against_the_rest(loss):
    ours = Classifier("l2", 0.05, loss=loss, fit_intercept=False).fit(X, classes)
    # In about one order of the rows in five, liblinear stalls short of the solution.
    theirs = svm.LinearSVC(loss=loss, C=1 / (0.05 * 90), fit_intercept=False, random_state=1, **TIGHT).fit(X, classes)
    assert np.allclose(ours.coef_, theirs.coef_, atol=1e-5)


@pytest.mark.parametrize(("class_weight", "total"), [("balanced", 90), ({0: 3.0}, 90 + 2 * np.sum(classes == 0))])
def test_class_weights_agree_with_logistic_regression(class_weight, total):
    ours = Classifier("l2", 0.05, class_weight=class_weight).fit(X, classes)
    theirs = linear_model.LogisticRegression(C=1 / (0.05 * total), class_weight=class_weight, **TIGHT)
    assert np.allclose(ours.predict_proba(X), theirs.fit(X, classes).predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (Regressor(loss="lad"), y, "loss must be one of"),
        (Regressor(loss="quantile", quantile=1), y, "strictly between"),
        (Regressor(loss="tweedie", power=0.5), amounts, "power must be"),
        (Regressor(loss="poisson"), y, "must not be negative"),
        (Regressor(loss="poisson"), 0 * y, "needs a positive target"),
        (Regressor(loss="gamma"), np.floor(amounts), "must be positive"),
        (Classifier(class_weight={0: -1.0}), classes, "not negative"),
        (RegressorCV(alphas=[]), y, "alphas must be"),
    ],
)
def test_bad_options_and_targets_are_named(model, target, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, target)


@pytest.mark.parametrize("shape", [(90, 12), (30, 60)], ids=["tall", "wide"])
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"cv": TimeSeriesSplit(3)}], ids=str)
def test_cross_validation_agrees_with_that_of_the_lasso(shape, convert, options):
    own = np.random.default_rng(2)
    design = own.standard_normal(shape) * (own.random(shape) < 0.6) + (own.random(shape[1]) < 0.3)
    target, heavy = design[:, :3].sum(axis=1) + own.standard_normal(shape[0]) + 3, own.uniform(0.5, 2, shape[0])
    options = options | {"eps": 0.02}
    ours = RegressorCV(alphas=12, **options).fit(convert(design), target, heavy)
    theirs = linear_model.LassoCV(alphas=ours.alphas_, **options, **TIGHT).fit(design, target, heavy)
    assert np.allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)
    assert ours.alpha_ == theirs.alpha_ and np.allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-6)
    centred = target - np.average(target, weights=heavy) * ours.fit_intercept
    assert ours.alphas_[0] == pytest.approx(np.abs(design.T @ (heavy * centred)).max() / heavy.sum())


@pytest.mark.parametrize(
    ("options", "target", "scoring", "factor"),
    [
        ({"penalty": "alpha*(norm1(w) + sum_squares(w)) subject to w <= 0.5"}, y, "neg_mean_squared_error", 0.5),
        ({"penalty": "norm1(w)/100 subject to abs(w) <= 1/(1 + 9*alpha)"}, y, "neg_mean_squared_error", 0.5),
        ({"penalty": "alpha*sum(c*(w - 1)**2)", "data": {"c": np.arange(5.0)}}, y, "neg_mean_squared_error", 0.5),
        ({"penalty": "alpha*tv(w)"}, y, "neg_mean_squared_error", 0.5),
        ({"penalty": "l2"}, np.column_stack([y, amounts]), "neg_mean_squared_error", 0.5),
        ({"loss": "poisson"}, amounts, "neg_mean_poisson_deviance", 0.5),
        ({"loss": "gamma"}, amounts, "neg_mean_gamma_deviance", 0.5),
        (
            {"loss": "tweedie"},
            amounts,
            metrics.make_scorer(metrics.mean_tweedie_deviance, greater_is_better=False, power=1.5),
            0.5,
        ),
        ({"loss": "quantile", "penalty": "l2"}, y + 0.0, "neg_mean_absolute_error", 0.5),
    ],
)
def test_held_out_losses_are_those_of_a_grid_search(options, target, scoring, factor):
    alphas, folds = [0.3, 0.1, 0.01], KFold(2)
    search = GridSearchCV(Regressor(**options), {"alpha": alphas}, scoring=scoring, cv=folds).fit(X, target)
    ours = RegressorCV(alphas=alphas, cv=folds, **options).fit(X, target)
    assert np.allclose(ours.loss_path_.mean(axis=1), -factor * search.cv_results_["mean_test_score"], rtol=1e-6)
    assert np.allclose(ours.coef_, search.best_estimator_.coef_)


@pytest.mark.parametrize("scoring", [None, "accuracy"])
@pytest.mark.parametrize("labels", [np.array(["no", "yes"])[1 * (y > 0)], classes], ids=["two", "three"])
def test_the_classifier_is_validated_as_by_a_grid_search(labels, scoring):
    ours = ClassifierCV(alphas=4, eps=0.05, cv=3, scoring=scoring).fit(X, labels)
    search = GridSearchCV(Classifier(), {"alpha": ours.alphas_}, scoring=scoring or "neg_log_loss", cv=3).fit(X, labels)
    assert np.allclose(ours.loss_path_.mean(axis=1), -search.cv_results_["mean_test_score"])
    assert not Classifier(alpha=ours.alphas_[0]).fit(X, labels).coef_.any()
    assert Classifier(alpha=0.99 * ours.alphas_[0]).fit(X, labels).coef_.any()


def test_a_penalty_that_never_vanishes_gets_a_wide_grid():
    ours = RegressorCV("l2", alphas=25).fit(X, y)
    assert ours.alphas_[-1] < ours.alpha_ < ours.alphas_[0]


def test_metadata_is_routed_to_the_splitter_the_scorer_and_the_fit():
    groups, scaled = np.arange(90) % 3, StandardScaler().fit_transform(X)
    splits = list(GroupKFold(3).split(X, groups=groups))
    expected = RegressorCV(alphas=4, cv=splits).fit(scaled, y, weights).mse_path_
    assert np.allclose(
        RegressorCV(alphas=4, cv=GroupKFold(3)).fit(scaled, y, weights, groups=groups).mse_path_, expected
    )
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = metrics.get_scorer("neg_mean_squared_error").set_score_request(sample_weight=True)
        model = RegressorCV(alphas=4, cv=GroupKFold(3), scoring=scorer).set_fit_request(sample_weight=True)
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model)
        pipeline.fit(X, y, sample_weight=weights, groups=groups)
        assert np.allclose(model.loss_path_, expected)
        assert np.allclose(RegressorCV(alphas=4, cv=splits).fit(scaled, y, sample_weight=weights).mse_path_, expected)
