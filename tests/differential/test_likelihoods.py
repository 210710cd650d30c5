"""A quick slice of the differential run, on Cox and log-softmax losses."""

from tests.differential.generator import FIRST_LIKELIHOOD
from tests.differential.judge import judge


def test_likelihoods_get_no_false_status_and_are_settled():
    verdicts = {seed: judge(seed) for seed in range(FIRST_LIKELIHOOD + 7, FIRST_LIKELIHOOD + 300, 10)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.fault or not verdict.settled} == {}


def test_a_smooth_constraint_keeps_its_width_when_the_search_for_a_feasible_point_runs_away():
    assert judge(431287).fault is None
