"""The stage for nonconvex penalties and limits on nonzeros that have no exact prox.

Each point solves a convex model that lies above the program. Relaxations give starts, and moves of single rows
improve them. The answer solves the model that touches the program at the answer itself, as the certificate demands.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from polynewton.arrays import Array
from polynewton.auto.nonconvex.levels import best_plateaus
from polynewton.auto.nonconvex.majorants import Majorants, Solution
from polynewton.auto.nonconvex.row_moves import NUDGE, Moves
from polynewton.auto.nonconvex.row_starts import relaxed_starts
from polynewton.program.iterate import Iterate, Subsolver
from polynewton.runtime import checkpoint

_WORK, _LEAST_SOLVES, _MOST_SOLVES = 60_000, 15, 200
"""The moves from one start get this many solves over the size of the program, within these limits."""
_MOST_CURVED_SOLVES = 60
"""The limit where the models are not quadratic programs, so that each takes many Newton steps."""
_VARIABLE_SHARE, _PRODUCT_SHARE = 0.1, 1e-4
"""What a variable and a multiplication in the smooth part add to that size, in which a coupled row is one."""
_SOLVES_PER_TRIAL, _LEAST_TRIALS = 25, 2
"""Of each kind of move, one is tried for so many solves that are allowed, and no fewer than the second number."""
_LEAST_GAIN = 1e-9
"""A move must gain this share of the objective's scale, so that the errors of the solves cannot make it cycle."""
_ROUGH_GAIN, _ROUGH_ROUNDS = 1e-4, 8
"""During the search, reweighting ends at this relative gain or after so many rounds."""
_SAME_MINIMUM = 1e-3
"""Two such rough points with the same signs are one minimum if their objectives are this close."""
_MOST_ROUNDS, _MEMORY = 300, 8
"""The limit on the last reweightings, and how many of them Anderson's acceleration combines."""


def applies(start: Iterate) -> bool:
    return start.program.has_nonconvex_coupling


def search_rows(start: Iterate, tol: float, solve: Subsolver) -> Generator[Iterate, None, str]:
    search, best = _Search(Majorants(start.program, tol, solve)), None
    for found in search.solutions(start):
        if best is None or found.objective < best.objective:
            best = found
            yield _provisional(best, tol)
    if search.unbounded:
        yield search.unbounded
    if best is None:
        return "no support was found on which the model has a solution"
    yield from search.reweight(best, tol)
    return "reweighting did not converge"


def _provisional(solution: Solution, tol: float) -> Iterate:
    """The solution as a provisional iterate. All get the same error, so a limit ends the solve with the latest."""
    return replace(solution.iterate, provisional_error=tol)


def _scale(solution: Solution) -> float:
    iterate = solution.iterate
    return sum(map(abs, iterate.point.values)) + abs(iterate.program.nonsmooth_value(iterate.x))


