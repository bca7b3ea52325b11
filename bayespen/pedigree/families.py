"""A study's families, checked and ready for either solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.columns import Codes, Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import DataError, listing, warn
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES, merge_copies
from bayespen.genetics.peeling import peel, pool
from bayespen.genotype_hazard.model import HazardModel, HazardOptions
from bayespen.genotype_hazard.records import Records, make_records
from bayespen.inference.graph import digest
from bayespen.pedigree.columns import read_kinship, read_phenotypes
from bayespen.results.support import Support

_PILOT_PEOPLE = 15_000


@dataclass(frozen=True)
class GenotypeSum:
    """The probability of some people's records and tests, summed over everyone's genotype.

    Its methods take `log_likelihood`: records by genotype classes.
    """

    genotypes: FamilyGenotypes
    genotype_class: Ints
    record: Ints

    @property
    def arrays(self) -> dict[str, Floats]:
        """The arguments of `peel`, after the first."""
        own = {"genotype_class": self.genotype_class, "record": self.record}
        return own | {"known": self.genotypes.known} | self.genotypes.order._asdict()

    def peel(self, log_likelihood: Floats) -> tuple[Floats, Floats]:
        """Each family's log-likelihood, and each person's probabilities of 0, 1 and 2 copies."""
        return peel(log_likelihood, *self.arrays.values())

    def weighted(self, log_likelihood: Floats, weights: Floats) -> tuple[float, Floats]:
        """The weighted sum of the families' log-likelihoods, and its gradient."""
        if (self.record == NO_RECORD).all():  # as when every proband was tested
            return float(weights @ self.genotypes.given_tests()[0]), np.zeros(1)
        by_family, probability = self.peel(log_likelihood)
        first = self.genotypes.order.first_person
        arguments = (log_likelihood, self.genotype_class, self.record, first)
        return float(weights @ by_family), pool(weights, probability, *arguments)


@dataclass(frozen=True)
class Families:
    """A family's likelihood is that of `everyone`, divided by that of its `probands`.

    Without an ascertainment correction there is nobody in `probands`.
    """

    everyone: GenotypeSum
    probands: GenotypeSum
    hazard: HazardModel
    records: Records
    # Each family's sampling weight, scaled to a mean of 1.
    weights: Floats
    support: Support
    # The `family` and `id` of each row that is in a pedigree, under the data's own index.
    people: pd.DataFrame
    summary: str
    digest: str
    # In a large study, some of the families, from whose fit the whole one starts.
    pilot: "Families | None" = None

    @property
    def n_people(self) -> int:
        """How many are in the pedigrees."""
        return len(self.everyone.record)

    @property
    def weighted(self) -> bool:
        """Whether some families stand for more of the population than others."""
        return bool(np.ptp(self.weights) > 1e-9)

    @property
    def sizes(self) -> Floats:
        """Each family's weighted number of people."""
        return self.weights * np.diff(self.everyone.genotypes.order.first_person)

    @property
    def labels(self) -> Floats:
        """The families' names."""
        return self.everyone.genotypes.pedigree.families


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
    kinship = replace(kinship, id=np.where(weights > 0, kinship.id, None))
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
    history = pedigree.from_rows(np.where(used, np.cumsum(used) - 1, -1)[placed], -1)

    def sums(genotypes: FamilyGenotypes, members: Bools | slice) -> dict[str, Any]:
        """The fields of `Families` that depend on which of its people are `members`."""
        rows, is_proband = history[members], chosen[members]
        record, known = np.full(len(rows), NO_RECORD), rows >= 0
        records, record[known], _ = make_records(
            hazard.curves, histories.take(rows[known]), profile[rows[known]]
        )
        probands, kept = genotypes.marginal(is_proband)
        classes, of_probands = (
            np.array(GENE_VALUES[inheritance]),
            np.where(is_proband, record, NO_RECORD),
        )
        return {
            "everyone": GenotypeSum(genotypes, classes, record),
            "probands": GenotypeSum(probands, classes, of_probands[kept]),
            "records": records,
        }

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
    families = Families(
        **sums(genotypes, slice(None)),
        hazard=hazard,
        weights=by_family / by_family.mean(),
        support=support if options.incidence is None else support.without("noncarrier"),
        people=people[placed],
        summary="; ".join(counts),
        digest=digest(*outcomes, used, *([weights] if columns.has("weights") else [])),
    )
    every = len(pedigree) // _PILOT_PEOPLE
    members = pedigree.family % max(every, 1) == 0
    if every < 3 or not histories.affected[history[members & (history >= 0)]].any():
        return families
    scale = (
        families.weights[pedigree.family].sum() / families.weights[pedigree.family[members]].sum()
    )
    part = sums(genotypes.subset(members), members)
    return replace(families, pilot=replace(families, **part, weights=scale * families.weights))


def _read_weights(columns: Columns, family: pd.Categorical) -> Floats:
    """The weight of each row's family, or 0 where the family is left out for want of one."""
    weights = columns.weights(same_within="family")
    if weights is None:
        return np.ones(len(family))
    return pd.Series(weights).groupby(family.codes).transform("max").fillna(0).to_numpy()


def _as_given(column: pd.Series, text: Floats) -> Floats:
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
