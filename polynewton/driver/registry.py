"""The table of named methods. A new method's module is added to the list here."""

from __future__ import annotations

from collections.abc import Iterable

from polynewton.errors import ModelError, suggest
from polynewton.methods import admm, gdnm, gssn, ista, normal_map, pgipn, ssnal, zerofpr
from polynewton.methods.base import Method
from polynewton.methods.interior_point import method as interior_point
from polynewton.program.program import Program

_MODULES = (ista, gdnm, gssn, normal_map, pgipn, zerofpr, ssnal, interior_point, admm)
METHODS = {method.name: method for module in _MODULES for method in module.METHODS}


def fitting(program: Program) -> list[str]:
    return ["auto", *(name for name, method in METHODS.items() if method.obstacle(program) is None)]


def select(name: object, program: Program, options: Iterable[str]) -> Method | None:
    """The method of this name, if it fits the program and has these options. None stands for `auto`."""
    method = METHODS.get(name) if isinstance(name, str) else None
    if method is not None:
        cause = (obstacle := method.obstacle(program)) and f"The method '{name}' does not fit: {obstacle}."
    elif isinstance(name, str) and name == "auto":
        cause = None
    else:
        cause = f"There is no method {name!r}.{suggest(str(name), ['auto', *METHODS])}"
    if cause:
        raise ModelError(f"{cause} The methods that fit this model: {', '.join(fitting(program))}.")
    known = method.options if method else []
    for option in options:
        if option not in known:
            own = f"Its options: {', '.join(known)}." if known else "It has no options of its own."
            common = "Every method takes tol, x0, warm_start, max_iter, time_limit, polish, verbose and callback."
            raise ModelError(f"The method '{name}' has no option '{option}'. {own} {common}")
    return method
