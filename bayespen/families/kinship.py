"""From a table of relatives to who descends from whom, and what their tests showed."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.doubts.families import by_family
from bayespen.data.doubts.spellings import same_ids
from bayespen.data.table.columns import Columns
from bayespen.data.table.values import NO_PARENT, NOT_A_TWIN, SEXES, UNKNOWN_SEX
from bayespen.errors import DataError, listing
from bayespen.families.conventions import Conventions
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.genes import Genes, Tests
from bayespen.genetics.pedigree import Labels, build_pedigree

_NOT_IDENTICAL = re.compile(
    r"(?<![a-z])([du]z(?![a-z]{3})|frat|di[\W_]?z[iy]g|(non|not)[\W_]?(ident|mz|twin)|singleton)",
    re.IGNORECASE,
)


# The allele frequency has no part where nobody is tested and no formula has the variant.
_ANY_FREQUENCY = 0.001


@dataclass(frozen=True)
class Kinship:
    """What each row says about descent and genotype."""

    family: pd.Categorical
    id: Labels
    father: Labels
    mother: Labels
    # "F", "M" or None. Whoever is named as a mother or a father needs no sex of their own.
    sex: Labels
    twin: Labels
    genes: Genes
    tests: Tests
    # The sampling weight of the row's family, or 0 if the family is left out.
    weights: Floats

    @property
    def placed(self) -> Bools:
        """The rows that enter a pedigree: all but those left out for a blank id or for a weight."""
        return (self.family.codes >= 0) & pd.notna(self.id) & (self.weights > 0)

    @property
    def settled(self) -> Bools:
        """The rows whose own tests leave only one class of genotype."""
        return self.genes.possible(self.tests, self.sex).sum(axis=1) == 1

    def genotypes(self, needs_sex: Bools | None = None) -> FamilyGenotypes:
        """Check the families and prepare them for peeling. Rows count the `placed` ones only.

        Under X-linked inheritance, the rows that `needs_sex` marks must have a sex.
        """
        rows, genes = self.placed, self.genes
        if self.tests.tested[rows].any():
            genes.require_frequencies()
        columns = (self.family, self.id, self.father, self.mother, self.sex, self.twin)
        return FamilyGenotypes.of(
            build_pedigree(*(column[rows] for column in columns)),
            genes.with_frequency(_ANY_FREQUENCY),
            self.tests.take(rows),
            None if needs_sex is None else needs_sex[rows],
        )

    def named(self, columns: Columns, rows: Bools) -> str:
        """People for a message, by their ids and their rows."""
        rows, family = rows & self.placed, self.family
        people = by_family(np.asarray(family.categories), family.codes[rows], self.id[rows])
        return f"{people}; {columns.rows(rows)}"


def read_kinship(
    columns: Columns, conventions: Conventions, *, needs_tests: bool = True
) -> Kinship:
    """Read `family`, `id`, `father`, `mother`, the tests, and any `sex`, `twin` and `weights`."""
    try:
        columns.require("family", "id", "father", "mother", *conventions.test_roles * needs_tests)
    except DataError as error:
        raise DataError(f"{error}\nbp.read_pedigrees converts other programs' layouts.") from None
    family = pd.Categorical.from_codes(*columns.groups("family"))
    index, ids = columns.groups("id")
    father, mother = _read_parents(columns)
    sex = _read_sexes(columns, any(disease.sex for disease in conventions.diseases))
    twin, twins = columns.groups("twin", required=False)
    if columns.has("twin"):
        unshared = [x.casefold() in NOT_A_TWIN or bool(_NOT_IDENTICAL.search(x)) for x in twins]
        twin = np.where(np.array([*unshared, True])[twin], -1, twin)
        columns.regroup("twin", twin, twins)
    genes = conventions.genes
    tests = genes.read(columns, required=False, counts_copies=conventions.counts_copies)
    ids, twins, weights = _spread(ids, index), _spread(twins, twin), _read_weights(columns, family)
    return Kinship(family, ids, father, mother, sex, twins, genes, tests, weights)


def _read_sexes(columns: Columns, needed: bool) -> Labels:
    """Unless the sex is `needed`, it only checks the parents, and unknown codes do no harm."""
    if needed:
        columns.require("sex")
    index, labels = columns.groups("sex", required=False)
    if needed and (unread := [x for x in labels if x.casefold() not in {*SEXES, *UNKNOWN_SEX}]):
        name = columns.column("sex")
        columns.problem(
            f"column {name!r} must hold F and M for a disease of one sex, but has "
            f"{listing(unread)}. Programs differ in what numbers mean, so say it, in the form "
            f"codes={{{name!r}: {{CODE: 'F', CODE: 'M'}}}}."
        )
    sex, rows = (
        _spread([SEXES.get(label.casefold()) for label in labels], index),
        np.arange(len(index)),
    )
    for role, implied in (("father", "M"), ("mother", "F")):
        sex[np.isin(rows, columns.parent_rows(role)) & pd.isna(sex)] = implied
    return sex


def _read_weights(columns: Columns, family: pd.Categorical) -> Floats:
    weights = columns.weights(same_within="family")
    if weights is None:
        return np.ones(len(family))
    return pd.Series(weights).groupby(family.codes).transform("max").fillna(0).to_numpy()


def _read_parents(columns: Columns) -> list[Labels]:
    """The fathers and the mothers, spelt as in their own rows, and None where unknown."""
    (family, families), (person, ids) = columns.groups("family"), columns.groups("id")
    read = {role: columns.groups(role, required=False) for role in ("father", "mother")}
    # Number everyone who is named, beginning with those who have a row.
    position = {label.casefold(): at for at, label in enumerate(ids)}
    others = {
        x.casefold(): x for _, named in read.values() for x in named if x.casefold() not in position
    }
    position |= {key: len(ids) + at for at, key in enumerate(others)}
    labels = np.array([*ids, *others.values()], dtype=object)
    # Codes such as -9 mean "unknown", unless they lie in a run of ids such as -8, -9, -10.
    unknown = [
        position[key]
        for key in position.keys() & NO_PARENT | {key for key in others if not key.strip("0")}
        if not key.strip("0")
        or not {str(int(key) - 1), str(int(key) + 1)} - {"0"} & position.keys()
    ]
    parents = []
    for role, (index, named) in read.items():
        index = np.array([*(position[label.casefold()] for label in named), -1])[index]
        columns.regroup(role, index, labels)
        absent = (index >= 0) & (columns.parent_rows(role) < 0)
        index[absent & np.isin(index, unknown)] = -1
        if (absent := absent & (index >= 0)).any():
            rows, meant = _listed_as(labels, family, person, index, np.flatnonzero(absent))
            spelt = np.column_stack([labels[meant], labels[index[rows]]])
            # 007 and 7 may be two people, so ask the user rather than guess.
            if zeros := [at for at, pair in enumerate(spelt) if "".join(pair).isdigit()]:
                names = by_family(families, family[rows[zeros]].repeat(2), spelt[zeros].ravel())
                columns.problem(
                    f"Some {role}s have no row, but differ from a listed person only in leading "
                    f"zeros ({names}). Write each id in one way."
                )
            index[rows] = meant
            columns.regroup(role, index, labels, sorted(set(map(tuple, spelt))))
        parents.append(_spread(labels, index))
    return parents


def _listed_as(
    labels: Labels, family: Ints, person: Ints, parent: Ints, rows: Ints
) -> tuple[Ints, Ints]:
    """Those of `rows` whose parent has one row in the family under another spelling, and its id."""
    key = same_ids(labels)
    listed = pd.DataFrame({"family": family, "key": key[person], "id": person})[person >= 0]
    listed = listed.drop_duplicates(["family", "key"], keep=False)
    found = pd.DataFrame({"family": family[rows], "key": key[parent[rows]], "row": rows}).merge(
        listed
    )
    found = found[found["id"] != person[found["row"]]]
    return found["row"].to_numpy(), found["id"].to_numpy()


def _spread(labels: Labels | list[str | None], index: Ints) -> Labels:
    return np.array([*labels, None], dtype=object)[index]
