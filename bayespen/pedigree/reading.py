"""From a table of relatives to `Families`: who counts, under which rule, and what is refused."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp, unround
from bayespen.errors import DataError, listing, warn
from bayespen.genetics.mendel import merge_copies
from bayespen.genetics.pedigree import Labels
from bayespen.genotype_hazard.model import HazardModel
from bayespen.genotype_hazard.options import HazardOptions
from bayespen.inference.graph import digest
from bayespen.pedigree.ascertainment import Ascertainment, FamilySum, family_sums
from bayespen.pedigree.columns import read_kinship, read_phenotypes
from bayespen.pedigree.families import Families
from bayespen.results.support import Support


@dataclass(frozen=True)
class _Selection:
    """How the families were chosen. The first two are by family, and the others by row."""

    rules: Labels
    min_cases: Ints
    rule: Labels
    proband: Bools
    marked: Bools


def read_families(
    data: pd.DataFrame,
    columns: Columns,
    options: HazardOptions,
    allele_frequency: float,
    ascertainment: Ascertainment,
    age_rounding: str | None,
) -> Families:
    """Read and check every column that the likelihood needs."""
    inheritance, polygene = options.genotypes.inheritance[0], options.polygene
    needs_tests = polygene is None or not polygene.is_estimated
    kinship = read_kinship(columns, inheritance, needs_tests=needs_tests)
    weights = _read_weights(columns, kinship.family)
    kinship = replace(kinship, id=np.where(weights > 0, kinship.id, np.array(None)))
    placed = kinship.placed
    chosen = _read_selection(columns, ascertainment, kinship.family, placed)
    possible = merge_copies(kinship.allowed * 1.0, inheritance) > 0
    tested = ~possible.all(axis=1)

    follow_up, status = read_phenotypes(columns, age_rounding)
    aged = ~np.isnan(follow_up.lower)
    aged &= follow_up.affected | (follow_up.lower > 0) | (age_rounding == "down")
    # Given a tested proband's genotype, their history cancels between the two probabilities.
    # With a polygene it does not: it tells of the family's.
    given = chosen.proband & (possible.sum(axis=1) == 1)
    wanted = np.ones_like(given) if polygene else ~given
    used = aged & wanted
    frame = columns.covariates(options.variables, required=used)
    countable = used & ~chosen.proband & (chosen.rule == "min_cases")
    current_ages = _read_current_ages(columns, follow_up, countable)
    used &= columns.finish()

    genotypes = kinship.genotypes(allele_frequency)
    pedigree = genotypes.pedigree
    family = np.full(len(data), -1)
    family[placed] = pedigree.to_rows(pedigree.family)
    needed = _cases_needed(chosen, family, status == 1, countable & used, pedigree.families)
    countable &= used & (needed[family] > 0)
    people = (
        pedigree.from_rows(a[placed], False) for a in (chosen.proband, chosen.marked, countable)
    )
    terms = family_sums(chosen.rules[pedigree.family], *people, needed=needed)
    history = pedigree.from_rows(np.where(used, np.cumsum(used) - 1, -1)[placed], -1)

    _check_every_family_has_a_proband(chosen, family, pedigree.families)
    _check_onsets(columns, follow_up.affected & used & ~given, chosen.proband.any())
    _check_tests(columns, options, possible[placed], needs_tests)
    _check_condition(options, terms[-1], history >= 0, pedigree.from_rows(tested[placed], False))
    _report_gaps(columns, status, placed & wanted & ~aged)
    _warn_about_unknown_probands(columns, placed & chosen.proband & ~tested & ~used)

    histories = follow_up.take(used).unrounded(age_rounding)
    current_ages = unround(current_ages[used], age_rounding)
    frame = frame[used].reset_index(drop=True)
    oldest = current_ages[countable[used]].max(initial=0)
    hazard, profile = HazardModel.build(
        options, histories, frame, sampling=weights[used], oldest=oldest
    )
    shares = merge_copies(pedigree.to_rows(genotypes.given_tests()[1]), inheritance)[used[placed]]
    # A proband was chosen for their history, so it says nothing of their own group's risk.
    by_group = dict(zip(options.genotypes.labels, shares[~given[used]].T, strict=True))
    informative = histories.take(~given[used])
    support = Support.build(informative, by_group, hazard.curves.covariates, profile[~given[used]])

    by_family = np.zeros(len(pedigree.families))
    by_family[family[placed]] = weights[placed]
    names = {"family": np.asarray(kinship.family), "id": kinship.id}
    labels = {role: _as_given(data[columns.column(role)], text) for role, text in names.items()}
    outcomes = [*names.values(), follow_up.lower, follow_up.upper, *kinship.allowed.T]
    outcomes += [chosen.proband, used & ~given, *([weights] if columns.has("weights") else [])]
    counts = [
        f"{placed.sum():,} people in {len(pedigree.families):,} families",
        f"{(tested & placed).sum():,} tested",
        f"{used.sum():,} histories of disease used, with {histories.affected.sum():,} onsets",
    ]
    return Families(
        genotypes=genotypes.with_polygene() if polygene else genotypes,
        terms=terms,
        hazard=hazard,
        histories=histories,
        profile=profile,
        current_ages=current_ages,
        history=history,
        rules=chosen.rules,
        min_cases=chosen.min_cases,
        weights=by_family / by_family.mean(),
        support=support if options.table is None else support.without("noncarrier"),
        people=pd.DataFrame(labels, index=data.index)[placed],
        summary="; ".join(counts),
        digest=digest(*outcomes),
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


def _read_selection(
    columns: Columns, ascertainment: Ascertainment, family: pd.Categorical, placed: Bools
) -> _Selection:
    present = np.flatnonzero(np.bincount(family.codes[placed]))
    rules, min_cases = ascertainment.by_family(family.categories.to_numpy()[present])
    rule = np.full(len(family), "none", dtype=rules.dtype)
    rule[placed] = rules[np.searchsorted(present, family.codes[placed])]
    proband = marked = np.zeros(len(family), dtype=bool)
    if (corrected := rule != "none").any():
        proband = corrected & _read_marks(
            columns,
            "proband",
            f'ascertainment="{rule[corrected][0]}" needs to know through whom each family was '
            "found",
            'Pass ascertainment="none" only if neither disease nor test results had a part in '
            "choosing the families.",
        )
    if (marking := rule == "marked").any():
        marked = marking & _read_marks(
            columns,
            "ascertained",
            'ascertainment="marked" needs to know whose disease had a part in choosing each family',
            "Mark them with 1, the unaffected among them too.",
        )
    return _Selection(rules, min_cases, rule, proband, marked)


def _read_marks(columns: Columns, role: str, need: str, fix: str) -> Bools:
    try:
        columns.require(role)
    except DataError as error:
        raise DataError(f"{need}, but {error}\n{fix}") from None
    return columns.flags(role, required=False) == 1


def _read_current_ages(columns: Columns, follow_up: FollowUp, countable: Bools) -> Floats:
    """The age to which each would have been followed without an onset, and so had to be a case."""
    reached = np.maximum(columns.ages("current_age", required=False), follow_up.upper)
    cases = countable & follow_up.affected
    why = (
        'ascertainment="min_cases" asks how likely each relative was to be a case by the age that '
        "they reached, at last contact or death."
    )
    if (unknown := cases & np.isnan(reached)).any():
        columns.problem(
            f"{why} That current_age is lacking for {unknown.sum():,} of the affected "
            f'({columns.rows(unknown)}). Give it, or use ascertainment="retrospective".'
        )
    elif (cases & follow_up.exact).sum() >= 10 and np.mean(
        (reached == follow_up.upper)[cases & follow_up.exact]
    ) > 0.9:
        warn(
            f"{why} For nearly all the affected, column {columns.column('current_age')!r} only "
            "repeats the age at onset, which raises the risks. Give the ages that they reached, or "
            'use ascertainment="retrospective".'
        )
    return np.where(follow_up.affected, reached, follow_up.lower)


def _cases_needed(
    chosen: _Selection, family: Ints, case: Bools, countable: Bools, labels: Labels
) -> Ints:
    """The cases that each family's countable people must supply. The others' are taken as given."""
    case = case & (family >= 0)
    cases, given = (np.bincount(family[x], None, len(labels)) for x in (case, case & ~countable))
    short = np.flatnonzero(cases < chosen.min_cases)
    if len(short):
        shown = "; ".join(
            f"{listing([labels[f]])} has {cases[f]} of {chosen.min_cases[f]}" for f in short[:5]
        )
        raise DataError(
            f"{len(short):,} of {len(labels):,} families have fewer cases than min_cases asks for "
            f"({shown}{'; ...' * (len(short) > 5)}), so they cannot have been chosen by that rule. "
            "Correct the data, or give each family its own rule: min_cases={family: count, ...}."
        )
    return np.maximum(chosen.min_cases - given, 0)


def _check_every_family_has_a_proband(chosen: _Selection, family: Ints, labels: Labels) -> None:
    found = np.bincount(family[chosen.proband], None, len(labels)) > 0
    lacking = ~found & (chosen.rules != "none")
    if lacking.any():
        raise DataError(
            f'ascertainment="{chosen.rules[lacking][0]}" needs a proband in every family, but '
            f"{lacking.sum():,} of {len(lacking):,} have none: {listing(labels[lacking])}. Mark "
            "the person through whom each was found, or leave these families out."
        )


def _check_onsets(columns: Columns, onsets: Bools, has_probands: bool) -> None:
    if not onsets.any():
        who = "apart from tested probands, " if has_probands else ""
        raise DataError(
            f"There are no onsets to learn from: {who}nobody with a known age is affected in "
            f"column {columns.column('affected')!r}."
        )


def _check_tests(columns: Columns, options: HazardOptions, possible: Bools, needed: bool) -> None:
    if not possible[:, 0].all():
        return
    if needed:
        raise DataError(
            f"Nobody has a positive test in column {columns.column('carrier')!r}, so nothing ties "
            'the disease to the variant. For a polygene alone, pass polygene_sd="estimate" and '
            'formula="1".'
        )
    if "carrier" in formula_variables(options.formula):
        warn(
            "Nobody has a positive test, so carriers are told from others only by how the disease "
            "clusters, which the polygene can mimic. Do not quote their risk. For the polygene "
            "alone, leave 'carrier' out of the formula, as in formula=\"1\"."
        )


def _check_condition(options: HazardOptions, term: FamilySum, known: Bools, tested: Bools) -> None:
    """Refuse what cannot be learnt where every history is taken as given."""
    if term.sign > 0 or (known & ~term.histories).any():
        return
    why = "The retrospective likelihood takes every history as given, so it"
    if not (tested & ~term.tests).any():
        raise DataError(
            f"{why} learns only from relatives' tests, and nobody but the probands was tested. "
            'Use ascertainment="min_cases" or "proband", whichever says how they were chosen.'
        )
    if options.table is None:
        raise ValueError(
            f"{why} hardly knows how common the disease is. Give a registry's rates as population=."
        )
    if options.polygene is not None and options.polygene.is_estimated:
        raise ValueError(
            f"{why} cannot estimate the polygene's SD. Give a published one, as in polygene_sd=1.3."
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
