"""Trees of storable dataclasses, as JSON that points to arrays, and back.

JSON's own values stand for themselves. Everything else is an object with one key, which says what
it is. Decoding builds plain containers and registered classes, and nothing else.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.storable import STORABLE

# Arrays of these kinds are stored as bytes; text and objects go into the JSON.
PLAIN_KINDS = "biufmM"
_NULLABLE = {"boolean", "Float32", "Float64", *(f"Int{bits}" for bits in (8, 16, 32, 64))}


def encode(value: Any, store: Callable[[NDArray[Any]], Any]) -> Any:
    """The JSON form of `value`. `store` keeps an array and returns a JSON reference to it."""

    def each(items: Any) -> list[Any]:
        return [encode(item, store) for item in items]

    if isinstance(value, np.generic):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in PLAIN_KINDS:
            return {"array": store(value)}
        return {"labels": each([list(value.shape), value.ravel().tolist()])}
    if isinstance(value, pd.Timestamp):
        return {"timestamp": [value.isoformat()]}
    if isinstance(value, pd.Interval):
        return {"interval": each([value.left, value.right, value.closed])}
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, place]) for place in range(value.shape[1])]
        index = [_column(value.index.get_level_values(k)) for k in range(value.index.nlevels)]
        labels = [list(value.columns), list(value.index.names)]
        return {"frame": each([columns, index, *labels, value.attrs])}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_frame("values"), value.name])}
    if type(value).__name__ == "Dataset":
        parts = [
            {name: (array.dims, array.to_numpy(), array.attrs) for name, array in part.items()}
            for part in (value.data_vars, value.coords)
        ]
        return {"dataset": each([*parts, value.attrs])}
    if isinstance(value, Mapping):
        return {"dict": [each(pair) for pair in value.items()]}
    for name, cls in STORABLE.items():
        if type(value) is cls and dataclasses.is_dataclass(value):
            fields = (field.name for field in dataclasses.fields(value) if field.init)
            return {"object": [name, {key: encode(getattr(value, key), store) for key in fields}]}
    raise TypeError(f"A {type(value).__name__} cannot be saved: it is not @storable.")


def decode(node: Any, fetch: Callable[[Any], NDArray[Any]]) -> Any:
    """Undo `encode`. A malformed node raises one of Python's ordinary errors."""
    if isinstance(node, list):
        return [decode(item, fetch) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        return fetch(content)
    if tag == "object":
        name, fields = content
        if name not in STORABLE:
            raise ValueError(f"it holds an unknown part, {name!r}")
        return STORABLE[name](**{key: decode(item, fetch) for key, item in fields.items()})
    return _BUILDERS[tag](*decode(list(content), fetch))


def _column(column: Any) -> tuple[Any, ...]:
    """A column or an index level as (kind, arrays...), whatever pandas' version calls its type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array
        return "category", np.asarray(values.codes), _column(values.categories), values.ordered
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in PLAIN_KINDS:
        return "plain", column.to_numpy()
    codes, levels = pd.factorize(np.asarray(column, dtype=object))
    return str(column.dtype) if str(column.dtype) in _NULLABLE else "labels", codes, list(levels)


def _values(kind: str, *parts: Any) -> Any:
    if kind == "plain":
        return parts[0]
    if kind == "category":
        return pd.Categorical.from_codes(parts[0], _values(*parts[1]), ordered=parts[2])
    codes, levels = parts
    values = _labels([len(levels) + 1], [*levels, np.nan])[codes]
    return pd.array(values, dtype=kind) if kind in _NULLABLE else values


def _labels(shape: list[int], items: list[Any]) -> NDArray[Any]:
    # Text stays an array of objects: NumPy's own would make each item as wide as the widest.
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(columns: Any, index: Any, names: Any, index_names: Any, attrs: Any) -> pd.DataFrame:
    levels = [_values(*level) for level in index]
    values = dict(enumerate(_values(*column) for column in columns))
    if any(np.shape(part) != (len(levels[0]),) for part in [*levels, *values.values()]):
        raise ValueError("a table's columns differ in length")
    if len(levels) == 1:
        rows = pd.Index(levels[0], name=index_names[0])
    else:
        rows = pd.MultiIndex.from_arrays(levels, names=index_names)
    frame = pd.DataFrame(values, index=rows)
    if names:
        frame.columns = names
    frame.attrs = attrs
    return frame


def _dataset(variables: Any, coords: Any, attrs: Any) -> Any:
    import xarray

    return xarray.Dataset(variables, coords, attrs)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "labels": _labels,
    "timestamp": pd.Timestamp,
    "interval": pd.Interval,
    "frame": _frame,
    "series": lambda frame, name: frame["values"].rename(name),
    "dataset": _dataset,
}
