"""The base class for a user's own smooth function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from polynewton.arrays import EPS, TINY, Array, Shape, Values, largest, returned, signs
from polynewton.errors import ModelError

_CENTRAL_STEP = EPS ** (1 / 3)
"""The relative step at which a central difference's truncation and rounding errors balance."""
_MOST_STEP_CHANGES, _CLEAR_GAIN, _GOOD_ERROR = 8, 0.5, 1e-6
"""The step changes a few times at most, while that halves the error, and until Newton's method has enough digits."""
_LONGER, _SHORTER, _ROUNDING_DOMINATES = 1e3, 1e-2, 1e-2
"""The factors on the step. It grows if rounding exceeds this share of the second difference, which enters squared."""
_CHECKED_DIRECTIONS = 3
"""A wrong derivative shows along almost any direction; the others guard against chance."""
_CHECK_STEPS = 10.0 ** -np.arange(2, 13)
"""A check tries all of these, since the function's scale is unknown."""
_USABLE_ROUNDING = 1e-3
"""A difference quotient with a larger share of rounding says nothing of a derivative."""
_SECANT_STEP, _SIZE_SHARE = 1e-5, 0.1
"""A short secant, which stays in the domain, is scaled up to a change of ``x`` by the second share."""
_OUTWARD_STEPS = 100.0 ** -np.arange(1, 8)
"""Relative steps that also move the zeros of ``x``. The longest one that at most doubles the value is used."""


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
        """The function at ``x``. The class has an example.

        Returns
        -------
        float
            Infinity or NaN outside the domain.
        """

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient at ``x``. The class has an example.

        Returns
        -------
        ndarray
            Shaped like ``x``.
        """

    def hessian_product(self, x: Array, v: Array) -> Array:
        """The Hessian at ``x`` times ``v``.

        The default takes a central difference of the gradient. Its step shrinks where the curvature changes quickly
        or the domain ends, and grows where the difference is lost to rounding.

        Parameters
        ----------
        x, v : ndarray
            The point and the direction, of one shape.

        Returns
        -------
        ndarray
            Shaped like ``x``.

        Examples
        --------
        >>> import numpy as np, polynewton as pn
        >>> class Quartic(pn.Smooth):
        ...     def value(self, x):
        ...         return (x**4).sum()
        ...     def gradient(self, x):
        ...         return 4 * x**3
        >>> Quartic().hessian_product(np.array([1.0, 2.0]), np.ones(2)).round(4)
        array([12., 48.])
        """
        centre, step = _gradient(self, x), _CENTRAL_STEP * (largest(x) or 1.0) / (largest(v) or 1.0)
        product, least_error, factor = np.zeros(x.size), np.inf, None
        for _ in range(_MOST_STEP_CHANGES if v.any() else 0):
            ahead, behind = _gradient(self, x + step * v), _gradient(self, x - step * v)
            change = largest(ahead - behind) + TINY
            second_difference = largest(ahead + behind - 2 * centre) / change
            rounding = EPS * largest(centre) / change
            error = second_difference**2 + rounding
            if error < _CLEAR_GAIN * least_error:
                product, least_error = (ahead - behind) / (2 * step), error
            elif least_error < 1.0:
                break
            if least_error < _GOOD_ERROR:
                break
            factor = factor or (_LONGER if rounding > _ROUNDING_DOMINATES * second_difference else _SHORTER)
            step *= factor
        return product.reshape(x.shape)

    def check(self, x: Any, *, tol: float = 1e-5) -> float:
        """Compare the derivatives at ``x`` with finite differences along a few fixed directions.

        Parameters
        ----------
        x : array
            A point inside the domain.
        tol : float
            The largest relative error that passes.

        Returns
        -------
        float
            The largest relative error.

        Raises
        ------
        ModelError
            If it exceeds ``tol``. The message says which derivative is wrong.

        Examples
        --------
        >>> import polynewton as pn
        >>> class Wrong(pn.Smooth):
        ...     def value(self, x):
        ...         return x @ x
        ...     def gradient(self, x):
        ...         return x
        >>> Wrong().check([1.0, 2.0])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        polynewton.errors.ModelError: Wrong.gradient differs from finite differences by ...
        """
        x, name = np.array(x, float), type(self).__name__
        gradient = _gradient(self, x)
        if not np.isfinite(_value(self, x) + gradient.sum()):
            raise ModelError(f"{name} or its gradient is not finite at this point. Check it inside its domain.")
        errors = {"gradient": 0.0, "hessian_product": 0.0}
        for v in np.random.default_rng(0).standard_normal((_CHECKED_DIRECTIONS, *x.shape)):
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
    nearby = np.abs(_gradient(function, x * (1.0 + _SECANT_STEP * shares * signs(x.size).reshape(x.shape))) - centre)
    sizes = _SIZE_SHARE / _SECANT_STEP * np.nan_to_num(nearby, nan=0.0, posinf=0.0)
    outwards = np.where(x < 0, -shares, shares)
    for distance in (largest(x) or 1.0) * _OUTWARD_STEPS:
        change = np.abs(_gradient(function, x + distance * outwards) - centre)
        value_change = distance * change.sum()
        if value_change <= value or (value == 0 and np.isfinite(value_change)):
            sizes += _SIZE_SHARE * np.sqrt(value / value_change) * change if value_change else 0.0
            break
    return sizes + _SIZE_SHARE * np.median(sizes)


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
    for step in np.outer([largest(x) or 1.0, 1.0], _CHECK_STEPS).ravel():
        with np.errstate(all="ignore"):
            ahead, behind = function(x + step * v), function(x - step * v)
            found, slope_change = (ahead - behind) / (2 * step), largest(ahead + behind - 2 * centre) / step
            rounding = EPS * largest(centre) / step
            error = largest(found - claimed) / (max(size, largest(found), slope_change) + TINY)
        if rounding <= _USABLE_ROUNDING * max(size, slope_change) or (least == np.inf and not largest(found)):
            least = error if error < least else least
    return least
