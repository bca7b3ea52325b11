"""Families that were entered twice, and links between relatives that may be broken."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, blocks, distinct_rows
from bayespen.data.doubts.table import Labels, Table
from bayespen.errors import listing

# A copy is reported only if chance would produce it in fewer than 1 in this many studies.
_MARGIN = 200
_UNKNOWN_PARENT = re.compile(r"9{2,}|8{3,}|u|uk|x+|nk|dk|n/?k|founder|no|\?+", re.IGNORECASE)
_FAMILIES_SHOWN = 5


def by_family(families: Labels, family: Ints, ids: Iterable[object]) -> str:
    """People for a message: `family 'A': '3', '4'; family 'B': '1'`."""
    groups = pd.Series(list(ids), dtype=object).groupby(family)
    shown = [
        f"family {listing([families[code]])}: {listing(members)}"
        for _, (code, members) in zip(range(_FAMILIES_SHOWN), groups, strict=False)
    ]
    rest = groups.ngroups - len(shown)
    return "; ".join(shown) + (f"; and {rest} more families" if rest else "")


def entered_twice(table: Table) -> Iterator[str]:
    """Families with the same rows as another, or with each row twice, beyond what chance does."""
    roles = table.roles("age", "lower", "age_enrolled")
    if not roles or not table.keep.any():
        return
    rows = slice(None) if table.keep.all() else table.keep
    family, ages = table.index("family")[rows] + 1, table[roles[0]][rows]
    prints, size = _prints(table)[rows], np.bincount(family)
    total, unpaired, example = np.zeros((3, len(size)), dtype=np.uint64)
    np.add.at(total, family, prints)
    copied = pd.Series(total).duplicated(keep=False).to_numpy() & (size > 1)
    # Equal rows cancel in pairs. That is slow to try, so first see whether one row has a partner.
    example[family] = prints
    doubled = (np.bincount(family[prints == example[family]]) % 2 == 0) & (size > 2)
    tried = np.flatnonzero(doubled[family])
    np.bitwise_xor.at(unpaired, family[tried], prints[tried])
    doubled &= unpaired == 0
    copied[0], doubled[0] = False, doubled[0] and len(size) == 1  # rows without a family
    if not (copied.any() or doubled.any()):
        return
    log_chance, closeness = _log_chance(family, ages, table.status()[rows] == 1, copied | doubled)
    n_families = np.count_nonzero(size)
    # A family could have matched any other of its size, but only with the same proband.
    rivals = np.log(np.bincount(size)[size] / 2)
    if "proband_age" in table.values:
        rivals[family] = rivals[family] + _log_share(table["proband_age"][rows], slice(None))
    effect = "Each copy counts as new evidence, so the intervals will be too narrow."

    if (
        copied := _beyond_chance(copied, log_chance - closeness + rivals + np.log(n_families))
    ).any():
        labels, kind = table.groups["family"][1][copied[1:]], total[copied]
        sets = [listing(labels[kind == one], 4) for one in pd.unique(kind)[:4]]
        yield (
            f"{copied.sum():,} families in {table.column('family')} have just the same rows as "
            f"another ({'; '.join(sets)}). {effect} If a family was entered twice, keep one copy."
        )
    if (doubled := _beyond_chance(doubled, log_chance + np.log(n_families))).any():
        where = "the table"
        if "family" in table.groups:
            where = f"family {listing(table.groups['family'][1][doubled[1:]])}"
        yield (
            f"Every row of {where} occurs twice. {effect} If they are the same people, keep one "
            "copy of each, and not one of every set of equal rows: two people can be alike."
        )


def _prints(table: Table) -> Ints:
    """A number for each row that is equal for rows that say the same, whatever their ids."""
    columns = [*table.values.values(), *(getattr(x, "codes", x) for x in table.covariates.values())]
    columns += [table.index(role) for role in ("sex", "relation") if role in table.groups]
    prints = np.zeros(len(table.keep), dtype=np.uint64)
    for part in blocks(len(prints)):
        mixed = prints[part]
        for column in columns:
            mixed ^= np.asarray(column[part], dtype=float).view(np.uint64)
            mixed ^= mixed >> np.uint64(32)
            mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return prints


def _log_chance(family: Ints, ages: Floats, affected: Bools, asked: Bools) -> tuple[Floats, Floats]:
    """For each of the `asked` families, the log chance that other people have the same histories.

    The second result is how much that rises, for each age, because relatives are close in age.
    """
    from scipy.special import gammaln

    histories, rows = np.where(affected, -ages, ages), np.flatnonzero(asked[family] & (ages >= 0))
    if not len(rows):
        return np.zeros(len(asked)), np.zeros(len(asked))
    rows = rows[distinct_rows(family[rows], ages[rows])[0]]
    family_ages = pd.Series(ages[rows]).groupby(family[rows])
    span = (
        (family_ages.max() - family_ages.min()).reindex(range(len(asked)), fill_value=0).to_numpy()
    )
    # Siblings are close in age, which makes each one's age likelier once another's is known.
    usual = np.ptp(np.nanquantile(np.append(_some(ages), ages[rows[0]]), [0.05, 0.95]))
    closeness = np.log(np.maximum(usual / np.maximum(span, usual / 20 + 1e-300), 1))
    count = np.bincount(family[rows], minlength=len(asked))
    apart = np.bincount(family[rows], _log_share(histories, rows), len(asked))
    return apart + gammaln(count + 1) + count * closeness, closeness


def _some(values: Floats) -> Floats:
    return values[:: len(values) // 100_000 + 1]


def _log_share(values: Floats, rows: Ints | slice) -> Floats:
    """How common the values of `rows` are."""
    counts = pd.Series(_some(values)).value_counts(dropna=False)
    return np.log(counts.reindex(values[rows]).fillna(2).to_numpy() / counts.sum())


def _beyond_chance(found: Bools, log_expected: Floats) -> Bools:
    """The finds that Benjamini and Hochberg's rule keeps, at a rate of 1 in `_MARGIN`."""
    ranked = np.sort(log_expected[found])
    passing = ranked[ranked + np.log(_MARGIN) <= np.log(np.arange(len(ranked)) + 1)]
    return found & (log_expected <= passing.max(initial=-np.inf))


