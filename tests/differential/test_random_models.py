"""A quick slice of the differential run."""

import pytest

from tests.differential.generator import FIRST_PRESOLVABLE
from tests.differential.judge import judge


@pytest.mark.parametrize("first", [0, 100, FIRST_PRESOLVABLE])
def test_random_models_get_no_false_status_and_nearly_all_are_settled(first):
    verdicts = {seed: judge(seed) for seed in range(first, first + 100)}
    assert {seed: verdict.fault for seed, verdict in verdicts.items() if verdict.fault} == {}
    assert sum(verdict.settled for verdict in verdicts.values()) >= 99
