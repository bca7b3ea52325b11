"""Join a second table, of ages and test results, to the people of a pedigree file."""

import pandas as pd

from bayespen.data.layouts.programs import IDS, OURS, PLINK
from bayespen.data.layouts.recoding import among, replaced, spelt, translated
from bayespen.data.table.values import SEXES
from bayespen.errors import DataError, listing, warn


def join_phenotypes(people: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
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
