"""Apply what a statistical package's file declares: value labels, missing values, level order."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.data import limits
from bayespen.data.files.grid import as_frame
from bayespen.data.table import values as spelling
from bayespen.data.table.roles import names_a_status
from bayespen.data.table.tags import Label, blanks_for_codes
from bayespen.errors import DataError, listing, warn

_SAYS_NO = re.compile(
    r"\b(no|not|non\w*|none|never|without|un(aff|dia)\w*|\w*free|censor\w*|controls?|healthy|well"
    r"|normal|neg\w*|absent|alive|wild\w*|wt|relatives?|false|nein|kein\w*|nee|nej)\b"
)
_SAYS_YES = re.compile(
    r"\b(yes|onset|affected|cases?|events?|fail\w*|diagnos\w*|diseased?|cancer|ill|pos\w*|present"
    r"|carriers?|muta\w*|probands?|index|true|ja|oui|s[ií])\b"
)
_NAMES_AN_AGE = re.compile(r"(?i:(?<![a-z])age|age$|time|onset|entry|lower|upper)|Age")
_MOST_SCALE_POINTS = 11  # a scale from 0 to 10 often labels only its ends


@dataclass
class Variable:
    """A column, the labels of its values, and the ranges of values that mean missing.

    `values` is None if the column holds something that a table cannot, such as lists.
    """

    name: str
    values: pd.Series | None
    labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()


def as_table(variables: Sequence[Variable]) -> pd.DataFrame:
    """The usable columns, with the types that the same table has when it is read from CSV."""
    usable = [(variable, variable.values) for variable in variables if variable.values is not None]
    if not usable or not len(usable[0][1]):
        raise DataError("it has no rows of data.")
    limits.check_table(len(usable[0][1]), len(usable))
    if unusable := [variable.name for variable in variables if variable.values is None]:
        warn(
            f"the columns {listing(unusable)} hold lists, matrices or other objects, not one "
            "value for each row, and are left out."
        )
    usable = [_digits_as_numbers(*pair) for pair in usable]
    columns = [(spelling.text_of(v.name), _plain(v, values)) for v, values in usable]
    for (variable, _), (_, values) in zip(usable, columns, strict=True):
        if variable.labels and values.dtype.kind == "f":
            for doubt in _labels_left_behind(variable, values):
                warn(doubt)
    return as_frame(columns)


def _digits_as_numbers(variable: Variable, column: pd.Series) -> tuple[Variable, pd.Series]:
    """A text column of labelled codes, such as '1' and '2', as the same column of numbers."""
    if variable.labels and pd.api.types.is_string_dtype(column.dtype) and not variable.missing:
        texts = [text for text in map(spelling.text_of, column.dropna().unique()) if text]
        if all(map(str.isdecimal, texts)):
            labels = {float(k): v for k, v in variable.labels.items() if str(k).strip().isdecimal()}
            return Variable(variable.name, None, labels), pd.to_numeric(column, errors="coerce")
    return variable, column


def _plain(variable: Variable, column: pd.Series) -> Any:
    kind, declares = column.dtype.kind, bool(variable.labels or variable.missing)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [level for level in column.cat.categories if spelling.text_of(level)]
        return _factor(column.cat.set_categories(levels).cat.remove_unused_categories().array)
    if kind in "mM" or (kind == "b" and not column.hasnans):
        return column.array if kind in "mM" else column.to_numpy(dtype=bool)
    if kind in "iu" and not declares and not column.hasnans:
        return column.to_numpy(dtype=np.int64 if kind == "i" else np.uint64)
    if kind in "iuf" and (kind == "f" or not (column.abs() > 2**53).any()):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if kind == "f" and column.dtype.itemsize == 4:  # Stata's default: 0.51 is 0.50999999
            distinct, index = np.unique(values.astype(np.float32), return_inverse=True)
            values = distinct.astype(str).astype(float)[index]
        values[np.isnan(values)] = np.nan  # R's NA has bits of its own
        return _declared(variable, values) if declares else values
    values = column.astype(object).to_numpy(copy=True)
    blanks = {"", *(str(low).strip() for low, _ in variable.missing)}
    try:
        index, distinct = pd.factorize(values)
    except TypeError:  # cells that hold lists
        index, distinct = np.where(column.isna(), -1, np.arange(len(values))), values
    blank = [isinstance(cell, str) and cell.strip() in blanks for cell in distinct]
    values[np.array([*blank, True])[index]] = np.nan
    return values


def _factor(factor: pd.Categorical) -> Any:
    """Plain text, unless that would lose the order of the levels, or turn them into numbers."""
    keys = [spelling.key_of(level) for level in factor.categories]
    in_order = np.array_equal(spelling.natural_order(keys), np.arange(len(keys)))
    if in_order and np.isnan(spelling.parse_numbers(keys)).all():
        return np.asarray(factor, dtype=object)
    return factor


def _declared(variable: Variable, numbers: Floats) -> Any:
    """Labels in place of codes where every code has one, so that sites 1, 2, 3 are levels."""
    keys = {code: spelling.key_of(label) for code, label in variable.labels.items()}
    missing = np.isin(numbers, [code for code in keys if keys[code] in spelling.MISSING - {"-"}])
    for low, high in variable.missing:
        missing |= (low <= numbers) & (numbers <= high)
    silent = {key for key in keys.values() if spelling.is_missing(key) or key in spelling.UNTESTED}
    silent -= spelling.DASHES if "+" in keys.values() else set()
    unanswered = np.isin(numbers, [code for code in keys if keys[code] in silent])
    answers = set(np.unique(numbers[~(missing | unanswered | np.isnan(numbers))]).tolist())
    blanks = blanks_for_codes(numbers)
    if not _labels_say_more(variable, answers):
        return np.where(missing | unanswered, blanks, numbers)

    # "Refused" stays a level, as it may be wanted as one.
    index, codes = pd.factorize(np.where(missing, np.nan, numbers), sort=True)
    texts = [variable.labels.get(code) or f"{spelling.text_of(code)} (no label)" for code in codes]
    if len(set(texts)) < len(texts):
        return np.where(missing | unanswered, blanks, numbers)
    levels = pd.Index(list(map(Label.of, texts, codes.tolist())), dtype=object)
    values = _factor(pd.Categorical.from_codes(index, levels))
    return np.where(missing, blanks, values) if values.dtype == object else values


def _labels_say_more(variable: Variable, answers: set[float]) -> bool:
    keys = [spelling.key_of(variable.labels.get(code, "")) for code in answers]
    if answers <= {0, 1} and names_a_status(str(variable.name)):
        # A status of 0 and 1 needs no labels, which may be any words: 'no PD' and 'PD'.
        readable = all(spelling.word(key) in spelling.STATUS for key in keys)
        return bool(keys) and (readable or _agreement(variable) < 0)
    return bool(keys) and all(keys)


def _agreement(variable: Variable) -> int:
    """Positive if the labels read as 0 for no and 1 for yes, negative if the reverse, else 0."""
    zero, one = (spelling.key_of(variable.labels.get(code, "")) for code in (0, 1))

    def yes(key: str) -> int:
        key = key.replace("_", " ")
        if _SAYS_NO.search(key) or key in spelling.DASHES or key == "n":
            return -1
        return int(key in ("+", "y", "1") or bool(_SAYS_YES.search(key)))

    return yes(one) - yes(zero)


def _labels_left_behind(variable: Variable, values: Floats) -> Iterator[str]:
    """Warnings for labelled numbers that stay numbers, and may not be what they seem."""
    name, distinct = str(variable.name), np.unique(values[~np.isnan(values)]).tolist()
    labelled = [code for code in distinct if code in variable.labels]
    legend = ", ".join(f"{spelling.text_of(c)} as {variable.labels[c]!r}" for c in labelled[:5])
    if not labelled:
        return
    is_status = names_a_status(name)
    if set(distinct) <= {0, 1}:
        if _agreement(variable) < is_status:  # under any name, it may be meant for a status
            yield (
                f"the file labels column {name!r} with {legend}. As a status or test, 1 is taken "
                f"for yes. If it means no, pass codes={{{name!r}: {{0: 1, 1: 0}}}} to the model."
            )
    elif len(labelled) < len(distinct) and (
        is_status or len(distinct) > _MOST_SCALE_POINTS or _NAMES_AN_AGE.search(name)
    ):
        yield (
            f"the file labels some numbers in column {name!r}: {legend}. They are kept as "
            "numbers. If one stands for no answer, give it to the model in "
            f"na_values={{{name!r}: [...]}}."
        )
