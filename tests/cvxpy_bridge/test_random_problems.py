"""A quick slice of the comparison with Clarabel."""

import collections

import pytest

from tests.cvxpy_bridge.generator import FIRST_CONIC
from tests.cvxpy_bridge.judge import HARMLESS, judge


@pytest.mark.parametrize("seeds", [range(60), range(FIRST_CONIC, FIRST_CONIC + 15)], ids=["plain", "conic"])
def test_random_problems_equal_clarabel_in_status_value_and_duals(seeds):
    verdicts = [(seed, *verdict) for seed in seeds for verdict in judge(seed)]
    assert [verdict for verdict in verdicts if verdict[1] not in HARMLESS] == []
    counts = collections.Counter(verdict for _, verdict, _ in verdicts)
    assert counts["refused"] + counts["uncertified"] <= 0.05 * len(verdicts)
    assert counts["equal"] >= 0.75 * len(verdicts)  # For most of the others CVXPY or Clarabel gives no answer.
