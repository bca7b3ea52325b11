"""A study's families, checked and ready for either solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.columns import Codes, Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import DataError, listing, warn
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES, merge_copies
from bayespen.genetics.pedigree import Labels
from bayespen.genotype_hazard.model import HazardModel, HazardOptions
from bayespen.genotype_hazard.records import Records, make_records
from bayespen.inference.graph import digest
from bayespen.pedigree.ascertainment import FamilySum, family_sums
from bayespen.pedigree.columns import read_kinship, read_phenotypes
from bayespen.pedigree.sums import PlannedSum
from bayespen.results.support import Support

_PILOT_PEOPLE = 15_000


@dataclass(frozen=True)
class Families:
    """Everyone's genotype and history, and the `terms` of each family's log-likelihood."""

    genotypes: FamilyGenotypes
    terms: list[FamilySum]
    hazard: HazardModel
    # The histories that are used, the covariate profile of each, and each person's, or -1.
    histories: FollowUp
    profile: Ints
    history: Ints
    # Each family's sampling weight, scaled to a mean of 1.
    weights: Floats
    support: Support
    # The `family` and `id` of each row that is in a pedigree, under the data's own index.
    people: pd.DataFrame
    summary: str
    digest: str

    @property
    def weighted(self) -> bool:
        """Whether some families stand for more of the population than others."""
        return bool(np.ptp(self.weights) > 1e-9)

    @property
    def sizes(self) -> Floats:
        """Each family's weighted number of people."""
        return self.weights * np.diff(self.genotypes.order.first_person)

    @property
    def labels(self) -> Labels:
        """The families' names."""
        return self.genotypes.pedigree.families

    @property
    def records(self) -> Records:
        """The distinct histories."""
        return self._recorded[0]

    @cached_property
    def sums(self) -> list[PlannedSum]:
        """The terms, ready to peel. The first holds everyone."""
        classes = np.array(GENE_VALUES[self.hazard.options.genotypes.inheritance[0]])
        return [PlannedSum.of(t, self.genotypes, classes, self._recorded[1]) for t in self.terms]

    @cached_property
    def _recorded(self) -> tuple[Records, Ints]:
        record, known = np.full(len(self.history), NO_RECORD), self.history >= 0
        rows = self.history[known]
        records, record[known], _ = make_records(
            self.hazard.curves, self.histories.take(rows), self.profile[rows]
        )
        return records, record

    def pilot(self) -> "Families | None":
        """Some families of a large study, weighted to stand for all, from which its fit starts."""
        family = self.genotypes.pedigree.family
        every = len(family) // _PILOT_PEOPLE
        members = family % max(every, 1) == 0
        history = self.history[members]
        if every < 3 or not self.histories.affected[history[history >= 0]].any():
            return None
        return replace(
            self,
            genotypes=self.genotypes.subset(members),
            terms=[term.subset(members) for term in self.terms],
            history=history,
            weights=self.weights * self.sizes.sum() / self.weights[family[members]].sum(),
        )


def read_families(
    data: pd.DataFrame,
    columns: Columns,
    options: HazardOptions,
    allele_frequency: float,
    through_proband: bool,
    age_rounding: str | None,
    codes: Codes,
) -> Families:
    """Read and check every column that the likelihood needs."""
    inheritance = options.genotypes.inheritance[0]
    kinship = read_kinship(columns, inheritance, codes)
    follow_up, status = read_phenotypes(columns, age_rounding)
    proband = _read_probands(columns) if through_proband else np.zeros(len(data), dtype=bool)
    weights = _read_weights(columns, kinship.family)
    kinship = replace(kinship, id=np.where(weights > 0, kinship.id, np.array(None)))
    possible = merge_copies(kinship.allowed * 1.0, inheritance) > 0
    aged = ~np.isnan(follow_up.lower)
    aged &= follow_up.affected | (follow_up.lower > 0) | (age_rounding == "down")
    # Given a tested proband's genotype, their history cancels between the two probabilities.
    used = aged & ~(proband & (possible.sum(axis=1) == 1))
    frame = columns.covariates(options.variables, required=used)
    used &= columns.finish()

    placed, tested = kinship.placed, ~possible.all(axis=1)
    genotypes = kinship.genotypes(allele_frequency)
    pedigree = genotypes.pedigree
    chosen = pedigree.from_rows(proband[placed], False)
    if through_proband:
        _check_every_family_has_a_proband(genotypes, chosen)
    _check_information(columns, follow_up.take(used), possible[placed], through_proband)
    _report_gaps(columns, status, placed & ~aged & ~(proband & tested))
    _warn_about_unknown_probands(columns, placed & proband & ~tested & ~used)

    histories = follow_up.take(used).unrounded(age_rounding)
    frame = frame[used].reset_index(drop=True)
    hazard, profile = HazardModel.build(options, histories, frame, sampling=weights[used])
    by_family = np.zeros(len(pedigree.families))
    by_family[pedigree.to_rows(pedigree.family)] = weights[placed]
    shares = merge_copies(pedigree.to_rows(genotypes.given_tests()[1]), inheritance)[used[placed]]
    by_group = dict(zip(options.genotypes.labels, shares.T, strict=True))
    support = Support.build(histories, by_group, hazard.curves.covariates, profile)

    names = {"family": np.asarray(kinship.family), "id": kinship.id}
    people = pd.DataFrame(
        {role: _as_given(data[columns.column(role)], text) for role, text in names.items()},
        index=data.index,
    )
    outcomes = [*names.values(), follow_up.lower, follow_up.upper, *kinship.allowed.T, proband]
    counts = [
        f"{placed.sum():,} people in {len(pedigree.families):,} families",
        f"{(tested & placed).sum():,} tested",
        f"{used.sum():,} histories of disease used, with {histories.affected.sum():,} onsets",
    ]
    return Families(
        genotypes=genotypes,
        terms=family_sums(chosen),
        hazard=hazard,
        histories=histories,
        profile=profile,
        history=pedigree.from_rows(np.where(used, np.cumsum(used) - 1, -1)[placed], -1),
        weights=by_family / by_family.mean(),
        support=support if options.incidence is None else support.without("noncarrier"),
        people=people[placed],
        summary="; ".join(counts),
        digest=digest(*outcomes, used, *([weights] if columns.has("weights") else [])),
    )


