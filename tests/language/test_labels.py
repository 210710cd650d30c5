"""Labelled axes that meet must agree, in any atom and any container."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import polynewton as pn
from polynewton.language import algebra, nonlinear
from polynewton.language.atoms import ATOMS
from polynewton.language.atoms.table import atom, expression
from tests.language import test_fuzz as fuzz

rng = np.random.default_rng(0)
ROWS, COLUMNS = list("pqrstu"), list("abcd")
A = pd.DataFrame(rng.standard_normal((6, 4)), ROWS, COLUMNS)
DATA = {
    "A": A,
    "B": pd.DataFrame(rng.standard_normal((6, 4)), ROWS, COLUMNS),
    "S": A.T @ A,
    "b": pd.Series(rng.standard_normal(6), ROWS),
    "e": pd.Series(rng.standard_normal(6), ROWS),
    "m": pd.Series([True, True, False, True, True, True], ROWS),
    "i": pd.Series([0, 1, 2, 3, 0, 1], ROWS),
    "c": pd.Series([1.0, 2.0, 3.0, 4.0], COLUMNS),
    "g": pd.Series(["v", "u", "v", "w"], COLUMNS),
    "h": pd.Series([1.0, 2.0, 3.0], list("uvw")),
    "M": A > 0,
    "k": np.array([True, False, True, True, True, True]),
}
FIT = "sum_squares(A@x - b)"
MEETINGS = [
    ("sum_squares(A[m]@x - b[m])", "m"),
    ("sum_squares(A[m, :]@x - b[m])", "b"),
    ("sum_squares(A[k]@x - b[k])", "b"),
    (f"{FIT} + sum_squares(x[M[0]])", "M.T"),
    (f"{FIT} + quad_form(x, S)", "S"),
    (f"{FIT} + quad_form(P=S, x=x)", "S"),
    (f"{FIT} + quad_form(x[1:], S[1:, 1:])", "S"),
    (f"{FIT} + x@S@x", "S"),
    ("sum_squares(x) + quad_form(x - c, 2*S)", "c"),
    (f"{FIT} + group_norm(x, g)", "g"),
    (f"{FIT} + group_norm(x, g, weights=h)", "h"),
    (f"{FIT} + sum(kl_div(x, c))", "c"),
    (f"{FIT} + sum_squares(x - mean(B, axis=0))", "B.T"),
    ("sum_squares(A@x - sum(B, axis=1))", "B"),
    ("sum_squares((A - mean(B, axis=0, keepdims=True))@x - b)", "B.T"),
    ("sum_squares(diff(A)@x - diff(b))", "b"),
    ("sum_squares(cumsum(A@x) - b)", "b"),
    ("sum_squares(reshape(A@x, (6, 1)) - b[:, None])", "b"),
    ("sum_squares(reshape(A@x, (2, 3)) - reshape(b, (2, 3)))", "b"),
    ("sum_squares(vstack(A, B)@x - hstack(b, e))", "e"),
    ("sum_squares(vstack([A, B])@x - 1)", "B.T"),
    ("sum_squares(hstack(A, B[:, :1])@x - b)", "B"),
    ("sum_squares([A@x, e] - 1)", "e"),
    ("sum_squares(x[i] - b)", "i"),
    ("sum_squares(A[i]@x - b[i])", "b"),
    ("sum_squares((x - A)[M]) + sum_squares(x - A)", "M"),
    ("sum_squares(x[k] - b[k]) + sum_squares(x - e)", "e"),
    (f"{FIT} subject to x <= c", "c"),
]


def reordered(name):
    """The data with the rows of one datum reversed, or its columns if the name ends in '.T'. S stays symmetric."""
    value = DATA[name[0]]
    if name == "S":
        return DATA | {name: value.iloc[::-1, ::-1]}
    return DATA | {name[0]: value.iloc[:, ::-1] if name.endswith(".T") else value.iloc[::-1]}


def plain(data):
    return {name: np.asarray(value) for name, value in data.items()}


def as_xarray(data):
    return {name: xr.DataArray(value) for name, value in data.items()}


@pytest.mark.parametrize("convert", [dict, as_xarray])
@pytest.mark.parametrize(("text", "name"), MEETINGS)
def test_equal_labels_give_the_numpy_result_and_reordered_ones_are_refused(text, name, convert):
    np.testing.assert_array_equal(pn.Problem(text, convert(DATA)).solve().x, pn.Problem(text, plain(DATA)).solve().x)
    with pytest.raises(pn.ModelError, match="disagree"):
        pn.Problem(text, convert(reordered(name)))


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda frame: pa.table(frame.to_dict("list"))])
def test_column_names_of_other_frames_are_labels(convert):
    text, data = f"{FIT} + quad_form(x, S)", DATA | {"A": convert(A), "S": convert(DATA["S"])}
    np.testing.assert_allclose(pn.Problem(text, data).solve().x, np.linalg.solve(2 * A.T @ A, A.T @ DATA["b"]))
    with pytest.raises(pn.ModelError, match="disagree"):
        pn.Problem(text, data | {"S": convert(DATA["S"].iloc[::-1, ::-1])})


def test_the_rows_of_a_list_must_agree():
    b = DATA["b"]
    with pytest.raises(pn.ModelError, match=r"'B\[0\]' and 'B\[1\]' disagree"):
        pn.Problem("sum_squares(X - B)", B=[b, b[::-1]])


def test_labels_that_partly_differ_are_refused_through_a_variable():
    with pytest.raises(pn.ModelError, match="position 3 their labels are (d and z|z and d)"):
        pn.Problem(f"{FIT} + sum_squares(x - c)", DATA | {"c": DATA["c"].rename({"d": "z"})})


def test_data_meet_through_two_variables_that_are_paired():
    with pytest.raises(pn.ModelError, match="disagree"):
        pn.Problem(f"{FIT} + sum_squares(y - c) + norm1(x - y)", reordered("c"), variables={"x": 4, "y": 4})


def test_an_update_is_checked_too():
    problem = pn.Problem(f"{FIT} + quad_form(x, S)", DATA)
    with pytest.raises(pn.ModelError, match="disagree"):
        problem.update(S=DATA["S"].iloc[::-1, ::-1])


def test_folds_given_as_masks_must_agree_with_the_samples():
    problem, mask = pn.Problem(f"{FIT} + lam*norm1(x)", DATA, lam=1), DATA["m"][::-1]
    with pytest.raises(pn.ModelError, match="'A' and 'folds' disagree"):
        problem.cross_validate("lam", ["A", "b"], [1.0], folds=[(mask, ~mask), (~mask, mask)])


def test_a_new_atom_is_checked_without_asking():
    @atom("weighted_squares")
    def weighted_squares(x, weights):
        return algebra.total(nonlinear.multiply(nonlinear.power(expression(x), 2.0), expression(weights)))

    try:
        pn.Problem(f"{FIT} + weighted_squares(x, c)", DATA)
        with pytest.raises(pn.ModelError, match="disagree"):
            pn.Problem(f"{FIT} + weighted_squares(x, c)", reordered("c"))
    finally:
        del ATOMS["weighted_squares"]


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ("sum_squares(A[:-1]@x - b[1:])", {}),
        ("sum_squares(A[:-1]@x - diff(b))", {}),
        ("sum_squares(A@x - b[::-1])", {}),
        ("sum_squares(A@x - b[::-1])", {"b": DATA["b"][::-1]}),
        ("sum_squares(A@x - b[1:])", {"A": A[:-1]}),
        (
            "sum_squares(x[1:] - x[:-1]) + sum_squares(x[1:] - e) + sum_squares(x[:-1] - b)",
            {"e": A.a[1:], "b": A.b[:-1]},
        ),
        (f"{FIT} + slope(x, c)", {"c": DATA["c"][::-1]}),
        (f"{FIT} + dotsort(x, c)", {"c": DATA["c"][::-1]}),
        ("sum_squares(convolve(c, x - d) - 1)", {"d": DATA["c"][::-1]}),
        ("sum_squares(hstack(x - c, x - d))", {"d": pd.Series(1.0, list("wxyz"))}),
        (f"{FIT} + quad_form(x - c, S)", {"S": pd.DataFrame(np.eye(4))}),
        (f"{FIT} + quad_form(x - c, S)", {"S": DATA["S"].add_prefix("with ")}),
        ("sum_squares(A[m]@x - b[m])", {"m": DATA["m"].reset_index(drop=True)}),
        ("sum_squares(vstack(A, B)@x - hstack(b, e))", {"B": DATA["B"][::-1], "e": DATA["e"][::-1]}),
        ("sum_squares(A@x - b) + sum_squares(x - c)", {"b": DATA["b"].to_frame("y"), "c": DATA["c"].to_frame("z")}),
        ("sum_squares(A@(x - c) - b)", {"A": pl.DataFrame(A.to_numpy())}),
        ("sum_squares(A@(x - c) - b)", {"A": pl.from_pandas(A), "c": pd.Series([1.0, 2, 3, 4])}),
        (FIT, {"A": xr.DataArray(A.to_numpy())}),
        (FIT, {"A": A.set_axis([1.0, np.nan, 2, 3, 4, 5]), "b": A.a.set_axis([1.0, np.nan, 2, 3, 4, 5])}),
    ],
)
def test_harmless_labels_are_paired_by_position(text, changes):
    data = DATA | changes
    np.testing.assert_allclose(pn.Problem(text, data).solve().x, pn.Problem(text, plain(data)).solve().x, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "variables", "expected"),
    [
        ("sum_squares(A@w + t - b)", {"w": 4, "t": ()}, {"w": [COLUMNS], "t": []}),
        ("sum_squares(A@W - B)", {"W": (4, 4)}, {"W": [COLUMNS, COLUMNS]}),
        ("sum_squares(X.T - A)", {"X": (4, 6)}, {"X": [COLUMNS, ROWS]}),
        ("quad_form(x, S) + norm1(x - y) + tv(z)", {"x": 4, "y": 4, "z": 4}, {"y": [COLUMNS], "z": [None]}),
        ("sum_squares(A[:, 1:]@x - b)", {"x": 3}, {"x": [COLUMNS[1:]]}),
        ("sum_squares(x[m] - b[m]) + tv(x)", {"x": 6}, {"x": [ROWS]}),
        ("sum_squares(hstack(A, B)@x - b)", {"x": 8}, {"x": [COLUMNS * 2]}),
    ],
)
def test_the_model_records_the_labels_of_each_variable(text, variables, expected):
    labels = pn.Problem(text, DATA, variables=variables)._instance.form.model.labels
    assert {name: [None if axis is None else list(axis) for axis in labels[name]] for name in expected} == expected


def _outcome(text, data, variables):
    try:
        pn.Problem(text, data, variables=variables)
    except pn.ModelError as error:
        return error.args[0]
    return None


@pytest.mark.filterwarnings("ignore::polynewton.ModelWarning")
def test_labels_that_agree_change_the_outcome_of_no_random_model():
    def labelled(value):
        axes = [[f"{i} of {length}" for i in range(length)] for length in np.shape(value)]
        return (pd.Series if len(axes) == 1 else pd.DataFrame)(value, *axes)

    data = fuzz.DATA | {name: labelled(fuzz.DATA[name]) for name in "ABCbcowmu"}
    for seed in range(1500):
        generator = random.Random(seed)
        text, variables = fuzz.random_model(generator), {"x": generator.choice([3, 3, (3, 3), (3, 1)])}
        if _outcome(text, fuzz.DATA, variables) is None:
            assert _outcome(text, data, variables) is None, text


def test_arguments_that_stand_for_a_variable_or_a_datum_are_checked_too():
    b = pd.Series([3.0, 0.5, -2.0], list("pqr"))
    problem = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=b)
    result = problem.solve(x0=b)
    assert result.sensitivity("b", b).round(6).tolist() == [3, 0, -2]
    calls = [lambda v: problem.solve(x0=v), lambda v: result.sensitivity("b", v), lambda v: result.vjp("b", v)]
    for call in (*calls, problem.canonical.prox_map):
        with pytest.raises(pn.ModelError, match="disagree"):
            call(b[::-1])
