"""How a study's families were chosen, read from its columns and checked against its data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Ints
from bayespen.data.table.columns import Columns
from bayespen.designs.pedigree.options import Options
from bayespen.errors import DataError, listing, warn
from bayespen.families.ascertainment import Ascertainment, FamilySum
from bayespen.genetics.pedigree import Labels

_MANY_MARKS = 20


@dataclass(frozen=True)
class Selection:
    """How the families were chosen. The first two are by family, and the others by row."""

    rules: Labels
    min_cases: Ints
    rule: Labels
    proband: Bools
    marked: Bools


def read_selection(
    columns: Columns, ascertainment: Ascertainment, family: pd.Categorical, placed: Bools
) -> Selection:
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
    return Selection(rules, min_cases, rule, proband, marked)


def _read_marks(columns: Columns, role: str, need: str, fix: str) -> Bools:
    try:
        columns.require(role)
    except DataError as error:
        raise DataError(f"{need}, but {error}\n{fix}") from None
    return columns.flags(role, required=False) == 1


def cases_needed(
    chosen: Selection, family: Ints, case: Bools, countable: Bools, labels: Labels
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


def check_every_family_has_a_proband(chosen: Selection, family: Ints, labels: Labels) -> None:
    found = np.bincount(family[chosen.proband], None, len(labels)) > 0
    lacking = ~found & (chosen.rules != "none")
    if lacking.any():
        raise DataError(
            f'ascertainment="{chosen.rules[lacking][0]}" needs a proband in every family, but '
            f"{lacking.sum():,} of {len(lacking):,} have none: {listing(labels[lacking])}. Mark "
            "the person through whom each was found, or leave these families out."
        )


def check_condition(options: Options, term: FamilySum, known: Bools, tested: Bools) -> None:
    """Refuse what cannot be learnt where every history is taken as given."""
    if term.sign > 0 or (known & ~term.histories).any():
        return
    why = "The retrospective likelihood takes every history as given, so it"
    if not (tested & ~term.tests).any():
        raise DataError(
            f"{why} learns only from relatives' tests, and nobody but the probands was tested. "
            'Use ascertainment="min_cases" or "proband", whichever says how they were chosen.'
        )
    if untied := [name for name, own in options.hazards.items() if own.table is None]:
        which = f" for {listing(untied)}" if untied[0] else ""
        raise ValueError(
            f"{why} hardly knows how common the disease is. Give a registry's rates as "
            f"population={which}."
        )
    if options.estimates_sd:
        raise ValueError(
            f"{why} cannot estimate the polygene's SD. Give a published one, as in polygene_sd=1.3."
        )


def warn_about_unknown_probands(columns: Columns, unknown_probands: Bools) -> None:
    if unknown_probands.any():
        warn(
            f"{unknown_probands.sum():,} probands have neither a test result nor a usable age and "
            f"status ({columns.rows(unknown_probands)}), so the correction for ascertainment does "
            "nothing in their families."
        )


def warn_about_marks(columns: Columns, chosen: Selection, case: Bools) -> None:
    """Who is marked must not depend on who fell ill."""
    if not (chosen.rule == "marked").any():
        return
    marked, name = chosen.marked & ~chosen.proband, columns.column("ascertained")
    if not marked.any():
        warn(
            f"Column {name!r} marks nobody but probands, so the correction is only that of "
            'ascertainment="proband".'
        )
    elif marked.sum() >= _MANY_MARKS and case[marked].all():
        warn(
            f"All {marked.sum():,} relatives marked in column {name!r} are affected. Taking only "
            "cases as given, and their well relatives not, lowers the risks. Mark everyone whose "
            "health was known when the family was chosen, the unaffected too."
        )
