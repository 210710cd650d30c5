"""A user's own penalty, against the same model in built-in atoms or a closed form."""

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import polynewton as pn
from polynewton.penalties.user import UserPenalty
from tests.methods.convex_cases import GROUPS, design

SQUARES = "0.5*sum_squares(A@x - b)"
A, B = design(60)


def own(value, prox, subspace=lambda y, z: None):
    methods = {"value": value, "prox": prox, "subspace": subspace}
    return type("Mine", (pn.Penalty,), {name: staticmethod(method) for name, method in methods.items()})()


def soft(v, step):
    return v - np.clip(v, -step, step)


def l1(subspace=lambda y, z: None):
    return own(lambda x: np.abs(x).sum(), soft, subspace)


def shrink_groups(v, step):
    rows = v.reshape(-1, 4)
    return (rows * (1 - step / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), step))).ravel()


HARD = own(np.count_nonzero, lambda v, step: v * (v * v > 2 * step))
NET = own(lambda x: np.abs(x).sum() + x @ x, lambda v, step: soft(v, step) / (1 + 2 * step))
MONOTONE = own(lambda x: 0 if (np.diff(x) >= 0).all() else np.inf, lambda v, step: isotonic_regression(v).x)
CASES = {
    "l1": (l1(), "+ 3*norm1(x)"),
    "l1 with a mask": (l1(lambda y, z: y != 0), "+ 3*norm1(x)"),
    "l1 with indices": (l1(lambda y, z: np.flatnonzero(y).tolist()), "+ 3*norm1(x)"),
    "l1 with a wrong subspace": (l1(lambda y, z: y == 0), "+ 3*norm1(x)"),
    "elastic net": (NET, "+ 3*norm1(x) + 3*sum_squares(x)"),
    "groups": (own(lambda x: np.linalg.norm(x.reshape(-1, 4), axis=1).sum(), shrink_groups), "+ 3*group_norm(x, G)"),
    "monotone": (MONOTONE, "subject to diff(x) >= 0"),
    "box that the value leaves out": (own(lambda x: 0, lambda v, step: v.clip(0.1, 0.5)), "subject to 0.1 <= x <= 0.5"),
    "ball tested without slack": (
        own(lambda x: 0 if x @ x <= 1 else np.inf, lambda v, step: v / max(np.linalg.norm(v), 1)),
        "subject to norm2(x) <= 1",
    ),
    "barrier": (
        own(lambda x: -np.log(x).sum(), lambda v, step: (v + np.sqrt(v * v + 4 * step)) / 2),
        "- 3*sum(log(x))",
    ),
}


@pytest.mark.parametrize("method", ["auto", "newton_fista", "pgipn", "zerofpr", "lsssn", "lsssn_h"])
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_the_built_in_atoms(name, method):
    penalty, text = CASES[name]
    result = pn.Problem(f"{SQUARES} + 3*g(x)", A=A, b=B, g=penalty).solve(method)
    expected = pn.Problem(f"{SQUARES} {text}", A=A, b=B, G=GROUPS).solve()
    assert result.status == "stationary"
    assert result.x == pytest.approx(expected.x, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_every_method_that_fits_works_in_any_units(scale):
    problem = pn.Problem(f"{SQUARES} + lam*g(x)", A=scale * A, b=B, lam=3 * scale, g=l1())
    expected = pn.Problem(f"{SQUARES} + 3*norm1(x)", A=A, b=B).solve().x
    for method in problem.canonical.methods:
        assert scale * problem.solve(method, warm_start=False).x == pytest.approx(expected, abs=1e-6), method


@pytest.mark.parametrize("noise", [0.0, 1e-6, 0.1])
def test_hard_thresholding_is_certified_however_small_the_noise(noise):
    b = A[:, :6].sum(axis=1) + noise * B[::-1] / B.std()
    x = pn.Problem(f"{SQUARES} + g(x)", A=A, b=b, g=HARD).solve("pgipn").x
    assert x == pytest.approx(np.append(np.linalg.lstsq(A[:, :6], b)[0], np.zeros(18)), abs=1e-8)


def test_a_matrix_argument_keeps_its_shape():
    def shrink(V, step):
        left, values, right = np.linalg.svd(V, full_matrices=False)
        return left * soft(values, step) @ right

    nuclear = own(lambda X: np.linalg.norm(X, "nuc"), shrink)
    result = pn.Problem("0.5*sum_squares(X - M) + 2*g(X)", M=A[:5, :3], g=nuclear).solve()
    assert result.x == pytest.approx(shrink(A[:5, :3], 2.0))


def test_it_applies_to_a_part_of_the_variables():
    expected = pn.Problem(f"{SQUARES} + 3*norm1(x[2:])", A=A, b=B).solve().x
    assert pn.Problem(f"{SQUARES} + 3*g(x[2:])", A=A, b=B, g=l1()).solve().x == pytest.approx(expected, abs=1e-7)


def test_a_prox_may_overwrite_its_argument():
    def in_place(v, step):
        v -= np.clip(v, -step, step)
        return v

    penalty = own(lambda x: np.abs(x).sum(), in_place)
    assert pn.Problem("0.5*sum_squares(x - b) + g(x)", g=penalty, b=[3.0, 0.5]).solve().x == pytest.approx([2, 0])


def test_curvature_and_ties_are_read_from_the_prox():
    face = UserPenalty(NET, (3,), 5.0).face(np.array([1.0, 0.0, -2.0]), np.array([15.0, 1.0, -25.0]))
    assert list(face.members) == [0, 2] and face.curvature == pytest.approx(10.0, rel=1e-4)
    face = UserPenalty(MONOTONE, (3,), 1.0).face(np.array([1.0, 1.0, 2.0]), np.array([1.0, -1.0, 0.0]))
    assert list(face.labels) == [0, 0, 1]


def test_labels_and_curvature_may_be_given():
    penalty = l1(lambda y, z: {"free": y != 0, "labels": [7, 7, 7, 3], "curvature": [2.0, 2.0, 0.0, 4.0]})
    face = UserPenalty(penalty, (4,), 3.0).face(np.array([1.0, 1.0, 0.0, 2.0]), np.zeros(4))
    assert list(face.labels) == [1, 1, 0] and list(face.curvature) == [12.0, 6.0]


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (own(np.abs, soft), "value must return one real number"),
        (own(np.sum, lambda v, step: None), "prox must return 24 real numbers"),
        (own(lambda x: np.inf, soft), "value is not finite"),
        (l1(lambda y, z: [99]), "subspace must give"),
        (l1(lambda y, z: {"mask": y != 0}), "key 'mask'"),
    ],
)
def test_a_wrong_answer_names_the_method_that_gave_it(penalty, message):
    with pytest.raises(pn.ModelError, match=f"Mine.*{message}"):
        pn.Problem(f"{SQUARES} + g(x)", A=A, b=B, g=penalty).solve("pgipn")


def test_an_argument_that_has_no_known_prox_is_refused():
    with pytest.raises(pn.ModelError, match="no exact prox"):
        pn.Problem("sum_squares(x) + g(A@x - b)", A=A, b=B, g=l1())
