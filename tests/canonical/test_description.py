import re

import numpy as np
import pytest

import polynewton as pn

A = np.random.default_rng(0).normal(size=(5, 4))
DATA = {"A": A, "b": np.arange(5.0), "D": np.diff(np.eye(4), axis=0), "lam": 0.5}


def test_the_summary_names_each_term_its_rule_and_the_method():
    text = "0.5*sum_squares(A@x - b) + lam*norm1(D@x) + norm2(A@x) subject to x >= 0"
    canonical = pn.Problem(text, DATA).canonical
    assert [term.source for term in canonical.smooth] == ["0.5*sum_squares(A@x - b)"]
    assert {term.source for term in canonical.prox} == {"lam*norm1(D@x)", "x >= 0"}
    assert [(term.source, term.operator) for term in canonical.coupled] == [("norm2(A@x)", "dense 5 x 4")]
    assert canonical.convex and not canonical.polyhedral
    for part in ("total variation", canonical.coupled[0].rule, canonical.methods.auto, canonical.methods.reason):
        assert part in str(canonical)


def test_rows_that_the_user_did_not_write_say_where_they_come_from():
    canonical = pn.Problem("sum(pos(abs(A@x - b) - 1)) + sum(power(x, 3))", DATA).canonical
    assert "auxiliary variable" in canonical.coupled[0].rule
    assert "domain of the atom" in canonical.prox[0].rule


def test_sources_lose_their_comments_and_line_breaks():
    canonical = pn.Problem("sum_squares(A@x  # the fit\n - b) + norm1(x)", DATA).canonical
    assert canonical.smooth[0].source == "sum_squares(A@x - b)"


def test_prox_map_thresholds_and_clips_in_the_form_it_is_given():
    text = "sum_squares(A@w + t - b) + 2*norm1(w) subject to w <= 1"
    canonical = pn.Problem(text, DATA, variables={"w": 4, "t": ()}).canonical
    np.testing.assert_array_equal(canonical.prox_map([3, 0.5, -2, 1.5, 7], 0.5), [1, 0, -1, 0.5, 7])
    by_name = canonical.prox_map({"w": [3, 0.5, -2, 1.5], "t": 7}, 0.5)
    assert by_name["t"] == 7 and by_name["w"].tolist() == [1, 0, -1, 0.5]


def test_prox_map_takes_one_number_for_all_entries():
    assert pn.Problem("sum_squares(A@x - b) + norm1(x)", DATA).canonical.prox_map(3.0).tolist() == [2.0] * 4


@pytest.mark.parametrize(("v", "step"), [([1, 2], 1), ([1, 2, 3, np.nan], 1), ([1, 2, 3, 4], -1), ({"y": 1}, 1)])
def test_prox_map_refuses_bad_input(v, step):
    with pytest.raises(pn.ModelError):
        pn.Problem("sum_squares(A@x - b) + norm1(x)", DATA).canonical.prox_map(v, step)


def test_the_effective_subspace_of_total_variation_breaks_at_tight_links():
    canonical = pn.Problem("sum_squares(A@x - b) + norm1(D@x)", DATA).canonical
    subspace = canonical.effective_subspace(DATA["D"].T @ [0.3, -1.0, 0.0])
    plateaus = np.array([[1, 1, 0, 0], [0, 0, 1, 1]]).T
    assert subspace.dim == np.linalg.matrix_rank(np.hstack([subspace.basis, plateaus])) == 2


def test_latex_reads_as_mathematics():
    latex = pn.Problem("sum_squares(A@x - b)/2 + lam*norm1(x) subject to -1 <= x[1:]", DATA).canonical.latex()
    assert r"\frac{\left\|A \, x - b\right\|_2^2}{2}" in latex and r"\lambda" in latex and r"\le {x}_{1:}" in latex


def test_model_text_stays_text_in_latex():
    text = "sum_squares(A@input_x - b) # $$ \\input{secret} <script>\n + norm(input_x, 'fro') + def_"
    latex = pn.Problem(text, DATA, def_=1.0).canonical.latex()
    assert not re.search(r"[$<>#%]|\\input|\\def|secret", latex)
    assert latex.count("{") == latex.count("}") and r"input\_x" in latex
