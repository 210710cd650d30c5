"""The base class for a user's own smooth function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from polynewton.arrays import EPS, Array, Shape, largest, returned, signs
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
        """The Hessian at ``x`` times ``v``. The default takes a central difference of the gradient."""
        step = EPS ** (1 / 3) * (largest(x) or 1.0) / (largest(v) or 1.0)
        return (np.asarray(self.gradient(x + step * v)) - np.asarray(self.gradient(x - step * v))) / (2 * step)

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
        x = np.array(x, float)
        gradient = returned(self, "gradient", self.gradient(x.copy()), x.size)
        steps = (largest(x) or 1.0) * 10.0 ** -np.arange(3, 9)
        errors = {"gradient": 0.0, "hessian_product": 0.0}
        for seed in range(3):
            v = (signs(x.size, seed) * np.linspace(0.5, 1.0, x.size)).reshape(x.shape)
            slopes = np.array([(self.value(x + h * v) - self.value(x - h * v)) / (2 * h) for h in steps])
            scale = float(np.abs(gradient) @ np.abs(v.ravel())) or 1.0
            errors["gradient"] = max(np.abs(slopes - gradient @ v.ravel()).min() / scale, errors["gradient"])
            if type(self).hessian_product is not Smooth.hessian_product:
                product = returned(self, "hessian_product", self.hessian_product(x.copy(), v), x.size)
                changes = (np.ravel(self.gradient(x + h * v)) - np.ravel(self.gradient(x - h * v)) for h in steps)
                error = min(largest(change / (2 * h) - product) for change, h in zip(changes, steps))
                errors["hessian_product"] = max(error / (largest(product) or 1.0), errors["hessian_product"])
        for name, error in errors.items():
            if not error <= tol:
                raise ModelError(
                    f"{type(self).__name__}.{name} differs from finite differences by {error:.1e} (relative)."
                )
        return float(max(errors.values()))
