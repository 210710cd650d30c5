"""Inputs that trip tools of this kind. The expected values are derived by hand."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import polynewton as pn
from tests.language import judge

LASSO = "0.5*sum_squares(A@x - b) + lam*norm1(x)"
DESIGN = np.array([[100, 0, 3], [1, 120, 0], [0, 2, 90], [4, 0, 1]])
TARGET = np.array([120, 7, 0, 100])


def solved(text, data=None, **values):
    result = pn.Problem(text, data, **values).solve()
    assert result.status == "optimal"
    return result


def lasso(A=DESIGN, b=TARGET, lam=500):
    return solved(LASSO, A=A, b=b, lam=lam).x


def test_a_column_against_a_declared_vector_names_both_shapes():
    with pytest.raises(pn.ModelError, match=r"\(3,\) and \(3, 1\)"):
        pn.Problem(LASSO, A=np.eye(3), b=np.ones((3, 1)), lam=1, variables={"x": (3,)})


def test_a_column_gives_an_undeclared_variable_its_shape():
    np.testing.assert_allclose(lasso(np.eye(3), [[3], [0.5], [-2]], 1), [[2], [0], [-1]])


def test_a_tiny_entry_is_kept_and_a_zero_is_exact():
    np.testing.assert_allclose(lasso(np.eye(3), [3, 1.000001, 0.5], 1), [2, 1e-6, 0], rtol=1e-9)


@pytest.mark.parametrize("scale", [1e9, 1e-9, 1e-30, 1e30])
def test_the_solution_scales_with_the_data(scale):
    np.testing.assert_allclose(lasso(np.eye(3), scale * np.array([3, 0.5, -2]), scale) / scale, [2, 0, -1], rtol=1e-12)


def test_columns_may_be_in_very_different_units():
    units, turn = np.array([1e-8, 1.0, 1e8]), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    result = solved("0.5*sum_squares(A@x - b) + norm1(w*x)", A=turn * units, b=turn @ [3, 0.5, -2], w=units)
    np.testing.assert_allclose(result.x * units, [2, 0, -1], rtol=1e-9)
    np.testing.assert_allclose(lasso(np.diag(units), [3e8, 0.5, -2], 1), [2e16, 0, -2e-8 + 1e-16], rtol=1e-9)


@pytest.mark.parametrize("gap", [1.0, 1e-5])
def test_a_zero_weight_gives_least_squares(gap):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(10, 9)), rng.normal(size=10)
    A[:, 1] = A[:, 0] + gap * A[:, 1]
    np.testing.assert_allclose(lasso(A, b, 0), np.linalg.lstsq(A, b)[0], rtol=1e-6)


@pytest.mark.parametrize(("lam", "first"), [(1, 2), (5, 0), (8, 0)])
def test_constant_and_zero_columns_leave_the_intercept_free(lam, first):
    data = {"A": [[-1, 5, 0], [0, 5, 0], [1, 5, 0]], "b": [1, 2, 6], "lam": lam}
    result = solved("0.5*sum_squares(A@w + t - b) + lam*norm1(w)", data, variables={"w": 3, "t": ()})
    np.testing.assert_allclose(result["w"], [first, 0, 0])
    assert result["t"] == pytest.approx(3)


def test_a_zero_weight_leaves_a_coordinate_free():
    result = solved("0.5*sum_squares(A@x - b) + norm1(w*x)", A=np.eye(3), b=[3, 0.5, -2], w=[1, 0, 1])
    np.testing.assert_allclose(result.x, [2, 0.5, -1])


def test_identical_columns_are_optimal_but_not_tilt_stable():
    result = solved(LASSO, A=[[1, 1, 0], [0, 0, 1]], b=[3, -2], lam=1)
    assert result.x[:2].sum() == pytest.approx(2) and result.x[:2].min() >= 0
    assert result.tilt_stable is False


def test_separable_classes_have_no_minimiser():
    problem = pn.Problem("sum(logistic(-y*(A@x)))", A=[[-2], [-1], [1], [2]], y=[-1, -1, 1, 1])
    with pytest.warns(pn.ConvergenceWarning, match="[Nn]o minimi"):
        assert problem.solve().status != "optimal"


@pytest.mark.parametrize("A", [DESIGN, np.eye(4), DESIGN[:, :1]])
@pytest.mark.parametrize("loss", ["logistic(-y*(A@x))", "log(1 + exp(-y*(A@x + 1)))", "pos(1 - y*(A@x))"])
def test_labels_zero_and_one_give_a_warning(loss, A):
    with pytest.warns(pn.ModelWarning, match="label 0 have no effect"):
        pn.Problem(f"sum({loss}) + norm1(x)", A=A, y=[0, 1, 1, 0])


def test_poisson_regression_with_only_an_intercept():
    result = solved("sum(exp(t) - y*t)", y=[0, 0, 2, 6], variables={"t": ()})
    assert result.x == pytest.approx(np.log(2), rel=1e-9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(kl_div(b, x))", [1, 2]),
        ("sum(kl_div(x, b))", [1, 2]),
        ("sum(x - b*log(x - 5))", [6, 7]),
        ("-sum(log(x - b) + log(b + 1 - x))", [1.5, 2.5]),
        ("-sum(log(b - 10 - x)) - sum(x)", [-10, -9]),
    ],
)
def test_a_start_is_found_inside_the_domain(text, expected):
    np.testing.assert_allclose(solved(text, b=[1, 2]).x, expected, rtol=1e-7)


def test_an_ill_conditioned_trend_is_solved_or_admitted_not_to_be():
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(30, 20)), full_matrices=False)
    data = {"A": left * np.logspace(0, -8, 20) @ right, "b": rng.normal(size=30)}
    text = "0.5*sum_squares(A@x - b) + 0.001*norm1(diff(x, 2))"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.ConvergenceWarning)
        result = pn.Problem(text, data).solve()
    assert result.status != "optimal" or result.value <= judge.clarabel(text, {"x": 20}, **data).value * (1 + 1e-8)


def test_a_jump_at_the_last_entry_is_found():
    result = pn.Problem("0.5*sum_squares(x - y) + 0.1*norm0(diff(x))", y=[0, 0, 0, 0, 5]).solve()
    assert result.x.tolist() == [0, 0, 0, 0, 5] and result.value == pytest.approx(0.1)


def _read_only(array):
    array = np.array(array, float)
    array.flags.writeable = False
    return array


def _unsorted(array):
    flipped = sp.csr_array(array[:, ::-1].astype(float))
    return sp.csr_array((flipped.data, 2 - flipped.indices.astype(np.int64), flipped.indptr.astype(np.int64)), (4, 3))


def _with_duplicates(array):
    rows, columns = np.nonzero(array)
    entries = np.concatenate([array[rows, columns] - 1, np.ones(len(rows))]).astype(np.int8)
    return sp.coo_array((entries, (np.tile(rows, 2), np.tile(columns, 2))))


FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda array: tuple(map(tuple, array.tolist())),
    **{
        kind: lambda array, kind=kind: array.astype(kind)
        for kind in ("int8", "uint8", "uint64", "f2", "f4", ">f8", "O")
    },
    "matrix": lambda array: array.view(np.matrix),
    "strided": lambda array: np.repeat(np.repeat(array * 1.0, 2, 0), 3, 1)[::2, ::3],
    "read-only": _read_only,
    "masked nowhere": np.ma.array,
    "frame": pd.DataFrame,
    "nullable frame": lambda array: pd.DataFrame(array).astype("Int64"),
    "sparse frame": lambda array: pd.DataFrame(array).astype(pd.SparseDtype(float, 0)),
    "sparse frame filled with ones": lambda array: pd.DataFrame(array).astype(pd.SparseDtype(float, 1)),
    **{
        name: getattr(sp, name)
        for form in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for name in (f"{form}_array", f"{form}_matrix")
    },
    "unsorted 64-bit indices": _unsorted,
    "duplicates": _with_duplicates,
}


def _state(value):
    parts = [getattr(value, name, None) for name in ("data", "indices", "row")] if sp.issparse(value) else [value]
    return repr(parts)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_gives_the_float64_result_and_is_untouched(form):
    given = FORMS[form](DESIGN)
    before = _state(copy.deepcopy(given))
    x = solved("0.5*sum_squares(-(A + A)@x/2 + b) + 500*norm1(x)", A=given, b=TARGET.astype("uint8")).x
    np.testing.assert_allclose(x, lasso(DESIGN * 1.0, TARGET * 1.0), rtol=1e-10)
    assert _state(given) == before


def test_booleans_are_numbers():
    np.testing.assert_allclose(lasso(DESIGN > 2, TARGET > 5, 0.1), lasso((DESIGN > 2) * 1.0, (TARGET > 5) * 1.0, 0.1))


def test_a_large_memory_mapped_matrix_is_read_in_place(tmp_path):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100, 1200)), rng.normal(size=100)
    np.save(tmp_path / "A.npy", A)
    np.testing.assert_allclose(lasso(np.load(tmp_path / "A.npy", mmap_mode="r"), b, 20), lasso(A, b, 20))


def test_pandas_rows_that_agree_give_the_numpy_result():
    index = list("pqrs")
    np.testing.assert_allclose(lasso(pd.DataFrame(DESIGN, index), pd.Series(TARGET, index)), lasso())


@pytest.mark.parametrize(
    "text",
    [
        LASSO,
        "sum(logistic(-b*(A@x)))",
        "norm1(x) subject to A@x <= b",
        "sum_squares(x) - b@A@x",
        "sum_squares(A[:3]@x - b[:3])",
        "sum_squares(A[:, 1:]@x - b)",
    ],
)
def test_pandas_rows_that_disagree_are_an_error(text):
    with pytest.raises(pn.ModelError, match="indexes of .* disagree"):
        pn.Problem(text, A=pd.DataFrame(DESIGN, list("pqrs")), b=pd.Series(TARGET, list("qprs")), lam=1)


def _spoiled(value):
    matrix = DESIGN.astype(type(value))
    matrix[2, 1] = matrix[3, 2] = value
    return matrix


@pytest.mark.parametrize(
    "A",
    [
        _spoiled(np.nan),
        _spoiled(np.inf),
        _spoiled(2j),
        sp.csr_array(_spoiled(np.nan)),
        sp.csc_array(_spoiled(-np.inf)),
        sp.coo_array(_spoiled(2j)),
        pd.DataFrame(_spoiled(np.nan)).astype("Float64"),
        np.ma.masked_invalid(_spoiled(np.nan)),
        list(np.ma.masked_equal(_spoiled(-1.0), -1.0)),
        [[1, 0, 0], [0, 1, 0], [0, "7", 1], [0, 0, 1]],
        [[1, 0, 0], [0, 1, 0], [0, None, 1], [0, 0, 1]],
    ],
)
def test_a_bad_entry_is_named_with_its_position(A):
    with pytest.raises(pn.ModelError, match=r"'A'.* at position \[2, 1\]"):
        lasso(A)


@pytest.mark.parametrize("b", [[], np.zeros((0, 2)), "1 2 3 4", None, [[1, 2], [3]], {"a": 1}, np.ones((4, 1, 1)), len])
def test_what_is_no_array_of_numbers_is_named(b):
    with pytest.raises(pn.ModelError, match="'b'"):
        lasso(b=b)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("-0.5*norm1(x)", "negative weight"),
        ("[1, -1]@abs(x)", "negative weight .* position 1"),
        ("-norm2(x)", "negative weight"),
        ("group_norm(x, [0, 1], [1, -1])", "must not be negative"),
        ("slope(x, [1, 2])", "must not increase"),
        ("quad_form(x, [[2, 1], [0, 2]])", "not symmetric"),
    ],
)
def test_a_bad_weight_names_the_cause(term, cause):
    with pytest.raises(pn.ModelError, match=cause):
        pn.Problem(f"sum_squares(x - b) + {term}", b=[1, 2])


def test_a_hundred_updates_each_equal_a_new_problem():
    rng = np.random.default_rng(0)
    makers = {
        "A": lambda: rng.normal(size=(8, 5)),
        "b": lambda: rng.normal(size=8),
        "lam": lambda: rng.choice([0.0, 0.1, 1.0, 30.0]),
        "D": lambda: [np.eye(5), sp.csr_array(np.diff(np.eye(5), axis=0)), rng.normal(size=(2, 5))][rng.integers(3)],
    }
    text, data = "0.5*sum_squares(A@x - b) + lam*norm1(D@x)", {name: make() for name, make in makers.items()}
    problem = pn.Problem(text, data)
    for name in rng.choice(list(makers), 100):
        data[name] = makers[name]()
        problem.update({name: data[name]})
        np.testing.assert_allclose(problem.solve().x, solved(text, data).x, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0.5*sum_squares(Φ@β − y) + λ·norm1(β) subject to β ≥ −0.5", "Φ y λ"),
        ("0.5*sum_squares(A@x\u00a0-\u00a0b)\u202f+ µ×norm1(x) such that x >= –0.5", "A b µ"),
        ("\ufeffMinimize\r\n  0.5*sum_squares(A@x - b)  # fit\r\n  + c*norm1(x)\r\ns.t.\r\n  x >= -0.5\r\n", "A b c"),
        ("MINIMISE: 0.5*norm2(I@x - E)² + lambda*norm1(x)\nSubject To: -0.5 <= x;", "I E lambda"),
        ("0.5*sum(log(exp((S@x - N)^2))) + gamma*norm1(x) s.t. x >= -.5", "S N gamma"),
        ("0.5*sum_squares(sum@x - max) + abs*sum(abs(x)) subject to x >= -5e-1", "sum max abs"),
    ],
)
def test_a_pasted_model_is_the_clean_model(text, names):
    data = dict(zip(names.split(), (np.eye(3), [3, 0.5, -2], 1)))
    np.testing.assert_allclose(solved(text, data).x, [2, 0, -0.5])


@pytest.mark.parametrize(
    ("text", "marked", "suggestion"),
    [
        ("norm_1(A@x)", "norm_1", "'norm1'"),
        ("norm1(Ax - b)", "Ax", "'A@x'"),
        ("norm1(Ax - b) + norm1(x)", "Ax", "'A@x'"),
        ("norm1(2x - b)", "x", r"'2\*x'"),
        ("np.sum(A@x)", "np.sum", "'sum'"),
        ("sum(A@x) subject to x > 0", ">", "'>='"),
        ("sum(A@x) subject to x = 0", "=", "'=='"),
        ("sum_squares(A@x - b + norm1(x)", "(", r"Add a '\)'"),
        ("sum_squares(A*x - b)", "A*x", "'@'"),
        ("sum(x³ - b)", "³", r"'\*\*'"),
    ],
)
def test_a_slip_gets_a_caret_and_a_suggestion(text, marked, suggestion):
    with pytest.raises(pn.ModelError, match=suggestion) as caught:
        pn.Problem(text, A=DESIGN, b=TARGET)
    line, carets = str(caught.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == marked
