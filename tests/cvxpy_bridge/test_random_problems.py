"""A quick slice of the comparison with Clarabel."""

import pytest

from tests.cvxpy_bridge.judge import HARMLESS, judge


@pytest.mark.parametrize("first", [0, 40])
def test_random_problems_equal_clarabel_in_status_value_and_duals(first):
    verdicts = [(seed, *verdict) for seed in range(first, first + 40) for verdict in judge(seed)]
    assert [verdict for verdict in verdicts if verdict[1] not in HARMLESS] == []
    assert sum(verdict[1] == "equal" for verdict in verdicts) >= 0.9 * len(verdicts)
