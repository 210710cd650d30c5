import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster, wait

import polynewton as pn
from polynewton import operators
from polynewton.operators import Select
from polynewton.operators.distributed import RowBlocks, RowPartition
from polynewton.operators.stored import wrap

rng = np.random.default_rng(0)
A = rng.standard_normal((400, 200))
b = A[:, :5] @ [3.0, -2.0, 2.0, 2.0, 1.0] + rng.standard_normal(400) + 2.0
DATA = {"b": b, "y": np.sign(b), "s": rng.uniform(0.5, 2.0, 400), "groups": np.arange(200) // 4}
VARIABLES = {"x": 200, "t": ()}
LASSO = "0.5*sum_squares(b - A@x - t) + 60*norm1(x)"


@pytest.fixture
def here():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_same(result, expected):
    assert result.status == expected.status == "optimal"
    assert np.array_equal(result["x"] != 0, expected["x"] != 0)
    assert np.allclose(result["x"], expected["x"], atol=1e-8)
    assert result["t"] == pytest.approx(expected["t"])


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_rows_columns_and_an_intercept_stay_inside_the_operator(here, kind):
    blocks = RowBlocks.from_dask("A", da.from_array(A[:30, :9], chunks=((7, 0, 23), (4, 5))).map_blocks(kind))
    rows, basis = Select(np.array([3, 3, 0, 29, 11]), 30, rng.standard_normal(5)), rng.standard_normal((9, 4))
    basis[2:5] = 0.0
    extra = np.outer(np.ones(30), [0, 1.0, 0, 0])
    operator = rows.after(operators.add([wrap(extra), blocks.after(wrap(basis)), blocks.after(wrap(basis))]))
    matrix = rows.matrix() @ (2 * A[:30, :9] @ basis + extra)
    x, y = rng.standard_normal(4), rng.standard_normal(5)
    assert isinstance(operator, RowBlocks)
    assert np.allclose(operator.apply(x), matrix @ x)
    assert np.allclose(operator.adjoint(y), matrix.T @ y)
    assert np.allclose(operator.gram(y), matrix.T @ (y[:, None] * matrix))
    assert (operator.magnitude(np.abs(x)) >= np.abs(matrix) @ np.abs(x) - 1e-12).all()
    assert np.allclose(blocks.adjoint_magnitude(np.ones(30), np.array([4, 1])), np.abs(A[:30, [4, 1]]).sum(axis=0))
    assert np.allclose(blocks.column_squares(2.0), 2 * (A[:30, :9] ** 2).sum(axis=0))
    for weight in (2.0, 3.0):
        assert np.allclose(blocks.gram(weight), weight * A[:30, :9].T @ A[:30, :9])


@pytest.mark.parametrize(
    ("model", "most"),
    [
        (LASSO, 25),
        ("sum(s*logistic(-y*(A@x + t))) + 20*norm1(x)", 80),
        ("0.5*sum_squares(A@x + t - b) + 150*group_norm(x, groups)", 40),
        ("0.5*sum_squares(A@x + t - b) + 60*norm1(x) + 60*tv(x)", 40),
        ("0.5*sum_squares(A@x + t - b) + 60*norm1(x) subject to sum(x) == 1, x[0] <= x[2]", 200),
    ],
)
def test_a_solve_takes_few_passes_and_never_gathers_the_matrix(here, monkeypatch, model, most):
    sizes, each = [], RowPartition.each

    def watched(*arguments, **keywords):
        answer = each(*arguments, **keywords)
        sizes.append(sum(map(np.size, answer)))
        return answer

    monkeypatch.setattr(RowPartition, "each", watched)
    result = pn.Problem(model, DATA, A=da.from_array(A, chunks=(150, -1)), variables=VARIABLES).solve()
    assert_same(result, pn.Problem(model, DATA, A=A, variables=VARIABLES).solve())
    assert len(sizes) <= most
    assert max(sizes) <= 201**2


def test_cross_validation_and_derivatives_work_on_row_blocks(here):
    outcomes = [
        pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", A=matrix, b=b, lam=1).cross_validate(
            "lam", ["A", "b"], folds=2, count=3, ratio=0.1
        )
        for matrix in (A[:, :8], da.from_array(A[:, :8], chunks=(150, -1)))
    ]
    assert np.allclose(*(outcome.losses for outcome in outcomes))
    assert np.allclose(*(outcome.result.sensitivity("lam") for outcome in outcomes))
    assert np.allclose(*(outcome.path.criteria().bic for outcome in outcomes))


@pytest.mark.parametrize(("entry", "message"), [(np.nan, "NaN"), (np.inf, "an infinite entry")])
def test_a_bad_entry_is_found_with_its_position(here, entry, message):
    spoiled = A.copy()
    spoiled[333, 7] = entry
    with pytest.raises(pn.ModelError, match=rf"'A' has {message} at position \[333, 7\]"):
        pn.Problem(LASSO, DATA, A=da.from_array(spoiled, chunks=(150, -1)), variables=VARIABLES)


def test_unknown_shapes_and_complex_entries_are_refused(here):
    array = da.from_array(A, chunks=(150, -1))
    for bad, message in ((array[array[:, 0] > 0], "compute_chunk_sizes"), (1j * array, "Only real data")):
        with pytest.raises(pn.ModelError, match=message):
            pn.Problem(LASSO, DATA, A=bad, variables=VARIABLES)


def test_a_cluster_gives_the_same_result_even_if_a_worker_restarts():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        lazy = da.random.default_rng(0).standard_normal((400, 200), chunks=(100, -1))
        matrix = lazy.compute(scheduler="synchronous")
        data = {"b": matrix[:, :3] @ [3.0, -2.0, 1.0] + b / 10}
        expected = pn.Problem(LASSO, data, A=matrix, variables=VARIABLES).solve()
        array = lazy.persist()
        wait(array)
        problem, restarted = pn.Problem(LASSO, data, A=array, variables=VARIABLES), []
        assert_same(problem.solve(), expected)

        def restart(progress):
            if not restarted:
                restarted.append(max(client.has_what().items(), key=lambda item: len(item[1]))[0])
                client.restart_workers(restarted, timeout=120)

        assert_same(problem.solve(warm_start=False, callback=restart), expected)
        assert restarted[0] not in client.has_what()
