"""Labels come out where they went in."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import polynewton as pn
from polynewton import plot

NAMES = pd.Index(["age", "dose", "$cost$"], name="feature")
A = pd.DataFrame(np.eye(3), pd.date_range("2020-01-01", periods=3), NAMES)
b = pd.Series([3.0, 0.5, -2.0], A.index)
LASSO = "0.5*sum_squares(A@x - b) + lam*norm1(x)"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_a_vector_gets_the_columns_that_it_was_multiplied_by():
    series = pn.Problem(LASSO, A=A, b=b, lam=1).solve().to_pandas()
    pd.testing.assert_series_equal(series, pd.Series([2.0, 0.0, -1.0], NAMES, name="x"))
    series.index.name = "changed"
    assert A.columns.name == "feature"


def test_polars_columns_are_labels_too():
    frame = pl.DataFrame(np.eye(3), list(NAMES))
    assert list(pn.Problem(LASSO, A=frame, b=b.to_numpy(), lam=1).solve().to_pandas().index) == list(NAMES)


def test_a_matrix_gets_both_axes_and_a_path_two_levels():
    B = pd.DataFrame({"u": b, "v": 2 * b})
    problem = pn.Problem("0.5*sum_squares(A@X - B) + lam*norm1(X)", A=A, B=B, lam=1)
    expected = pd.DataFrame({"u": [2.0, 0.0, -1.0], "v": [5.0, 0.0, -3.0]}, NAMES)
    pd.testing.assert_frame_equal(problem.solve().to_pandas(), expected)
    path = problem.path("lam", [4.0, 1.0]).to_pandas()
    assert path.index.name == "lam" and path["age", "v"].to_dict() == {4.0: 2.0, 1.0: 5.0}


def test_several_variables_are_asked_for_by_name_and_bare_axes_are_numbered():
    result = pn.Problem("sum_squares(w - c) + (t - 2)**2", c=[1.0, 3.0], variables={"w": 2, "t": ()}).solve()
    assert result.to_pandas("w").to_dict() == {0: 1, 1: 3} and result.to_pandas("t").to_dict() == {"t": 2}
    with pytest.raises(pn.ModelError, match="w, t"):
        result.to_pandas()
    with pytest.raises(KeyError, match="no variable 'z'"):
        result.to_pandas("z")


def test_tables_name_the_entries():
    problem = pn.Problem(LASSO, A=A, b=b, lam=1)
    assert "age 2, $cost$ -1" in problem.solve()._repr_html_()
    assert "nonzero first: age, $cost$, dose" in problem.path("lam", [2.5, 1, 0.1])._repr_html_()


def test_plots_name_the_entries():
    problem = pn.Problem(LASSO, A=A, b=b, lam=1)
    assert [text.get_text() for text in plot.solution(problem.solve()).get_xticklabels()] == list(NAMES)
    legend = plot.path(problem.path("lam", [2.5, 1])).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["age", "$cost$"]
    dated = plot.solution(pn.Problem("sum_squares(x - b) + tv(x)", b=b).solve())
    assert dated.get_xticklabels()[0].get_text() == "2020-01-01"
