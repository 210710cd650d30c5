"""All data enters here: it is converted to float64 and checked before any arithmetic."""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix
from polynewton.errors import ModelError
from polynewton.language.labels import Labels, read_labels
from polynewton.language.tree import Constant
from polynewton.operators.matrices import blocks
from polynewton.operators.structured import MatrixFree
from polynewton.penalties.user import Penalty
from polynewton.smooth.user import Smooth

_COPIED_ENTRIES = 100_000
"""Vectors, and matrices up to this size, are copied, so that changing them later does not change the problem."""
_ADJOINT_ERROR = 1e-5
"""What the test of an operator's transpose allows, since it may compute in single precision."""


@dataclass(frozen=True)
class Datum:
    value: Any
    """A `Constant`, a list of them, a function, or a plain option such as a string."""
    infinity: str | None = None
    """Where the first infinite entry is, which only a bound may have."""
    labels: tuple[Labels | None, ...] | None = None
    """The labels along each axis."""
    categories: Array | None = None
    """The texts that the entries number, in order, if text was given."""


def admit(name: str, value: Any, *, as_labels: bool = False) -> Datum:
    """Convert a user's value. With ``as_labels``, text is allowed and is numbered in sorted order."""
    if type(value) is float and abs(value) < np.inf:
        return Datum(Constant(value))
    if isinstance(value, Datum):
        return value
    if value is None or isinstance(value, Smooth | Penalty | str):
        return Datum(value)
    if sp.issparse(value):
        return _sparse(name, value)
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        return _matrix_free(name, value)
    library = type(value).__module__.partition(".")[0]
    if library in ("dask", "dask_expr") and hasattr(value, "to_dask_array"):
        value = _gathered(name, value)
    elif library == "dask" and getattr(value, "ndim", 0) == 2:
        from polynewton.operators.distributed import RowBlocks

        return Datum(Constant(RowBlocks.from_dask(name, value)))
    if isinstance(value, list | tuple) and _is_ragged(value):
        return Datum([_finite(admit(f"{name}[{i}]", item)) for i, item in enumerate(value)])
    if library == "polars":
        _check_polars(name, value)
    if hasattr(value, "columns") and hasattr(value, "sparse") and all(t.fill_value == 0 for t in value.dtypes):
        return Datum(_finite(_sparse(name, value.sparse.to_coo())), None, read_labels(name, value))
    raw, categories = _array(name, value), None
    if as_labels and raw.dtype.kind in "USO" and all(isinstance(item, str | bytes) for item in raw.flat):
        categories, codes = np.unique(raw, return_inverse=True)
        raw = codes.reshape(raw.shape)
    elif raw.dtype.kind in "US" and isinstance(value, list | tuple):
        raw = np.array(value, object)  # One item of text made text of the numbers too, which would hide it.
    array = _floats(name, raw)
    constant = Constant(array)
    constant.boolean, constant.nested = raw.dtype == bool, isinstance(value, list | tuple)
    return Datum(constant, _check_entries(name, array), read_labels(name, value), categories)


def _gathered(name: str, value: Any) -> Any:
    """A Dask Series as a pandas one. A frame may be too large to gather without being asked."""
    if value.ndim == 2:
        raise ModelError(
            f"'{name}' is a Dask DataFrame. Pass {name}.to_dask_array(lengths=True) to leave it on the workers, "
            f"or {name}.compute() to gather it."
        )
    return value.compute()


def _check_polars(name: str, value: Any) -> None:
    """Beside numbers, polars would turn dates and durations into counts of days or microseconds."""
    if hasattr(value, "collect"):
        raise ModelError(f"'{name}' is a polars LazyFrame. Pass {name}.collect().")
    for position, (column, kind) in enumerate(getattr(value, "schema", {}).items()):
        if kind.is_temporal():
            raise ModelError(
                f"'{name}' has a {kind.base_type()} at position [0, {position}], in the column '{column}', where a "
                "real number is needed."
            )


def _finite(datum: Datum) -> Any:
    if datum.infinity:
        raise infinity_error(datum.infinity)
    return datum.value


def infinity_error(where: str) -> ModelError:
    return ModelError(f"{where}. Only a bound in a constraint may be infinite.")


def _is_ragged(items: list[Any] | tuple[Any, ...]) -> bool:
    nested = len(items) > 1 and all(isinstance(item, list | tuple | range | np.ndarray) for item in items)
    return nested and len({len(item) if getattr(item, "ndim", 1) else -1 for item in items}) > 1


def _place(position: Any) -> str:
    return f" at position {list(map(int, position))}" if len(position) else ""


def _first_masked(value: Any) -> list[int] | None:
    """The position of the first masked entry. NumPy would drop the masks of the rows in a list."""
    if isinstance(value, np.ma.MaskedArray):
        return list(np.argwhere(value.mask)[0]) if np.ma.is_masked(value) else None
    if isinstance(value, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))):
        return next(([row, *place] for row, place in enumerate(map(_first_masked, value)) if place is not None), None)
    return None


