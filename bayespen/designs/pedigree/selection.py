"""How a study's families were chosen, read from its columns and checked against its data."""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Bools, Ints
from bayespen.data.table.columns import Columns
from bayespen.designs.pedigree.options import Options
from bayespen.errors import DataError, listing, warn
from bayespen.families.ascertainment import Ascertainment, FamilySum, family_sums
from bayespen.families.histories import DiseaseHistory
from bayespen.families.kinship import Kinship
from bayespen.families.reading import FamilyTable
from bayespen.genetics.pedigree import Labels

_MANY_MARKS = 20


def read_probands(columns: Columns, ascertainment: Ascertainment, kinship: Kinship) -> Bools:
    """The rows of the probands who are taken as given. Refuses a table without a rule's column."""
    family, placed = kinship.family, kinship.placed
    present = np.flatnonzero(np.bincount(family.codes[placed]))
    rules = ascertainment.by_family(family.categories.to_numpy()[present])[0]
    if (corrected := rules != "none").any():
        _require(
            columns,
            "proband",
            f'ascertainment="{rules[corrected][0]}" needs to know through whom each family was '
            "found",
            'Pass ascertainment="none" only if neither disease nor test results had a part in '
            "choosing the families.",
        )
    if (rules == "marked").any():
        _require(
            columns,
            "ascertained",
            'ascertainment="marked" needs to know whose disease had a part in choosing each family',
            "Mark them with 1, the unaffected among them too.",
        )
    proband = columns.flags("proband", required=False) == 1
    return proband & placed & np.isin(family.codes, present[corrected])


def _require(columns: Columns, role: str, need: str, fix: str) -> None:
    try:
        columns.require(role)
    except DataError as error:
        raise DataError(f"{need}, but {error}\n{fix}") from None


@dataclass(frozen=True)
class Selection:
    """Each family's rule and least number of cases, its probands, and the sums that follow."""

    rules: Labels
    min_cases: Ints
    proband: Bools
    sums: list[FamilySum]

    @classmethod
    def of(
        cls, table: FamilyTable, options: Options, histories: list[DiseaseHistory]
    ) -> "Selection":
        """`histories` are those that the likelihood uses."""
        family, labels = table.pedigree.family, table.pedigree.families
        rules, min_cases = options.ascertainment.by_family(labels)
        rule = rules[family]
        proband, entered = table.proband & (rule != "none"), table.entry > 0

        counting = [h for h, counts in zip(histories, options.counted, strict=True) if counts]
        case = np.any([h.reported == 1 for h in counting], axis=0)
        onset = np.any([h.follow_up.affected for h in counting], axis=0)
        followed = np.any([h.known for h in counting], axis=0)
        # A case whose onset the likelihood does not use is taken as given, and so is one by entry.
        countable = np.where(case, onset, followed) & ~proband & ~entered & (rule == "min_cases")
        after_entry = entered & ~proband & onset
        after_entry &= np.all([~_onset_by_entry(h, table) for h in counting], axis=0)
        needed = _cases_needed(min_cases, family, case & ~after_entry, countable, labels)
        for history in counting:
            _check_current_ages(table, history, countable)
        counted = countable & (needed[family] > 0)
        sums = family_sums(rule, proband, table.marked, counted, needed, entered)
        return cls(rules, min_cases, proband, sums)

    def check(self, table: FamilyTable, options: Options, histories: list[DiseaseHistory]) -> None:
        """Refuse a correction that the data cannot have, and warn of one that does too little."""
        family, labels = table.pedigree.family, table.pedigree.families
        lacking = (np.bincount(family[self.proband], None, len(labels)) == 0) & (
            self.rules != "none"
        )
        if lacking.any():
            raise DataError(
                f'ascertainment="{self.rules[lacking][0]}" needs a proband in every family, but '
                f"{lacking.sum():,} of {len(lacking):,} have none: {listing(labels[lacking])}. "
                "Mark the person through whom each was found, or leave these families out."
            )
        condition, tested = self.sums[-1], table.genotypes.tested
        known = np.any([history.known for history in histories], axis=0)
        after_entry = np.any([_time_after_entry(h, table) for h in histories], axis=0)
        if condition.sign < 0 and not (after_entry & ~condition.histories).any():
            _check_without_histories(options, condition, tested)
        if (self.rules == "marked").any():
            marked = table.marked & ~self.proband & (self.rules[family] == "marked")
            _warn_about_marks(table, marked)
        if table.entry.any():
            _warn_about_entry(table, histories, known & ~condition.histories)
        if (unknown := self.proband & ~tested & ~known).any():
            warn(
                f"{unknown.sum():,} probands have neither a test result nor a usable age and "
                f"status ({table.rows(unknown)}), so the correction for ascertainment does "
                "nothing in their families."
            )


