import copy
import os
import pickle
import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info

import polynewton as pn

rng = np.random.default_rng(0)
A = rng.standard_normal((20, 30))
b = rng.standard_normal(20)
LASSO = "0.5*sum_squares(A@x - b) + lam*norm1(x)"
MODELS = [
    LASSO,
    "sum(logistic(-b*(A@x))) + lam*group_norm(x, groups)",
    "0.5*sum_squares(A@x - b) + lam*norm1(diff(x, 2)) subject to sum(x) == 1, x >= -1",
    "sum(log(1 + (A@x - b)**2)) + lam*norm1(x)",
    "0.5*sum_squares(A@x - b) + mcp(x, lam, 3)",
    "log_sum_exp(A@x - b) + lam*sum_squares(x) subject to sum(exp(x)) <= 25",
]


def build(model=LASSO, **changes):
    return pn.Problem(model, {"A": A, "b": b, "lam": 0.5, "groups": np.arange(30) // 3} | changes)


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_data_may_come_in_a_mapping_under_any_name():
    problem = pn.Problem("sum_squares(x - data - model) + variables", {"data": [1.0], "variables": 3}, model=2)
    assert problem.solve().x == pytest.approx([3.0])
    problem.update({"data": [5.0]})
    assert problem.solve().x == pytest.approx([7.0])


def test_a_forgotten_datum_is_named_and_never_becomes_a_variable():
    with pytest.raises(pn.ModelError, match="'lam'") as caught:
        pn.Problem(LASSO, A=A, b=b)
    assert isinstance(caught.value, ValueError)
    assert str(caught.value).splitlines()[-2:] == [f"    {LASSO}", "    " + " " * LASSO.index("lam") + "^^^"]


def test_a_datum_cannot_be_given_twice():
    with pytest.raises(pn.ModelError, match="twice"):
        pn.Problem(LASSO, {"lam": 1}, A=A, b=b, lam=2)


def test_the_canonical_form_is_known_without_solving():
    canonical = build(MODELS[2]).canonical
    assert [term.source for term in canonical.smooth] == ["0.5*sum_squares(A@x - b)"]
    assert "lam*norm1(diff(x, 2))" in [term.source for term in canonical.coupled]
    assert canonical.prox and canonical.convex and canonical.polyhedral
    assert {"auto", "fista"} <= set(canonical.methods)


def test_a_problem_shows_as_mathematics():
    assert build()._repr_latex_() == f"$${build().canonical.latex()}$$"
    assert LASSO in repr(build())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gdnm"}, "does not fit.*auto"),
        ({"method": "newton"}, "no method.*auto"),
        ({"step": 1}, "no option 'step'"),
        ({"tol": 0}, "tol"),
        ({"tol": "1e-3"}, "tol"),
        ({"max_iter": -1}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"time_limit": ""}, "time_limit"),
        ({"time_limit": np.ones(2)}, "time_limit"),
        ({"callback": 3}, "callback"),
        ({"x0": np.ones(3)}, r"x0.*\(30,\)"),
        ({"x0": np.full(30, np.nan)}, "NaN"),
        ({"x0": {"w": 1}}, "variables are x"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pn.ModelError, match=message):
        build(MODELS[2]).solve(**options)


def test_a_start_is_an_array_or_a_mapping_by_variable():
    problem = pn.Problem("sum((w**2 - 1)**2) + (t - 2)**2", variables={"w": 2, "t": ()})
    assert np.allclose(problem.solve(x0={"w": [-0.9, 1.2]})["w"], [-1, 1])
    assert np.allclose(problem.solve(x0=[1.1, -1.1, 0.0])["w"], [1, -1])


def test_a_solve_starts_from_the_last_solution_unless_told_not_to():
    problem = build()
    cold = problem.solve("fista").iterations
    assert problem.solve("fista").iterations < cold / 10
    assert problem.solve("fista", warm_start=False).iterations == cold


def test_rounds_of_updates_equal_new_problems():
    model = "0.5*sum_squares(x - b) + lam*norm1(D@x)"
    matrices = [np.diff(np.eye(8), axis=0), np.diag(np.arange(8.0)), A[:5, :8], sp.csr_array(np.diff(np.eye(8), 2, 0))]
    data = {"b": b[:8], "lam": 1.0, "D": matrices[0]}
    problem, random = pn.Problem(model, data), np.random.default_rng(1)
    for turn in range(100):
        change = [{"D": matrices[turn % 4]}, {"lam": random.uniform(0, 2)}, {"b": random.standard_normal(8)}][turn % 3]
        problem.update(**change)
        data |= change
        assert np.allclose(problem.solve().x, pn.Problem(model, data).solve().x, atol=1e-7)


def test_an_update_may_change_the_shape_of_the_variable():
    problem = build()
    problem.solve()
    problem.update(A=A[:, :4])
    assert np.allclose(problem.solve().x, build(A=A[:, :4]).solve().x)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"lam": -1}, "negative"), ({"b": b[:3]}, "shapes"), ({"lamb": 1}, "mean 'lam'"), ({"b": b[:3], "x": 1}, "'x'")],
)
def test_a_failed_update_leaves_the_problem_as_it_was(change, message):
    problem = build()
    with pytest.raises(pn.ModelError, match=message):
        problem.update(**change)
    assert np.array_equal(problem.solve().x, build().solve().x)


