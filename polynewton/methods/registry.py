"""The table of methods. A new method's module is added to the list here."""

from __future__ import annotations

from collections.abc import Iterable

from polynewton.errors import ModelError, suggest
from polynewton.methods import admm, auto, gdnm, gssn, interior_point, ista, normal_map, pgipn, ssnal, zerofpr
from polynewton.methods.iterate import Method
from polynewton.methods.program import Program

_MODULES = (auto, ista, gdnm, gssn, normal_map, pgipn, zerofpr, ssnal, interior_point, admm)
METHODS = {method.name: method for module in _MODULES for method in module.METHODS}


def fitting(program: Program) -> list[str]:
    return [name for name, method in METHODS.items() if method.obstacle(program) is None]


def select(name: object, program: Program, options: Iterable[str]) -> Method:
    """The method of this name, if it fits the program and has these options."""
    method = METHODS.get(name) if isinstance(name, str) else None
    if method is None or (obstacle := method.obstacle(program)):
        cause = (
            f"The method '{name}' does not fit: {obstacle}."
            if method
            else f"There is no method {name!r}.{suggest(str(name), list(METHODS))}"
        )
        raise ModelError(f"{cause} The methods that fit this model: {', '.join(fitting(program))}.")
    for option in options:
        if option not in method.options:
            own = f"Its options: {', '.join(method.options)}." if method.options else "It has no options of its own."
            common = "Every method takes tol, x0, warm_start, max_iter, time_limit, verbose and callback."
            raise ModelError(f"The method '{name}' has no option '{option}'. {own} {common}")
    return method
