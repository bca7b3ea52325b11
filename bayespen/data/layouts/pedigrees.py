"""`bp.read_pedigrees`: other programs' pedigree files, recoded to our columns."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Ints
from bayespen.data.files.reading import read_table
from bayespen.data.table import values as spelling
from bayespen.data.table.cells import Cells
from bayespen.data.table.columns import Columns
from bayespen.data.table.origin import inherit_origin
from bayespen.data.table.roles import check_frame, header_key
from bayespen.errors import DataError, listing, warn

Labels = NDArray[Any]
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

SEXES = dict.fromkeys(["f", "female", "woman"], "F") | dict.fromkeys(["m", "male", "man"], "M")
NOT_A_TWIN = frozenset(["0", "no", "n", "false"])

_IDS = ["family", "id", "father", "mother"]
_ROLES = [*_IDS, "sex", "age", "affected", "carrier", "proband", "current_age", "twin"]


@dataclass(frozen=True)
class _Layout:
    """A program's headers for each role, and what its codes mean. None means unknown."""

    name: str
    headers: Mapping[str, str]
    codes: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    no_parent: Collection[str] = ("0",)

    def find(self, table: pd.DataFrame) -> dict[str, int]:
        """The position of each role's column."""
        keys = [header_key(header).lstrip("#") for header in table.columns]
        found = {}
        for role, headers in self.headers.items():
            positions = [at for at, key in enumerate(keys) if key in headers.casefold().split()]
            if len(positions) > 1:
                raise DataError(
                    f"{len(positions)} columns could be {role!r}: "
                    f"{listing(table.columns[positions])}. Rename or remove all but one."
                )
            if positions:
                found[role] = positions[0]
        return found

    def fits(self, table: pd.DataFrame) -> bool:
        """Whether the table has this program's ids, and for PanelPRO one more of its columns."""
        keys = {header_key(header).lstrip("#") for header in table.columns}
        present = {r for r, names in self.headers.items() if keys & set(names.casefold().split())}
        # Many tables say FatherID, and only PanelPRO's have 0 for female.
        own = self is not _PANELPRO or bool(keys & {"isproband", "curage", "isaff"})
        return own and {"id", "father", "mother"} <= present


def _headers(*names: str) -> dict[str, str]:
    return dict(zip(_ROLES, names, strict=False))


_ZERO_IS_FEMALE = {"sex": {"0": "F", "1": "M", **SEXES}}
_OURS = _Layout("bayespen", _headers(*_ROLES))
_PANELPRO = _Layout(
    "PanelPRO",
    _headers(
        *["PedigreeID", "ID", "FatherID", "MotherID", "Sex", "Age", "isAff", "Geno"],
        *["isProband", "CurAge", "Twins"],
    ),
    _ZERO_IS_FEMALE,
    no_parent=("0", "-999"),
)
_FAMEVENT = _Layout(
    "FamEvent",
    _headers(
        *["famID", "indID", "fatherID", "motherID", "gender", "time", "status", "mgene"],
        *["proband", "currentage"],
    ),
    _ZERO_IS_FEMALE,
)
_PLINK = _Layout(
    "PLINK",
    _headers(*_ROLES)
    | _headers("FID", "IID", "PAT", "MAT")
    | {"affected": "PHENO PHENO1 PHENOTYPE status"},
    {
        "sex": {"1": "M", "2": "F", "0": None, "-9": None, **SEXES},
        "affected": {"1": 0.0, "2": 1.0, "0": None, "-9": None},
    },
)
_LAYOUTS = [_OURS, _FAMEVENT, _PANELPRO, _PLINK]
_PLINK_HEADERS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO"]