def _onset_by_entry(history: DiseaseHistory, table: FamilyTable) -> Bools:
    return history.follow_up.affected & (history.follow_up.lower <= table.entry)


def _time_after_entry(history: DiseaseHistory, table: FamilyTable) -> Bools:
    return history.known & ((table.entry == 0) | (history.follow_up.lower > table.entry))


def _cases_needed(least: Ints, family: Ints, case: Bools, countable: Bools, labels: Labels) -> Ints:
    """The cases that each family's countable people must supply. The others' are taken as given."""
    cases, given = (np.bincount(family[x], None, len(labels)) for x in (case, case & ~countable))
    short = np.flatnonzero(cases < least)
    if len(short):
        shown = "; ".join(f"{listing([labels[f]])} has {cases[f]} of {least[f]}" for f in short[:5])
        raise DataError(
            f"{len(short):,} of {len(labels):,} families have fewer cases than min_cases asks for "
            f"({shown}{'; ...' * (len(short) > 5)}), so they cannot have been chosen by that rule. "
            "Correct the data, or give each family its own rule: min_cases={family: count, ...}."
        )
    return np.maximum(least - given, 0)


def _check_current_ages(table: FamilyTable, history: DiseaseHistory, countable: Bools) -> None:
    why = (
        'ascertainment="min_cases" asks how likely each relative was to be a case by the age that '
        "they reached, at last contact or death."
    )
    dated = countable & history.follow_up.exact
    if (unknown := countable & history.known & np.isnan(history.reached)).any():
        raise DataError(
            f"{why} That current_age is lacking for {unknown.sum():,} of the affected "
            f'({table.rows(unknown)}). Give it, or use ascertainment="retrospective".'
        )
    if dated.sum() >= 10 and np.mean((history.reached == history.follow_up.upper)[dated]) > 0.9:
        warn(
            f"{why} For nearly all the affected, column {table.columns.column('current_age')!r} "
            "only repeats the age at onset, which lowers the risks. Give the ages that they "
            'reached, or use ascertainment="retrospective".'
        )


def _check_without_histories(options: Options, condition: FamilySum, tested: Bools) -> None:
    """Refuse what cannot be learnt where every history is taken as given."""
    why = "The retrospective likelihood takes every history as given, so it"
    if condition.to_entry.any():
        why = "Nobody is followed after their entry. Every history is then given, and the fit"
    if not (tested & ~condition.tests).any():
        raise DataError(
            f"{why} learns only from relatives' tests, and nobody but the probands was tested. "
            'Use ascertainment="min_cases" or "proband", whichever says how they were chosen.'
        )
    for disease, hazard in zip(options.conventions.diseases, options.hazards, strict=True):
        if hazard.table is None:
            raise ValueError(
                f"{why} hardly knows how common the disease is. Give a registry's rates"
                f"{disease.of} as population=."
            )
    if options.estimates_sd:
        raise ValueError(
            f"{why} cannot estimate the polygene's SD. Give a published one, as in polygene_sd=1.3."
        )


def _warn_about_marks(table: FamilyTable, marked: Bools) -> None:
    """Who is marked must not depend on who fell ill."""
    case = np.any([history.reported == 1 for history in table.diseases], axis=0)
    name = table.columns.column("ascertained")
    if not marked.any():
        warn(
            f"Column {name!r} marks nobody but probands, so the correction is only that of "
            'ascertainment="proband".'
        )
    elif marked.sum() >= _MANY_MARKS and case[marked].all():
        warn(
            f"All {marked.sum():,} relatives marked in column {name!r} are affected. Taking only "
            "cases as given, and not their unaffected relatives, lowers the risks. Mark everyone "
            "whose health was known when the family was chosen, the unaffected too."
        )


def _warn_about_entry(table: FamilyTable, histories: list[DiseaseHistory], modelled: Bools) -> None:
    name = table.columns.column("entry")
    blank = table.from_rows(np.isnan(table.columns.ages("entry", required=False)), False)
    if (blank := blank & modelled).any():
        warn(
            f"Column {name!r} is blank for {blank.sum():,} of the relatives with a history "
            f"({table.rows(blank)}), who are taken to be followed from birth. If so, write 0. If a "
            "history was already known when the family was found, as after a death, give its last "
            "age as the entry."
        )
    ages = [history.follow_up for history in histories]
    unsure = np.any([x.affected & ~x.exact & (x.upper > table.entry) for x in ages], axis=0)
    if (unsure := unsure & modelled & (table.entry > 0)).any():
        warn(
            f"{unsure.sum():,} onsets of unknown age may have come before or after entry "
            f"({table.rows(unsure)}). They are taken to have come before, which lowers the risks "
            "if they did not."
        )
