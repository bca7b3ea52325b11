"""From a `FamilyTable` to the `Families` of a study: whose histories count, and what is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.roles import header_key
from bayespen.designs.pedigree.families import DiseaseModel, Families
from bayespen.designs.pedigree.options import Options
from bayespen.designs.pedigree.selection import Selection, read_probands
from bayespen.errors import DataError, about, listing, warn
from bayespen.families.histories import DiseaseHistory
from bayespen.families.kinship import read_kinship
from bayespen.families.reading import FamilyTable, read_families
from bayespen.genetics.inheritance import KINDS
from bayespen.hazard.model import HazardModel
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.several import SeveralCurves
from bayespen.hazard.terms.pooled import check_levels
from bayespen.inference.graph import digest
from bayespen.results.curves import Curves
from bayespen.results.support import Support

# So many onsets, if they are expected, are not missing by chance.
_TOO_FEW_ONSETS = 10


def read_study(columns: Columns, options: Options) -> Families:
    """Read and check every column that the likelihood needs."""
    conventions, hazards = options.conventions, options.hazards
    kinship = read_kinship(columns, conventions, needs_tests=not options.estimates_sd)
    # If a proband's test settles their genotype, their history cancels between the two sums. With
    # a polygene it does not, because it says something of the family's polygene.
    cancelled = read_probands(columns, options.ascertainment, kinship) & kinship.settled
    wanted = [kinship.placed & ~(cancelled & (not hazard.polygene)) for hazard in hazards]
    if any(hazard.table and hazard.table.years for hazard in hazards):
        columns.years("birth_year", required=False)  # Refuses what is not a calendar year.
    variables, formulas = [h.variables for h in hazards], [h.formula for h in hazards]
    table = read_families(columns, conventions, variables, formulas, kinship=kinship, wanted=wanted)

    given = table.from_rows(cancelled, False)
    histories = [
        history.only(table.from_rows(rows, False) & _followed(history))
        for history, rows in zip(table.diseases, wanted, strict=True)
    ]
    chosen = Selection.of(table, options, histories)
    for history, hazard in zip(histories, hazards, strict=True):
        _check_onsets(columns, history, given)
        _warn_about_one_sex(history.only(~given), hazard, table)
    _check_tests(table, options)
    chosen.check(table, options, histories)

    by_class = table.genotypes.class_probabilities()
    diseases = []
    for history, hazard, counts in zip(histories, hazards, options.counted, strict=True):
        with about(history.disease.subject):
            counted = chosen.sums[-1].counted & counts
            diseases.append(
                _disease_model(table, history, hazard, given, counted, by_class, counts)
            )
    weights = np.zeros(len(table.pedigree.families))
    np.maximum.at(weights, table.pedigree.family, table.weights)
    return Families(
        genotypes=table.genotypes.with_polygene() if options.polygenes else table.genotypes,
        terms=chosen.sums,
        diseases=diseases,
        curves=_curves(table, diseases),
        ends_at_first=conventions.follow_up == "first",
        rules=chosen.rules,
        min_cases=chosen.min_cases,
        weights=weights / weights.mean(),
        proband=table.proband,
        birth_year=table.birth_year,
        table=table,
        summary=_summary(table, histories),
        digest=_digest(table, histories, chosen.proband),
    )


def _followed(history: DiseaseHistory) -> Bools:
    """Being unaffected at age 0 says nothing."""
    return history.follow_up.affected | (history.follow_up.lower > 0)


def _disease_model(
    table: FamilyTable,
    history: DiseaseHistory,
    options: HazardOptions,
    given: Bools,
    counted: Bools,
    by_class: Floats,
    counts: bool,
) -> DiseaseModel:
    """`given` marks the probands of known genotype, and `counted` those who may become cases."""
    used = history.known
    ages, entry = history.follow_up.take(used), table.entry[used]
    covariates = table.covariates.loc[used, options.variables].reset_index(drop=True)
    shares, pedigree = table.genotypes.model.shares, table.pedigree
    shares = shares[pedigree.family[used] * (len(shares) > 1), pedigree.sex[used]]
    oldest = history.reached[used & counted].max(initial=0)
    # Non-carriers keep their family's level, since a correction may leave their tests out.
    everyone = np.arange(len(used))
    check_levels(
        covariates,
        options.formula,
        options.genotypes,
        by_class[used],
        lambda rows: table.rows(np.isin(everyone, everyone[used][rows])),
    )
    hazard, profile = HazardModel.build(
        options,
        ages,
        covariates,
        sampling=table.weights[used],
        oldest=oldest,
        genotype_shares=shares,
        probabilities=by_class[used],
    )

    # A proband was chosen for their history, so it says nothing of their own group's risk. Nor
    # does the time before entry, which is taken as given.
    end = np.where(ages.affected, ages.upper, ages.lower)
    free, seen = ~given[used], (end > entry) | (entry == 0)
    followed = ages
    if (free & seen & ages.affected).any():
        free, followed = free & seen, replace(ages, entry=entry)
        _warn_about_late_entry(followed.take(free), ages, options)
    groups = dict(zip(options.genotypes.labels, by_class[used][free].T, strict=True))
    groups = {name: groups[name] for name in groups if name in hazard.options.genotypes.groups}
    support = Support.build(followed.take(free), groups, hazard.ratio.covariates, profile[free])
    return DiseaseModel(
        roles=history.disease,
        hazard=hazard,
        histories=ages,
        profile=profile,
        current_ages=history.reached[used],
        entry=entry,
        history=np.where(used, np.cumsum(used) - 1, -1),
        counts=counts,
        support=support.without(options.genotypes.labels[0]) if options.table else support,
    )


def _curves(table: FamilyTable, diseases: list[DiseaseModel]) -> Curves:
    only = {disease.roles.name: disease.roles.sex for disease in diseases if disease.roles.sex}
    if len(diseases) == 1:
        curves = diseases[0].hazard.curves
        return replace(curves, conditional_on=f"sex = {only.popitem()[1]}") if only else curves
    used = np.any([disease.history >= 0 for disease in diseases], axis=0)
    sexes = pd.Series(table.sex[used], name=table.conventions.headers.get("sex", "sex"))
    each = {disease.roles.name: disease.hazard.curves for disease in diseases}
    return SeveralCurves.of(each, table.covariates[used], sexes, only, table.weights[used])


def _summary(table: FamilyTable, histories: list[DiseaseHistory]) -> str:
    counts = [
        f"{len(table.listed):,} people in {len(table.pedigree.families):,} families",
        f"{table.genotypes.tested.sum():,} tested",
    ]
    for history in histories:
        onsets = history.follow_up.affected
        counts.append(
            f"{history.known.sum():,} histories of {history.disease.name} used, with "
            f"{onsets.sum():,} onsets"
        )
        if table.entry.any():
            counts[-1] += (
                f", {np.sum(onsets & (history.follow_up.upper > table.entry)):,} after entry"
            )
    if estimated := np.count_nonzero(table.estimated_year):
        counts.append(f"{estimated:,} years of birth estimated")
    if end := table.conventions.follow_until:
        later = sum(
            np.sum((d.reported == 1) & (d.follow_up.lower == end) & ~d.follow_up.affected)
            for d in table.diseases
        )
        counts += [f"{later:,} onsets after age {end:g} left out"] * bool(later)
    return "; ".join(counts)


def _digest(table: FamilyTable, used: list[DiseaseHistory], proband: Bools) -> str:
    """A fingerprint of the outcomes, the same whatever hazard is fitted to them.

    Saved fits hold it, so a change would stop them from being compared with new ones.
    """
    pedigree, conventions = table.pedigree, table.conventions
    by_name = np.argsort([history.disease.name for history in used])
    outcomes = [pedigree.families[pedigree.family], pedigree.id]
    for ages in (table.diseases[at].follow_up for at in by_name):
        outcomes += [ages.lower, ages.upper]
    genes = table.results.T, conventions.genes.inheritance, conventions.counts_copies or ()
    for result, kind, counts_copies in zip(*genes, strict=True):
        shown = range(3) if counts_copies else KINDS[kind].flags
        outcomes += [np.isnan(result) | (result == value) for value in shown]
    outcomes += [proband, *(used[at].known & ~(proband & table.genotypes.tested) for at in by_name)]
    outcomes += [table.weights] if table.columns.has("weights") else []
    return digest(*(values[table.listed] for values in outcomes))


def _check_onsets(columns: Columns, history: DiseaseHistory, given: Bools) -> None:
    if not (history.follow_up.affected & ~given).any():
        who = "apart from tested probands, " if given.any() else ""
        raise DataError(
            f"There are no onsets{history.disease.of} to learn from: {who}nobody is affected in "
            f"column {columns.column(history.disease.role('affected'))!r} at a known age within "
            "their follow-up. Check that column's coding."
        )


def _warn_about_late_entry(followed: FollowUp, everyone: FollowUp, options: HazardOptions) -> None:
    """A fitted baseline is known only at the ages at which someone was followed."""
    first, onsets = followed.entry.min(), everyone.upper[everyone.exact]
    if options.table is None and (earlier := np.count_nonzero(onsets < first)) > len(onsets) / 20:
        warn(
            f"Nobody was followed before age {first:g}, yet {earlier:,} onsets came earlier. A "
            "risk from birth then rests on an extrapolated baseline. Give a registry's rates as "
            "population=, or quote absolute_risk from that age on."
        )


def _warn_about_one_sex(
    history: DiseaseHistory, options: HazardOptions, table: FamilyTable
) -> None:
    """A disease of one sex, fitted as if everyone could have it, shows about half its risk."""
    if any(header_key(v) in ("sex", "gender") for v in options.variables):
        return
    used, onset, sex = history.known, history.follow_up.affected, table.sex
    for letter, other, words in (("F", "M", "men"), ("M", "F", "women")):
        spared, cases = used & (sex == other), np.count_nonzero(onset & (sex == letter))
        expected = cases * spared.sum() / max(np.count_nonzero(used & (sex == letter)), 1)
        if expected >= _TOO_FEW_ONSETS and (found := onset[spared].sum()) < expected / 20:
            with about(history.disease.subject):
                warn(
                    f"Only {found:,} of {spared.sum():,} {words} are affected, where the other "
                    f"sex's share would give {expected:.0f}. The risks are averages over both "
                    "sexes, and so too low for one. Put sex in the formula, split the table of "
                    f"rates by sex, or limit the disease with bp.Disease(sex={letter!r})."
                )


def _check_tests(table: FamilyTable, options: Options) -> None:
    roles = table.conventions.test_roles
    negative = [x for x, found in zip(roles, table.results.T, strict=True) if not (found > 0).any()]
    if table.genotypes.positive.any() and not negative:
        return
    if not options.estimates_sd:
        names = listing(map(table.columns.column, negative or roles))
        raise DataError(
            f"Nobody has a positive test in column {names}, so nothing ties the disease to the "
            'variant. For a polygene alone, pass polygene_sd="estimate" and formula="1".'
        )
    if options.uses_genes:
        warn(
            "Nobody has a positive test, so carriers are told from others only by how the disease "
            "clusters, which the polygene can mimic. Do not quote their risk. For the polygene "
            "alone, leave 'carrier' out of the formula, as in formula=\"1\"."
        )