@pytest.mark.parametrize(
    ("model", "status", "value"),
    [("sum(x*b) subject to x >= 1, sum(x) <= 0", "infeasible", np.inf), ("maximize sum(x*b)", "unbounded", np.inf)],
)
def test_a_model_without_a_solution_warns_and_says_what_to_try(model, status, value):
    with pytest.warns(pn.ConvergenceWarning, match=f"{status}.*Check"):
        result = pn.Problem(model, b=b).solve()
    assert (result.status, result.value, result.gap) == (status, value, None)


@pytest.mark.parametrize("limit", [{"max_iter": 5}, {"time_limit": 0}, {"callback": lambda now: now.iteration == 5}])
def test_a_limit_returns_the_best_point_and_the_solve_can_go_on(limit):
    problem = build()
    with pytest.warns(pn.ConvergenceWarning, match="user_limit") as caught:
        result = problem.solve("fista", **limit)
    assert caught[0].filename == __file__
    assert result.status == "user_limit" and result.iterations <= 5
    assert result.value <= min([0.5 * b @ b, *(record.value for record in result.history)]) + 1e-12
    assert problem.solve("fista").status == "optimal"


def test_the_time_limit_is_seen_inside_an_iteration(monkeypatch):
    clock = [0.0]

    def product(x):
        clock[0] += 1.0
        return A @ x

    problem = build(A=LinearOperator(A.shape, product, lambda y: A.T @ y))
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    with pytest.warns(pn.ConvergenceWarning, match="time limit"):
        assert problem.solve(time_limit=5).time <= 20


def test_a_callback_sees_every_iteration_and_verbose_shows_them(capsys):
    seen = []
    result = build().solve("newton_fista", callback=seen.append, verbose=True)
    assert [now.iteration for now in seen] == list(range(1, result.iterations + 1))
    assert seen[0].value == pytest.approx(0.5 * np.sum((A @ seen[0].x - b) ** 2) + 0.5 * np.abs(seen[0]["x"]).sum())
    shown = capsys.readouterr()
    assert "optimal" in shown.out and "residual" in shown.err
    build().solve()
    assert capsys.readouterr() == ("", "")


def test_after_ctrl_c_the_problem_keeps_its_best_point():
    problem, values = build(), []

    def press(now):
        values.append(now.value)
        if now.iteration == 10:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve("fista", callback=press)
    finally:
        signal.signal(signal.SIGINT, before)
    with pytest.warns(pn.ConvergenceWarning):
        assert problem.solve(max_iter=0).value == pytest.approx(min(values))
    assert problem.solve().status == "optimal"


class Fragile:
    """Raises its error on a given call."""

    def __init__(self, error, calls):
        self.error, self.calls = error, calls

    def __call__(self, answer=None):
        self.calls -= 1
        if self.calls < 0:
            raise self.error
        return answer


class Quartic(pn.Smooth):
    def __init__(self, through=np.asarray):
        self.through = through

    def value(self, x):
        return np.sum(x**4 + x**2)

    def gradient(self, x):
        return self.through(4 * x**3 + 2 * x)


class L1(pn.Penalty):
    def __init__(self, through=np.asarray):
        self.through = through

    def value(self, x):
        return np.abs(x).sum()

    def prox(self, v, step):
        return self.through(v - np.clip(v, -step, step))


