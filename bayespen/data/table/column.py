"""Read one column as ages, statuses, genotypes, probabilities or levels, and note what is wrong."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.doubts.table import CALENDAR, Labels
from bayespen.data.table import values as spelling
from bayespen.data.table.cells import Cells
from bayespen.data.table.declarations import declare_coding, declare_missing
from bayespen.data.table.levels import merge_levels
from bayespen.data.table.problems import Problems


class Column:
    """The `cells` at position `at`. Faulty cells go to `problems`, and come back as NaN.

    Each reader leaves the blank rows in `blank`, and the spellings that it merged in `merged`.
    """

    def __init__(self, cells: Cells, at: int, problems: Problems) -> None:
        self.cells, self._at, self._problems = cells, at, problems
        self.header = str(cells.series.name)
        self.blank: Bools
        self.merged: list[Any] = []

    def numbers(self, rule: str = "hold numbers", infinite: bool = False) -> Floats:
        """Numbers, which are finite unless `infinite`."""
        values = self._parse(rule)
        return values if infinite else self._reject(values, np.isinf(values), "be finite")

    def amounts(self, rule: str = "hold numbers", infinite: bool = False) -> Floats:
        """Numbers that are not negative."""
        values = self.numbers(rule, infinite)
        if (negative := values < 0).any():
            fix = declare_missing(self.cells, values[negative])
            self._reject(values, negative, "be 0 or more", fix)
        return values

    def ages(self, infinite: bool) -> Floats:
        """Ages in any unit: not negative, and not a missing code such as 999."""
        if self.cells.is_boolean:
            self._problems.add(f"column {self.header!r} must hold ages, not true and false.")
        return self._reject_missing_codes(self.amounts("hold ages as numbers", infinite))

    def years(self) -> Floats:
        """Calendar years, with 0 as a blank."""
        values = self.numbers("hold calendar years")
        self.blank = self.blank | (values == 0)
        values[self.blank] = np.nan
        odd = (values < CALENDAR[0]) | (values > CALENDAR[1])
        fix = declare_missing(self.cells, values[odd]) if odd.any() else ""
        return self._reject(values, odd, "hold calendar years with four digits", fix)

    def counts(self) -> Floats:
        """Whole numbers that are not negative, with or without thousands separators."""
        values, self.blank = self.cells.numbers(spelling.grouped_count)
        self._reject_unread(values, "hold counts")
        fractional = np.floor(values) < values
        fix = 'If points separate thousands, read the file with decimal=",".'
        bad = (values < 0) | np.isinf(values) | fractional
        return self._reject(values, bad, "hold whole numbers, 0 or more", fix * any(fractional))

    def flags(self, words: Mapping[str, float]) -> Floats:
        """1 or 0, from those numbers or from `words`."""
        rule = "hold 1 or 0, or words such as yes or no"
        return self._coded(lambda key: words.get(spelling.word(key), np.nan), (), 1, rule)

    def genotypes(self) -> Floats:
        """Copies of the variant."""
        rule = "count copies of the variant (0, 1 or 2, or WT/WT, WT/MUT or MUT/MUT)"
        return self._coded(spelling.copies_of, spelling.UNTESTED, 2, rule)

    def probabilities(self) -> Floats:
        """Numbers from 0 to 1, which may be written as 51%."""
        values = self._parse("hold probabilities", percent=True)
        bad, wild = (values < 0) | (values > 1), (values < 0) | (values > 100)
        if bad.any():
            fix = "If these are percentages, divide by 100."
            # Dividing a whole column for the sake of a stray cell would ruin all the others.
            if np.count_nonzero((values > 0) & ~bad) >= min(2, bad.sum()):
                fix += " Divide only these cells, unless the whole column is in percent."
            if wild.any():
                fix = declare_missing(self.cells, values[wild])
            elif np.isin(values[bad], [9, 88, 98, 99]).all():
                fix += f" {declare_missing(self.cells, values[bad])}"
            self._reject(values, bad, "lie between 0 and 1", fix)
        return values

    def labels(self, blanks: Collection[str] = spelling.MISSING) -> tuple[Ints, Labels]:
        """Each row's index (-1 if blank) into the labels, and those labels."""
        index, labels, self.merged = self.cells.levels(blanks)
        self.blank = index < 0
        if self.cells.series.dtype.kind == "O" and "#" in "".join(labels):
            errors = [label for label in labels if label.casefold() in spelling.SPREADSHEET_ERRORS]
            rows = np.append(np.isin(labels, errors), False)[index]
            fix = declare_missing(self.cells, errors)
            self._problems.add_rule(rows, (self._at,), "hold values and not errors", fix)
        return index, labels

    def covariate(self) -> Floats | pd.Categorical:
        """Floats if the column is mostly numbers, and otherwise its cleaned text levels."""
        cells = self.cells
        if not (cells.is_categorical or cells.has_leading_zeros()):
            values, self.blank = cells.numbers(spelling.truth_of, percent=True)
            mostly_numbers = 2 * np.count_nonzero(~np.isnan(values)) > np.count_nonzero(~self.blank)
            if mostly_numbers or self.blank.all() or cells.series.dtype.kind in "mM":
                self._reject_unread(values, "hold either numbers or text levels")
                self._reject(values, np.isinf(values), "be finite")
                return self._reject_missing_codes(values)
        column, self.merged = merge_levels(*self.labels())
        return column

    def _coded(
        self, meaning: Callable[[str], float], blanks: Collection[str], most: int, rule: str
    ) -> Floats:
        values, self.blank = self.cells.numbers(meaning, blanks=blanks)
        bad = ~self.blank & (values != 0) & (values != 1) & (values != most)
        if bad.any():
            self._reject(values, bad, rule, declare_coding(self.cells, values, bad))
        return values

    def _parse(self, rule: str, percent: bool = False) -> Floats:
        values, self.blank = self.cells.numbers(percent=percent)
        self._reject_unread(values, rule)
        return values

    def _reject(self, values: Floats, bad: Bools, rule: str, fix: str = "") -> Floats:
        self._problems.add_rule(bad, (self._at,), rule, fix)
        values[bad] = np.nan
        return values

    def _reject_unread(self, values: Floats, rule: str) -> None:
        if (unread := np.isnan(values) & ~self.blank).any():
            texts = self.cells.series[unread].iloc[:1000].map(spelling.text_of)
            fix = declare_missing(self.cells, texts)
            if spelling.may_be_thousands(texts):
                fix = "Their commas could mark decimals or thousands. Write 1.234 or 1234."
            elif self.cells.series.dtype.kind in "mM":
                fix = "Convert dates and durations to ages first."
            self._reject(values, unread, rule, fix)

    def _reject_missing_codes(self, values: Floats) -> Floats:
        coded = spelling.missing_codes(values)
        if coded.any() and (coded := coded & ~self.cells.declared()).any():
            code = spelling.text_of(values[coded].max())
            fix = (
                f"{declare_missing(self.cells, values[coded])} If {code} is a true value, "
                f"pass codes={{{self.header!r}: {{{code}: {code}}}}}."
            )
            self._reject(values, coded, "hold true values and not codes for missing", fix)
        return values
