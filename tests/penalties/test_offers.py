"""What a method may ask of a penalty, on a sum of parts."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from polynewton.penalties.blocks import Blocks
from polynewton.penalties.jumps import Jumps
from polynewton.penalties.separable import Kink, Separable, box, l1
from polynewton.penalties.sparsity import Count, Sparsity

HINGE = Separable(2, (Kink(0.0, 2.0, 1.0),), upper=5.0)
COUNT = Sparsity(Count(), 3.0, box(2, lower=-4.0))
MIXED = Blocks(4, [(np.array([0, 2]), HINGE), (np.array([1, 3]), COUNT)])
X = np.array([3.0, 0.0, -1.0, -2.0])


def test_entrywise_parts_answer_for_their_own_entries():
    assert MIXED.entrywise and MIXED.has_nonconvex_entries and not MIXED.counts_jumps
    assert_array_equal(MIXED.values(X), [4, 0, 0, 3])
    assert_array_equal(MIXED.kink_offsets(X), [2, np.inf, -2, np.inf])
    assert_array_equal(MIXED.centres(), [np.nan, 0, np.nan, 0])
    assert_allclose(MIXED.entry_gradient(np.full(4, 6.0)), [0, 6, 0, 6])  # g**2 / (2*6) == 3


def test_unboxing_keeps_the_value_and_hands_over_the_bounds():
    unboxed = MIXED.unboxed()
    assert not unboxed.penalty.constrained and unboxed.penalty.value(X) == 7
    for bounds in ((unboxed.lower, unboxed.upper), MIXED.box()):
        assert_array_equal(bounds, [[-np.inf, -4, -np.inf, -4], [5, np.inf, 5, np.inf]])


def test_relaxations_replace_only_the_nonconvex_parts():
    relaxed = MIXED.relaxed(np.full(4, 10.0))
    assert relaxed.convex and relaxed.value(X) == 4 + 10 * 2
    variation = Jumps(1.0, 0.0, box(4)).relaxed_jumps(np.array([1.0, 1.0, -1.0, -1.0]), 0.5)
    assert variation.convex and variation.value(X) == 3 + 1 + 1


def test_only_a_plain_kink_at_zero_has_homogeneous_slopes():
    assert_array_equal(l1(2, 3.0).homogeneous_slopes(), [[-3, -3], [3, 3]])
    assert HINGE.homogeneous_slopes() is None and COUNT.homogeneous_slopes() is None
