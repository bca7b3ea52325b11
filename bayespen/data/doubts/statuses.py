"""Columns of disease status and of test results that were only partly filled in."""

import re
from collections.abc import Iterator

import numpy as np

from bayespen.data.doubts.table import Refusal, Table

# One-sided test results draw a doubt when they are less likely than this.
_CHANCE = 0.02
_NAMES_THE_UNAFFECTED = re.compile(
    r"(is)?(censored|unaffected|healthy|control|diseasefree|eventfree)"
)


def _one_family(table: Table) -> bool:
    """Whether this is one pedigree, as in counselling, too small for a pattern to mean much."""
    return "father" in table.groups and len(table.groups["family"][1]) == 1


def one_status_filled_in(table: Table) -> Iterator[str]:
    """People write "yes" and leave the rest empty. Leaving those out keeps only the cases."""
    for role in table.roles("affected", "proband_affected", "died"):
        known, blank = table.known(role), table.keep & table.blank[role]
        if role == "died":  # only the unaffected need it
            blank &= table.status() == 0
        if not (len(known) and blank.any()) or np.ptp(known) > 0:
            continue
        if known[0] == 1 and "right_truncation" in table.values:  # a registry of cases
            continue
        if known[0] == 0 and _one_family(table):
            continue
        said, meant = ("yes", "no") if known[0] == 1 else ("no", "yes")
        # Cells that say 'unknown' mean it, but a dash or R's NA may stand where the answer is no.
        marks = [mark for mark in table.marks.get(role, ()) if mark in ("-", "na", ".")]
        coding = dict.fromkeys(["", *marks], int(1 - known[0]))
        message = (
            f"{table.column(role)} says {said} in {len(known):,} of its rows, is blank in "
            f"{blank.sum():,} ({table.rows(blank)}) and never says {meant}. A blank is read as "
            f"unknown, so only the {said} rows would be used. If a blank"
            f"{''.join(f' or {mark!r}' for mark in marks)} means {meant}, pass "
            f"codes={{{table.headers[role]!r}: {coding}}}."
        )
        hopeless = role != "died" and blank.sum() > len(known) / 4 and not _one_family(table)
        yield Refusal(message) if hopeless else message


def only_cases_listed(table: Table) -> Iterator[str]:
    """A table in which everyone is affected lacks its unaffected members, or is miscoded."""
    # Under right truncation only cases are seen, and intervals need a column of ones to say so.
    if {"age", "affected"} <= set(table.values) and "right_truncation" not in table.values:
        status, header = table["affected"][table.keep], table.headers["affected"]
        if len(status) >= 20 and (status == 1).all() and "affected" not in table.declared:
            yield (
                f"column {header!r} marks everyone as affected, which takes every risk to 100%. "
                "A list of cases overstates the risk, so add the unaffected. If all were followed "
                f"until their onset, confirm it with codes={{{header!r}: {{1: 1}}}}."
            )


def status_named_for_the_unaffected(table: Table) -> Iterator[str]:
    """In a column called `censored`, 1 is the opposite of an onset."""
    for role in table.roles("affected", "proband_affected"):
        header = str(table.headers[role])
        named = _NAMES_THE_UNAFFECTED.fullmatch(re.sub(r"[\W_]", "", header.casefold()))
        if named and role not in table.declared:
            yield (
                f"column {header!r} is named for the unaffected, but 1 or yes in it is read as an "
                f"onset. If 1 means unaffected, pass codes={{{header!r}: {{1: 0, 0: 1}}}}, with "
                "its own words in place of 1 and 0 before the colons."
            )


def one_column_copied(table: Table) -> Iterator[str]:
    """Two roles with the same values, which is seldom what the study found."""
    for first, second, meaning in [
        ("affected", "proband_affected", "The first must be the relative's own status."),
        ("affected", "carrier", "The second must be a test's result, blank if untested."),
        ("age", "proband_age", "The first must be the relative's own age."),
        ("age_onset", "age_enrolled", "This design needs cases who were enrolled after onset."),
    ]:
        if {first, second} <= set(table.values) and len(known := table.known(first)) >= 20:
            same = np.count_nonzero(table.keep & (table[first] == table[second]))
            if same >= 0.98 * len(known) and np.ptp(known) > 0:
                yield (
                    f"{table.column(first)} equals {table.column(second)} in {same:,} of "
                    f"{len(known):,} rows. {meaning}"
                )


def one_result_filled_in(table: Table) -> Iterator[str]:
    """Where only positives are written down, the negatives pass for untested."""
    for role in table.roles("carrier"):
        tested = table.keep & ~np.isnan(table[role])
        positive = table[role][tested] > 0
        if not (table.keep & table.blank[role]).any() or 0 < positive.sum() < len(positive):
            continue
        prior = table[role.replace("carrier", "carrier_prob", 1)]
        if "father" in table.groups:
            # A family's probands, or else one carrier, are positive by selection and do not count.
            family = table.index("family")[tested] + 1
            found_by = np.maximum(np.bincount(family, table["proband"][tested] == 1), 1)
            others = np.maximum(np.bincount(family) - found_by, 0).sum()
            chance = 0.5**others if positive.any() else 1
        else:
            copies = table[role.replace("carrier", "proband_genotype", 1)]
            prior = np.where(np.isnan(prior), np.where(copies > 0, 0.5, np.nan), prior)[tested]
            # People are not tested at random, so each result is taken as likelier than its prior.
            prior = prior[(prior > 0) & (prior < 1)]
            chance = np.prod(np.maximum(prior, 0.5) if positive.any() else 1 - prior / 2)
        if chance < _CHANCE:
            said, other = ("positive", "negative") if positive.any() else ("negative", "positive")
            yield (
                f"{table.column(role)} holds {len(positive):,} {said} results and no {other} one. "
                f"A blank is read as untested, so if {other} results were left blank, the risks "
                "are biased. Enter them for those who were tested, and only for them."
                + "".join(
                    f" If '-' means negative, pass codes={{{table.headers[role]!r}: {{'-': 0}}}}."
                    for mark in table.marks.get(role, ())
                    if mark == "-" and positive.any()
                )
            )


def everyone_tested(table: Table) -> Iterator[str]:
    """A full column of results often has 0 for the untested, or is the proband's result."""
    if not {"father", "relation"} & set(table.headers):  # In a genotyped cohort everyone is tested.
        return
    for role in table.roles("carrier") if table.ages and not _one_family(table) else ():
        if not table.blank[role][table.keep].any():
            yield (
                f"{table.column(role)} is filled for everyone, so it alone decides who is a "
                "carrier. It must be the person's own test result, and blank if untested: 0 means "
                "a negative test."
                + " Pass carrier=None if it is something else."
                * ("father" not in table.groups)
            )