@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError, StopIteration, AttributeError])
@pytest.mark.parametrize("place", ["callback", "smooth", "penalty", "operator"])
def test_a_users_exception_reaches_the_caller_unchanged(place, kind):
    error = kind("mine")
    fragile = Fragile(error, 0 if place == "callback" else 4)
    problem = {
        "callback": build,
        "smooth": lambda: build("f(A@x - b) + norm1(x)", f=Quartic(fragile)),
        "penalty": lambda: build("sum_squares(A@x - b) + g(x)", g=L1(fragile)),
        "operator": lambda: build(A=LinearOperator(A.shape, lambda x: fragile(A @ x), lambda y: A.T @ y, dtype=float)),
    }[place]()
    with pytest.raises(kind) as caught:
        problem.solve(callback=fragile if place == "callback" else None)
    assert caught.value is error


@pytest.mark.parametrize("model", [*MODELS, "f(A@x - b) + g(x)"])
def test_problems_and_results_pickle_before_and_after_a_solve(model):
    problem = build(model, f=Quartic(), g=L1())
    fresh = pickle.loads(pickle.dumps(problem))
    result = problem.solve()
    assert np.array_equal(fresh.solve().x, result.x)
    assert pickle.loads(pickle.dumps(result)).subspace.dim == result.subspace.dim
    for own in (used := pickle.loads(pickle.dumps(problem)), problem):
        own.update(lam=0.4)
    assert np.allclose(used.solve().x, problem.solve().x, atol=1e-7)


def test_a_copy_of_a_problem_has_a_life_of_its_own():
    problem = build()
    twin = copy.copy(problem)
    twin.update(lam=3.0)
    twin.solve()
    assert problem.solve("fista").iterations == build().solve("fista").iterations


def test_threads_and_repeats_give_the_same_bits():
    alone = [build(model).solve().x.tobytes() for model in MODELS]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda model: build(model).solve().x.tobytes(), MODELS * 2)) == alone * 2


def test_no_global_state_and_no_data_is_changed():
    def state():
        threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        settings = np.geterr(), np.get_printoptions(), sys.getrecursionlimit(), signal.getsignal(signal.SIGINT)
        return pickle.dumps(np.random.get_state()), list(warnings.filters), threads, settings, A.tobytes(), b.tobytes()

    def work():
        for model in MODELS:
            build(model).solve()
        build().cross_validate("lam", ["A", "b"], count=2, folds=2).result.sensitivity("lam")

    work()  # Other packages add warning filters for their own categories when they are first imported.
    before = state()
    work()
    assert state() == before


def test_the_core_imports_no_extra_and_each_extra_says_how_to_install_it():
    code = """
import importlib, sys
import polynewton
print(sorted({"cvxpy", "dask", "joblib", "matplotlib", "numba", "sklearn", "sympy", "tqdm"} & set(sys.modules)))
sys.modules.update(cvxpy=None, matplotlib=None, sklearn=None)
for extra in ("cvxpy", "plot", "sklearn"):
    try:
        importlib.import_module("polynewton." + extra)
    except ImportError as error:
        print(error)
"""
    imported, *hints = run_python(code).splitlines()
    assert imported == "[]"
    assert [hint.partition("pip install ")[2] for hint in hints] == ['".[cvxpy]"', '".[plot]"', '".[sklearn]"']


def test_an_install_works_where_nothing_can_be_cached(tmp_path):
    """Files stand where the cache folders would be made, which stops even an administrator."""
    package = tmp_path / "polynewton"
    source = Path(pn.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    if not (package / "language" / "model.lark").exists():
        shutil.copy(source.parent / "grammar" / "model.lark", package / "language")
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    environment = os.environ | {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": nowhere}
    code = (
        "import polynewton as p; print(p.__file__, p.Problem('sum_squares(x - b) + tv(x)', b=[0, 3, 3, 4]).solve().x)"
    )
    before = sorted(tmp_path.rglob("*"))
    assert run_python(code, cwd=tmp_path, env=environment).split(" ", 1) == [
        str(package / "__init__.py"),
        "[0.5 3.  3.  3.5]\n",
    ]
    assert sorted(tmp_path.rglob("*")) == before
