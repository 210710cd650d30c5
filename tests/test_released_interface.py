"""The released names, parameters, options and defaults. The interface may grow, but none of this may change."""

import importlib
import inspect
import operator

import numpy as np
import pytest

import polynewton as pn
from polynewton.driver.registry import METHODS

EXPORTS = {
    "polynewton": "Problem Result Path CrossValidation Criteria Smooth Penalty ModelError ModelWarning "
    "ConvergenceWarning",
    "polynewton.sklearn": "Regressor Classifier",
    "polynewton.plot": "convergence path validation solution",
    "polynewton.cvxpy": "translate",
}

ESTIMATOR = "*, data=None, fit_intercept=True, method='auto', tol=1e-8, max_iter=None"
GRID = "count=100, ratio=1e-3, progress=None, **solve_options"
SIGNATURES = {
    "polynewton:Problem": "model, /, data=None, *, variables=None, **values",
    "polynewton:Problem.update": "self, data=None, /, **values",
    "polynewton:Problem.solve": "self, method='auto', *, tol=1e-8, x0=None, warm_start=True, max_iter=None, "
    "time_limit=None, verbose=False, callback=None, **method_options",
    "polynewton:Problem.path": f"self, name, values=None, *, {GRID}",
    "polynewton:Problem.cross_validate": "self, name, samples, values=None, *, folds=5, seed=0, score=None, "
    f"jobs=None, {GRID}",
    "polynewton:Result.sensitivity": "self, name, direction=None",
    "polynewton:Result.vjp": "self, name, vector",
    "polynewton:Path.criteria": "self, response=None, *, variance=None",
    "polynewton:Smooth.value": "self, x",
    "polynewton:Smooth.gradient": "self, x",
    "polynewton:Smooth.hessian_product": "self, x, v",
    "polynewton:Smooth.check": "self, x, *, tol=1e-5",
    "polynewton:Penalty.value": "self, x",
    "polynewton:Penalty.prox": "self, v, step",
    "polynewton:Penalty.subspace": "self, y, z",
    "polynewton.sklearn:Regressor": f"penalty='alpha*norm1(w)', alpha=1.0, {ESTIMATOR}",
    "polynewton.sklearn:Regressor.fit": "self, X, y, sample_weight=None",
    "polynewton.sklearn:Regressor.predict": "self, X",
    "polynewton.sklearn:Classifier": f"penalty='alpha*norm1(w)', alpha=0.01, {ESTIMATOR}",
    "polynewton.sklearn:Classifier.fit": "self, X, y, sample_weight=None",
    "polynewton.sklearn:Classifier.predict": "self, X",
    "polynewton.sklearn:Classifier.predict_proba": "self, X",
    "polynewton.sklearn:Classifier.predict_log_proba": "self, X",
    "polynewton.sklearn:Classifier.decision_function": "self, X",
    "polynewton.plot:convergence": "results, *, against='iteration', ax=None",
    "polynewton.plot:path": "path, variable=None, *, labels=None, ax=None",
    "polynewton.plot:validation": "outcome, *, ax=None",
    "polynewton.plot:solution": "result, variable=None, *, data=None, shape=None, ax=None",
    "polynewton.cvxpy:translate": "problem",
}
CANONICAL_SIGNATURES = {"prox_map": "v, step=1.0", "effective_subspace": "z", "latex": ""}

ISTA = "step=None, backtracking=None"
FISTA = f"{ISTA}, momentum='beck_teboulle', restart=True"
NEWTON = "switch=None, safeguard=True"
GDNM = "sigma=0.1, beta=0.5, step=None, rescale=True"
LSSSN = "step=None, adaptive=False, cg_iterations=None, rescale=True"
OPTIONS = {
    "ista": ISTA,
    "fista": FISTA,
    "newton_ista": f"{ISTA}, {NEWTON}",
    "newton_fista": f"{FISTA}, {NEWTON}",
    "ssnal": "penalty=10.0",
    "admm": "penalty=1.0",
    "interior_point": "",
    "gdnm": GDNM,
    "grnm": f"{GDNM}, regularization=0.1",
    "gssn": "direction='cg', damping=True, restarts=False, step=None, alpha=0.8, beta=0.2, sigma=0.1, "
    "min_radius=1e-3, max_radius=1e5, rescale=True",
    "lsssn": f"{LSSSN}, memory=10",
    "lsssn_h": LSSSN,
    "pgipn": "step=None, relaxed=False, lbfgs=False, memory=10, regularization=None, rescale=True",
    "zerofpr": "step=None, memory=10, rescale=True",
}
CHOICES = [
    ("fista", "momentum", ["beck_teboulle", "chambolle_dossal", "liang_luo_schoenlieb"]),
    ("gssn", "direction", ["cg", "exact", "auto"]),
]