def people_in_two_families(table: Table) -> Iterator[str]:
    """Where ids are unique across the study, one that recurs with its age is one person."""
    if not {"family", "id"} <= set(table.groups) or not (roles := table.roles("age", "lower")):
        return
    ids, rows = table.index("id"), np.flatnonzero(table.keep & (table.index("id") >= 0))
    if not 0.8 * len(rows) <= len(table.groups["id"][1]) < len(rows):
        return
    people = pd.DataFrame({"id": ids, "age": table[roles[0]], "family": table.index("family")})
    people = people.iloc[rows].dropna().drop_duplicates()
    again = np.isin(np.arange(len(ids)), people.index[people.duplicated(["id", "age"], keep=False)])
    if again.any():
        yield (
            f"Some ids occur in two families with the same age ({table.rows(again, 'family', 'id')}"
            "), and count twice. If they are the same people, make their families one and give "
            "each person one row."
        )


def doubtful_parents(table: Table) -> Iterator[str]:
    """A parent needs no row, so a wrong id would quietly become an untested stranger."""
    if "father" not in table.groups:
        return
    roles = ("father", "mother")
    named = np.array([table.index(role) for role in roles])
    row = np.array([table.parent_rows(role) for role in roles])
    absent = (named >= 0) & (row < 0) & table.keep & (table.index("family") >= 0)
    if not absent.any():
        return
    ids, labels = table.index("id"), table.groups["father"][1]
    family = np.broadcast_to(table.index("family"), named.shape)
    example, stranger = distinct_rows(family[absent], named[absent])
    children, label, home = np.bincount(stranger), named[absent][example], family[absent][example]
    # A parent who is wrongly named leaves the family in pieces.
    node = row.copy()
    node[absent] = len(ids) + stranger
    in_pieces = _pieces(node, family[0])[home + 1] > 1
    n_parents = len(np.unique(row[row >= 0]))
    rare = len(example) <= max(3, n_parents / 20)
    codes = [at for at in np.unique(label[children > 1]) if _is_code(labels[at], labels)]
    unique_ids = np.bincount(ids + 1)[1:].max(initial=0) == 1
    unexplained = np.ones(len(example), dtype=bool)
    for suspect, what in [
        (
            unique_ids & np.isin(label, ids),
            "have a row only in another family ({}), and are taken to be different people. If they "
            "are the same, join the families.",
        ),
        (
            np.isin(label, codes) & (children > 1),
            "have no row, and an id that looks like a code for unknown ({}). Their children are "
            "taken to be siblings. If it is such a code, blank it or declare it in na_values.",
        ),
        (
            rare & (in_pieces | (children == 1) & (n_parents >= 20)),
            "have no row ({}), and each is taken to be an untested founder. If such an id is a "
            "typing error, correct it; if not, give the parent a row.",
        ),
    ]:
        if (suspect := suspect & unexplained).any():
            unexplained &= ~suspect
            names = by_family(table.groups["family"][1], home[suspect], labels[label[suspect]])
            yield "Some parents " + what.format(names)


def _is_code(label: str, labels: Labels) -> bool:
    """99 is an ordinary id where there is also a 98."""
    return bool(_UNKNOWN_PARENT.fullmatch(label)) and not (
        label.isdigit() and str(int(label) - 1) in labels
    )


def _pieces(parents: Ints, family: Ints) -> Ints:
    """How many unconnected parts each family has. The first entry is for rows without one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    child, size = np.nonzero(parents >= 0)[1], max(parents.max() + 1, len(family))
    links = coo_array((np.ones(len(child)), (child, parents[parents >= 0])), shape=(size, size))
    piece = connected_components(links, directed=False)[1][: len(family)]
    return np.bincount(family[distinct_rows(family, piece)[0]] + 1)


def doubtful_twins(table: Table) -> Iterator[str]:
    """A shared label makes identical twins, so it must not stand for twins of any kind."""
    twins = table.keep & (table.index("twin") >= 0)
    if not twins.any():
        return
    family, (index, labels) = table.index("family"), table.groups["twin"]
    name, pair = table.column("twin"), distinct_rows(family, index)[1]
    shared = np.bincount(pair)[pair] > 1
    if (alone := twins & ~shared).any():
        yield (
            f"{name} gives some people a label that nobody else in their family has "
            f"({table.rows(alone, 'twin')}), so they are not taken for twins. Identical twins need "
            "the same label, not each other's id."
        )
    label = np.char.lower(labels[index[twins]].astype(str))
    vague = np.isin(label, ["yes", "y", "true", "t", "twin", "twins", "x"])
    # Where 2 is a family's only label, it is likelier to be kinship2's code than a second pair.
    if set(label) <= {"1", "2", "3"}:
        alone_two = (label == "2") & ~np.isin(family[twins], family[twins][label == "1"])
        vague |= alone_two & (len(set(family[twins][alone_two])) > 1 or "zygos" in name.casefold())
    twins[twins] = vague
    if (twins & shared).any():
        yield (
            f"{name} does not say that these twins are identical "
            f"({table.rows(twins & shared, 'twin')}), but they are given one genotype. Leave it "
            "blank or write DZ for fraternal twins, and write MZ for identical ones."
        )