def _read_weights(columns: Columns, family: pd.Categorical) -> Floats:
    """The weight of each row's family, or 0 where the family is left out for want of one."""
    weights = columns.weights(same_within="family")
    if weights is None:
        return np.ones(len(family))
    return pd.Series(weights).groupby(family.codes).transform("max").fillna(0).to_numpy()


def _as_given(column: pd.Series, text: Labels) -> Labels:
    """Numeric ids stay numbers, so that a table of results merges with the data."""
    return column.to_numpy() if column.dtype.kind in "iuf" else text


def _read_probands(columns: Columns) -> Bools:
    if not columns.has("proband"):
        try:
            columns.require("proband")
        except DataError as error:
            raise DataError(
                'ascertainment="proband" needs to know through whom each family was found, but '
                f'{error}\nPass ascertainment="none" only if neither disease nor test results '
                "had a part in choosing the families."
            ) from None
    return columns.flags("proband", required=False) == 1


def _check_every_family_has_a_proband(genotypes: FamilyGenotypes, proband: Bools) -> None:
    pedigree = genotypes.pedigree
    lacking = np.bincount(pedigree.family, proband) == 0
    if lacking.any():
        raise DataError(
            f'ascertainment="proband" needs a proband in every family, but {lacking.sum():,} of '
            f"{len(lacking):,} have none: {listing(pedigree.families[lacking])}. Mark the person "
            "through whom each was found, or leave these families out."
        )


def _check_information(
    columns: Columns, follow_up: FollowUp, possible: Bools, through_proband: bool
) -> None:
    if not follow_up.affected.any():
        who = "apart from tested probands, " if through_proband else ""
        raise DataError(
            f"There are no onsets to learn from: {who}nobody with a known age is affected in "
            f"column {columns.column('affected')!r}."
        )
    if possible[:, 0].all():
        raise DataError(
            f"Nobody has a positive test in column {columns.column('carrier')!r}, so nothing ties "
            "the disease to the variant."
        )
    if not possible.all(axis=1).any():
        warn(
            f"Column {columns.column('carrier')!r} is filled for everyone. Unless all were tested, "
            "leave it blank for those who were not: 0 means a negative test."
        )


def _report_gaps(columns: Columns, status: Floats, lost: Bools) -> None:
    """Report half-known histories. People with neither age nor status only link the tree."""
    columns.unused(
        lost & ~np.isnan(status),
        "unused for want of an age, with neither an age at onset nor a current age",
        "Give as current_age an age by which each was affected, or at which each was still well.",
    )
    ages = [columns.ages(name, required=False) for name in ("age", "current_age")]
    columns.unused(
        lost & np.isnan(status) & (np.fmax(*ages) > 0),
        f"unused for want of a status in column {columns.column('affected')!r}, despite an age",
        "Write 0 for those known to be unaffected.",
    )


def _warn_about_unknown_probands(columns: Columns, unknown_probands: Bools) -> None:
    if unknown_probands.any():
        warn(
            f"{unknown_probands.sum():,} probands have neither a test result nor a usable age and "
            f"status ({columns.rows(unknown_probands)}), so the correction for ascertainment does "
            "nothing in their families."
        )
