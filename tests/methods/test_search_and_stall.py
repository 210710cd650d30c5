"""The backtracking search and the stall test that the methods share."""

import numpy as np

from polynewton.steps.linesearch import backtracking_search, shrinking
from polynewton.steps.stall import Stall


def test_the_search_returns_the_longest_step_that_passes_armijos_test():
    # For x**2 from 1 along -10, the test with constant 1/2 holds exactly for sizes up to 0.1.
    found = backtracking_search(lambda size: 1 - 10 * size, lambda x, size: x * x <= 1 - 10 * size, shrinking(9))
    assert (found.trial, found.size, found.rejections) == (0.375, 1 / 16, 4)


def test_the_search_skips_missing_trials_and_gives_up_after_the_last_size():
    def trial_at(size):
        return None if size > 0.1 else 0.0

    assert backtracking_search(trial_at, lambda *_: True, shrinking(3, 0.25)).size == 1 / 16
    assert backtracking_search(trial_at, lambda *_: True, shrinking(2, 0.25)) is None


def test_only_idle_iterations_in_a_row_make_a_stall():
    stall = Stall(2)
    assert [stall.record(progressed) for progressed in (False, True, False, False)] == [False, False, False, True]


def test_an_error_that_creeps_down_is_no_progress():
    stall = Stall(2, error_factor=0.5)
    assert [stall.record_error(error) for error in (1.0, 0.4, 0.3, 0.2)] == [False, False, False, True]


def test_a_move_of_one_rounding_error_is_no_progress():
    x = np.ones(3)
    assert Stall(1).record_move(x, np.nextafter(x, 2.0))
    assert not Stall(1).record_move(x, x + 1e-12)


def test_a_descent_goes_on_while_its_value_or_its_error_falls_and_ends_if_it_diverges():
    stall = Stall(1)
    assert [stall.record_descent(*pair) for pair in ((2, 1), (1, 1), (1, 0.5), (1, 0.5))] == [False, False, False, True]
    assert Stall(100).record_descent(-1e200, 1.0)
    assert Stall(100).record_descent(np.nan, 1.0)
