"""LINKAGE and PLINK files, whose columns are known by their position: before MAKEPED and after."""

import numpy as np
import pandas as pd

from bayespen.arrays import Bools
from bayespen.data.layouts.recoding import among, replaced, spelt
from bayespen.data.table.origin import RowNames, reading_notes, remember_origin
from bayespen.data.table.roles import is_usual_header
from bayespen.data.table.values import parse_numbers

_HEADERS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO"]
# MAKEPED puts three pointers after the parents: to the first child, and to two next siblings.
_FIRST_CHILD, _MAKEPED_SEX, _MAKEPED_PROBAND = 4, 7, 8


def is_linkage(table: pd.DataFrame) -> bool:
    """Whether the first row is a person: a founder, or with a number for sex or status."""
    if table.shape[1] < len(_HEADERS) - 1:  # the status may come from phenotypes
        return False
    numbers = parse_numbers(spelt(table.iloc[0, 2:6]))
    return bool((numbers[:2] == 0).all() or np.isfinite(numbers[2:]).any())


def header_in_comment(text: str, width: int) -> list[str] | None:
    """The names in a line such as `# fam id dad mum sex status age`, for `width` columns."""
    names: list[str] = []
    for line in filter(str.strip, text[: 2**20].splitlines()):
        if not line.startswith("#"):
            break
        names = line.lstrip("#").split()
    if not (len(_HEADERS) <= len(names) <= width and any(map(is_usual_header, names))):
        return None
    return names + [f"column_{number}" for number in range(len(names) + 1, width + 1)]


def with_plink_headers(table: pd.DataFrame) -> pd.DataFrame:
    """The table with PLINK's names for its first columns, and names for the unnamed others."""
    names = [f"column_{at + 1}" if name == at else name for at, name in enumerate(table.columns)]
    rows, keep = RowNames(table), np.ones(len(table), dtype=bool)
    if _is_after_makeped(table):
        people, keep = _before_makeped(table.set_axis(names, axis=1))
    else:
        people = table.set_axis(_HEADERS[: len(names)] + names[len(_HEADERS) :], axis=1)
    if rows.file is not None:
        people = people.reset_index(drop=True)
        remember_origin(people, rows.file, rows.labels[keep], reading_notes(table))
    return people


def _people(table: pd.DataFrame, position: int) -> pd.Index:
    """The people whom a column names, each with the family's label."""
    return pd.Index(spelt(table.iloc[:, 0]) + " " + spelt(table.iloc[:, position]))


def _is_after_makeped(table: pd.DataFrame) -> bool:
    """Whether the fifth column names people's children, where sex would be 1 or 2 for most."""
    if (
        table.shape[1] <= _MAKEPED_PROBAND
        or not among(table.iloc[:, _MAKEPED_SEX], {"1", "2"}).any()
    ):
        return False
    everyone, first_child = _people(table, 1), _people(table, _FIRST_CHILD)
    children = {
        pair for parent in (2, 3) for pair in zip(_people(table, parent), everyone, strict=True)
    }
    points = ~among(table.iloc[:, _FIRST_CHILD], {"0"})
    right = [pair in children for pair in zip(everyone[points], first_child[points], strict=True)]
    return 2 * sum(right) > len(right) and not points.all()


def _before_makeped(table: pd.DataFrame) -> tuple[pd.DataFrame, Bools]:
    """Undo MAKEPED: drop its pointers, and close the loops that it broke by doubling a person."""
    family, number = spelt(table.iloc[:, 0]), parse_numbers(spelt(table.iloc[:, _MAKEPED_PROBAND]))
    has_parents = ~among(table.iloc[:, 2], {"0"})
    everyone, keep = _people(table, 1), np.ones(len(table), dtype=bool)
    table = table.copy()
    for label, loop in set(zip(family[number > 1], number[number > 1], strict=True)):
        pair = (family == label) & (number == loop)
        if pair.sum() == 1 and loop == 2:  # the first loop may be broken at the proband, who has 1
            pair |= (family == label) & (number == 1)
        rows = np.flatnonzero(pair)
        original, *copies = rows[np.argsort(~has_parents[rows], kind="stable")]
        keep[copies] = False
        for parent in (2, 3):
            of_copy = _people(table, parent).isin(everyone[copies])
            table.isetitem(parent, replaced(table.iloc[:, parent], of_copy, table.iat[original, 1]))

    order = [0, 1, 2, 3, _MAKEPED_SEX, *range(_MAKEPED_PROBAND + 1, table.shape[1])]
    known = _HEADERS[: len(order)]
    people = table.iloc[:, order].set_axis([*known, *table.columns[order[len(known) :]]], axis=1)
    # MAKEPED numbers everyone afresh, and ends each row with "Ped: Smith Per: john".
    if people.shape[1] >= len(_HEADERS) + 4 and among(people.iloc[:, -4], {"ped:"}).all():
        family, person = people.iloc[:, -3], people.iloc[:, -1]
        people = people.iloc[:, :-4].assign(original_family=family, original_id=person)
    # This proband is where LINKAGE starts its sums, and is mostly just the first person.
    return people.assign(makeped_proband=(number == 1) * 1)[keep], keep
