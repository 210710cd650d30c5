"""The base class for a user's own smooth function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from polynewton.arrays import EPS, TINY, Array, Shape, Values, largest, returned, signs
from polynewton.errors import ModelError


class Smooth(ABC):
    """A smooth function of your own. Pass an instance as data, and call it in the model by that name.

    Define `value` and `gradient`; `hessian_product` is optional. The argument has the shape of the expression
    in the call. Nothing is known of the function's convexity, so a certified result is ``"stationary"``.

    Attributes
    ----------
    shape : tuple of int, optional
        The shape of the argument, from which a variable's shape can be inferred.

    Examples
    --------
    >>> import numpy as np, polynewton as pn
    >>> class Cosh(pn.Smooth):
    ...     def value(self, x):
    ...         return np.cosh(x).sum()
    ...     def gradient(self, x):
    ...         return np.sinh(x)
    >>> Cosh().check(np.array([0.5, -1.0])) < 1e-6
    True
    >>> pn.Problem("f(x - b) + norm1(x)", f=Cosh(), b=[3.0, 0.5]).solve().x.round(4)
    array([2.1186, 0.    ])
    """

    shape: Shape | None = None

    @abstractmethod
    def value(self, x: Array) -> float:
        """The value; infinity or NaN outside the domain."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient, shaped like ``x``."""

    def hessian_product(self, x: Array, v: Array) -> Array:
        """The Hessian at ``x`` times ``v``.

        The default takes a central difference of the gradient. Its step shrinks where the gradient bends sharply
        or the domain ends, and grows where the difference is lost to rounding.
        """
        centre, step = _gradient(self, x), EPS ** (1 / 3) * (largest(x) or 1.0) / (largest(v) or 1.0)
        product, least, factor = np.zeros(x.size), np.inf, None
        for _ in range(8 if v.any() else 0):
            ahead, behind = _gradient(self, x + step * v), _gradient(self, x - step * v)
            change = largest(ahead - behind) + TINY
            bend, rounding = largest(ahead + behind - 2 * centre) / change, EPS * largest(centre) / change
            error = bend**2 + rounding
            if error < 0.5 * least:
                product, least = (ahead - behind) / (2 * step), error
            elif least < 1.0:
                break
            if least < 1e-6:
                break
            factor = factor or (1e3 if rounding > 1e-2 * bend else 1e-2)
            step *= factor
        return product.reshape(x.shape)

    def check(self, x: Any, *, tol: float = 1e-5) -> float:
        """Compare the derivatives at ``x`` with finite differences along a few fixed directions.

        Returns
        -------
        float
            The largest relative error.

        Raises
        ------
        ModelError
            If it exceeds ``tol``. The message says which derivative is wrong.
        """
        x, name = np.array(x, float), type(self).__name__
        gradient = _gradient(self, x)
        if not np.isfinite(_value(self, x) + gradient.sum()):
            raise ModelError(f"{name} or its gradient is not finite at this point. Check it inside its domain.")
        errors = {"gradient": 0.0, "hessian_product": 0.0}
        for v in np.random.default_rng(0).standard_normal((3, *x.shape)):
            slope, size = gradient @ v.ravel(), np.abs(gradient) @ np.abs(v.ravel())
            errors["gradient"] = max(_mismatch(partial(_value, self), x, v, slope, size), errors["gradient"])
            if type(self).hessian_product is not Smooth.hessian_product:
                product = returned(self, "hessian_product", self.hessian_product(x.copy(), v.copy()), x.size)
                error = _mismatch(partial(_gradient, self), x, v, product, largest(product))
                errors["hessian_product"] = max(error, errors["hessian_product"])
        for method, error in errors.items():
            if not error <= tol:
                raise ModelError(f"{name}.{method} differs from finite differences by {error:.1e} (relative).")
        return float(max(errors.values()))


def hidden_gradient_sizes(function: Smooth, x: Array) -> Array:
    """For each entry of a user's gradient, an estimate of the size of the numbers that cancel inside it.

    It is how far the entry moves when ``x`` changes by a tenth, or by enough to double the value. Secants measure
    that, since one huge curvature at the edge of a domain must not excuse the other entries.
    """
    centre, value = _gradient(function, x), abs(_value(function, x))
    shares = np.random.default_rng(0).uniform(0.5, 1.5, x.shape)
    nearby = np.abs(_gradient(function, x * (1.0 + 1e-5 * shares * signs(x.size).reshape(x.shape))) - centre)
    forces = 1e4 * np.nan_to_num(nearby, nan=0.0, posinf=0.0)
    outwards = np.where(x < 0, -shares, shares)
    for reach in (largest(x) or 1.0) * 100.0 ** -np.arange(1, 8):
        change = np.abs(_gradient(function, x + reach * outwards) - centre)
        energy = reach * change.sum()
        if energy <= value or (value == 0 and np.isfinite(energy)):
            forces += 0.1 * np.sqrt(value / energy) * change if energy else 0.0
            break
    return forces + 0.1 * np.median(forces)


def _value(function: Smooth, x: Array) -> float:
    return float(returned(function, "value", function.value(x.copy()), 1)[0])


def _gradient(function: Smooth, x: Array) -> Array:
    return returned(function, "gradient", function.gradient(x.copy()), x.size)


def _mismatch(function: Callable[[Array], Values], x: Array, v: Array, claimed: Values, size: float) -> float:
    """How far a derivative along ``v`` is from the nearest of many central differences, relative to its size.

    Where the derivative vanishes, as a gradient does at a minimum, its change over a short step stands in for
    its size. Steps that leave the domain, or that rounding swallows, do not count.
    """
    centre, least = function(x), np.inf
    for step in np.outer([largest(x) or 1.0, 1.0], 10.0 ** -np.arange(2, 13)).ravel():
        with np.errstate(all="ignore"):
            ahead, behind = function(x + step * v), function(x - step * v)
            found, bend = (ahead - behind) / (2 * step), largest(ahead + behind - 2 * centre) / step
            rounding = EPS * largest(centre) / step
            error = largest(found - claimed) / (max(size, largest(found), bend) + TINY)
        if rounding <= 1e-3 * max(size, bend) or (least == np.inf and not largest(found)):
            least = error if error < least else least
    return least