def read_pedigrees(
    source: Source, phenotypes: Source | None = None, *, sheet: str | int | None = None
) -> pd.DataFrame:
    """Read pedigrees in our own, the PanelPRO, the FamEvent or the PLINK/LINKAGE layout.

    The layout is recognised by its headers, or for PLINK and LINKAGE by having none.

    Parameters
    ----------
    source
        A file in any form that `read_table` takes, or a DataFrame.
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
        `twin` that the source has, then its other columns. Unknown parents are blank.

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
    table = source if isinstance(source, pd.DataFrame) else _read(source, sheet)
    check_frame(table, "source")
    if list(table.columns) == list(range(table.shape[1])) and _is_linkage(table):
        table = _with_plink_headers(table)
    layout = next((layout for layout in _LAYOUTS if layout.fits(table)), None)
    if layout is None:
        known = "; ".join(
            f"{layout.name}: {', '.join(layout.headers[role] for role in _IDS)}"
            for layout in _LAYOUTS
        )
        raise DataError(
            f"These are not the columns of a known pedigree layout: {listing(table.columns, 20)}.\n"
            f"Expected one of ({known}), or six columns without a header, as in a PLINK .fam file. "
            "For other columns use read_table, and name them in the model, as in father='dad'."
        )
    result = _recode(table, layout)
    if phenotypes is not None:
        more = phenotypes if isinstance(phenotypes, pd.DataFrame) else read_table(phenotypes)
        result = _join(result, more)
    first = [role for role in _ROLES if role in result]
    result = result[first + [name for name in result.columns.unique() if name not in first]]
    result.attrs = {}
    if isinstance(result.index, pd.RangeIndex):
        inherit_origin(result, table)
    return result


def _read(path: str | os.PathLike[str], sheet: str | int | None) -> pd.DataFrame:
    """The file with its header, or with numbered columns if it is in the LINKAGE layout."""
    try:
        table = read_table(path, sheet=sheet)
    except DataError:
        bare = read_table(path, sheet=sheet, header=None)
        if not _is_linkage(bare):
            raise
        return bare
    if any(layout.fits(table) for layout in _LAYOUTS):
        return table
    # A first person with words for ids can pass for a header.
    bare = read_table(path, sheet=sheet, header=None)
    return bare if _is_linkage(bare) else table


def _is_linkage(bare: pd.DataFrame) -> bool:
    """Whether the first row is a person: it has numbers for sex and status."""
    keys = [spelling.key_of(cell) for cell in bare.iloc[0, 4:6]]
    return len(keys) == 2 and bool(np.isfinite(spelling.parse_numbers(keys)).any())


def _with_plink_headers(bare: pd.DataFrame) -> pd.DataFrame:
    extra = [f"column_{number}" for number in range(7, bare.shape[1] + 1)]
    table = bare.set_axis(_PLINK_HEADERS + extra, axis=1)
    inherit_origin(table, bare)
    return table


def _keys(column: pd.Series) -> tuple[Ints, list[str]]:
    """Each row's index into the column's distinct spellings, with "" for missing."""
    index, texts, _ = Cells(column, (), {}).distinct()
    keys = [text.casefold() for text in texts]
    return index, ["" if key in spelling.MISSING_AMONG_NUMBERS else key for key in keys]


def _among(column: pd.Series, spellings: Collection[str]) -> Bools:
    index, keys = _keys(column)
    return np.array([key in spellings for key in keys])[index]


def _translated(column: pd.Series, meanings: Mapping[str, object]) -> pd.Series:
    index, keys = _keys(column)
    values = np.array([meanings.get(key) for key in keys], dtype=object)[index]
    return pd.Series(values, index=column.index).infer_objects()


def _recode(table: pd.DataFrame, layout: _Layout) -> pd.DataFrame:
    found = layout.find(table)
    role_at = {at: role for role, at in found.items()}
    # Another program's column that has one of our names must not fill that role.
    names = [
        role_at.get(at, f"{header}_in_file" if header_key(header) in found else header)
        for at, header in enumerate(table.columns)
    ]
    result = table.set_axis(names, axis=1).copy()

    coded = {role: meanings for role, meanings in layout.codes.items() if role in found}
    checks = Columns(table, {role: table.columns[found[role]] for role in coded})
    for role, meanings in coded.items():
        legend = ", ".join(code for code in meanings if code not in SEXES)
        unknown = ~_among(result[role], {"", *meanings})
        checks.check(unknown, role, f"hold {layout.name}'s codes ({legend}) or be blank")
        result[role] = _translated(result[role], meanings)
    checks.finish()

    if "sex" in found and "sex" not in coded:
        if _among(result["sex"], {"", "u", *SEXES}).all():
            result["sex"] = _translated(result["sex"], SEXES)
        else:
            warn(
                f"column 'sex' holds {listing(result['sex'].dropna().unique())}, and programs "
                "differ in what such codes mean, so they are kept as they are. Write F and M, or "
                "say what they mean in the model, as in codes={'sex': {1: 'M', 2: 'F'}}."
            )
    if "family" not in found:
        # Several families without a label would repeat ids, which the models refuse.
        result["family"] = 1
    for role in ("father", "mother"):
        if not _among(result["id"], layout.no_parent).any():
            result[role] = result[role].mask(_among(result[role], layout.no_parent))
    if "twin" in found:
        result["twin"] = result["twin"].mask(_among(result["twin"], NOT_A_TWIN))
    if layout is _PANELPRO and {"age", "affected", "current_age"} <= set(found):
        # PanelPRO's Age is the onset; the unaffected are censored at CurAge.
        healthy = _among(result["affected"], {"0", "no", "n", "false", "unaffected"})
        censored = healthy & ~_among(result["current_age"], {""})
        ages = np.where(
            censored, result["current_age"].astype(object), result["age"].astype(object)
        )
        result["age"] = pd.Series(ages, index=result.index).infer_objects()
    return result


def _join(people: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Add the columns of `more` to the people whom its rows name."""
    check_frame(more, "phenotypes")
    found = _OURS.find(more) | {r: at for r, at in _PLINK.find(more).items() if r in _IDS}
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
        if name == "sex" and _among(added, {"", *SEXES}).all():
            added = _translated(added, SEXES)
        result[name] = _merged(result[name], added, ours) if name in result else added
    return result


def _spelt(column: pd.Series) -> Labels:
    index, keys = _keys(column)
    return np.array(keys, dtype=object)[index]


def _identities(table: pd.DataFrame, by: list[str]) -> pd.Index:
    return pd.Index(
        [" ".join(parts) for parts in zip(*(_spelt(table[r]) for r in by), strict=True)]
    )


def _merged(first: pd.Series, second: pd.Series, identities: pd.Index) -> pd.Series:
    """One column from two that fill each other's blanks."""
    left, right = _spelt(first), _spelt(second)
    clash = (left != right) & (left != "") & (right != "")
    if clash.any():
        raise DataError(
            f"The pedigrees and phenotypes disagree on {first.name!r} for "
            f"{listing(identities[clash])}. Correct one, or remove the column from phenotypes."
        )
    values = np.where(left == "", second.astype(object), first.astype(object))
    return pd.Series(values, index=first.index).infer_objects()
