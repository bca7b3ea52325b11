"""LINKAGE and PLINK files, whose columns go by position unless a header says otherwise."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools
from bayespen.data.layouts.programs import IDS, ROLES
from bayespen.data.layouts.recoding import among, replaced, spelt
from bayespen.data.table.origin import RowNames, inherit_origin, reading_notes, remember_origin
from bayespen.data.table.roles import names_an_age
from bayespen.data.table.values import NO_PARENT, parse_numbers, squashed
from bayespen.errors import DataError, listing, warn

_HEADERS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO"]
_ROLES = dict(zip(_HEADERS, [*ROLES[:5], "affected"], strict=True))
# What people call each of those columns. 'fid' and 'pid' have several meanings.
_CALLED = {
    "FID": r"(fam|family|familie|ped|pedigree|kindred|kin)(id|no|nr|num|number|code|name)?",
    "IID": r"(i|ind|indiv|individ|individual|person|per|sample|subject|ego|member)?(id|no|number)"
    r"|ind|indiv|individual|person|sample|subject|ego|who",
    "PAT": r"(father|fath|fa|dad|pa|pat|paternal|sire|vater)(id|no)?",
    "MAT": r"(mother|moth|mo|mom|mum|ma|mat|maternal|dam|mutter)(id|no)?|mid",
    "SEX": r"sex|gender|gndr|geschlecht",
    "PHENO": r"pheno(type)?1?|status|disease|aff(ected|ection)?(status)?",
}
_OTHER_COLUMNS = re.compile(r"carrier|geno(type)?|proband|twin|yob|birthyear|dead|died|liab\w*")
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
    if not (len(names) <= width and len(_named(names)) >= 3 - (len(names) >= len(_HEADERS))):
        return None
    return names + [f"column_{number}" for number in range(len(names) + 1, width + 1)]


def _named(headers: list[str]) -> dict[str, int]:
    """The position of each of PLINK's first columns that some header names."""
    keys, found = list(map(squashed, headers)), {}
    for column, form in _CALLED.items():
        if matches := [at for at, key in enumerate(keys) if re.fullmatch(form, key)]:
            found[column] = matches[0]
    # Next to the mother, 'fid' or 'pid' is the father. Elsewhere it is the person or the family.
    unclear = [at for at, key in enumerate(keys) if key in ("fid", "pid")]
    for at in reversed(unclear):
        if "PAT" not in found and abs(at - found.get("MAT", -9)) == 1:
            found["PAT"] = at
        else:
            found.setdefault("IID" if keys[at] == "pid" and "IID" not in found else "FID", at)
    return found


def with_named_ids(table: pd.DataFrame) -> pd.DataFrame | None:
    """The table with our names for its ids, if its headers name a person and both parents."""
    found = _named(list(map(str, table.columns)))
    if not {"IID", "PAT", "MAT"} <= set(found):
        return None
    ours = {found.get(old): new for old, new in zip(_HEADERS, IDS, strict=False)}
    named = table.set_axis([ours.get(at, name) for at, name in enumerate(table.columns)], axis=1)
    inherit_origin(named, table)
    return named


def _by_header_or_position(names: list[str]) -> list[str]:
    """PLINK's names where the headers say so, and by position where they leave room for that."""
    found = _named(names)
    # Without a family every column comes one sooner, and the parents may be in either order.
    swapped = ["FID", "IID", "MAT", "PAT", "SEX", "PHENO"]
    ids = {at: column for column, at in found.items() if column in _HEADERS[:4]}
    orders = [_HEADERS, swapped, _HEADERS[1:], swapped[1:]]
    guessed = []
    fitting = (order for order in orders if ids.items() <= set(enumerate(order)))
    for at, (column, name) in enumerate(zip(next(fitting, []), names, strict=False)):
        other = names_an_age(name) or _OTHER_COLUMNS.fullmatch(squashed(name))
        if at not in found.values() and column not in found and not other:
            found[column] = at
            if name != f"column_{at + 1}":
                guessed.append(f"{name!r} as {_ROLES[column]}")
    if not {"IID", "PAT", "MAT"} <= set(found):
        raise DataError(
            f"The header ({listing(names)}) does not say which columns hold the person and the "
            "parents, and is not in LINKAGE's order. Call them family, id, father and mother."
        )
    if guessed:
        warn(
            "some names in the header are not known, so their position decides: "
            f"{', '.join(guessed)}. If that is wrong, name the columns {', '.join(ROLES[:5])} and "
            "affected."
        )
    plink = {at: column for column, at in found.items()}
    return [plink.get(at, name) for at, name in enumerate(names)]


def _check_sense(people: pd.DataFrame) -> None:
    """Refuse columns that cannot be what their position makes them."""
    family = spelt(people["FID"]) if "FID" in people else np.full(len(people), "", dtype=object)
    ids, parents = spelt(people["IID"]), [spelt(people[column]) for column in ("PAT", "MAT")]

    def listed(families: NDArray[np.object_], persons: NDArray[np.object_]) -> int:
        everyone = set(families + " " + persons)
        return sum(len(everyone & set(families + " " + parent)) for parent in parents)

    everyone, fault = pd.Index(family + " " + ids), ""
    sex = spelt(people["SEX"]) if "SEX" in people else np.full(len(people), "")
    fathers, mothers = (sex[everyone.isin(family + " " + parent)] for parent in parents)
    wrong = np.sum(fathers == "2") + np.sum(mothers == "1")
    if np.any(ids == "0") and np.any(parents[0] == "0") | np.any(parents[1] == "0"):
        fault = "the second holds the id 0, which stands for an unknown parent"
    elif listed(ids, family) > listed(family, ids):
        fault = "the parents are found in the first column, and not in the second"
    elif 4 * everyone.duplicated().sum() > len(everyone):
        fault = "the second repeats ids within a family"
    elif len(set(sex) - {"", "0", "1", "2"}) > max(3, np.isin(sex, ["1", "2"]).sum()):
        fault = f"the fifth holds {listing(pd.unique(sex), 4)}, which are not sexes"
    elif wrong > 1 and 4 * wrong > len(fathers) + len(mothers):
        fault = f"that makes {wrong:,} of the fathers female or of the mothers male"
    if fault:
        raise DataError(
            "The columns were taken in LINKAGE's order (family, id, father, mother, sex, status), "
            f"but {fault}. Give the file a header that has those names."
        )
    if 4 * wrong > len(fathers) + len(mothers):
        warn(
            "the columns were taken in LINKAGE's order (family, id, father, mother, sex, status), "
            "which makes a father female or a mother male. If the order is another, add a header."
        )
    if set(parents[0]) - {"", *NO_PARENT} and not listed(family, ids):
        warn(
            "the columns were taken in LINKAGE's order (family, id, father, mother), but none of "
            "the parents has a row. If the order is another, add a line of names."
        )


def with_plink_headers(table: pd.DataFrame) -> pd.DataFrame:
    """The table with PLINK's names for its first columns, and names for the unnamed others."""
    names = [f"column_{at + 1}" if n == at else str(n) for at, n in enumerate(table.columns)]
    rows, keep = RowNames(table), np.ones(len(table), dtype=bool)
    if _is_after_makeped(table):
        people, keep = _before_makeped(table.set_axis(names, axis=1))
    else:
        people = table.set_axis(_by_header_or_position(names), axis=1)
        if not {"IID", "PAT", "MAT"} <= set(_named(names)):
            _check_sense(people)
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
