import sys

import numpy as np
import pytest

from examples import datasets
from examples.papers import gdnm, gssn, traces
from examples.papers.contact import END_TRACTION, TOP_TRACTION, block
from examples.papers.report import Report


def regression(name):
    try:
        return gssn.Regression(*datasets.polynomial(name))
    except datasets.MissingData as missing:
        pytest.skip(str(missing))


@pytest.mark.parametrize(
    ("experiment", "printed", "figure"),
    [
        (gdnm.tables, "Table 2", None),
        (gdnm.tails, "Figure", "gdnm_tails"),
        (gssn.contact_table, "Table 1", None),
        (gssn.contact_figure, "Figure", "gssn_contact"),
        (gssn.lasso_table, "| 46.4 [46.4] | 50 [50] |", None),
        (gssn.half_table, "Table 4", "gssn_minima"),
    ],
)
def test_quick_experiments_print_and_draw(experiment, printed, figure, tmp_path, capsys):
    try:
        experiment(Report(tmp_path, quick=True))
    except datasets.MissingData as missing:
        pytest.skip(str(missing))
    output = capsys.readouterr().out
    assert printed in output
    assert not any(failure in output for failure in ("s)*", "user_limit", "inaccurate"))
    assert [path.stem for path in tmp_path.iterdir()] == [figure] * bool(figure)


@pytest.mark.parametrize(("flags", "expected"), [(["--quick"], ["usual"]), (["--large"], ["usual", "large"])])
def test_large_experiments_wait_for_their_flag(flags, expected, monkeypatch):
    ran = []

    def usual(report):
        ran.append("usual")

    def large(report):
        ran.append("large")

    monkeypatch.setattr(sys, "argv", ["script", *flags])
    traces.run_with_large(None, [usual], [large])
    assert ran == expected


def test_gdnm_needs_as_few_iterations_as_published_on_a_tall_design():
    result = gdnm.Lasso.draw(1024, 256, 2).problem().solve("gdnm")
    assert result.iterations <= gdnm.PUBLISHED[2, 1024, 256] + 1


def test_the_contact_solution_obeys_the_laws_of_signorini_and_tresca():
    body = block(3)
    u = body.problem().solve("gssn", max_iter=20).x
    reaction, gap, slip = body.stiffness @ u - body.load, u[body.up] + body.places[2], u[body.along]
    slips, tolerance = slip.any(axis=1), 1e-7 * body.friction.max()
    assert (len(u), len(body.up)) == (1764, 84)
    assert body.load.sum() == pytest.approx(2 * sum(TOP_TRACTION) + sum(END_TRACTION), rel=0.05)
    assert gap.min() == 0
    assert reaction[body.up].min() > -tolerance
    assert np.abs(reaction[body.up][gap > 0]).max() < tolerance
    assert (np.linalg.norm(reaction[body.along], axis=1) <= body.friction + tolerance).all()
    against = -body.friction[slips, None] * slip[slips] / np.linalg.norm(slip[slips], axis=1, keepdims=True)
    np.testing.assert_allclose(reaction[body.along][slips], against, atol=tolerance)


@pytest.mark.parametrize(("name", "share"), [("mpg7", 1e-3), ("mpg7", 1e-4), ("housing7", 1e-3), ("housing7", 1e-4)])
def test_auto_from_zero_is_within_two_percent_of_table_4(name, share):
    result = regression(name).problem(gssn.HALF, share).solve()
    assert result.status == "stationary"
    assert result.value <= 1.02 * gssn.TABLE_4[name][share][1]


@pytest.mark.parametrize("share", [1e-3, 1e-4])
def test_restarts_improve_on_gssn_and_on_the_first_minimum_of_table_4(share):
    """Rounding decides which local minimum a run reaches, so runs on reordered rows are judged together."""
    data = regression("mpg7")
    start, values = data.problem(gssn.LASSO, 1e-4).solve().x, []
    for seed in range(3):
        rows = np.random.default_rng(seed).permutation(len(data.b))
        problem = gssn.Regression(data.A[rows], data.b[rows]).problem(gssn.HALF, share)
        plain, restarted = (problem.solve("gssn", x0=start, restarts=flag) for flag in (False, True))
        assert plain.status == restarted.status == "stationary"
        assert restarted.value <= plain.value * (1 + 1e-9)
        values.append((plain.value, restarted.value))
    typical_plain, typical_restarted = np.median(values, axis=0)
    assert typical_restarted < min(typical_plain, gssn.TABLE_4["mpg7"][share][0])
