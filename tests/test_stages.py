"""A result says which stages ran and whether its structure is exact, and shows both."""

import pickle

import numpy as np
import pytest

import polynewton as pn
from polynewton.auto.reasons import REASONS
from polynewton.auto.table import STAGES

LASSO = "0.5*sum_squares(A@x - b) + 2*norm1(x)"
COUPLED = "0.5*sum_squares(A@x - b) + norm1(K@x)"
NONCONVEX = "0.5*sum_squares(A@x - b) + 0.5*norm0(x)"


def problem_of(model):
    rng = np.random.default_rng(0)
    data = {"A": rng.standard_normal((30, 12)), "b": rng.standard_normal(30), "K": rng.standard_normal((15, 12))}
    return pn.Problem(model, {name: value for name, value in data.items() if name in model})


@pytest.mark.parametrize(
    ("model", "first"), [(LASSO, "working_set"), (COUPLED, "interior_point"), (NONCONVEX, "support_search")]
)
def test_the_stages_begin_with_the_announced_route_and_account_for_the_solve(model, first):
    problem = problem_of(model)
    result = problem.solve()
    assert result.stages[0].name == problem.canonical.methods.auto == first
    uncounted = result.iterations - sum(stage.iterations for stage in result.stages)
    assert uncounted in (0, 1)  # The history may end with a polished point that no stage yielded.
    assert all(stage.time >= 0 and stage.reason for stage in result.stages)
    assert sum(stage.time for stage in result.stages) <= result.time
    assert "certified" in result.stages[-1].reason


def test_a_named_method_is_the_first_stage():
    assert problem_of(LASSO).solve("fista").stages[0].name == "fista"


def test_a_warm_start_has_its_own_stage_and_leaves_the_earlier_result_alone():
    problem = problem_of(COUPLED)
    first = problem.solve()
    before = [str(stage) for stage in first.stages]
    problem.update(b=np.random.default_rng(1).standard_normal(30))
    assert problem.solve().stages[0].name == "small_active_set"
    assert [str(stage) for stage in first.stages] == before


def test_a_stage_that_a_limit_ends_says_so_and_its_point_is_not_exact():
    with pytest.warns(pn.ConvergenceWarning):
        result = problem_of(LASSO).solve("ista", max_iter=2)
    assert [(stage.name, stage.iterations) for stage in result.stages] == [("ista", 2)]
    assert "limit" in result.stages[0].reason
    assert result.exact is False


def test_an_exact_result_has_exact_zeros_and_ties():
    shrunk = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3.0, 0.5, -2.0]).solve()
    assert shrunk.exact is True and shrunk.x.tolist() == [2, 0, -1]
    fused = pn.Problem("0.5*sum_squares(x - b) + norm1(diff(x))", b=[0.0, 0.2, 5.0]).solve()
    assert fused.exact is True and fused.x[0] == fused.x[1] == pytest.approx(0.6)
    assert "not exact" not in str(shrunk)


def test_a_point_that_only_its_duality_gap_certifies_is_not_exact_and_prints_so():
    problem = problem_of(COUPLED)
    rough, polished = problem.solve(polish=False), problem.solve(warm_start=False)
    assert (rough.status, rough.exact, polished.exact) == ("optimal", False, True)
    assert rough.value == pytest.approx(polished.value, rel=1e-7)
    assert "not exact" in str(rough)


def test_an_infeasible_model_has_no_exact_point():
    with pytest.warns(pn.ConvergenceWarning):
        result = pn.Problem("sum_squares(x) subject to C@x <= -1", C=[[1.0, 2.0], [-1.0, -2.0]]).solve()
    assert (result.status, result.exact) == ("infeasible", False)
    assert result.stages


@pytest.mark.parametrize("model", [LASSO, COUPLED])
def test_printing_shows_each_stage_in_order_with_its_iterations_and_reason(model):
    result = problem_of(model).solve()
    lines = str(result).splitlines()
    start = next(number for number, line in enumerate(lines) if line.startswith("stages"))
    for number, stage in enumerate(result.stages, start):
        assert f"{stage.name}: {stage.iterations} iteration" in lines[number]
        assert lines[number].endswith(stage.reason)
        assert stage.name in result._repr_html_()


def test_verbose_names_the_running_stage_and_prints_the_result(capsys):
    result = problem_of(LASSO).solve(verbose=True)
    printed = capsys.readouterr()
    assert "working_set" in printed.err
    assert str(result) in printed.out and "working_set" in printed.out


def test_a_solve_is_silent_by_default(capsys):
    problem_of(LASSO).solve()
    assert capsys.readouterr() == ("", "")


def test_the_stages_survive_pickling():
    result = problem_of(COUPLED).solve()
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.stages, copy.exact) == (result.stages, result.exact)


@pytest.mark.parametrize("rest", ["subject to X[0, 0] == 1, X[0, 1] == X[1, 0]", "+ norm1(X) subject to X[0] == 0"])
def test_a_route_that_precedes_presolve_is_the_announced_one(rest):
    problem = pn.Problem(f"sum_squares(X - B) + normNuc(X) {rest}", B=np.random.default_rng(0).standard_normal((4, 4)))
    assert problem.solve().stages[0].name == problem.canonical.methods.auto


def test_every_stage_that_can_come_first_has_a_reason():
    assert {stage.name for stage in STAGES} - set(REASONS) == {"presolve", "warm_start"}


def test_a_limit_in_the_interior_point_method_does_not_advise_solving_again():
    problem = pn.Problem("0.5*sum_squares(x - y) + norm1(diff(x, 2))", y=np.sin(np.arange(200.0)))
    with pytest.warns(pn.ConvergenceWarning, match="starts afresh"):
        problem.solve(max_iter=2)
