"""Exponential and power cones, of three rows each, with a primal-dual scaling and a third-order corrector.

See Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone optimization". Here
their barrier is that of the dual cone. Its Hessian is kept as five rows, since the matrix itself would lose its small
eigenvalues to rounding: two for the gradients of the logarithms of the slacks, one for the slacks' own curvature, and
two for the logarithms of single entries. The *shadow* of a point is minus the gradient of its cone's barrier there.
"""

from __future__ import annotations

from typing import Self

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array
from polynewton.compiling import compiled
from polynewton.cones import exponential, power
from polynewton.cones.base import ConicCone, Rotation, Scaling
from polynewton.cones.triples import (
    Triple,
    adjoint,
    apply,
    cross,
    diagonalise,
    inner,
    moved,
    solve_upper,
    solve_upper_adjoint,
    store,
    times,
    triangularise,
    triple,
    unit,
)

EXPONENTIAL = 0.0
"""The exponent that stands for the exponential cone, which is a limit of power cones."""
_NEIGHBOURHOOD = 1e-4
"""A point is central if no cone's own barrier parameter, as its shadows measure it, is below this share of the mean."""
_ON_PATH = 1e-8
"""Closer to the central path than this, the shadows differ from the point only by rounding, and are not fitted."""
_LEAST_COSINE = 1e-2
"""Nor are they if the deviations from the path are this near to orthogonal, which would blow up the scaling."""
_STEP_PRECISION, _MOST_BISECTIONS = 1e-3, 60
"""The longest step is found to this share of itself."""


