"""Containers, columns and zeros in the data."""

import datetime

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp

import polynewton as pn

rng = np.random.default_rng(0)
A, y = rng.standard_normal((8, 4)), rng.standard_normal(8)
FIT, SOLUTION = "sum_squares(A@x - y)", np.linalg.lstsq(A, y)[0]
VECTORS = {
    "y": y,
    "b": np.array([0.3, 0.1, 0.4, 0.2]),
    "w": np.array([0.4, 0.3, 0.2, 0.1]),
    "g": np.array([0, 1, 1, 0]),
    "m": np.arange(8) != 2,
    "k": np.array([1.0, 2.0, 0.5, 0.1, 0.3]),
}


@pytest.mark.parametrize("item", [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1)])
def test_a_polars_column_of_times_is_refused(item):
    with pytest.raises(pn.ModelError, match="'A' has a D.* column 'when'"):
        pn.Problem(FIT, A=pl.DataFrame({"size": A[:, 0], "when": [item] * 8}), y=y)


def test_lazy_frames_say_how_to_convert_them():
    frame = dd.from_pandas(pd.DataFrame(A), npartitions=2)
    with pytest.raises(pn.ModelError, match=r"A\.to_dask_array\(lengths=True\)"):
        pn.Problem(FIT, A=frame, y=y)
    with pytest.raises(pn.ModelError, match=r"A\.collect\(\)"):
        pn.Problem(FIT, A=pl.DataFrame(A).lazy(), y=y)
    series = dd.from_pandas(pd.Series(y), npartitions=2)
    np.testing.assert_allclose(pn.Problem(FIT, A=frame.to_dask_array(lengths=True), y=series).solve().x, SOLUTION)


@pytest.mark.parametrize("kind", [sp.csc_matrix, sp.csr_array, sp.coo_matrix, sp.bsr_array, sp.dia_array])
def test_data_in_the_other_byte_order_is_solved_and_left_as_it_is(kind):
    matrix, swapped = kind(A), np.dtype(float).newbyteorder()
    matrix.data = matrix.data.astype(swapped)
    np.testing.assert_allclose(pn.Problem(FIT, A=matrix, y=y.astype(swapped)).solve().x, SOLUTION)
    assert matrix.data.dtype == swapped


@pytest.mark.parametrize(
    "text",
    [
        "quad_form(x - b, V) + norm1(x)",
        "maximize sum(A@x) subject to sum(x) == 1, quad_form(x - b, V) <= 0.1, 0 <= x <= 0.5",
        "quad_form(w*x - 1, V)",
        "quad_form(abs(x - b), V*V) + sum(x)",
        "sum_squares(A@(x - b)) + norm1(x)",
        "sum_squares(A@(x - b) - y)",
        "sum_squares(A[:, 1:]@diff(x - b) - 1) + sum_squares(x)",
        "sum_squares(A[m]@x - y[m])",
        "sum_squares(convolve(k, x) - y)",
        "sum_squares(x - 1) + group_norm(x, g)",
        "sum_squares(x - b) + group_norm(x - w, g)",
        "sum_squares(A@x - 1) + slope(x, w) + dotsort(x, w)",
        "sum_squares(x) + slope(x - b, [4, 3, 2, 1])",
        "sum_squares(cumsum(x) - b) + tv(x) + norm(x - w) + norm(x, 1) + norm(x, inf)",
        "sum(kl_div(x, b)) + log_sum_exp(A@x - y) + sum_largest(x, 2)",
    ],
)
def test_columns_give_the_solution_of_flat_vectors(text):
    flat = pn.Problem(text, VECTORS, A=A, V=A.T @ A).solve()
    columns = pn.Problem(text, {name: vector[:, None] for name, vector in VECTORS.items()}, A=A, V=A.T @ A).solve()
    assert columns.status == "optimal" and columns.x.shape in ((4,), (4, 1))
    np.testing.assert_allclose(columns.x.ravel(), flat.x, atol=1e-6)


@pytest.mark.parametrize("mask", ["M[:, 0]", "M.T[0]", "reshape(M, 16)[::2]", "hstack(m[:3], m[3:])"])
def test_a_rearranged_mask_is_still_a_mask(mask):
    m = VECTORS["m"]
    result = pn.Problem(f"sum_squares(A[{mask}]@x - y[{mask}])", A=A, y=y, m=m, M=np.column_stack([m, ~m])).solve()
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A[m], y[m])[0])


def test_a_column_and_a_row_of_data_still_make_a_matrix():
    b = VECTORS["b"]
    np.testing.assert_allclose(pn.Problem("sum_squares((X - c) - b)", c=b[:, None], b=b).solve().x, b[:, None] + b)


@pytest.mark.parametrize("q", [[0.5, 0.0, 0.25, 0.0], [[0.5, 0.0], [0.0, 0.25]]])
def test_a_relative_entropy_holds_entries_at_zero_where_its_data_is_zero(q):
    result = pn.Problem("sum(kl_div(x, q)) subject to sum(x) == 1", q=q).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(np.log(4 / 3) - 0.25))
    np.testing.assert_allclose(result.x, np.array(q) / 0.75, rtol=1e-7, atol=0)


@pytest.mark.parametrize("text", ["sum(rel_entr(B@x, q)) + c@x", "c@x subject to sum(rel_entr(B@x, q)) <= 1"])
def test_zeros_under_a_relative_entropy_are_equalities_on_its_argument(text):
    B, q, c, x = A[:4], np.array([1.0, 0.0, 2.0, 0.5]), y[:4], cp.Variable(4)
    entropy = cp.sum(cp.rel_entr(B[q > 0] @ x, q[q > 0]))
    objective, limits = (c @ x, [entropy <= 1]) if "subject" in text else (entropy + c @ x, [])
    expected = cp.Problem(cp.Minimize(objective), [B[1] @ x == 0, *limits]).solve("CLARABEL")
    result = pn.Problem(text, B=B, q=q, c=c).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=1e-6))


def test_a_relative_entropy_that_cannot_be_finite_is_infeasible():
    with pytest.warns(pn.ConvergenceWarning):
        assert pn.Problem("sum(kl_div(x, q)) subject to x >= 0.1", q=[1.0, 0.0]).solve().status == "infeasible"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sum_squares(x - y) + sum(minimum(abs(x), 1))", "not all concave.*mcp or scad"),
        ("sum_squares(x - y) subject to minimum(x**2, 1, x) <= 2", "not all concave"),
        ("sum_squares(x - y) + min(abs(x))", "not all concave"),
        ("sum_squares(x - y) + sum(minimum(x, 1))", "A minimum is concave"),
        ("sum_squares(x - y) + min(x)", "A minimum is concave"),
    ],
)
def test_a_minimum_in_the_wrong_place_is_named(text, cause):
    with pytest.raises(pn.ModelError, match=cause):
        pn.Problem(text, y=y)
