"""Random problems in CVXPY's own terms, from every atom, axis, constraint and attribute that the bridge supports."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

SHAPES = [(), (1,), (2,), (3,), (4,), (1, 1), (1, 3), (3, 1), (2, 2), (2, 3), (3, 3)]
EXPONENTS = [1, 1.5, 2, 2.5, 3, 4, 6, 8]
LARGEST = 24
FIRST_CONIC = 10_000
"""From this seed on, problems also have means, running maxima, and exponential and power cones."""


class Generator:
    """Every variable has a hidden value, at which the domains and most constraints hold strictly.

    CVXPY's reductions fail on empty parts and on the real part of a real expression. With ``plain`` the same problem
    is built without those.
    """

    def __init__(self, seed, plain=False):
        self.rng, self.plain = np.random.default_rng(seed), plain
        self.is_conic = seed >= FIRST_CONIC
        self.parameters, self.rejected = [], []
        self.variables = [self.variable() for _ in range(self.rng.integers(1, 4))]
        self.affines = list(self.variables)
        self.convexes, self.state_bounds = [], []

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def chance(self, probability):
        return self.rng.random() < probability

    def numbers(self, shape):
        return np.array(self.rng.standard_normal(shape)).round(2)

    def data(self, shape, nonneg=False):
        """A constant, a sparse constant, a parameter, or an expression of a parameter."""
        value = abs(self.numbers(shape)) if nonneg else self.numbers(shape)
        if self.chance(0.3) and value.size:
            parameter = cp.Parameter(shape, nonneg=nonneg, value=value * self.chance(0.7))
            self.parameters.append(parameter)
            return self.pick([parameter] * 4 + [2 * parameter, cp.abs(parameter), parameter**2, parameter.T.T])
        if len(shape) == 2 and self.chance(0.2):
            return cp.Constant(sp.csr_array(value * (self.numbers(shape) > 0)))
        return cp.Constant(value)

    def variable(self):
        shape = self.pick(SHAPES)
        value = np.array(self.rng.uniform(0.2, 1.0, shape))
        options = [{}] * 5 + [{key: True} for key in ("nonneg", "pos", "nonpos", "neg")]
        options += [{"bounds": bounds} for bounds in ([0.1, 1.1], [None, value + 0.1], [value - 0.1, np.inf])]
        if len(shape) == 2:
            options.append({"sparsity": np.nonzero(value >= np.median(value))})
            options += [{"symmetric": True}, {"diag": True}] * 2 * (shape[0] == shape[1])
        attributes = self.pick(options)
        variable = cp.Variable(shape, **attributes)
        variable.value = variable.project(-value if variable.is_nonpos() else value)
        return variable

    def value(self, expression):
        value = expression.value
        return value.toarray() if sp.issparse(value) else np.reshape(value, expression.shape)

    def axis(self, x):
        axis = self.pick([None, *range(-x.ndim, x.ndim)])
        return {} if axis is None else {"axis": axis, "keepdims": self.chance(0.3)}

    def index(self, x):
        def along(size):
            mask, listed = self.rng.random(size) < 0.6, self.rng.integers(-size, size, 3)
            slices = [slice(None), slice(1, None), slice(None, None, -1), slice(None, None, 2)]
            return self.pick([int(listed[0]), listed, mask, *slices])

        if x.ndim == 0 or self.chance(0.1):
            return x[self.numbers(x.shape) > -0.5]
        return x[tuple(along(size) for size in x.shape[: self.rng.integers(1, 3)])]

    def moved(self, x):
        """An operation that keeps the curvature."""
        order, flat = self.pick("CF"), cp.vec(x, order=self.pick("CF"))
        return self.pick(
            [
                lambda: self.index(x),
                lambda: self.index(x),
                lambda: x.T,
                lambda: cp.reshape(x, self.pick([x.shape[::-1], (x.size, 1), (1, x.size)]), order=order),
                lambda: cp.hstack([x, self.data(x.shape), x]),
                lambda: cp.hstack([flat, *[flat[:0]] * (not self.plain), self.affine().flatten(order)]),
                lambda: cp.vstack([x, self.data(x.shape)]),
                lambda: cp.concatenate([x, 2 * x], axis=self.pick([None, 0, 1])),
                lambda: cp.broadcast_to(x, (2, x.size)),
                lambda: cp.sum(x, **self.axis(x)),
                lambda: cp.mean(x),
                lambda: cp.cumsum(x, self.axis(x).get("axis")),
                lambda: cp.diag(x, self.pick([0, 0, 1, -1])),
                lambda: cp.trace(x),
                lambda: cp.upper_tri(x),
                lambda: x + self.affine(),
                lambda: x + self.data(self.pick([x.shape, *SHAPES])),
                lambda: flat[:, None] + flat[None, :],
                lambda: cp.multiply(self.data(self.pick([x.shape, (), *SHAPES]), nonneg=True), x),
                lambda: x / (1 + self.data(self.pick([x.shape, ()]), nonneg=True)),
                lambda: self.data((2, x.shape[0]), nonneg=True) @ x,
                lambda: x if self.plain else cp.real(cp.conj(x)),
            ]
        )()

    def mixed(self, x):
        """A linear operation with entries of either sign."""
        count = self.rng.integers(1, 4)
        return self.pick(
            [
                lambda: self.data(self.pick([(count, x.shape[0]), x.shape[:1]])) @ x,
                lambda: x @ self.data(self.pick([(x.shape[-1], count), x.shape[-1:]])),
                lambda: cp.multiply(x, self.data(x.shape)),
                lambda: self.data(x.shape) - x,
                lambda: cp.diff(x, self.pick([1, 2]), self.pick([0, 1])),
                lambda: cp.convolve(self.data((count,)), x),
                lambda: cp.kron(*self.pick([list, reversed])([self.data((count, 2)), x])),
                lambda: self.recurrence(x),
            ]
        )()

    def recurrence(self, x):
        state, rate = x, self.data((), nonneg=True) / 40
        for _ in range(self.pick([3, 12]) if isinstance(x, cp.Variable) else 1):
            state = 0.8 * state + cp.multiply(rate, x) + 0.1
            self.state_bounds.append(state <= self.value(state) + 0.5)
        return state

    def attempt(self, build, accept):
        """The first draw that CVXPY accepts, and that has a moderate size and value."""
        while True:
            try:
                expression = build()
                value = self.value(expression)
                is_moderate = expression.ndim <= 2 and expression.size <= LARGEST and (abs(value) < 50).all()
                if is_moderate and accept(expression):
                    return expression
            except Exception:  # CVXPY refuses shapes with errors of many types.
                pass
            self.rejected.append(self.rng.random())

    def affine(self):
        x = self.pick(self.affines)
        while self.chance(0.5):
            x = self.attempt(lambda x=x: self.pick([self.moved, self.mixed])(x), lambda own: own.size > 0)
            self.affines.append(x)
        return x

    def positive(self, depth):
        """A concave expression that is positive at the hidden point."""
        x = -self.convex(depth - 1) if depth > 0 and self.chance(0.3) else self.affine()
        return x + (self.rng.uniform(0.3, 1.5, x.shape) - self.value(x)).round(2)

    def convex(self, depth):
        if self.convexes and self.chance(0.1):
            return self.pick(self.convexes)
        result = self.attempt(lambda: self.atom(depth), lambda own: own.is_convex() and own.size > 0)
        if self.chance(0.2):
            result = self.attempt(lambda: self.moved(result), lambda own: own.is_convex() and own.size > 0)
        self.convexes.append(result)
        return result

    def atom(self, depth):
        x = self.convex(depth - 1) if depth > 0 and self.chance(0.4) else self.affine()
        x = -x if self.chance(0.15) else x
        if self.is_conic and self.chance(0.4):
            return self.conic_atom(x, self.positive(depth))
        flat, root = cp.vec(x, order="F"), self.numbers((self.pick([1, x.size]), x.size))
        return self.pick(
            [
                *(lambda f=f: f(x) for f in (cp.abs, cp.pos, cp.neg, cp.square, cp.exp, cp.logistic, cp.tv, cp.std)),
                *(lambda f=f: f(x, **self.axis(x)) for f in (cp.norm1, cp.norm_inf, cp.max, cp.log_sum_exp, cp.ptp)),
                *(lambda f=f: -f(self.positive(depth)) for f in (cp.log, cp.sqrt, cp.entr)),
                lambda: -cp.log1p(self.positive(depth) - 1),
                lambda: -cp.min(x, **self.axis(x)),
                lambda: cp.sum_squares(x, **self.axis(x)),
                lambda: cp.pnorm(x, self.pick([1.5, 2, 2, 3]), **self.axis(x)),
                lambda: cp.norm(x, self.pick([1, "inf", "fro"])),
                lambda: cp.mixed_norm(x, self.pick([1, 2, "inf"]), self.pick([1, 2])),
                lambda: cp.huber(x, self.data((), nonneg=True)),
                lambda: cp.scalene(x, 1, 2),
                lambda: cp.maximum(x, self.pick([self.affine(), self.data(x.shape), 0]), *[0.1] * self.chance(0.3)),
                lambda: -cp.minimum(x, self.affine()),
                lambda: cp.sum_largest(x, min(self.pick([1, 2, 1.5]), *x.shape, x.size), **self.axis(x)),
                lambda: -cp.sum_smallest(x, min(2, x.size)),
                lambda: cp.dotsort(x, self.data((self.rng.integers(1, x.size + 1),), nonneg=self.chance(0.5))),
                lambda: cp.power(x, self.pick([0, 1, 2, 4])),
                lambda: cp.power(self.positive(0), self.pick(EXPONENTS)),
                lambda: cp.power(cp.abs(x), self.pick(EXPONENTS)),
                lambda: cp.power(self.positive(depth), self.pick([-0.5, -1, -2])),
                lambda: -cp.power(self.positive(depth), self.pick([0.25, 0.7])),
                lambda: self.pick([cp.kl_div, cp.rel_entr])(self.positive(0), self.positive(depth)),
                lambda: cp.kl_div(*self.pick([list, reversed])([self.positive(0), 0.1 + self.data((), nonneg=True)])),
                lambda: cp.quad_form(flat, root.T @ root, assume_PSD=self.chance(0.5)),
                lambda: -cp.quad_form(flat[:, None], -abs(root.T) @ abs(root)),
                lambda: cp.quad_over_lin(x, 0.5 + self.data((), nonneg=True), **self.axis(x)),
                lambda: cp.quad_over_lin(x, cp.sum(self.positive(depth))),
                lambda: cp.abs(x) + (0 if self.plain else cp.sum(flat[np.zeros(x.size, bool)])),
            ]
        )()

    def conic_atom(self, x, positive):
        return self.pick(
            [
                lambda: -cp.geo_mean(positive, **self.axis(positive)),
                lambda: -cp.geo_mean(positive, self.rng.integers(0, 4, positive.size), approx=self.chance(0.5)),
                lambda: -cp.harmonic_mean(positive),
                lambda: -cp.pnorm(positive, self.pick([0.5, 0.8, -2])),
                lambda: cp.inv_prod(positive),
                lambda: cp.cummax(x, self.pick(range(x.ndim))),
                lambda: cp.xexp(cp.pos(x)),
                lambda: cp.cvar(cp.vec(x, order="F"), self.pick([0, 0.5, 0.8])),
                lambda: cp.quad_over_lin(x, cp.sum(positive), **self.axis(x)),
            ]
        )()

    def cone(self):
        """An exponential or power cone, which holds at the hidden point."""
        x = self.positive(0)
        y, z = 2 - x / (1 + self.value(x).max()), cp.sum(self.affine()) + 0 * x
        z = z - self.value(z) + 0.1
        if self.chance(0.35):
            return cp.ExpCone(z - 2, y, x)
        if self.chance(0.5):
            return cp.PowCone3D(x, y, z, self.rng.uniform(0.1, 0.9, x.shape).round(2))
        x, y, z = (cp.vec(own, order="F") for own in (x, y, z))
        entries, weights = cp.vstack([x, y, x + y]), self.rng.dirichlet([3, 3, 3], x.size).T
        return cp.PowConeND(entries, z, weights) if self.chance(0.5) else cp.PowConeND(entries.T, z, weights.T, axis=1)

    def constraint(self):
        if self.is_conic and self.chance(0.3):
            return self.cone()
        x, margin = self.affine(), self.pick([0.05, 0.3, 1.0])
        value, kind = self.value(x), self.rng.integers(10)
        if kind < 3:
            y = self.convex(1)
            bound = (self.value(y) + margin).round(2)
            return self.pick([y <= bound, bound.max() >= y, cp.NonNeg(bound - y)])
        if kind == 3:
            return self.pick([x == value, cp.Zero(x - value), cp.sum(x) == value.sum()])
        if kind == 4:
            axis = self.rng.integers(max(x.ndim, 1))
            lengths = np.linalg.norm(np.atleast_1d(value), axis=axis)
            head = cp.sum(self.affine())
            return cp.SOC(head + (lengths + margin - self.value(head)).round(2), x, axis=int(axis))
        if kind == 5:
            flat = cp.vec(x, order="C")
            return flat[:, None] <= flat[None, :] + np.ptp(value) + margin
        if kind == 6:
            return x >= self.data(x.shape) - self.pick([0, 2])
        empty = cp.Constant(1) >= 0 if self.plain else cp.vec(x, order="C")[:0] >= 1
        return self.pick([x <= (value + margin).round(2), x >= value.min() - margin, empty])

    def polyhedral_problem(self):
        """A problem that may well be unbounded or infeasible."""
        x, y = self.affine(), self.affine()
        cost = cp.sum(cp.multiply(self.data(x.shape), x)) + self.pick([cp.norm1, cp.max])(y)
        return cp.Problem(cp.Minimize(cost), [x >= self.data(x.shape), y <= self.data(y.shape)])

    def problem(self):
        if self.chance(0.1):
            return self.polyhedral_problem()
        terms = [self.data((), nonneg=True) * cp.sum(self.convex(2)) for _ in range(self.rng.integers(1, 4))]
        constraints = [self.constraint() for _ in range(self.rng.integers(0, 4))]
        constraints += self.state_bounds
        if constraints and self.chance(0.1):
            constraints.append(self.pick(constraints))
        if self.chance(0.1):  # A loop, with enough terms and constraints of one form to be joined.
            for _ in range(14):
                entry = self.pick(list(cp.vec(self.pick(self.affines), order="C")))
                terms.append(cp.abs(entry - self.numbers(())) / 10)
                constraints.append(cp.square(entry) <= entry.value**2 + 0.5)
        for x in self.variables:  # These make the solution unique.
            terms.append(cp.sum_squares(x - 2 * self.numbers(x.shape)))
        cost = cp.sum(terms)
        return cp.Problem(cp.Maximize(-cost) if self.chance(0.2) else cp.Minimize(cost), constraints)

    def change_parameters(self):
        for parameter in self.parameters:
            if self.chance(0.5):
                value = (parameter.value + 0.1 * self.numbers(parameter.shape)) * self.chance(0.8)
                parameter.value = parameter.project(value)
