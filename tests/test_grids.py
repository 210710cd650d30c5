"""The operators of images, and the recognition of a grid, against dense matrices."""

import numpy as np
import pytest
import scipy.sparse as sp

import polynewton as pn
from polynewton.operators.image_gradient import ImageGradient
from polynewton.operators.stored import Sparse
from polynewton.operators.structured import Along
from polynewton.steps.primal_dual.grid import as_grid

RNG = np.random.default_rng(0)
STEP = np.diff(np.eye(7), axis=0)
EDGES = np.vstack([np.kron(STEP, np.eye(7)), np.kron(np.eye(7), STEP)])


def test_the_image_gradient_is_its_matrix():
    operator, pixels = ImageGradient(4, 3), np.eye(12).reshape(4, 3, 12)
    matrix = np.vstack([*np.diff(pixels, axis=0)[:, :-1], *np.diff(pixels, axis=1)[:-1]])
    x, y = RNG.random((12, 2)), RNG.random(12)
    np.testing.assert_array_equal(operator.matrix().toarray(), matrix)
    np.testing.assert_allclose(operator.apply(x), matrix @ x)
    np.testing.assert_allclose(operator.adjoint(y), matrix.T @ y)
    np.testing.assert_allclose(operator.magnitude(x), np.abs(matrix) @ x)
    np.testing.assert_allclose(operator.column_squares(y), y @ matrix**2)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(
    ("shape", "offsets"), [((70, 70), [-69, -1, 0, 1, 69]), ((66, 70), [0, 2, 4]), ((80, 66), [-14, 0])]
)
def test_a_band_along_an_axis_is_the_kronecker_product(axis, shape, offsets):
    band = sp.dia_array((RNG.normal(size=(len(offsets), shape[1])), offsets), shape).tocsr()
    operator, matrix = Along(Sparse(band), axis, 65), sp.kron(*(band, sp.eye(65))[:: 1 - 2 * axis])
    x, y = RNG.normal(size=matrix.shape[1]), RNG.normal(size=matrix.shape[0])
    np.testing.assert_allclose(operator.apply(x), matrix @ x, atol=1e-13)
    np.testing.assert_allclose(operator.adjoint(y), matrix.T @ y, atol=1e-13)


def term_of(penalty, **data):
    return pn.Problem(f"sum_squares(x - y) + {penalty}", y=np.ones(49), **data)._instance.form.program.coupled[0]


@pytest.mark.parametrize(
    ("penalty", "matrix"),
    [
        ("norm1(D@x)", RNG.permutation(EDGES * RNG.choice([-1, 1], (84, 1)))),
        ("norm1(D@x)", np.vstack([0.3 * EDGES, np.zeros(49)])),
        ("tv(reshape(x, (7, 7)))", None),
    ],
)
def test_the_planes_of_a_grid_reproduce_its_rows(penalty, matrix):
    term = term_of(penalty, **({} if matrix is None else {"D": matrix}))
    grid, x = as_grid(term), RNG.normal(size=49)
    places = np.arange(grid.present.shape[1])
    planes = np.array(
        [x.take(places + head, mode="clip") - x.take(places + tail, mode="clip") for tail, head in grid.offsets]
    )
    np.testing.assert_allclose(grid.gain * grid.to_rows(planes), term.argument(x), atol=1e-14)


@pytest.mark.parametrize(
    "matrix",
    [
        np.vstack([EDGES, EDGES[:1]]),
        EDGES[:, RNG.permutation(49)],
        EDGES + 1e-6 * (np.arange(84) == 9)[:, None] * (EDGES > 0),
    ],
)
def test_what_is_nearly_a_grid_is_not_taken_for_one(matrix):
    assert as_grid(term_of("norm1(D@x)", D=matrix)) is None
