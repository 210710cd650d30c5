"""Mehrotra's predictor-corrector steps on the homogeneous embedding of the lifted program.

The embedding (Andersen and Ye, "On a homogeneous algorithm for the monotone complementarity problem") multiplies all
constants by a variable ``tau`` and gives the duality gap a slack ``kappa``. If there is no solution, ``tau`` falls to
zero and the point tends to a proof of that. Here every point is divided by its ``tau``, so the cones and the KKT system
never see it: a change of ``tau`` adds a multiple of one more Newton direction, and a proof shows as a point that grows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import TINY, Array, dot, largest
from polynewton.cones.base import Scaling
from polynewton.methods.interior_point.newton import DAMPING, Direction, Newton
from polynewton.methods.interior_point.state import Residuals, State
from polynewton.program.equilibration import Equilibration
from polynewton.runtime import Breakdown
from polynewton.steps.linesearch import backtracking_search, shrinking

DIVERGING = 1e3
"""A point that has grown by this factor may be on its way to a proof that there is no solution."""
_STEP_SHARE, _LAST_STEP_SHARE, _NEAR_THE_END = 0.99, 0.999, 1e-6
"""The share of the way to the boundary that a step takes; more below this error, if no cone is curved."""
_RESTORING_SHARE = 0.8
"""The same for a step towards feasibility alone, which has no centring."""
_SHORT_PREDICTOR = 0.1
"""A predictor shorter than this has a second-order term that would mislead, so that term is scaled down with it."""
_LOOSEST_SOLVE, _TIGHTEST_SOLVE, _SOLVE_SHARE = 1e-6, 1e-13, 1e-2
"""A KKT system is solved to this share of the residuals, within those bounds."""
_HARMLESS_RESIDUAL = 1e-2
"""On polyhedral rows the residuals may rise to this share of the error, since the projection removes what is left."""
_ITERATIVE_SOLVE = 1e-2
"""The tolerance where the Hessian is matrix-free, and each digit costs many products."""
_NEGLIGIBLE_TAU = 1e-3
"""While the predictor would change ``tau`` by less than this, the solve for that change is saved."""
_TAU_MARGIN = 1.001
"""Keeps ``tau`` off zero, where the point would be infinite."""
_RESIDUAL_LEAD, _MOST_CENTRING = 1e-2, 0.5
"""With curved functions the residuals fall slowly, and the gap is kept above this share of them."""
_GOOD_STEP = 0.8
"""Gondzio's correctors run while the step is shorter than this."""
_LONGER, _WORTH_KEEPING = 0.25, 0.02
"""Each aims at a step that is this much longer, and is kept if it gains at least the second number."""
_CENTRAL_RANGE = 10.0
"""They push the products ``s*z`` to within this factor of their target."""
_LAG, _ROUNDING = 2.0, 1e-15
"""A residual above rounding lags if it is this many times what the step should have left."""
_DOMINANCE = 8.0
"""If both residuals lag, one counts only if it is this many times the other."""
_REBALANCING, _MOST_IMBALANCE = 10.0, 1e5
"""Each lag shifts the regularisation by the first factor, up to the second."""
_MOST_CORRECTORS, _MOST_CORRECTORS_IF_CURVED = 2, 1
"""They recentre only intervals, so beside curved cones they gain less."""
_BACKTRACK, _MOST_BACKTRACKS = 0.7, 80
"""A step is shortened gently, since it is usually only a little too long."""
_MODEL_ALLOWANCE, _VALUE_ROUNDING = 0.1, 1e-13
"""A smooth function may exceed its model by this share of the mean product, plus this share of its value."""


@dataclass(frozen=True)
class _Step:
    """A Newton direction of the embedding, at ``tau = 1``.

    After division by the new ``tau``, a step of length ``size`` moves the point by `distance` times ``direction``.
    """

    direction: State
    d_tau: float
    d_kappa: float
    share: float = 1.0
    """The share of the residuals that the whole step removes."""

    def distance(self, size: float) -> float:
        return size / (1.0 + size * self.d_tau)


