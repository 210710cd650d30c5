"""How each of CVXPY's atoms is spelled in the model language."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from polynewton.errors import ModelError

if TYPE_CHECKING:
    from polynewton.cvxpy.translation import Translation

Rule = Callable[["Translation", Any], str]


class Unsupported(ModelError, cp.SolverError):
    """Both packages' users can catch it by their own error."""

    def __init__(self, what: str, where: Any = None) -> None:
        super().__init__(
            what if where is None else f"polynewton does not support {what}, in {str(where)[:200]}. Use another solver."
        )


def spell(model: Translation, atom: Any) -> str:
    # Subclasses have other values than their bases, except those that approximate an exponent.
    name = type(atom).__name__.removesuffix("Approx")
    rule = _RULES.get("Wrap" if name.endswith("_wrap") else name)
    if rule is None:
        raise Unsupported(f"the atom {name}", atom)
    return rule(model, atom)


def _pattern(pattern: str) -> Rule:
    return lambda model, atom: pattern.format(*map(model.write, atom.args))


def _call(name: str) -> Rule:
    return lambda model, atom: f"{name}({', '.join(map(model.write, atom.args))})"


def _signed(model: Translation, argument: Any) -> str:
    """The argument of an even function, with a sign that CVXPY knows from attributes made plain."""
    declared = any(variable.is_nonneg() or variable.is_nonpos() for variable in argument.variables())
    if argument.is_affine() or not declared:
        return model.write(argument)
    return f"{'pos' if argument.is_nonneg() else 'neg'}({model.write(argument)})"


def _flat(text: str, expression: Any) -> str:
    return text if expression.ndim == 1 else f"reshape({text}, ({expression.size},))"


def _shaped(text: str, atom: Any) -> str:
    return f"reshape({text}, {atom.shape})"


def _reduction(name: str, even: bool = False, more: Callable[[Any], str] = lambda atom: "") -> Rule:
    """Without an axis CVXPY's classes work on all the entries; its induced norms are built from those with one."""

    def rule(model: Translation, atom: Any) -> str:
        argument, axis = atom.args[0], getattr(atom, "axis", None)
        text = _signed(model, argument) if even else model.write(argument)
        axes = range(argument.ndim) if axis is None else np.atleast_1d(axis)
        if len(axes) < argument.ndim:
            return f"{name}({text}{more(atom)}, axis={axes[0]}, keepdims={bool(atom.keepdims)})"
        text = f"{name}({_flat(text, argument) if name == 'norm' else text}{more(atom)})"
        return _shaped(text, atom) if atom.shape else text

    return rule


def _number(value: Any) -> str:
    return repr(float(value.value if isinstance(value, cp.Expression) else value))


def _pnorm(model: Translation, atom: Any) -> str:
    if atom.p < 1:
        raise Unsupported("the atom pnorm with p < 1", atom)
    return _reduction("norm", True, lambda atom: f", {_number(atom.p)}")(model, atom)


def _power(model: Translation, atom: Any) -> str:
    base = _signed(model, atom.args[0]) if atom.p.value > 1 else model.write(atom.args[0])
    return f"power({base}, {_number(atom.p)})"


def _quad_over_lin(model: Translation, atom: Any) -> str:
    top, bottom = atom.args
    if not bottom.variables():
        if not np.all(bottom.value > 0):
            raise ModelError(f"The denominator of {str(atom)[:200]} must be positive.")
        return f"({_reduction('sum_squares', True)(model, atom)}/{model.write(bottom)})"
    if atom.size > 1:
        raise Unsupported("the atom quad_over_lin with an axis and a variable denominator", atom)
    bound, below = model.variable(()), model.variable(())
    model.require(f"{below} <= {model.write(bottom)}")
    size = _flat(model.write(top), top)
    if not top.is_affine():
        model.require(f"norm2({_flat(_signed(model, top), top)}) <= {(size := model.variable(()))}")
    model.require(f"norm2(hstack(2*{size}, {bound} - {below})) <= {bound} + {below}")
    return _shaped(bound, atom)


