"""Put separately saved families into one table, without merging those that share a label."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespen.data.files.grid import as_frame
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import MISSING, key_of, squashed, text_of
from bayespen.errors import DataError

_FAMILY = re.compile(r"(fam|family|ped|pedigree|kindred)(id|no|nr|num|number|code|name)?|fid")


def names_a_family(header: object) -> bool:
    """Whether a header is a usual name for the column of families."""
    return _FAMILY.fullmatch(squashed(header)) is not None


def names_a_parent(header: object) -> bool:
    """Whether a header is a usual name for the column of mothers."""
    return re.match(r"moth|mom|mum|mat$|maternal|mid$", squashed(header)) is not None


def stack_families(parts: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """The rows of named tables, each of which holds its own families.

    A table without a column of families is one family, which takes the table's name. A label that
    several tables use gets the table's name added.

    Examples
    --------
    >>> one = pd.DataFrame({"family": ["XXXX"], "id": [1]})
    >>> stack_families([("ann", one), ("bo", one), ("cy", one[["id"]])])["family"].tolist()
    ['XXXX (ann)', 'XXXX (bo)', 'cy']
    """
    names, tables = [name for name, _ in parts], [table for _, table in parts]
    if len(set(map(key_of, names))) < len(names):
        names = [f"{name} {at}" for at, name in enumerate(names, 1)]
    spellings: dict[str, Any] = {}
    tables = [_respelt(table, spellings) for table in tables]
    headers = list(dict.fromkeys(header for table in tables for header in table))
    header = "family" if "family" in headers else next(filter(names_a_family, headers), "family")

    families = []
    for name, table in zip(names, tables, strict=True):
        labels = table[header].tolist() if header in table else [None] * len(table)
        if all(key_of(label) in MISSING for label in labels):
            labels = [int(name) if name.isdecimal() else name] * len(table)
        families.append(labels)
    users = Counter(key for labels in families for key in set(map(key_of, labels)) - MISSING)
    family = [
        f"{text_of(label)} ({name})" if users[key_of(label)] > 1 else label
        for name, labels in zip(names, families, strict=True)
        for label in labels
    ]
    columns = {other: _joined(tables, other) for other in headers if other != header}
    return as_frame([(header, pd.Series(family, dtype=object).infer_objects()), *columns.items()])


def _respelt(table: pd.DataFrame, spellings: dict[str, Any]) -> pd.DataFrame:
    """The table with each header as the first table that had it spelt it: `Geno` or `geno`."""
    headers = [spellings.setdefault(header_key(header), header) for header in table.columns]
    return table.set_axis(headers, axis=1) if len(set(headers)) == len(headers) else table


def _joined(tables: Sequence[pd.DataFrame], header: Any) -> pd.Series:
    """One column of all tables. In R, one that is all NA has another type than its fellows."""
    parts = [
        table[header] if header in table else pd.Series(np.full(len(table), np.nan))
        for table in tables
    ]
    if any(part.ndim > 1 for part in parts):
        raise DataError(f"several columns are named {header!r}. Rename or remove all but one.")
    if all(part.dtype == parts[0].dtype for part in parts):
        return pd.concat(parts, ignore_index=True)
    cells = [np.nan if cell is pd.NA else cell for part in parts for cell in part.tolist()]
    return pd.Series(cells, dtype=object).infer_objects()
