"""A parsed model with one set of data, and its canonical form."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.canonical.form import Form, canonicalize
from polynewton.canonical.moved_bounds import with_moved_bounds
from polynewton.errors import ModelError, locate, suggest
from polynewton.language.data import Datum, admit
from polynewton.language.model import build_model
from polynewton.language.syntax import Syntax, normalise_name
from polynewton.language.tree import Constant


@contextlib.contextmanager
def located(syntax: Syntax) -> Iterator[None]:
    """Give errors the model's text, and keep NumPy quiet: overflow and NaN are checked where they matter."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelError as error:
        locate(error, text=syntax.text)
        raise


def admit_all(syntax: Syntax, data: Mapping[str, Any] | None, values: Mapping[str, Any]) -> dict[str, Datum]:
    """Convert the data that a user passed as a mapping and as keywords."""
    if data is not None and not isinstance(data, Mapping):
        raise ModelError("The argument data must be a mapping. For a datum called 'data', pass data={'data': ...}.")
    admitted = {}
    for key, value in (*(data or {}).items(), *values.items()):
        name = normalise_name(str(key))
        if name in admitted:
            raise ModelError(f"'{name}' is given twice.")
        if name not in syntax.names and name not in syntax.called:
            admitted[name] = Datum(Constant(np.zeros(1) if getattr(value, "shape", ()) else 0.0))  # Only for hints.
            continue
        try:
            admitted[name] = admit(name, value, as_labels=name in syntax.labels)
        except ModelError as error:
            locate(error, span=syntax.names.get(name))
            raise
    return admitted


@dataclass(frozen=True, eq=False)
class Instance:
    """It never changes, so results can keep it while their problem moves on to other data."""

    syntax: Syntax
    declared: dict[str, Shape] | None
    data: dict[str, Datum]
    form: Form

    @classmethod
    def build(cls, syntax: Syntax, declared: dict[str, Shape] | None, data: dict[str, Datum]) -> Instance:
        return cls(syntax, declared, data, canonicalize(build_model(syntax, data, declared)))

    @property
    def variables(self) -> dict[str, Shape]:
        return self.form.model.variables

    def changed(self, changes: dict[str, Datum]) -> Instance:
        """The instance with some data replaced. Every rule is checked against the new values."""
        resized = [name for name in changes if _shape(changes[name]) != _shape(self.data[_known(name, self.data)])]
        data = {**self.data, **changes}
        if resized:
            return Instance.build(self.syntax, self.declared, data)
        model = self.form.model.with_data(data)
        return Instance(self.syntax, self.declared, data, with_moved_bounds(self.form, model) or canonicalize(model))

    def at(self, name: str, value: float | Array) -> Instance:
        """The instance with one datum set to a value of the package's own making."""
        return self.changed({name: Datum(Constant(value), self.data[name].infinity)})

    def find(self, name: object) -> tuple[str, Constant]:
        """The normal spelling and the value of a numeric datum that the model uses."""
        key = _known(normalise_name(str(name)), [own for own in self.data if own in self.syntax.names])
        if not isinstance(value := self.data[key].value, Constant):
            raise ModelError(f"'{key}' is not a number or an array of numbers.", self.syntax.names[key])
        return key, value


def _known(name: str, names: Iterable[str]) -> str:
    if name not in names:
        listed = ", ".join(names) or "none"
        raise ModelError(f"The model has no datum '{name}'.{suggest(name, list(names))} Its data: {listed}.")
    return name


def _shape(datum: Datum) -> Any:
    return getattr(datum.value, "shape", None) if not isinstance(datum.value, list) else id(datum)
