"""Derivatives of a solution with respect to data, by the implicit function theorem on its subspace.

One Newton system gives the derivative with respect to the variables. How the optimality conditions depend on the datum
is found by building the model again at nearby values, without solving, so it works wherever the datum stands.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.driver.driver import Driver, Plan
from polynewton.errors import ModelError, ModelWarning
from polynewton.instance import Instance
from polynewton.language.data import admit
from polynewton.language.labels import Labels, check_axes
from polynewton.language.tree import Constant
from polynewton.program.iterate import Iterate
from polynewton.program.local import Local
from polynewton.program.program import Program
from polynewton.runtime import cached_property
from polynewton.sensitivity.linearised import Linearised
from polynewton.sensitivity.probing import Probe, Unsteady
from polynewton.systems.reduced import ReducedSystem

_LARGEST_JACOBIAN = 50_000_000
"""A Jacobian with more entries takes over 400 MB, and one solve for each column."""
_STEP, _SHORT_STEP = 1e-6, 1e-8
"""Relative steps in the datum. The first balances truncation and rounding; the second fits before a nearby kink."""
_NUDGE = 1e-9
"""A relative change that breaks a coincidence in the data, and is too small to show in a derivative."""
_NEARBY_TOL, _NEARBY_ACCEPTED = 1e-10, 1e-8
"""Solves at nearby data aim well below the step, and count if they meet the default tolerance."""
_RESIDUAL_ROUNDING = 2e-15
"""The error of a residual, relative to the numbers that it is the difference of."""
_AGREEMENT, _SOLUTION_ERROR = 1e-3, 1e-11
"""Two moves agree within this share, which a kink would far exceed, plus the relative error of a solution."""


class Sensitivity:
    """The forward and backward derivatives of one solution."""

    def __init__(self, instance: Instance, local: Local) -> None:
        self.instance, self.local = instance, local
        if self._is_isolated() is False:
            raise ModelError(
                "The solution is not unique, so it is not differentiable. A small ridge term would make it unique."
            )

    def _is_isolated(self) -> bool | None:
        local = self.local
        if local.program.size > self.instance.form.model.size:
            return None
        if local.program.convex:
            return local.is_tilt_stable()
        return None if local.program.coupled else ReducedSystem(self.system.hessian, local.faces[-1]).is_definite()

    @cached_property
    def system(self) -> Linearised:
        return Linearised(self.local)

    def forward(self, name: str, direction: Any) -> dict[str, Array]:
        """The derivative of each variable along a direction, or with respect to each entry of the datum."""
        name, datum = self._find(name)
        form = self.instance.form
        if direction is not None:
            change = _read_direction(direction, datum, name, self.instance.data[name].labels or ())
            return form.unpack(self._differentiate(name, lambda motion: motion.along(change)))
        if datum.size * form.model.size > _LARGEST_JACOBIAN:
            raise ModelError(f"The Jacobian with respect to '{name}' is too large. Pass a direction, or use vjp.")
        columns = [form.unpack(column) for column in self._differentiate(name, _Motion.columns)]
        return {
            variable: np.stack([column[variable] for column in columns], axis=-1).reshape(shape + datum.shape)
            for variable, shape in form.model.variables.items()
        }

    def backward(self, name: str, vector: Any) -> Array:
        name, datum = self._find(name)
        form = self.instance.form
        weights = form.pack(vector, "vector", np.zeros(form.model.size))
        return self._differentiate(name, lambda motion: motion.gradient(weights)).reshape(datum.shape) + 0.0

    def _find(self, name: str) -> tuple[str, Array]:
        name, datum = self.instance.find(name)
        if not isinstance(datum.value, np.ndarray):
            raise ModelError(f"Derivatives need a number or a dense array, but '{name}' is sparse or an operator.")
        return name, datum.value

    def _differentiate(self, name: str, action: Callable[[_Motion], Array]) -> Array:
        """Try the solution itself, then one at data nudged off a coincidence such as a tie, then a shorter step."""
        for nudged, step in ((False, _STEP), (True, _STEP), (False, _SHORT_STEP)):
            try:
                motion = self._nudged(name, step) if nudged else _Motion(self.instance, self.system, name, step)
                smooth, answer = motion.is_smooth(self.local.degenerate), action(motion)
            except Unsteady:
                continue
            if not smooth:
                message = (
                    f"The solution is not differentiable with respect to '{name}' here: it is at a kink. The answer "
                    "keeps the present zeros, ties and active constraints, and holds on one side at most."
                )
                warnings.warn(message, ModelWarning, stacklevel=4)
            return answer
        raise _refusal(name, "any small change alters its zeros, ties or active constraints")

    def _nudged(self, name: str, step: float) -> _Motion:
        datum = self.instance.find(name)[1].array
        instance = self.instance.at(name, datum + _NUDGE * _generic(datum).reshape(datum.shape))
        return _Motion(instance, Linearised(Local(_solve_near(instance, self.system.x))), name, step)


def _solve_near(instance: Instance, x: Array) -> Iterate:
    form = instance.form
    best = Driver(Iterate.at(form.program, form.extend(x[: form.model.size])), Plan(tol=_NEARBY_TOL)).solve()
    if not best.certificate.residual <= _NEARBY_ACCEPTED:
        raise Unsteady
    return best


def _refusal(name: str, cause: str) -> ModelError:
    return ModelError(f"The solution is not differentiable with respect to '{name}' here: {cause}.")


def _read_direction(direction: Any, datum: Array, name: str, labels: Sequence[Labels | None]) -> Array:
    given = admit("direction", direction)
    if given.infinity or not isinstance(given.value, Constant) or given.value.shape != datum.shape:
        raise ModelError(f"direction must be finite numbers in the shape of the datum, {datum.shape}.")
    check_axes(given.labels, name, [own and own.index for own in labels])
    return given.value.array.ravel()


def _sizes(datum: Array) -> Array:
    """A natural size for a change of each entry. An infinite bound does not change."""
    finite = np.isfinite(datum.ravel())
    sizes = np.abs(np.where(finite, datum.ravel(), 0.0))
    return finite * np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)


def _generic(datum: Array) -> Array:
    """A change without any symmetry. It falls along the entries, so that falling weights stay in order."""
    return _sizes(datum) * np.sort(np.random.default_rng(0).uniform(0.5, 1.0, datum.size))[::-1]


def _layout(program: Program) -> list[int]:
    return [program.size, *(term.penalty.size for term in program.coupled)]


class _Motion:
    """How the solution moves with one datum."""

    def __init__(self, instance: Instance, system: Linearised, name: str, step: float) -> None:
        self.instance, self.system, self.name = instance, system, name
        self.datum = instance.find(name)[1].array
        self.sizes, self.generic = step * _sizes(self.datum), step * _generic(self.datum)
        x, parts = np.abs(system.x), system.conditions(system.program)[0]
        terms = zip(system.program.terms, system.jacobians, system.steps, system.duals)
        self.residual_sizes = [
            jacobian.magnitude(x) + np.abs(term.offset) + np.abs(prox_step * dual)
            for term, jacobian, prox_step, dual in terms
        ]
        """The size of what each prox residual is the difference of."""
        gradient_sizes = sum(operator.adjoint_magnitude(np.abs(slope), np.arange(len(x))) for operator, slope in parts)
        self.probe = self._probe(self._residual, np.concatenate([gradient_sizes, *self.residual_sizes]))

    def _probe(self, function: Callable[[Array], Array], sizes: Array) -> Probe:
        return Probe(function, self.datum.ravel(), self.sizes, _RESIDUAL_ROUNDING * sizes)

    def _conditions(self, entries: Array) -> tuple[list[Any], list[Array]]:
        program = self.instance.at(self.name, entries.reshape(self.datum.shape)).form.program
        if _layout(program) != _layout(self.system.program):
            raise Unsteady
        return self.system.conditions(program)

    def _residual(self, entries: Array) -> Array:
        parts, residuals = self._conditions(entries)
        return np.concatenate([sum(operator.adjoint(slope) for operator, slope in parts), *residuals])

    def _respond(self, change: Array) -> Array:
        lengths = [len(self.system.x), *map(len, self.residual_sizes[:-1])]
        stationarity, *residuals = np.split(change, np.cumsum(lengths))
        move, possible = self.system.respond(stationarity, residuals)
        if not possible:
            raise _refusal(self.name, "more constraints or kinks are active than can stay so when it changes")
        return move[: self.instance.form.model.size]

    def is_smooth(self, degenerate: bool) -> bool:
        """Whether the derivative holds on both sides, as far as the model allows both.

        Duals that are not unique can make a smooth point look like a kink, so in doubt two solves decide.
        """
        ahead = self._respond(self.probe.change(self.generic))
        with contextlib.suppress(ModelError, Unsteady):
            if not degenerate and self._agree(-self._respond(self.probe.one_sided(-self.generic)), ahead):
                return True
        for sign in (1.0, -1.0):
            try:
                instance = self.instance.at(self.name, self.datum + sign * self.generic.reshape(self.datum.shape))
            except ModelError:
                continue
            moved = _solve_near(instance, self.system.x).x[: len(ahead)] - self.system.x[: len(ahead)]
            if not self._agree(moved, sign * ahead):
                return False
        return True

    def _agree(self, move: Array, expected: Array) -> bool:
        return largest(move - expected) <= _AGREEMENT * largest(expected) + _SOLUTION_ERROR * largest(self.system.x)

    def along(self, direction: Array) -> Array:
        """Rises and falls are probed apart, so that each entry is stepped upwards."""
        total = np.zeros(self.instance.form.model.size)
        for sign in (1.0, -1.0):
            part = np.maximum(sign * direction, 0.0) * (self.sizes > 0)
            if part.any():
                factor = largest(part[part > 0] / self.sizes[part > 0])
                total += sign * factor * self._respond(self.probe.change(part / factor))
        return total

    def columns(self) -> Array:
        return np.array([self.along(np.eye(1, self.datum.size, entry)[0]) for entry in range(self.datum.size)])

    def gradient(self, vector: Array) -> Array:
        padded = np.pad(vector, (0, len(self.system.x) - len(vector)))
        on_stationarity, on_residuals = self.system.respond_adjoint(padded)

        def shares(entries: Array) -> Array:
            parts, residuals = self._conditions(entries)
            products = [operator.apply(on_stationarity) * slope for operator, slope in parts]
            return np.concatenate(products + [weights * residual for weights, residual in zip(on_residuals, residuals)])

        parts = self.system.conditions(self.system.program)[0]
        sizes = [operator.magnitude(np.abs(on_stationarity)) * largest(slope) for operator, slope in parts]
        sizes += [np.abs(weights) * size for weights, size in zip(on_residuals, self.residual_sizes)]
        return self._probe(shares, np.concatenate(sizes)).gradient()
