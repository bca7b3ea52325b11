"""Who is lost when rows or values go unused, and which way that moves the risk."""

import re
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr

from bayespen.arrays import Bools
from bayespen.data.doubts.table import Table
from bayespen.errors import listing

_WEIGHT = re.compile(
    r"(sampl(e|ing)?|survey|svy|design|case|family|fam|person|final|freq(uency)?|prob|ipw?|[pfsa])?"
    r"(weights?|wts?|wgts?)|ipw|iptw|wt(mec|int)\dyr"
)


def who_is_lost(table: Table, lost: Bools, role: str = "affected") -> str:
    """A sentence or two that set the `lost` rows against those that stay."""
    if not table.roles("affected", "upper"):
        return ""
    status = table.status(role)
    cases, well = (np.count_nonzero(lost & (status == value)) for value in (1, 0))
    unknown = np.count_nonzero(lost) - cases - well
    if_well = "a blank status stands for unaffected, leaving them out raises the risk."
    if not cases + well:
        return f"Their status is unknown. If {if_well}"
    counts = {"affected": cases, "unaffected": well, "of unknown status": unknown}
    who = "They are " + " and ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    staying = status[table.keep & ~lost & ~np.isnan(status)]
    if not len(staying):
        return f"{who}."
    share, usual = cases / (cases + well), staying.mean()
    who += f", while {usual:.0%} of the rest are affected"
    if unknown > cases + well:
        return f"{who}. If {if_well}"
    # Where cases and controls are sampled apart, their numbers say nothing about the risk.
    if "age_onset" in table.values or abs(share - usual) <= 0.2 * min(usual, 1 - usual):
        return f"{who}. That moves the risk only if their ages or genotypes differ from the rest's."
    return f"{who}, so leaving them out tends to {'lower' if share > usual else 'raise'} the risk."


def unused_weights(table: Table) -> Iterator[str]:
    """A column called weight is as often kilograms, so it is never used unasked."""
    if table.headers.get("weights", "") is None:
        for header in table.spare:
            if _WEIGHT.fullmatch(re.sub(r"[\W_]", "", header.casefold())):
                yield (
                    f"column {header!r} is not used, so every row counts once. If it holds "
                    f"sampling weights, pass weights={header!r}. If it is something else, such as "
                    "body weight, rename or remove it to silence this."
                )


def probands_as_relatives(table: Table, least_share: float = 1 / 3) -> Iterator[str]:
    """In a model without that role, probands who are at least `least_share` of the cases."""
    if "proband" not in table.witnesses or "weights" not in table.headers:
        return
    if {"proband", "proband_age", "age_onset"} & set(table.headers):
        return
    header, marks = table.witnesses["proband"]
    cases = table.keep & (table.status() == 1)
    probands = np.count_nonzero(cases & (marks == 1))
    if probands and probands >= least_share * cases.sum():
        yield (
            f"column {header!r} marks {probands:,} of the {cases.sum():,} affected as probands, "
            "but this model has no role 'proband' and counts every row alike. If they were chosen "
            "for their disease, leave their rows out, or the risks will be too high."
        )


def only_cases_from_birth(table: Table) -> Iterator[str]:
    """Cases who were ill at entry are sometimes given an entry of 0, so as not to lose them."""
    if "entry" not in table.values:
        return
    status, is_late = table.status(), table["entry"] > 0
    known = table.keep & ~np.isnan(status)
    late, from_birth = status[known & is_late], status[known & ~is_late]
    if not (len(late) and len(from_birth)):
        return
    # Half a person more of each kind keeps a few late rows from making anything impossible.
    usual = (np.count_nonzero(late == 0) + 0.5) / (len(late) + 1)
    unaffected = np.count_nonzero(from_birth == 0)
    by_chance = bdtr(unaffected, len(from_birth), usual)
    if unaffected < 0.2 * usual * len(from_birth) and by_chance < 0.001:
        cases = known & ~is_late & (status == 1)
        yield (
            f"{table.column('entry')} follows {cases.sum():,} affected people from birth "
            f"({table.rows(cases)}) and {unaffected:,} unaffected, while the others enter late. "
            "Early onsets then have almost nobody at risk beside them, which makes the risks far "
            "too high. Leave out those who were affected at entry, or follow everyone from birth. "
            'Given the true ages at entry, Cohort does either: prevalent="exclude" or "include".'
        )


def unaffected_at_zero(table: Table) -> Iterator[str]:
    """Clinics write 0 for an unknown age, or for no onset. Such a row then says nothing."""
    if "father" in table.groups:  # a pedigree's design reports everyone without an age
        return
    for role in {"age", "lower", "age_enrolled"} & set(table.ages):
        zero = table.keep & (table[role] == 0) & (table.status() == 0)
        if zero.sum() < 3:
            continue
        ages = table.known(role)
        if zero.sum() > 2 * np.count_nonzero((ages > 0) & (ages <= ages.max() / 10)):
            yield (
                f"{table.column(role)} is 0 for {zero.sum():,} unaffected people "
                f"({table.rows(zero)}), who then add no years of follow-up. If 0 means unknown or "
                "no onset, that raises the risk: give the last age known to be unaffected."
            )


def unknown_onset_as_none(table: Table) -> Iterator[str]:
    """A blank `upper` means no onset, which is not what `unknown` or `#N/A` in it says."""
    marks = table.marks.get("upper", {})
    if not marks or "affected" in table.values:
        return
    # A mark is the file's way to write a blank only if it is the one way.
    usual = [mark for mark in marks if (marks[mark] == table.blank["upper"]).all()]
    odd = [mark for mark in marks if mark not in usual or mark in ("?", "unknown", "missing")]
    if (rows := table.keep & np.any([marks[mark] for mark in odd], axis=0)).any():
        yield (
            f"{table.column('upper')} says {listing(odd)} in {rows.sum():,} of its rows "
            f"({table.rows(rows)}), which count as unaffected, like its blanks. If these people "
            "had an onset, that lowers the risk: give an age by which each was affected. If they "
            "had none, empty the cells."
        )
