"""Read a cohort: each member's genotype, and the follow-up of onset and of death."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, distinct_rows
from bayespen.data.formulas.formula import formula_variables, parse_formula
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.kin_cohort.genes import ByGene, check_mode, for_gene
from bayespen.designs.kin_cohort.mixture import first_periods
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.errors import DataError, listing, warn
from bayespen.genetics.columns import read_test_classes
from bayespen.hazard.genotypes import Genotypes
from bayespen.storable import storable


@storable("cohort_genotypes")
@dataclass(frozen=True, eq=False)
class CohortGenotypes(Genotypes):
    """Non-carriers, each gene alone, and the combinations of genes that somebody has."""

    combinations: Floats | None = None
    is_shown: Bools | None = None

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.combinations)

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(self.labels[at] for at in np.flatnonzero(np.asarray(self.is_shown))[::-1])


def gene_roles(carrier: ByGene) -> dict[str, str | None]:
    """Each gene's role, and the column that fills it."""
    if not isinstance(carrier, Mapping):
        return {"carrier": carrier}
    if not carrier or not all(str(gene).isidentifier() for gene in carrier):
        raise ValueError(
            "carrier must map names that can stand in a formula to columns, as in "
            f"{{'brca1': 'BRCA1 status'}}, not {listing(carrier) or 'nothing'}."
        )
    return {f"carrier[{gene}]": column for gene, column in carrier.items()}


def read_genotypes(
    columns: Columns, carrier: ByGene, inheritance: str | Mapping[str, str], formula: str
) -> tuple[Genotypes, Floats]:
    """The genotypes, and rows by genotypes with a 1 for each row's."""
    roles = list(gene_roles(carrier))
    genes = tuple(carrier) if isinstance(carrier, Mapping) else ("carrier",)
    modes = tuple(for_gene("inheritance", inheritance, gene) for gene in genes)
    columns.require(*roles)
    values = np.zeros((len(columns), len(genes)))
    for at, (role, mode) in enumerate(zip(roles, modes, strict=True)):
        check_mode(mode)
        values[:, at] = read_test_classes(columns, role, mode)
        columns.lacks(np.isnan(values[:, at]), role)
    values = np.nan_to_num(values) * columns.sound[:, None]
    genotypes = Genotypes(genes, modes)
    if len(genes) == 1:
        return genotypes, np.eye(len(genotypes))[values[:, 0].astype(int)]
    ranges = genotypes.ranges.values()
    alone = np.array(
        [v * one for one, each in zip(np.eye(len(genes)), ranges, strict=True) for v in each]
    )
    stacked = np.vstack([alone, values])
    example, genotype = distinct_rows(*stacked.T)
    combinations, genotype = stacked[example], genotype[len(alone) :]
    is_shown = np.count_nonzero(combinations, axis=1) < 2
    # Carriers of several genes get a curve only if the formula gives them a term.
    factors, terms = parse_formula(formula)
    for term in terms:
        joined = np.isin(genes, [name for at in term for name in factors[at].expression.variables])
        is_shown |= ((combinations > 0) == joined).all(axis=1)
    return CohortGenotypes(genes, modes, combinations, is_shown), np.eye(len(example))[genotype]


def check_both_groups(genotypes: Genotypes, known: Floats, formula: str) -> None:
    """A hazard ratio needs carriers and non-carriers of each gene."""
    carried = known.sum(axis=0) @ (genotypes.values > 0)
    for gene, count in zip(genotypes.genes, carried, strict=True):
        if gene in formula_variables(formula) and count in (0, len(known)):
            of_gene = "" if gene == "carrier" else f" of {gene!r}"
            raise DataError(
                f"{'Everyone' if count else 'Nobody'} in the cohort is a carrier{of_gene}, so no "
                "hazard ratio can be estimated. For the risk in one group, use PenalizedHazard."
            )


def find_prevalent(
    columns: Columns, follow_up: FollowUp, prevalent: str | None, age_rounding: str | None
) -> Bools:
    """The rows that were affected at entry. The user must say what to do if there are any."""
    entry, upper = follow_up.entry, follow_up.upper
    # In rounded ages an onset in the year of entry may lie on either side of it. That is no
    # evidence of a prevalent case, but it must go when they do.
    may_follow = follow_up.exact & bool(age_rounding) & (prevalent != "exclude")
    tied = (upper == entry) & (entry > 0) & ~may_follow
    found = ((upper < entry) | tied) & columns.sound
    if prevalent == "exclude" and not columns.has("entry"):
        raise ValueError(
            'prevalent="exclude" needs the ages at entry. Name their column with entry=.'
        )
    if prevalent is None and found.any():
        columns.problem(
            f"{found.sum():,} of the people were already affected at entry "
            f"({columns.rows(found, 'entry')}). Say what to do with these prevalent cases. "
            'prevalent="exclude" leaves them out and follows the others from entry. It is the '
            "safer choice, but says nothing of the ages before the earliest entry. "
            'prevalent="include" follows everyone from birth. That is right only if the disease '
            "changes neither survival to entry nor the will to take part."
        )
    if prevalent == "include" and not found.any():
        # With the cohort's own rates, some would have fallen ill during the years before entry.
        at_risk = np.sort(entry[columns.sound])
        onsets = upper[follow_up.affected & columns.sound]
        waiting = 1 - np.searchsorted(at_risk, onsets) / len(at_risk)
        if waiting.sum() > 5:
            warn(
                'prevalent="include" follows everyone from birth, but nobody in the table was '
                "affected at entry. If such people were removed, the risks will be too low: use "
                'prevalent="exclude".'
            )
    return found


def from_birth(members: Relatives, age_rounding: str | None) -> Relatives:
    """The same people, with each one's first period taken back to birth."""
    given, entry = members.as_given, members.as_given.entry.copy()
    entry[first_periods(given, members.people)] = 0
    undated = (given.lower == given.entry) & given.affected & ~given.exact & (entry == 0)
    given = FollowUp(entry, np.where(undated, 0, given.lower), given.upper)
    return replace(members, as_given=given, follow_up=given.unrounded(age_rounding))


def from_next_birthday(members: Relatives) -> Relatives:
    """For rounded ages: the year of entry lost its onsets, so it must lose its time at risk too."""
    ages, entry = members.follow_up, members.follow_up.entry.copy()
    first = first_periods(ages, members.people)
    entry[first] += 0.5 * (entry[first] > 0)
    return replace(members, follow_up=FollowUp(entry, np.maximum(ages.lower, entry), ages.upper))