def _array(name: str, value: Any) -> Array:
    if (position := _first_masked(value)) is not None:
        raise ModelError(f"'{name}' has a masked entry{_place(position)}. Fill or drop it.")
    if callable(value) or isinstance(value, dict | set | frozenset):
        mend = " Make a function a subclass of pn.Smooth or pn.Penalty." * callable(value)
        raise ModelError(f"'{name}' is a {type(value).__name__}, but data must be numbers or arrays.{mend}")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ModelError(f"'{name}' is not a rectangular array of numbers: {error}") from None
    _check_shape(name, array.shape)
    return array


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise ModelError(f"'{name}' is empty: its shape is {shape}.")
    if len(shape) > 2:
        raise ModelError(f"'{name}' has the shape {shape}, but data has at most two dimensions.")


def _floats(name: str, array: Array) -> Array:
    if array.dtype.kind == "c":
        position = np.unravel_index((array.imag != 0).argmax(), array.shape)
        raise ModelError(f"'{name}' has a complex number{_place(position)}. Only real data is supported.")
    if array.dtype.kind not in "fiub":
        for position, item in np.ndenumerate(array):
            is_real = isinstance(item, numbers.Number | np.bool_) and not isinstance(item, complex | np.timedelta64)
            fits_a_float = is_real and (abs(item) < 10**308 or abs(item) == np.inf)
            if not fits_a_float:
                found = f"text ({str(item)[:20]!r})" if isinstance(item, str | bytes) else str(item)[:20]
                raise ModelError(f"'{name}' has {found}{_place(position)}, where a real number is needed.")
    if array.dtype != np.float64 or array.ndim < 2 or array.size <= _COPIED_ENTRIES or not array.flags.aligned:
        return np.array(array, float, order="K")
    # BLAS can work on rows or columns with gaps between them, but not on gaps within both.
    usable = array.itemsize in array.strides and min(array.strides) > 0
    return array.view() if usable else np.ascontiguousarray(array)


def _check_entries(name: str, array: Array, where: Any = None) -> str | None:
    """Raise for NaN, and describe the first infinity. One product finds out whether there is either."""
    with np.errstate(all="ignore"):
        total = (array @ np.ones(array.shape[1])).sum() if array.ndim == 2 else array.sum()
    if np.isfinite(total):
        return None
    found = {}
    flat = np.atleast_1d(array)
    for test in (np.isnan, np.isinf):
        for block in blocks(len(flat), flat[0].size):
            if len(bad := np.argwhere(test(flat[block]))):
                row, *others = bad[0]
                position = [block.start + row, *others][: array.ndim]
                found[test] = _place(position if where is None else where(position[0]))
                break
    if np.isnan in found:
        raise ModelError(f"'{name}' has NaN{found[np.isnan]}. Fill or drop the missing values.")
    return f"'{name}' is infinite{found[np.isinf]}" if found else None


def _sparse(name: str, value: Matrix) -> Datum:
    _check_shape(name, value.shape)
    if not value.dtype.isnative:
        value = _in_native_order(value)
    if value.ndim == 1:
        return admit(name, value.toarray())
    # The new object may share its arrays with the user's, so it is copied before anything is put in order.
    kind = sp.csc_array if value.format == "csc" else sp.csr_array
    if value.dtype.kind == "c":
        entries = value.tocoo()
        first = (entries.data.imag != 0).argmax() if entries.nnz else None
        place = "" if first is None else _place([entries.row[first], entries.col[first]])
        raise ModelError(f"'{name}' has a complex number{place}. Only real data is supported.")
    if value.dtype != np.float64:
        value = _with_float_entries(value)
    matrix = kind(value, copy=value.nnz <= _COPIED_ENTRIES)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()

    def where(entry: int) -> tuple[int, int]:
        major, minor = int(np.searchsorted(matrix.indptr, entry, "right")) - 1, int(matrix.indices[entry])
        return (major, minor) if matrix.format == "csr" else (minor, major)

    return Datum(Constant(matrix), _check_entries(name, matrix.data, where) if matrix.nnz else None)


def _in_native_order(value: Matrix) -> Matrix:
    """A copy in this machine's byte order. SciPy loads the other from a MATLAB file, and then cannot convert it."""
    native = copy.copy(value)
    for attribute, array in vars(value).items():
        if isinstance(array, np.ndarray):
            setattr(native, attribute, array.astype(array.dtype.newbyteorder("=")))
    return native


def _with_float_entries(value: Matrix) -> Matrix:
    """A float64 copy. SciPy's ``astype`` would first add up duplicates in the narrow type, and in place."""
    entries = value.tocoo(copy=True)
    return sp.coo_array((entries.data.astype(float), (entries.row, entries.col)), shape=value.shape)


def _matrix_free(name: str, value: Any) -> Datum:
    _check_shape(name, tuple(value.shape))
    operator = MatrixFree(value, name)
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal(operator.shape[1]), rng.standard_normal(operator.shape[0])
    try:
        forward, backward = operator.apply(x), operator.adjoint(y)
    except (NotImplementedError, AttributeError) as error:
        raise ModelError(f"The operator '{name}' needs both matvec and rmatvec: {error}") from error
    if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
        raise ModelError(f"The operator '{name}' returned NaN or infinity.")
    if abs(forward @ y - x @ backward) > _ADJOINT_ERROR * (np.linalg.norm(forward) + np.linalg.norm(backward)):
        raise ModelError(
            f"rmatvec of the operator '{name}' is not the adjoint of its matvec: y @ (A @ x) != (A.T @ y) @ x."
        )
    return Datum(Constant(operator))