ATTRIBUTES = {
    "result": "x status value residual gap duals method iterations time history subspace.dim subspace.basis "
    "tilt_stable",
    "record": "iteration value residual time",
    "progress": "x iteration value residual time",
    "canonical": "smooth prox coupled convex polyhedral methods.auto methods.reason",
    "term": "source atom operator rule",
    "path": "name values results x",
    "validation": "values losses mean standard_error best one_standard_error path result",
    "criteria": "name values degrees_of_freedom aic bic variance best_aic best_bic",
}

Parameter = inspect.Parameter
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


def parameters_of(text):
    return inspect.signature(eval(f"lambda {text}: None")).parameters


def breaks(released, current):
    """The names of the parameters for which a call that was valid would fail, or mean something else."""
    current, broken = dict(current), []
    positional = [name for name, parameter in current.items() if parameter.kind in POSITIONAL]
    for position, (name, old) in enumerate(released.items()):
        if old.kind is Parameter.VAR_KEYWORD:
            kept = any(parameter.kind is old.kind for parameter in current.values())
        elif (new := current.pop(name, None)) is None:
            kept = False
        else:
            same_place = old.kind not in POSITIONAL or positional[position : position + 1] == [name]
            same_naming = (old.kind in NAMED) == (new.kind in NAMED)  # A positional-only name is free for data.
            kept = same_place and same_naming and old.default in (Parameter.empty, new.default)
        if not kept:
            broken.append(name)
    added = [parameter for parameter in current.values() if parameter.kind in POSITIONAL + NAMED]
    return broken + [parameter.name for parameter in added if parameter.default is Parameter.empty]


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    data = {"A": rng.standard_normal((20, 4)), "b": rng.standard_normal(20), "lam": 1.0}
    return pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", data)


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        ("a, b=1, *, c=2, **rest", []),
        ("a, b=1, new=0, *, other=3, c=2, **rest", []),
        ("a, *, c=2, **rest", ["b"]),
        ("b=1, a=0, *, c=2, **rest", ["a", "b"]),
        ("a, *, b=1, c=2, **rest", ["b"]),
        ("a, /, b=1, *, c=2, **rest", ["a"]),
        ("a, b=1, *, c=3, **rest", ["c"]),
        ("a, b=1, *, c=2", ["rest"]),
        ("a, b=1, *, c=2, required, **rest", ["required"]),
    ],
)
def test_the_comparison_allows_optional_additions_and_nothing_else(current, broken):
    assert breaks(parameters_of("a, b=1, *, c=2, **rest"), parameters_of(current)) == broken


@pytest.mark.parametrize("name", EXPORTS)
def test_a_module_exports_its_released_names(name):
    module = importlib.import_module(name)
    assert set(EXPORTS[name].split()) <= set(module.__all__) & set(dir(module))


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_takes_its_released_calls(name):
    module, path = name.split(":")
    function = operator.attrgetter(path)(importlib.import_module(module))
    assert breaks(parameters_of(SIGNATURES[name]), inspect.signature(function).parameters) == []


@pytest.mark.parametrize("name", CANONICAL_SIGNATURES)
def test_the_canonical_form_takes_its_released_calls(name, problem):
    current = inspect.signature(getattr(problem.canonical, name)).parameters
    assert breaks(parameters_of(CANONICAL_SIGNATURES[name]), current) == []


@pytest.mark.parametrize("method", OPTIONS)
def test_a_method_keeps_its_options_and_their_defaults(method, problem):
    released = {name: parameter.default for name, parameter in parameters_of(OPTIONS[method]).items()}
    current = inspect.signature(METHODS[method].run).parameters
    assert {name: current[name].default for name in released} == released
    assert problem.solve(method, warm_start=False, **released).status == "optimal"


@pytest.mark.parametrize(("method", "option", "choices"), CHOICES)
def test_an_option_keeps_its_choices(method, option, choices, problem):
    for choice in choices:
        assert problem.solve(method, warm_start=False, **{option: choice}).status == "optimal"


def test_the_returned_objects_keep_their_attributes(problem):
    seen, weights = [], [2.0, 1.0, 0.5]
    result, path = problem.solve(warm_start=False, callback=seen.append), problem.path("lam", weights)
    objects = {
        "result": result,
        "record": result.history[0],
        "progress": seen[0],
        "canonical": problem.canonical,
        "term": problem.canonical.prox[0],
        "path": path,
        "validation": problem.cross_validate("lam", ["A", "b"], weights, folds=2),
        "criteria": path.criteria(),
    }
    for kind, names in ATTRIBUTES.items():
        operator.attrgetter(*names.split())(objects[kind])
    assert (result["x"].shape, seen[0]["x"].shape, path["x"].shape, len(path)) == ((4,), (4,), (3, 4), 3)


def test_errors_and_warnings_keep_their_base_classes():
    assert issubclass(pn.ModelError, ValueError)
    assert issubclass(pn.ModelWarning, UserWarning) and issubclass(pn.ConvergenceWarning, UserWarning)