def _within_imbalance(balance: float) -> float:
    return min(max(balance, 1.0 / _MOST_IMBALANCE), _MOST_IMBALANCE)


def _drift(before: Residuals, after: Residuals) -> float:
    """How many times further the variables have moved than the multipliers, if they have."""
    primal_move = largest(after.state.v - before.state.v) / after.primal_size + _ROUNDING
    dual_move = largest(after.state.y - before.state.y) / after.dual_size + _ROUNDING
    return max(primal_move / dual_move, 1.0)


class CentralPath:
    """One run along the path. ``at`` is the current point with its residuals, and `advance` moves it."""

    def __init__(self, newton: Newton, units: Equilibration, state: State, is_embedded: bool) -> None:
        self.newton, self.units, self.is_embedded = newton, units, is_embedded
        self.lifted, self.cone = newton.lifted, newton.lifted.cone
        self.at = Residuals(self.lifted, units, state)
        self.kappa = self.at.gap / max(self.cone.degree, 1) * is_embedded
        self.first, self.previous = self.at, state
        self.is_quadratic = self.lifted.smooth.quadratic and not self.lifted.has_nonlinear_rows
        self._lag = 1.0
        """The part of `Newton.balance` that lagging residuals have built up."""
        self._is_iterative = not self.at.point.hessian.explicit

    @property
    def growth(self) -> float:
        """The factor by which the variables or the multipliers have grown since the start."""
        return max(self.at.primal_size / self.first.primal_size, self.at.dual_size / self.first.dual_size)

    def advance(self) -> None:
        """One predictor-corrector step."""
        at, state = self.at, self.at.state
        scaling = self.cone.scaling(state.s, state.z)
        tolerance = self._solve_tolerance()
        # Nonsymmetric cones often have no strictly complementary solution for the polish to find, so the path itself
        # must reach the tolerance, which takes solves without the bias of a regularisation.
        is_consistent = not self.cone.is_symmetric and at.error < _NEAR_THE_END
        solve = self.newton.factor(at, scaling, _ITERATIVE_SOLVE if self._is_iterative else tolerance, is_consistent)
        # The Newton direction with tau fixed, and what a unit change of tau adds to it.
        fixed_tau = solve(at, 1.0, -state.s)
        needs_tau = self.is_embedded and abs(at.along(fixed_tau)) > _NEGLIGIBLE_TAU * (self.kappa + at.gap)
        per_tau = solve(at, 1.0, -2.0 * state.s) if needs_tau else None
        step = self._embed(fixed_tau, per_tau, 0.0)
        size = self._longest(step)
        if at.gap > 0:
            step, size = self._correct(solve, scaling, per_tau, step, min(size, 1.0))
        is_last = at.error < _NEAR_THE_END and self.cone.rotation is None
        distance = self._safe_distance(step, min((_LAST_STEP_SHARE if is_last else _STEP_SHARE) * size, 1.0))
        self.kappa += distance * (step.d_kappa - self.kappa * step.d_tau)
        following = Residuals(self.lifted, self.units, state.moved(step.direction, distance))
        if not np.isfinite(following.error):
            raise Breakdown("The Newton direction is not finite.")
        self.previous, self.at = state, following
        if self.is_quadratic:
            self._rebalance(at, 1.0 - distance * (step.share + step.d_tau))

    def restore_feasibility(self) -> None:
        """A Newton step that removes the residuals and keeps the products.

        An ordinary step cuts the residuals no faster than the gap, and its solve leaves an error in proportion to the
        slacks. Here the residuals are the whole right-hand side, so one step takes them to rounding.
        """
        at, state = self.at, self.at.state
        solve = self.newton.factor(at, self.cone.scaling(state.s, state.z), _LOOSEST_SOLVE, is_consistent=False)
        direction = solve(at, 1.0, np.zeros(len(state.s)))
        size = self.cone.longest_step(state.s, state.z, direction.s, direction.z, 1.0 / _RESTORING_SHARE)
        if self._is_central(direction, _RESTORING_SHARE * size):
            restored = Residuals(self.lifted, self.units, state.moved(direction, _RESTORING_SHARE * size))
            self.at = restored if restored.kkt_residual < at.kkt_residual else at

    def _solve_tolerance(self) -> float:
        """How accurately the next KKT systems must be solved, for the residuals to keep falling."""
        at = self.at
        # A proof needs the residual on its own side to vanish, while the other one stays.
        residual = min(at.primal_error, at.dual_error) if self.growth > DIVERGING else at.kkt_residual
        if self.cone.rotation is None and at.kkt_residual < _HARMLESS_RESIDUAL * at.error:
            residual = _HARMLESS_RESIDUAL * at.error
        if self.cone.rotation is not None:
            residual = max(residual, _ROUNDING / _SOLVE_SHARE)
        reach = np.sqrt(at.primal_size * at.dual_size / (at.gap + TINY))
        return min(_LOOSEST_SOLVE, max(_SOLVE_SHARE * residual * reach, _TIGHTEST_SOLVE))

    def _rebalance(self, before: Residuals, expected: float) -> None:
        """Move regularisation away from the block in which it does harm.

        Its error in a residual is proportional to that block's move. Where the solution is not unique, the variables
        keep drifting while the multipliers converge, which matters on curved cones, since no projection ends their
        path early. And if only one residual fell as it should have, the other suffers.
        """
        at = self.at
        primal_lags = at.primal_error > _ROUNDING and largest(at.primal) > _LAG * expected * largest(before.primal)
        dual_lags = at.dual_error > _ROUNDING and largest(at.dual) > _LAG * expected * largest(before.dual)
        if primal_lags and dual_lags:
            primal_lags = at.primal_error > _DOMINANCE * at.dual_error
            dual_lags = at.dual_error > _DOMINANCE * at.primal_error
        factor = _REBALANCING ** (int(dual_lags) - int(primal_lags))
        self._lag = _within_imbalance(self._lag * factor)
        self.newton.balance = _within_imbalance(self._lag * (_drift(before, at) if self.cone.rotation else 1.0))

    def _embed(self, fixed_tau: State, per_tau: State | None, product: float) -> _Step:
        """The direction with the change of ``tau`` that the duality gap asks for, aiming ``tau*kappa`` at a product."""
        at, kappa = self.at, self.kappa
        if per_tau is None:
            return _Step(fixed_tau, 0.0, (product - kappa) * self.is_embedded)
        d_tau = at.along(fixed_tau) / (kappa + max(at.gap - at.along(per_tau), 0.0))
        return _Step(fixed_tau.moved(per_tau, d_tau), d_tau, product - kappa - kappa * d_tau)

    def _longest(self, step: _Step) -> float:
        """The size at which the step reaches the boundary, or two if that is further."""
        state, direction = self.at.state, step.direction
        most = 1.0 / max(0.5, -_TAU_MARGIN * step.d_tau, -step.d_kappa / self.kappa if self.kappa else 0.0)
        distance = self.cone.longest_step(state.s, state.z, direction.s, direction.z, step.distance(most))
        return distance / (1.0 - distance * step.d_tau)

    def _correct(
        self, solve: Direction, scaling: Scaling, per_tau: State | None, predictor: _Step, size: float
    ) -> tuple[_Step, float]:
        """Mehrotra's corrector, then Gondzio's while they lengthen the step. Also the longest size of the result."""
        at, state = self.at, self.at.state
        centring = (1.0 - size) ** 3
        if not self.is_quadratic:
            lead = _RESIDUAL_LEAD * at.kkt_residual * at.primal_size * at.dual_size / at.gap
            centring = max(centring, min(_MOST_CENTRING, lead))
        product = centring * (at.gap + self.kappa) / (self.cone.degree + self.is_embedded)
        weight = 1.0 if size > _SHORT_PREDICTOR else size
        ds, dz = predictor.direction.s, predictor.direction.z
        if predictor.d_tau:  # The embedding's own direction also scales the point.
            ds, dz = ds + predictor.d_tau * state.s, dz + predictor.d_tau * state.z
        target = scaling.corrector(product, weight * ds, dz) - state.s
        share, gap_product = 1.0 - centring * self.is_embedded, product - weight * predictor.d_tau * predictor.d_kappa
        step = self._embed(solve(at, share, target), per_tau, gap_product)
        size = self._longest(step)
        correctors = _MOST_CORRECTORS_IF_CURVED if self.cone.rotation else _MOST_CORRECTORS
        for _ in range(correctors * self.newton.is_costly):
            if size >= _GOOD_STEP:
                break
            longer = target + self._recentring(scaling, step, min(size + _LONGER, 1.0), product)
            if np.array_equal(longer, target):
                break
            trial = self._embed(solve(at, share, longer), per_tau, gap_product)
            if (trial_size := self._longest(trial)) < size + _WORTH_KEEPING:
                break
            step, size, target = trial, trial_size, longer
        return replace(step, share=share), size

    def _recentring(self, scaling: Scaling, step: _Step, size: float, product: float) -> Array:
        state, tau = self.at.state, 1.0 + size * step.d_tau
        s, z = tau * state.s + size * step.direction.s, tau * state.z + size * step.direction.z
        return scaling.recentring(s, z, product / _CENTRAL_RANGE, product * _CENTRAL_RANGE)

    def _safe_distance(self, step: _Step, size: float) -> float:
        """Shorten a step until it ends near the central path, and the curved functions stay near their models."""
        is_trusted = (lambda distance: True) if self.is_quadratic else self._model_test(step.direction)
        found = backtracking_search(
            lambda share: step.distance(share * size),
            lambda distance, _: self._is_central(step.direction, distance) and is_trusted(distance),
            shrinking(_MOST_BACKTRACKS, _BACKTRACK),
        )
        if found is None:
            raise Breakdown("No step stays inside the domain.")
        return found.trial

    def _is_central(self, direction: State, distance: float) -> bool:
        if self.cone.is_symmetric:
            return True
        s, z = self.at.state.s + distance * direction.s, self.at.state.z + distance * direction.z
        return self.cone.is_central(s, z, dot(s, z) / self.cone.degree)

    def _model_test(self, direction: State) -> Callable[[float], bool]:
        """A test of whether, at a distance, the objective and the curved rows are still near their Taylor models."""
        lifted, at, point = self.lifted, self.at, self.at.point
        move, change = lifted.point(direction.v), at.rows @ direction.v
        slope, curvature = float(point.gradient @ move), float(move @ point.damped(DAMPING).apply(move))
        allowance = _MODEL_ALLOWANCE * at.gap / max(self.cone.degree, 1) + _VALUE_ROUNDING * sum(map(abs, point.values))

        def is_trusted(distance: float) -> bool:
            v = at.state.v + distance * direction.v
            x = lifted.point(v)
            if not lifted.program.is_inside(x):
                return False
            if not lifted.smooth.at(x).value - point.value - distance * slope <= distance**2 * curvature + allowance:
                return False
            if not lifted.has_nonlinear_rows:
                return True
            error = np.abs(lifted.values(v) - at.values - distance * change)
            sizes = np.abs(at.primal) + np.abs(at.values) + distance * np.abs(change) + _VALUE_ROUNDING * at.primal_size
            return bool(np.isfinite(error.sum()) and ((error <= sizes).all() or np.abs(at.state.y) @ error <= at.gap))

        return is_trusted
