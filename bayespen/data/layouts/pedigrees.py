"""`bp.read_pedigrees`: other programs' pedigree files, recoded to our columns."""

import io
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bayespen.data.files import unpack
from bayespen.data.files.reading import file_name, read_table, reading
from bayespen.data.files.stacking import stack_families
from bayespen.data.layouts import linkage
from bayespen.data.layouts.canrisk import is_canrisk, read_canrisk
from bayespen.data.layouts.programs import IDS, NAMED, OURS, PLINK, ROLES, layout_of
from bayespen.data.layouts.recoding import among, replaced, spelt, translated
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.data.table.origin import inherit_origin, reading_notes, remember_origin
from bayespen.data.table.values import SEXES, squashed
from bayespen.errors import DataError, FitWarning, listing, noting_warnings, warn

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_PED_SUFFIXES = {".ped", ".fam", ".pre", ".psam"}
# What operating systems, Office and editors leave in a folder.
_HIDDEN = re.compile(r"\..*|~\$.*|.*~|#.*#|desktop\.ini|(eh)?thumbs\.db|icon\r", re.IGNORECASE)


def read_pedigrees(
    source: Source | Sequence[Source] | Mapping[str, Source],
    phenotypes: Source | None = None,
    *,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read pedigrees in our layout or that of CanRisk, BOADICEA, PanelPRO, FamEvent or LINKAGE.

    The layout is recognised by its headers, or for PLINK and LINKAGE by having none.

    Parameters
    ----------
    source
        A file in any form that `read_table` takes, or a DataFrame. Or several of them, as a list,
        a dict by name or a folder: their families stay apart, even if their labels are the same.
    phenotypes
        A second file or DataFrame with more columns, such as the `age`, `carrier` and `proband`
        that a PLINK file lacks. Rows are matched by `family` and `id` (or `FID` and `IID`), or
        by `id` alone if no two families share one.
    sheet
        The sheet of `source`, if it is a workbook.

    Returns
    -------
    DataFrame
        The source's rows in their order. The columns are those of `family`, `id`, `father`,
        `mother`, `sex` (F or M), `age`, `affected`, `carrier`, `proband`, `current_age` and
        `twin` that the source has, then its other columns. Unknown parents are blank. A CanRisk
        file gives a status and an age for each cancer, such as `BC1` and `age_BC1`, and a test
        result for each gene, such as `BRCA1`.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> panelpro = pd.DataFrame({
    ...     "ID": [1, 2], "MotherID": [0, 1], "FatherID": [0, 0], "Sex": [0, 1],
    ...     "CurAge": [71, 45], "isAff": [1, 0], "Age": [52, None],
    ... })
    >>> bp.read_pedigrees(panelpro)[["id", "mother", "sex", "age", "affected"]]
       id  mother sex   age  affected
    0   1     NaN   F  52.0         1
    1   2     1.0   M  45.0         0
    """
    with noting_warnings() as notes:
        parts = _several(source)
        table = _stacked(parts, sheet) if parts else _recoded(source, sheet)
        # Several families without a label would repeat ids, which the models refuse.
        people = table if "family" in table else table.assign(family=1)
        if phenotypes is not None:
            given = phenotypes if is_table(phenotypes) else read_table(phenotypes)
            people = _join_phenotypes(people, more := as_dataframe(given, "phenotypes"))
            notes += reading_notes(more)
    first = [role for role in ROLES if role in people]
    people = people[first + [name for name in people.columns.unique() if name not in first]]
    inherit_origin(people, table, notes)
    return people


def _several(source: Any) -> list[tuple[str, Any]]:
    """The name and source of each of several sources, or nothing if this is a single one."""
    if isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir():
        paths = sorted(Path(source).expanduser().iterdir())
        source = [path for path in paths if path.is_file() and not _HIDDEN.fullmatch(path.name)]
    if not isinstance(source, list | tuple | Mapping):
        return []
    if not source:
        raise DataError("source holds no files or tables.")
    if isinstance(source, Mapping):
        return [(str(name), part) for name, part in source.items()]
    return [
        (Path(part).stem if isinstance(part, str | os.PathLike) else str(at), part)
        for at, part in enumerate(source, 1)
    ]


def _stacked(parts: list[tuple[str, Any]], sheet: str | int | None) -> pd.DataFrame:
    read = []
    for name, part in parts:
        try:
            read.append((name, _recoded(part, sheet)))
        except DataError as error:
            raise DataError(f"In {name!r}: {error}") from None
    table = stack_families(read)
    for role in ("age", "affected", "carrier", "proband"):
        if role in table and (lacking := [name for name, part in read if role not in part]):
            warn(f"there is no column for {role!r} in {listing(lacking)}. It is left blank.")
    remember_origin(table, "", None, [note for _, part in read for note in reading_notes(part)])
    return table


def _recoded(source: Any, sheet: str | int | None) -> pd.DataFrame:
    """One source with our headers and codes."""
    is_ped_file = False
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        is_ped_file = not _PED_SUFFIXES.isdisjoint(Path(file_name(source).lower()).suffixes)
        # Of the attempts to read it, only the one that is kept may warn.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            source = _read(source, sheet, is_ped_file)
        for note in reading_notes(source):
            warn(note)
    table = as_dataframe(source, "source")
    layout = layout_of(table, is_ped_file)
    # Without a header, or with one that is a comment, the columns go by their position.
    bare = list(table) == list(range(table.shape[1])) or str(table.columns[0]).startswith("#")
    named = None if layout else linkage.with_named_ids(table)
    if not layout and (is_ped_file or bare) and (named is not None or linkage.is_linkage(table)):
        table, layout = linkage.with_plink_headers(table), PLINK
    elif named is not None and "mid" in map(squashed, table.columns):  # as pedtools saves it
        table, layout = named, layout_of(named)
    if layout is None:
        known = "; ".join(
            f"{layout.name}: {', '.join(layout.headers[role] for role in IDS)}" for layout in NAMED
        )
        raise DataError(
            f"These are not the columns of a known pedigree layout: {listing(table.columns, 20)}.\n"
            f"Expected one of ({known}), or six columns without a header, as in a PLINK .fam file. "
            "For other columns use read_table, and name them in the model, as in father='dad'."
        )
    people = layout.apply(table)
    inherit_origin(people, table)
    return people


def _read(source: Any, sheet: str | int | None, is_ped_file: bool) -> pd.DataFrame:
    """The file with its header, or with numbered columns if it is in the LINKAGE layout."""
    name = file_name(source)
    with reading(name):
        data = unpack.read_bytes(source)
        opening = data[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
        if is_canrisk(opening):
            return read_canrisk(data, Path(name).name)

    def attempt(header: Any) -> pd.DataFrame:
        file = io.BytesIO(data)
        file.name = name
        return read_table(file, sheet=sheet, header=header)

    try:
        table = attempt("auto")
        if layout_of(table, is_ped_file) or linkage.with_named_ids(table) is not None:
            return table
    except DataError as error:
        table = error
    # A first person with words for ids can pass for a header.
    bare = None
    with suppress(DataError):
        bare = attempt(None)
    names = None if bare is None else linkage.header_in_comment(opening, bare.shape[1])
    if bare is None or not (names or linkage.is_linkage(bare)):
        if isinstance(table, DataError):
            raise table
        return table
    if names:
        named = bare.set_axis([f"#{names[0]}", *names[1:]], axis=1)
        inherit_origin(named, bare)
        return named
    return bare


def _join_phenotypes(people: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Add the columns of `more` to the people whom its rows name."""
    found = OURS.find(more) | {r: at for r, at in PLINK.find(more).items() if r in IDS}
    if "id" not in found:
        raise DataError(
            f"phenotypes needs a column 'id' or 'IID', but has {listing(more.columns, 20)}."
        )
    role_at = {at: role for role, at in found.items()}
    names = [role_at.get(at, header) for at, header in enumerate(more.columns)]
    by: list[str] = [role for role in ("family", "id") if role in found]
    theirs, ours = _identities(more.set_axis(names, axis=1), by), _identities(people, by)
    for identities, where in [(theirs, "phenotypes"), (ours, "the pedigrees")]:
        if identities.has_duplicates:
            raise DataError(
                f"Some people occur twice in {where}, going by {' and '.join(by)}: "
                f"{listing(identities[identities.duplicated()].unique())}. Give each person one "
                "row" + ("." if "family" in by else ", and phenotypes a column 'family' or 'FID'.")
            )
    row = theirs.get_indexer(ours)
    strangers = theirs[~theirs.isin(ours)]
    if len(strangers) == len(theirs):
        raise DataError(
            f"Nobody in phenotypes ({listing(theirs, 3)}) is in the pedigrees ({listing(ours, 3)})."
        )
    if len(strangers):
        warn(
            f"{len(strangers):,} rows of phenotypes name nobody in the pedigrees, and are left "
            f"out: {listing(strangers)}."
        )
    result = people.copy()
    for at, name in enumerate(names):
        if name in by:
            continue
        added = more.iloc[:, at].reset_index(drop=True).reindex(row).set_axis(people.index)
        if name == "sex" and among(added, {"", *SEXES}).all():
            added = translated(added, SEXES)
        result[name] = _merged(result[name], added, ours) if name in result else added
    return result


def _identities(table: pd.DataFrame, by: list[str]) -> pd.Index:
    return pd.Index([" ".join(parts) for parts in zip(*(spelt(table[r]) for r in by), strict=True)])


def _merged(first: pd.Series, second: pd.Series, identities: pd.Index) -> pd.Series:
    """One column from two that fill each other's blanks."""
    left, right = spelt(first), spelt(second)
    clash = (left != right) & (left != "") & (right != "")
    if clash.any():
        raise DataError(
            f"The pedigrees and phenotypes disagree on {first.name!r} for "
            f"{listing(identities[clash])}. Correct one, or remove the column from phenotypes."
        )
    return replaced(first, (left == "") & (right != ""), second)
