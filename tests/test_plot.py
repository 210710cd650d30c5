import matplotlib
import numpy as np
import pytest

import polynewton as pn
from polynewton import plot

matplotlib.use("Agg")

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 14))
b = A[:, :2] @ [3.0, -2.0] + rng.standard_normal(30)
LASSO = pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", A=A, b=b, lam=5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


def curves(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_convergence_has_a_curve_for_each_method():
    results = [LASSO.solve(method, warm_start=False) for method in ("fista", "ssnal")]
    drawn = curves(plot.convergence(results))
    assert [len(drawn[result.method]) for result in results] == [result.iterations for result in results]
    timed = curves(plot.convergence({"mine": results[0]}, against="time"))
    assert timed["mine"][-1, 0] == results[0].history[-1].time


def test_a_path_has_a_curve_for_each_entry_that_moves():
    path = LASSO.path("lam", count=6)
    drawn = curves(plot.path(path, labels=list("abcdefghijklmn")))
    assert np.array_equal(drawn["a"], np.column_stack([path.values, path.x[:, 0]])[::-1])
    assert len(drawn) == 14 + 1


def test_validation_curves_mark_the_chosen_weights():
    outcome = LASSO.cross_validate("lam", ["A", "b"], count=6, folds=3)
    assert curves(plot.validation(outcome))[f"best: {outcome.best:.3g}"][0, 0] == outcome.best
    criteria = outcome.path.criteria()
    assert np.array_equal(curves(plot.validation(criteria))["BIC"][::-1, 1], criteria.bic)


def test_a_solution_shows_its_zeros_ties_and_knots():
    result = pn.Problem("0.5*sum_squares(x - b) + norm_inf(x) + norm1(x)", b=[5, 0.1, -5, 2, 0.2]).solve()
    drawn = curves(plot.solution(result))
    assert [drawn[label][:, 0].tolist() for label in ("held (2)", "tied (2)", "free (1)")] == [[1, 4], [0, 2], [3]]
    trend = pn.Problem("sum_squares(x - b) + norm1(diff(x, 2))", b=np.abs(np.arange(21.0) - 10)).solve()
    assert curves(plot.solution(trend))["knots"][:, 0].tolist() == [10]


def test_an_image_leaves_its_zeros_blank_on_the_given_axes():
    result, ax = LASSO.solve(), matplotlib.pyplot.subplots()[1]
    assert plot.solution(result, shape=(2, 7), ax=ax) is ax
    assert np.array_equal(ax.images[0].get_array().mask.ravel(), result.x == 0)


def test_bad_arguments_are_named():
    result = LASSO.solve()
    for draw, message in [
        (lambda: plot.path(result), "needs a Path"),
        (lambda: plot.convergence(result, against="passes"), "against"),
        (lambda: plot.solution(result, "w"), "no variable 'w'"),
        (lambda: plot.solution(result, shape=(3, 3)), "14 entries"),
    ]:
        with pytest.raises(pn.ModelError, match=message):
            draw()


def test_labels_are_drawn_as_typed():
    names, result = ["income $50k_$75k", "_id"], LASSO.solve()
    ax = plot.convergence({names[0]: result})
    ax.plot([0, 1], [1, 1], label="$x^2$")
    path = pn.Problem("sum_squares(x - b) + lam*norm1(x)", b=[3, -1], lam=1).path("lam", count=3)
    drawn = {plot.path(path, labels=names): names, plot.convergence({"_id": result}, ax=ax): [names[0], "$x^2$", "_id"]}
    for axes, expected in drawn.items():
        axes.figure.canvas.draw()
        texts = axes.get_legend().get_texts()
        assert [text.get_text() for text in texts] == expected
        assert [text.get_parse_math() for text in texts] == [name not in names for name in expected]