class _Search:
    def __init__(self, models: Majorants) -> None:
        self.models, program = models, models.program
        rows = sum(term.penalty.size for term in models.convex) + np.count_nonzero(models.variable < 0)
        product_cost = sum(term.operator.cost for term in program.smooth.terms)
        size = rows + _VARIABLE_SHARE * program.size + _PRODUCT_SHARE * product_cost
        self.allowance = int(np.clip(_WORK / size, _LEAST_SOLVES, _MOST_SOLVES))
        if not (program.smooth.quadratic and all(term.penalty.polyhedral and not term.curve for term in models.convex)):
            self.allowance = min(self.allowance, _MOST_CURVED_SOLVES if program.smooth.convex else _LEAST_SOLVES)
        self.only_counts = all(term.penalty.only_counts for term in models.terms)
        self.is_exact = self.only_counts and program.smooth.quadratic and models.base.is_zero and not models.convex
        """Whether the model that ranks the moves is the program itself, so that it need not be doubted."""
        self.unbounded: Iterate | None = None
        self._seen: set[int] = set()
        self._explored: dict[int, float] = {}
        """For each pattern of signs whose neighbours have been tried, the objective at that time."""

    def solutions(self, start: Iterate) -> Iterator[Solution]:
        """Feasible points. Relaxations are used unless the start is the user's own and leads to one."""
        models = self.models
        is_default = np.array_equal(start.x, Iterate.at(start.program).x)
        if not is_default and (own := self._majorise(models.rows(start.x), start)):
            yield from self._improve(own)
            return
        if (x := best_plateaus(models)) is not None and (plateaus := self._majorise(models.rows(x), start)):
            if self.only_counts and not start.program.smooth.terms:  # No other plateaus are better.
                yield plateaus
                return
            yield from self._improve(plateaus)
        zeros = np.zeros(len(models.offset))
        pinned = models.minimise(np.full(len(zeros), np.inf), start)
        for relaxed in relaxed_starts(models, start, pinned):
            if found := self._majorise(relaxed.rows, relaxed.iterate):
                yield from self._improve(found)
        if found := self._majorise(zeros, pinned.iterate if pinned else start):
            yield from self._improve(found)

    def _majorise(self, rows: Array, start: Iterate) -> Solution | None:
        """Solve the model that touches at these rows, unless it has been tried."""
        checkpoint()
        weights = self.models.weights(rows)
        if self.unbounded or (key := hash(weights.tobytes())) in self._seen:
            return None
        self._seen.add(key)
        found, verdict = self.models.minimise(weights, start), self.models.verdict
        if verdict and verdict.status == "unbounded":  # The program lies below the model.
            self.unbounded = replace(start, provisional_error=1.0, verdict=verdict)
        return found if found and found.is_feasible else None

    def _descend(self, current: Solution) -> Solution:
        for _ in range(_ROUGH_ROUNDS):
            found = self._majorise(current.rows, current.iterate)
            if found is None or not found.objective < current.objective:
                break
            current, gain = found, current.objective - found.objective
            if gain < _ROUGH_GAIN * _scale(current):
                break
        return current

    def _improve(self, current: Solution) -> Iterator[Solution]:
        """Take the first move that lowers the objective, until there is none or the allowance is spent."""
        models, trials = self.models, max(self.allowance // _SOLVES_PER_TRIAL, _LEAST_TRIALS)
        last_solve = models.solves + self.allowance
        while True:
            yield (current := self._descend(current))
            pattern = hash(np.sign(current.rows).astype(np.int8).tobytes())
            is_new = current.objective < self._explored.get(pattern, np.inf) - _SAME_MINIMUM * _scale(current)
            if models.solves >= last_solve or not is_new:
                return
            self._explored[pattern] = current.objective
            least = _LEAST_GAIN * _scale(current)
            for rows in Moves(models, current).proposals(trials, least if self.is_exact else -np.inf):
                found = self._majorise(rows, current.iterate)
                if found and found.objective < current.objective - least:
                    current = found
                    break
            else:
                return

    def reweight(self, current: Solution, tol: float) -> Iterator[Iterate]:
        """Reweight until the weights are those of their own solution, with Anderson's acceleration."""
        models = self.models
        history: list[tuple[Array, Array]] = []
        for _ in range(_MOST_ROUNDS):
            yield current.iterate if current.iterate.passes(tol) else _provisional(current, tol)
            rows = self._filled(current)
            if len(history) > 1:
                guess = _extrapolated(history)
                found = models.minimise(models.weights(guess), current.iterate)
                if found and found.objective <= current.objective + _LEAST_GAIN * _scale(current):
                    history = _remembered(history, guess, found.rows)
                    current = found
                    continue
                history = []
            found = models.minimise(models.weights(rows), current.iterate)
            if found is None or not found.is_feasible:
                return
            is_same = np.array_equal(found.rows, current.rows)
            history, current = _remembered(history, rows, found.rows), found
            if is_same:
                yield current.iterate
                return

    def _filled(self, solution: Solution) -> Array:
        """The rows, with the zeros that have the largest multipliers freed as far as a limit has room for them."""
        rows, spare = solution.rows.copy(), self.models.spare_nonzeros(solution.rows)
        for place in self.models.places:
            if 0 < (count := spare[place.start]) < np.inf:
                urgency = np.where(rows[place] == 0, np.abs(solution.duals[place]), -1.0)
                rows[place.start + np.argsort(-urgency)[: int(count)]] = NUDGE
        return rows


def _remembered(history: list[tuple[Array, Array]], before: Array, after: Array) -> list[tuple[Array, Array]]:
    """The latest steps on which the signs of the rows have stayed the same."""
    return [*history[1 - _MEMORY :], (before, after)] if np.array_equal(np.sign(before), np.sign(after)) else []


def _extrapolated(history: list[tuple[Array, Array]]) -> Array:
    before, after = (np.array(side) for side in zip(*history))
    residuals = after - before
    mixture = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=None)[0]
    return after[-1] - mixture @ np.diff(after, axis=0)
