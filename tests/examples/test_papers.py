"""The quick modes of the scripts for effective subspaces, PGiPN, the normal map, and the methods' agreement."""

import numpy as np
import pytest

from examples.datasets import MissingData
from examples.papers import agreement, effective_subspaces, normal_map, pgipn, report


@pytest.fixture
def quick(tmp_path, capsys):
    """Runs an experiment, checks that it printed a table and drew its figures, and returns its findings."""

    def run(experiment, figures=1):
        try:
            findings = experiment(report.Report(tmp_path, quick=True))
        except MissingData as missing:
            pytest.skip(str(missing))
        assert "| --- |" in capsys.readouterr().out
        assert len(list(tmp_path.glob("*.png"))) == figures
        return findings

    return run


def assert_one_value(results):
    values = [result.value for result in results.values() if result.status in ("optimal", "stationary")]
    assert len(values) >= 3 and values == pytest.approx([values[0]] * len(values), rel=1e-8)


def test_every_method_that_fits_reaches_the_same_optimum(quick):
    for results in quick(agreement.optima, figures=0).values():
        assert {result.status for result in results.values()} == {"optimal"}
        assert_one_value(results)


def test_each_newton_method_gains_two_digits_in_a_step_and_fista_does_not(quick):
    for (model, method), errors in quick(agreement.tails).items():
        ratios = (errors[1:] / errors[:-1])[(errors[:-1] < 1e-2) & (errors[:-1] > 1e-9)]
        assert (ratios.min() < 0.01) == (method != "fista"), (model, method)


def test_newton_steps_shorten_fista_on_all_four_penalties(quick):
    for results in quick(effective_subspaces.comparisons).values():
        assert_one_value(results)
        assert results["Newton_FISTA"].iterations < results["FISTA"].iterations


def test_the_real_frames_give_sparse_certified_images(quick):
    for result in quick(effective_subspaces.tubes):
        assert result.status == "optimal" and 0 < np.count_nonzero(result.x) < 0.02 * result.x.size


def test_newton_fista_resolves_the_frames_into_one_sparse_image(quick):
    total = quick(effective_subspaces.all_frames)
    assert total.min() == 0 and 0 < np.count_nonzero(total) < 0.02 * total.size


def test_the_simulated_emitters_are_found(quick):
    assert max(quick(effective_subspaces.detections).values()) > 0.8


def test_one_detection_matches_one_emitter_only():
    assert effective_subspaces.matches(np.array([[0.0, 0], [9, 9]]), np.array([[0.0, 1], [1, 0]]), 2.0) == 1


def test_the_prostate_models_predict_as_well_as_in_the_paper(quick):
    for errors in quick(pgipn.prostate).values():
        assert 4 < min(map(np.mean, errors.values())) < 6


def test_the_phonemes_are_classified(quick):
    _, error_rate, _, _, certified = quick(pgipn.phoneme)[1.0, "pgipn"]
    assert certified == 1 and error_rate < 0.23


def test_the_deblurring_methods_reach_similar_stationary_points(quick):
    results = quick(pgipn.deblurring).values()
    assert {result.status for result in results} == {"stationary"}
    assert max(result.value for result in results) < 1.1 * min(result.value for result in results)


def test_the_segmentation_has_the_objective_of_ruptures(quick):
    pytest.importorskip("ruptures")
    values = quick(pgipn.segmentation, figures=0)
    for (segments, _), value in values.items():
        assert value == pytest.approx(values[segments, "ruptures KernelCPD"])


@pytest.mark.parametrize("experiment", [normal_map.logistic, normal_map.sigmoid])
def test_the_normal_map_methods_agree_with_their_rivals(quick, experiment):
    assert_one_value(quick(experiment)["heart"])


def test_compression_keeps_a_sparse_mask(quick):
    for result in quick(normal_map.compression)[0.01].values():
        assert result.status == "stationary" and 0.05 < np.mean(result.x > 0) < 0.3


def test_the_command_line_picks_an_experiment_and_reports_missing_data(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("POLYNEWTON_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["pgipn", "--quick", "--only", "prostate", "--output", str(tmp_path)])
    report.run(pgipn.__doc__, [pgipn.prostate, pgipn.phoneme])
    message = capsys.readouterr().err
    assert "Skipped prostate" in message and "phoneme" not in message
