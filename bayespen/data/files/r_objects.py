"""Find the data frame, or the list of families, in an R file, and read it column by column.

Only what is needed is converted, so functions, models and odd columns beside the data do no harm.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespen.data import limits
from bayespen.data.files.stacking import names_a_parent, stack_families
from bayespen.data.files.variables import Variable
from bayespen.data.files.workbooks import pick
from bayespen.errors import DataError, listing

_INTEGER64_NA = np.iinfo(np.int64).min
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}


def read_r(rdata: Any, data: bytes, sheet: str | int | None, encoding: str) -> list[Variable]:
    """The columns of the table `sheet`, or of the only one. `rdata` is that library."""

    def bounded(expand: Any, state: Any) -> Any:
        limits.check_table(int(state.value[0]), 1)  # R stores 1:n as three numbers
        return expand(state)

    expanders = {
        name: partial(bounded, expand) if name.startswith(b"compact_") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders).object
    root = _Object(parsed, partial(rdata.conversion.convert_char, default_encoding=encoding))
    objects = root.chain(parsed) or {"": root}  # a workspace is a chain of named objects

    tables = {name: item for name, item in objects.items() if item.is_frame}
    if sheet is not None or not tables:
        for name, item in objects.items():
            if item.is_list_of_families:
                tables[name] = item
            if not item.is_frame and (sheet is not None or name not in tables):
                tables |= {key: part for key, part in item.items() if part.is_frame}
    if not tables:
        raise DataError("it holds no data frame.")
    if sheet is None and len(tables) > 1:
        raise DataError(f"it holds the data frames {listing(tables, 20)}. Pick one with sheet=...")
    table = tables[pick(0 if sheet is None else sheet, list(tables))]
    return table.variables() if table.is_frame else _stacked(table)


class _Object:
    """One of R's objects as the parser leaves it."""

    def __init__(self, parsed: Any, decode: Any) -> None:
        self._parsed, self._decode = parsed, decode
        self._kind = parsed.info.type.name
        self._attributes = self.chain(parsed.attributes)
        self._classes = set(self._attribute("class"))

    def chain(self, link: Any) -> dict[str, "_Object"]:
        """The objects of a pair list, by name."""
        found = {}
        while link is not None and link.info.type.name == "LIST":
            symbol = link.tag.referenced_object or link.tag
            found[self._decode(symbol.value)] = _Object(link.value[0], self._decode)
            link = link.value[1]
        return found

    def _attribute(self, name: str) -> list[Any]:
        return self._attributes[name]._vector().tolist() if name in self._attributes else []

    def _vector(self) -> Any:
        """The values without their attributes. Whole numbers and truths are masked where NA."""
        if self._kind == "STR":
            return np.array([self._decode(text) for text in self._parsed.value], dtype=object)
        return self._parsed.value if self._kind in ("LGL", "INT", "REAL") else np.empty(0)

    def items(self) -> list[tuple[str, "_Object"]]:
        """A list's elements, by name or else by position from 1."""
        parts = self._parsed.value if self._kind == "VEC" else []
        names = self._attribute("names") or [""] * len(parts)
        return [
            (name or str(at + 1), _Object(part, self._decode))
            for at, (name, part) in enumerate(zip(names, parts, strict=True))
        ]

    @property
    def is_frame(self) -> bool:
        return self._kind == "VEC" and "data.frame" in self._classes

    @property
    def is_list_of_families(self) -> bool:
        """Whether this is a list of data frames that each name people's parents."""
        parts = [part for _, part in self.items() if part._kind != "NILVALUE"]
        return bool(parts) and all(
            part.is_frame and any(map(names_a_parent, part._attribute("names"))) for part in parts
        )

    def variables(self) -> list[Variable]:
        """A data frame's columns."""
        return [column._variable(name) for name, column in self.items()]

    def _variable(self, name: str) -> Variable:
        is_matrix = np.prod(self._attribute("dim")[1:]) != 1
        if self._kind not in ("LGL", "INT", "REAL", "STR") or is_matrix:
            return Variable(name, None)
        labels = {}
        if named := self._attributes.get("labels") or self._attributes.get("value.labels"):
            labels = dict(zip(named._vector().tolist(), named._attribute("names"), strict=False))
        missing = [(code, code) for code in self._attribute("na_values")]
        if span := self._attribute("na_range"):
            missing.append((span[0], span[1]))
        return Variable(name, pd.Series(self._column()), labels, missing)

    def _column(self) -> Any:
        values = self._vector()
        plain, blank = np.ma.getdata(values), np.ma.getmaskarray(values)
        if "factor" in self._classes:
            # A level may itself be NA, or be there twice.
            index, levels = pd.factorize(np.array([None, *self._attribute("levels")]))
            return pd.Categorical.from_codes(index[np.where(blank, 0, plain)], levels)
        if "integer64" in self._classes:  # bit64 keeps its integers in the bytes of doubles
            whole = np.ascontiguousarray(plain, dtype=float).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == _INTEGER64_NA)
        for kind in self._classes.intersection(_TIME_UNITS):
            times = np.where(blank | ~np.isfinite(plain), np.nan, plain)
            return pd.to_datetime(times, unit=_TIME_UNITS[kind], errors="coerce")
        if self._kind == "LGL":
            return pd.arrays.BooleanArray(plain.astype(bool), blank)
        if self._kind == "INT":
            return pd.arrays.IntegerArray(plain.astype(np.int64), blank)
        return plain


def _stacked(families: _Object) -> list[Variable]:
    """One table from a list of families, with each column's declarations from its first."""
    parts = []
    first: dict[str, Variable] = {}
    for name, family in families.items():
        variables = family.variables()
        for variable in variables:
            first.setdefault(variable.name, variable)
        columns = {v.name: v.values for v in variables if v.values is not None}
        parts.append((name, pd.DataFrame(columns)))
    table = stack_families(parts)
    unusable = [variable for name, variable in first.items() if name not in table]
    return unusable + [
        replace(first.get(name, Variable(name, None)), values=column)
        for name, column in table.items()
    ]