def _quad_form(model: Translation, atom: Any) -> str:
    vector, matrix = atom.args
    text = f"quad_form({_flat(model.write(vector), vector)}, {model.write(matrix)})"
    return _shaped(text, atom) if atom.shape else text


def _product(model: Translation, atom: Any) -> str:
    left, right = map(model.write, atom.args)
    return f"({left}@{right})" if all(argument.ndim for argument in atom.args) else f"multiply({left}, {right})"


def _promote(model: Translation, atom: Any) -> str:
    return f"({model.write(atom.args[0])} + {model.datum(np.zeros(atom.shape))})"


def _rearrangement(model: Translation, atom: Any) -> str:
    """CVXPY itself moves the entries' numbers, so its order and its indexing are followed exactly."""
    starts = np.cumsum([0] + [argument.size for argument in atom.args])
    numbered = [start + np.arange(a.size).reshape(a.shape) for start, a in zip(starts, atom.args)]
    index = np.asarray(atom.numeric(numbered)).reshape(atom.shape)
    parts = [_flat(model.write(argument), argument) for argument in atom.args if argument.size]
    entries = parts[0] if len(parts) == 1 else f"hstack({', '.join(parts)})"
    return f"{entries}[{model.datum(index)}]"


def _linear(model: Translation, atom: Any) -> str:
    """A linear atom of one varying argument as its matrix, which CVXPY gives as a gradient in column-major order."""
    argument = next(argument for argument in atom.args if argument.variables())
    stand_in = cp.Variable(argument.shape, value=np.zeros(argument.shape))
    gradient = atom.copy([stand_in if own is argument else cp.Constant(own.value) for own in atom.args]).grad[stand_in]
    matrix = model.datum(sp.csr_array(gradient if sp.issparse(gradient) else np.atleast_2d(gradient)).T)
    return f'reshape({matrix}@reshape({model.write(argument)}, ({argument.size},), "F"), {atom.shape}, "F")'


def _convolution(model: Translation, atom: Any) -> str:
    return _shaped(f"convolve({', '.join(_flat(model.write(own), own) for own in atom.args)})", atom)


_SAME = "exp log log1p logistic entr kl_div rel_entr maximum minimum multiply dotsort"
_MOVING = "index special_index transpose reshape broadcast_to Hstack Vstack Concatenate upper_tri diag_mat"
_RULES: dict[str, Rule] = {
    **{name: _call(name) for name in _SAME.split()},
    **dict.fromkeys(_MOVING.split(), _rearrangement),
    **dict.fromkeys(("Trace", "trace", "diag_vec", "kron"), _linear),
    **dict.fromkeys(("conv", "convolve"), _convolution),
    **dict.fromkeys(("Wrap", "real", "conj"), _pattern("{}")),
    **{name: _reduction(name.lower()) for name in ("Sum", "max", "min", "log_sum_exp")},
    **{name: _reduction(name, even=True) for name in ("norm1", "norm_inf")},
    "AddExpression": lambda model, atom: f"({' + '.join(map(model.write, atom.args))})",
    "NegExpression": _pattern("(-{})"),
    "DivExpression": _pattern("({}/{})"),
    "MulExpression": _product,
    "Promote": _promote,
    "cumsum": lambda model, atom: f"cumsum({model.write(atom.args[0])}, {atom.axis})",
    "abs": lambda model, atom: f"abs({_signed(model, atom.args[0])})",
    "huber": lambda model, atom: f"huber({_signed(model, atom.args[0])}, {_number(atom.M)})",
    "sum_largest": _reduction("sum_largest", more=lambda atom: f", {_number(atom.k)}"),
    "Pnorm": _pnorm,
    "Power": _power,
    "power": _power,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
}
