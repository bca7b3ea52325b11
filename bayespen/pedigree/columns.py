"""From a table of relatives to the pedigree, the test results and the phenotypes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.layouts.pedigrees import NOT_A_TWIN, SEXES
from bayespen.data.table.columns import Codes, Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.roles import header_key
from bayespen.errors import DataError, check_choice, check_fraction, warn
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES
from bayespen.genetics.pedigree import Labels, build_pedigree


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


def read_kinship(columns: Columns, inheritance: str, codes: Codes) -> Kinship:
    """Read `family`, `id`, `father`, `mother`, `carrier` and, if present, `sex` and `twin`."""
    check_choice("inheritance", inheritance, GENE_VALUES)
    try:
        columns.require("family", "id", "father", "mother", "carrier")
    except DataError as error:
        raise DataError(
            f"{error}\nbp.read_pedigrees converts the PanelPRO, FamEvent and PLINK layouts."
        ) from None
    family = pd.Categorical.from_codes(*columns.groups("family"))
    index, ids = columns.groups("id")
    spelling = {label.casefold(): label for label in ids}

    def parent(role: str) -> Labels:
        code, labels = columns.groups(role, required=False)
        # 0 means unknown, unless somebody has that id.
        known = [spelling.get(x.casefold(), x if x.strip("0") else None) for x in labels]
        parents = _spread(known, code)
        if "0" in spelling:
            has_zero = np.isin(family.codes, family.codes[_spread(ids, index) == "0"])
            parents[(parents == "0") & ~has_zero] = None
        return parents

    sex, sexes = columns.groups("sex", required=False)
    twin, twins = columns.groups("twin", required=False)
    return Kinship(
        family,
        _spread(ids, index),
        parent("father"),
        parent("mother"),
        # Sex serves only to check the parents here, so codes of unknown meaning do no harm.
        _spread([SEXES.get(label.casefold()) for label in sexes], sex),
        _spread([None if label.casefold() in NOT_A_TWIN else label for label in twins], twin),
        _allowed_copies(columns, inheritance, codes),
    )


def _spread(labels: Labels | list[str | None], index: Ints) -> Labels:
    return np.array([*labels, None], dtype=object)[index]


def _allowed_copies(columns: Columns, inheritance: str, codes: Codes) -> Bools:
    """A column with a 2 in it counts copies. Otherwise 1 means the genotype at risk."""
    result = columns.genotypes("carrier", required=False)
    counts_copies = bool((result == 2).any())
    name = columns.column("carrier")
    declared = {"carrier", header_key(name)} & set(map(header_key, codes or {}))
    if counts_copies and inheritance == "dominant" and not ((result == 0).any() or declared):
        columns.problem(
            f"column {name!r} holds 2 but never 0. If 1 means negative and 2 positive, pass "
            f"codes={{{name!r}: {{1: 0, 2: 1}}}}; if 2 means two copies, "
            f"codes={{{name!r}: {{2: 2}}}}."
        )
    if inheritance == "recessive" and not counts_copies and (result == 1).any():
        warn(
            f"column {name!r} holds only 0 and 1, so under recessive inheritance 1 is read as "
            "having two copies. Heterozygotes must be 0, or else count copies."
        )
    meanings = np.arange(3) if counts_copies else np.array(GENE_VALUES[inheritance])
    return np.isnan(result)[:, None] | (result[:, None] == meanings)


def read_phenotypes(columns: Columns, age_rounding: str | None) -> tuple[FollowUp, Floats]:
    """Each row's follow-up, whose `lower` is NaN where nothing can be used, and its status.

    `current_age` stands in for a blank `age`: the unaffected are censored there, and the onset of
    the affected lies somewhere before it.
    """
    columns.require("age", "affected")
    age = columns.ages("age", required=False)
    current_age = columns.ages("current_age", required=False)
    status = columns.flags("affected", required=False)
    last = np.where(np.isnan(age), current_age, age)
    lower = np.where((status == 1) & np.isnan(age), 0.0, last)
    lower[np.isnan(status) | np.isnan(last)] = np.nan
    return FollowUp(np.zeros(len(age)), lower, np.where(status == 1, last, np.inf)), status
