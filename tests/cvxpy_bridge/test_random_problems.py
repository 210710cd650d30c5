"""A quick slice of the comparison with Clarabel."""

import collections

from tests.cvxpy_bridge.judge import HARMLESS, judge


def test_random_problems_equal_clarabel_in_status_value_and_duals():
    verdicts = [(seed, *verdict) for seed in range(60) for verdict in judge(seed)]
    assert [verdict for verdict in verdicts if verdict[1] not in HARMLESS] == []
    counts = collections.Counter(verdict for _, verdict, _ in verdicts)
    assert counts["refused"] + counts["uncertified"] <= 0.05 * len(verdicts)
    assert counts["equal"] >= 0.75 * len(verdicts)  # For most of the others CVXPY or Clarabel gives no answer.
