"""The exact flows of graph denoising, against its optimality conditions."""

import numpy as np

from polynewton.operators import Select
from polynewton.operators.structured import Differences
from polynewton.steps.plateaus import GraphDenoising, solve_plateaus


def test_any_starting_duals_lead_to_the_solution():
    cells = np.arange(16).reshape(4, 4)
    heads, tails = np.append(cells[1:], cells[:, 1:]), np.append(cells[:-1], cells[:, :-1])
    differences, weight = Differences(Select(heads, 16), Select(tails, 16)), np.full(24, 0.3)
    for rng in map(np.random.default_rng, range(100)):
        data, duals = rng.normal(size=16), rng.choice([-0.3, 0.0, 0.3], 24)
        x = solve_plateaus(GraphDenoising(np.ones(16), data, differences, -weight, weight), duals)
        np.testing.assert_allclose(x + np.bincount(heads, duals, 16) - np.bincount(tails, duals, 16), data, atol=1e-12)
        jumps = x[heads] - x[tails]
        assert np.all(np.abs(duals) <= 0.3 + 1e-15) and np.all((jumps == 0) | (duals == 0.3 * np.sign(jumps)))
