"""One column's cells, after the user's declared codes, as numbers or as levels."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table import values as spelling
from bayespen.data.table.tags import Label, remembered


def _code_key(value: object) -> str:
    """A key under which 9, 9.0, '9' and '9.00' agree, as do None, NaN and ''."""
    if isinstance(value, float) and np.isnan(value):
        return ""
    return spelling.key_of(float(value) if isinstance(value, bool | np.bool_) else value)


class Cells:
    """A column in which each distinct value is interpreted once.

    A column of plain numbers without declared codes is never turned into text.
    """

    def __init__(
        self, series: pd.Series, na_values: Iterable[object], codes: Mapping[Any, Any]
    ) -> None:
        self.series = series
        self._na_values = {_code_key(value) for value in na_values}
        self._codes = {_code_key(old): new for old, new in codes.items()}
        self.is_boolean = series.dtype.kind == "b"
        self.is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
        self._plain = series.dtype.kind in "iufb" and not self._codes

    @cached_property
    def written(self) -> tuple[Ints, list[Any], int]:
        """Each row's index into the distinct values as the file had them, those values, and how
        many of them the table shows. The others stood where it has blanks."""
        try:
            index, uniques = pd.factorize(self.series, sort=self.is_categorical)
        except (TypeError, NotImplementedError):  # cells that hold lists
            index, uniques = pd.factorize(self.series.map(str))
        blank = index < 0
        if not blank.any():
            return index, uniques.tolist(), len(uniques)
        which, hidden = remembered(self.series[blank])
        index[blank] = len(uniques) + which
        return index, [*uniques.tolist(), *hidden], len(uniques)

    @cached_property
    def _recoded(self) -> tuple[list[str], Bools]:
        _, values, shown = self.written
        texts = [*map(spelling.text_of, values[:shown]), *[""] * (len(values) - shown)]
        declared = np.zeros(len(texts), dtype=bool)
        for at, value in enumerate(values if self._codes or self._na_values else ()):
            keys = [_code_key(value)]
            if isinstance(value, Label):
                keys.append(_code_key(value.code))
            elif at == shown == len(values) - 1:  # the column's only kind of blank
                keys.append("")
            if known := [key for key in keys if key in self._codes]:
                texts[at], declared[at] = spelling.text_of(self._codes[known[0]]), True
            elif self._na_values.intersection(keys):
                texts[at] = ""
        return texts, declared

    def distinct(self) -> tuple[Ints, list[str], Bools]:
        """Each row's index into the distinct texts, those texts, and which were declared."""
        return self.written[0], *self._recoded

    def marks(self) -> dict[str, Bools]:
        """The rows that count as blank only because of their spelling, by that spelling."""
        if self._plain:  # only its blanks can have been marks
            blank = self.series.isna().to_numpy()
            index: Ints = np.full(len(blank), -1)
            index[blank], written = remembered(self.series[blank])
        else:
            (index, values, shown), declared = self.written, self._recoded[1]
            marks = self._without_signs(spelling.MISSING)
            written = [
                key if not declared[at] and (at >= shown or key in marks) else ""
                for at, key in enumerate(map(_code_key, values))
            ]
        keys = np.array([*written, ""], dtype=object)
        return {key: (keys == key)[index] for key in sorted(set(keys) - self._na_values - {""})}

    def _without_signs(self, blanks: Collection[str]) -> set[str]:
        """Beside `+`, a dash is a value."""
        values = () if self._plain else self.written[1]
        signed = any(value.strip() == "+" for value in values if isinstance(value, str))
        return set(blanks) - (spelling.DASHES if signed else set())

    def declared(self) -> Bools:
        """The rows whose meaning the user gave in `codes`."""
        if not self._codes:
            return np.zeros(len(self.series), dtype=bool)
        index, _, declared = self.distinct()
        return declared[index]

    def has_leading_zeros(self) -> bool:
        """Whether some cell, such as '01', is a label that only looks like a number."""
        return not self._plain and any(map(spelling.LEADING_ZERO.fullmatch, self.distinct()[1]))

    def numbers(
        self,
        words: Callable[[str], float] | None = None,
        percent: bool = False,
        blanks: Collection[str] = (),
    ) -> tuple[Floats, Bools]:
        """The cells as floats, NaN where blank or unreadable, and which are blank."""
        na_numbers = spelling.parse_numbers(list(self._na_values))
        if self._plain:
            values = self.series.to_numpy(dtype=float, na_value=np.nan, copy=True)
            if self._na_values:
                values[np.isin(values, na_numbers)] = np.nan
            return values, np.isnan(values)
        index, texts, declared = self.distinct()
        keys = [text.casefold() for text in texts]
        values = spelling.parse_numbers(keys, percent)
        blank = np.isin(values, na_numbers) & ~declared
        values[blank] = np.nan
        rest = np.flatnonzero(np.isnan(values))
        only_numbers = all(keys[at] in spelling.MISSING_AMONG_NUMBERS for at in rest)
        for at in rest:
            if spelling.is_missing(keys[at]) or keys[at] in blanks:
                blank[at] = True
            elif keys[at] == "none":
                blank[at] = only_numbers or words is None
            elif words is not None:
                values[at] = words(keys[at])
        # Where something else already means no, a dash may mean unknown, and + is left unread.
        if words and len(rest) and not (values == 0).any() and not self._without_signs("-"):
            for at in rest:
                if keys[at] == "+" or keys[at] in spelling.DASHES:
                    values[at], blank[at] = words("yes" if keys[at] == "+" else "no"), False
        return values[index], blank[index]

    def levels(self, blanks: Collection[str] = spelling.MISSING) -> tuple[Ints, Any, list[str]]:
        """Each row's level (-1 if blank), the levels in order, and spellings that were merged.

        Levels that differ only in case take their most common spelling. A Categorical keeps its
        order, and other levels are sorted, so the order of the rows never matters.
        """
        if self._plain and not self._na_values and not self.is_boolean:
            index, uniques = pd.factorize(self.series, sort=True)
            numbers = np.asarray(uniques)
            if numbers.dtype.kind == "f" and np.all(np.abs(numbers) < 2**53):
                whole = numbers.astype(np.int64)
                numbers = whole if np.array_equal(whole, numbers) else numbers
            to_text = str if numbers.dtype.kind in "iu" else spelling.text_of
            return index, np.array(list(map(to_text, numbers.tolist())), dtype=object), []
        index, texts, declared = self.distinct()
        keys = np.array([text.casefold() for text in texts], dtype=object)
        marks = self._without_signs(blanks)
        blank = np.array([key in marks for key in keys], dtype=bool) & ~declared
        blank |= (keys == "") | (keys == "nan")
        keys[blank] = None
        level, distinct = pd.factorize(keys)
        spelt, labels = np.array(texts, dtype=object)[~blank], np.empty(len(distinct), dtype=object)
        labels[level[~blank]] = spelt
        merged: list[str] = []
        if len(distinct) < len(spelt):
            tally = pd.Series(np.bincount(index)[~blank]).groupby([level[~blank], spelt]).sum()
            tally = tally[tally.index.get_level_values(0).duplicated(keep=False)]
            merged = tally.index.get_level_values(1).tolist()
            for at, text in tally.sort_values(ascending=False, kind="stable").index[::-1]:
                labels[at] = text
        order = np.arange(len(labels)) if self.is_categorical else spelling.natural_order(distinct)
        return np.append(np.argsort(order), -1)[level][index], labels[order], merged