class Nonsymmetric(ConicCone):
    """A power cone for each exponent, or an exponential cone where that is `EXPONENTIAL`."""

    is_symmetric = False
    _tested: _PrimalDual | None = None

    def __init__(self, exponents: Array) -> None:
        self.exponents = exponents
        self.size = self.pairs = self.degree = size = 3 * len(exponents)
        self.blocks = np.arange(size) // 3
        columns = (3 * self.blocks[:, None] + np.arange(3)).ravel()
        self.rotation = Rotation(sp.csr_array((np.ones(3 * size), columns, 3 * np.arange(size + 1)), (size, size)))

    @classmethod
    def join(cls, cones: list[Self]) -> Self:
        return cones[0] if len(cones) == 1 else cls(np.concatenate([cone.exponents for cone in cones]))

    def distance(self, u: Array) -> float:
        return float(np.abs(u).max(initial=0.0))

    def start(self, u: Array, margin: float, product: float) -> tuple[Array, Array, Array]:
        centre = centres(self.exponents).ravel()
        z = product / margin * centre
        return -z, margin * centre, z

    def scaling(self, s: Array, z: Array) -> Scaling:
        tested = self._tested
        if tested and np.array_equal(tested.s.ravel(), s) and np.array_equal(tested.z.ravel(), z):
            return tested
        return _PrimalDual(self.exponents, _rows(s), _rows(z), 0.0)

    def longest_step(self, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
        return _longest_step(self.exponents, _rows(s), _rows(z), _rows(ds), _rows(dz), float(limit))

    def is_central(self, s: Array, z: Array, product: float) -> bool:
        """The test takes most of the work of the scaling, so that is kept for when the point is the next one."""
        scaling = _PrimalDual(self.exponents, _rows(s), _rows(z), _NEIGHBOURHOOD * product)
        self._tested = scaling if scaling.is_central else None
        return scaling.is_central


def centres(exponents: Array) -> Array:
    """For each cone, the point that is its own shadow."""
    of_powers = np.sqrt(np.column_stack([1.0 + exponents, 2.0 - exponents, np.zeros(len(exponents))]))
    return np.where(exponents[:, None] == EXPONENTIAL, exponential.CENTRE, of_powers)


def _rows(vector: Array) -> Array:
    return np.ascontiguousarray(vector).reshape(-1, 3)


class _PrimalDual(Scaling):
    """``H`` takes ``z`` to ``s``, and the shadow of ``s`` to that of ``z``.

    It is NaN unless the point `is_central`: inside the cones, with a barrier parameter of at least ``least`` in each.
    """

    def __init__(self, exponents: Array, s: Array, z: Array, least: float) -> None:
        self.exponents, self.s, self.z = exponents, s, z
        self.factors, self.triangles = np.empty((2, len(z), 5, 3))
        vectors, values = np.full((len(z), 3, 3), np.nan), np.full((len(z), 3), np.nan)
        results = self.factors, self.triangles, vectors, values
        self.is_central: bool = _scale(exponents, s, z, float(least), *results, np.empty((3, 3)))
        self.rotation_entries, self.inverse_weight = vectors.ravel(), values.ravel()

    def shift(self, target: Array) -> Array:
        return target

    def corrector(self, product: float, ds: Array, dz: Array) -> Array:
        target = np.empty_like(self.z)
        _correct(self.exponents, self.z, self.factors, self.triangles, _rows(ds), _rows(dz), float(product), target)
        return target.ravel()

    def changes(self, target: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        return du, -dy


@compiled
def _are_interior(s: Triple, z: Triple, alpha: float) -> bool:
    if alpha == EXPONENTIAL:
        return exponential.is_interior(*s) and exponential.is_dual_interior(*z)
    return power.is_interior(s[0], s[1], s[2], alpha) and power.is_dual_interior(z[0], z[1], z[2], alpha)


@compiled
def _barrier(s: Triple, z: Triple, alpha: float, rows: Array) -> Triple:
    """Fill in the factor of the barrier's Hessian at ``z``, and return the shadow of ``s``."""
    if alpha == EXPONENTIAL:
        exponential.barrier_factor(z, rows)
        return exponential.shadow(s)
    power.barrier_factor(z, alpha, rows)
    return power.shadow(s, alpha)


@compiled
def _dual_shadow(z: Triple, rows: Array) -> Triple:
    """The shadow of ``z``, read off the factor of the barrier's Hessian there."""
    shadow = moved(triple(rows, 0), 1.0, triple(rows, 1))
    return moved(moved(shadow, inner(triple(rows, 3), z), triple(rows, 3)), inner(triple(rows, 4), z), triple(rows, 4))


@compiled
def _longest_step(exponents: Array, s: Array, z: Array, ds: Array, dz: Array, limit: float) -> float:
    for i in range(len(exponents)):
        inside, trial = 0.0, limit
        for _ in range(_MOST_BISECTIONS):
            primal, dual = moved(triple(s, i), trial, triple(ds, i)), moved(triple(z, i), trial, triple(dz, i))
            if _are_interior(primal, dual, exponents[i]):
                inside = trial
            else:
                limit = trial
            if limit - inside <= _STEP_PRECISION * inside:
                break
            trial = 0.5 * (inside + limit)
        limit = inside
    return limit


@compiled
def _scale(
    exponents: Array,
    s: Array,
    z: Array,
    least: float,
    factors: Array,
    triangles: Array,
    vectors: Array,
    values: Array,
    root: Array,
) -> bool:
    """The BFGS update of the barrier's Hessian, made in the coordinates in which that Hessian is the identity."""
    for i in range(len(exponents)):
        if not _are_interior(triple(s, i), triple(z, i), exponents[i]):
            return False
        shadow, r = _barrier(triple(s, i), triple(z, i), exponents[i], factors[i]), triangles[i]
        if not least * inner(shadow, _dual_shadow(triple(z, i), factors[i])) <= 3.0:
            return False
        for row in range(5):
            store(r, row, triple(factors[i], row))
        triangularise(r)
        primal, dual, shadow = solve_upper_adjoint(r, triple(s, i)), apply(r, triple(z, i)), apply(r, shadow)
        axis, mean = unit(dual), inner(primal, dual) / 3.0
        primal_off, shadow_off = moved(primal, -inner(primal, axis), axis), moved(shadow, -inner(shadow, axis), axis)
        overlap = -inner(primal_off, shadow_off)
        lengths = np.sqrt(inner(primal_off, primal_off) * inner(shadow_off, shadow_off))
        if overlap > _ON_PATH and overlap > _LEAST_COSINE * lengths:
            second, third = times(1.0 / (mean * np.sqrt(overlap)), primal_off), unit(cross(axis, shadow_off))
        else:
            second = unit(cross(axis, (1.0, 0.0, 0.0) if abs(axis[0]) < 0.5 else (0.0, 1.0, 0.0)))
            third = cross(axis, second)
        second, third, size = adjoint(r, second), adjoint(r, third), np.sqrt(mean)
        for k in range(3):
            store(root, k, (s[i, k] / np.sqrt(3.0 * mean), size * second[k], size * third[k]))
        diagonalise(root, vectors[i], values[i])
    return True


@compiled
def _correct(
    exponents: Array, z: Array, factors: Array, triangles: Array, ds: Array, dz: Array, product: float, target: Array
) -> None:
    """``product`` times the shadow of ``z``, plus half the barrier's third derivative along ``dz`` and ``ds``.

    ``ds`` is first taken to the dual space by the inverse Hessian.
    """
    for i in range(len(exponents)):
        rows, point, alpha = factors[i], triple(z, i), exponents[i]
        a, b = triple(dz, i), solve_upper(triangles[i], solve_upper_adjoint(triangles[i], triple(ds, i)))
        total = moved(times(product, _dual_shadow(point, rows)), 0.5, _third_derivative(point, alpha, rows, a, b))
        store(target, i, total)


@compiled
def _third_derivative(z: Triple, alpha: float, rows: Array, a: Triple, b: Triple) -> Triple:
    """The gradient of ``a @ hessian @ b``, row by row of the Hessian's factor."""
    total, curved = (0.0, 0.0, 0.0), triple(rows, 2)
    curved_a, curved_b = inner(curved, a), inner(curved, b)
    # The curved row is (1/z[j], -1/z[k]) times the root of a sum, in which each slack has a share.
    first_share = 1.0 if alpha == EXPONENTIAL else rows[0, 2] / (rows[0, 2] - rows[1, 2])
    for row in range(2):
        slope, share = triple(rows, row), first_share if row == 0 else 1.0 - first_share
        slope_a, slope_b = inner(slope, a), inner(slope, b)
        total = moved(total, -2.0 * slope_a * slope_b - share * curved_a * curved_b, slope)
        total = moved(total, -share * (curved_a * slope_b + curved_b * slope_a), curved)
    growth = (0.0, 0.0, 1.0) if alpha == EXPONENTIAL else (alpha, 1.0 - alpha, 0.0)
    weights, mixed = moved(times(curved_b, a), curved_a, b), times(curved_a * curved_b, growth)
    singles = moved(triple(rows, 3), 1.0, triple(rows, 4))
    return (
        total[0] + _entry_derivative(z[0], mixed[0] - curved[0] * weights[0] - 2.0 * singles[0] ** 2 * a[0] * b[0]),
        total[1] + _entry_derivative(z[1], mixed[1] - curved[1] * weights[1] - 2.0 * singles[1] ** 2 * a[1] * b[1]),
        total[2] + _entry_derivative(z[2], mixed[2] - curved[2] * weights[2] - 2.0 * singles[2] ** 2 * a[2] * b[2]),
    )


@compiled
def _entry_derivative(entry: float, in_logarithm: float) -> float:
    """A derivative in an entry, from that in its logarithm. The entry that the slacks are linear in may be zero."""
    return in_logarithm / entry if in_logarithm != 0 else 0.0
