"""From a table of relatives to the pedigree, the test results and the phenotypes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.doubts.families import by_family
from bayespen.data.doubts.spellings import same_ids
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.values import NO_PARENT, NOT_A_TWIN, SEXES
from bayespen.errors import DataError, check_choice, check_fraction
from bayespen.genetics.columns import read_tests
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES
from bayespen.genetics.pedigree import Labels, build_pedigree

_NOT_IDENTICAL = re.compile(
    r"(?<![a-z])([du]z(?![a-z]{3})|frat|di[\W_]?z[iy]g|(non|not)[\W_]?(ident|mz|twin)|singleton)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Kinship:
    """What each row says about descent and genotype. `allowed` holds the copies its test allows."""

    family: pd.Categorical
    id: Labels
    father: Labels
    mother: Labels
    sex: Labels
    twin: Labels
    allowed: Bools

    @property
    def placed(self) -> Bools:
        """The rows that say who they are. The others are left only under missing="drop"."""
        return (self.family.codes >= 0) & pd.notna(self.id)

    def genotypes(self, allele_frequency: float) -> FamilyGenotypes:
        """Check the families and prepare them for peeling. Rows count the `placed` ones only."""
        rows = self.placed
        columns = (self.family, self.id, self.father, self.mother, self.sex, self.twin)
        pedigree = build_pedigree(*(column[rows] for column in columns))
        allowed = pedigree.from_rows(self.allowed[rows], True)
        return FamilyGenotypes.build(pedigree, allowed, allele_frequency)


def check_allele_frequency(allele_frequency: float | None) -> float:
    """The frequency has no default: it decides how likely an untested founder is to carry."""
    if allele_frequency is None:
        raise ValueError(
            "Give the variant's frequency in the population, as in allele_frequency=0.001. "
            "For a rare variant that is half the share of people who carry it."
        )
    check_fraction("allele_frequency", allele_frequency)
    return float(allele_frequency)


def read_kinship(columns: Columns, inheritance: str, *, needs_tests: bool = True) -> Kinship:
    """Read `family`, `id`, `father`, `mother`, `carrier` and, if present, `sex` and `twin`."""
    check_choice("inheritance", inheritance, GENE_VALUES)
    try:
        columns.require("family", "id", "father", "mother", *["carrier"] * needs_tests)
    except DataError as error:
        raise DataError(f"{error}\nbp.read_pedigrees converts other programs' layouts.") from None
    family = pd.Categorical.from_codes(*columns.groups("family"))
    index, ids = columns.groups("id")
    father, mother = _read_parents(columns)
    sex, sexes = columns.groups("sex", required=False)
    twin, twins = columns.groups("twin", required=False)
    if columns.has("twin"):
        unshared = [x.casefold() in NOT_A_TWIN or bool(_NOT_IDENTICAL.search(x)) for x in twins]
        twin = np.where(np.array([*unshared, True])[twin], -1, twin)
        columns.regroup("twin", twin, twins)
    result, shows = read_tests(columns, "carrier", inheritance)
    return Kinship(
        family,
        _spread(ids, index),
        father,
        mother,
        # Sex serves only to check the parents here, so codes of unknown meaning do no harm.
        _spread([SEXES.get(label.casefold()) for label in sexes], sex),
        _spread(twins, twin),
        np.isnan(result)[:, None] | (result[:, None] == shows),
    )


def _read_parents(columns: Columns) -> list[Labels]:
    """The fathers and the mothers, spelt as in their own rows, and None where unknown."""
    (family, families), (person, ids) = columns.groups("family"), columns.groups("id")
    read = {role: columns.groups(role, required=False) for role in ("father", "mother")}
    # Everyone who is named: first those with a row.
    position = {label.casefold(): at for at, label in enumerate(ids)}
    others = {
        x.casefold(): x for _, own in read.values() for x in own if x.casefold() not in position
    }
    position |= {key: len(ids) + at for at, key in enumerate(others)}
    labels = np.array([*ids, *others.values()], dtype=object)
    # -9 is an id where somebody has it, or where it is one of a run of made-up ids.
    unknown = [
        position[key]
        for key in position.keys() & NO_PARENT | {key for key in others if not key.strip("0")}
        if not key.strip("0")
        or not {str(int(key) - 1), str(int(key) + 1)} - {"0"} & position.keys()
    ]
    parents = []
    for role, (index, own) in read.items():
        index = np.array([*(position[label.casefold()] for label in own), -1])[index]
        columns.regroup(role, index, labels)
        absent = (index >= 0) & (columns.parent_rows(role) < 0)
        index[absent & np.isin(index, unknown)] = -1
        if (absent := absent & (index >= 0)).any():
            rows, meant = _listed_as(labels, family, person, index, np.flatnonzero(absent))
            spelt = np.column_stack([labels[meant], labels[index[rows]]])
            # 007 and 7 are two ids, so that is refused and not guessed.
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


def read_phenotypes(
    columns: Columns, age_rounding: str | None = None, suffix: str = ""
) -> tuple[FollowUp, Floats]:
    """Each row's follow-up, whose `lower` is NaN where nothing can be used, and its status.

    `current_age` stands in for a blank `age`: the unaffected are censored there, and the onset of
    the affected lies somewhere before it. `suffix`, such as "[breast]", picks a disease's roles.
    """
    columns.require(f"age{suffix}", f"affected{suffix}")
    age = columns.ages(f"age{suffix}", required=False)
    current_age = columns.ages("current_age", required=False)
    status = columns.flags(f"affected{suffix}", required=False)
    columns.takes_as_exact(f"age{suffix}", age_rounding)
    # In a column of ages at onset, 0 is how the unaffected say that they have none.
    age = np.where((status == 0) & (age == 0) & (current_age > 0), np.nan, age)
    last = np.where(np.isnan(age), current_age, age)
    lower = np.where((status == 1) & np.isnan(age), 0.0, last)
    lower[np.isnan(status) | np.isnan(last)] = np.nan
    return FollowUp(np.zeros(len(age)), lower, np.where(status == 1, last, np.inf)), status
