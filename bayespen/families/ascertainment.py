"""Each correction for how families were found, as signed sums over their genotypes.

    log L(family) = log S(everything known) − log S(what it was chosen for)

Under every rule but "none", the second sum holds the probands' tests and histories. Under every
rule it holds each person's history up to their entry.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Ints
from bayespen.data.table.values import text_of
from bayespen.errors import DataError, check_choice, check_count, listing
from bayespen.genetics.pedigree import Labels

Rule = Literal["proband", "none", "marked", "retrospective", "min_cases"]

# What each rule takes as given.
CONDITIONS = {
    "proband": "the probands",
    "none": "nothing",
    "marked": "the probands and the histories of those marked",
    "retrospective": "the probands' tests and everyone's history",
    "min_cases": "the probands and the least number of cases",
}


@dataclass(frozen=True)
class FamilySum:
    """Whose histories and test results enter one sum, and its sign in the log-likelihood."""

    name: str
    sign: int
    histories: Bools
    tests: Bools
    # People who enter only as a case or not, and by family how many of them at least are cases.
    counted: Bools
    needed: Ints
    # People whose history enters only up to their age at entry.
    to_entry: Bools = np.False_  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "to_entry", self.to_entry | np.zeros_like(self.histories))

    def subset(self, members: Bools) -> "FamilySum":
        """The same sum for some whole families."""
        masks = ("histories", "tests", "counted", "to_entry")
        return replace(self, **{name: getattr(self, name)[members] for name in masks})


def family_sums(
    rule: Labels,
    proband: Bools,
    marked: Bools,
    countable: Bools,
    needed: Ints,
    entered: Bools | bool = False,
) -> list[FamilySum]:
    """The terms of the log-likelihood, given the `rule` of each person's family.

    Under "min_cases", a family has `needed` cases or more among its `countable` people.
    Those who `entered` after birth have their history until then taken as given.
    """
    everyone, nobody = np.ones_like(proband), np.zeros_like(proband)
    whole = FamilySum("everyone", +1, everyone, everyone, nobody, 0 * needed, nobody)
    proband = proband & (rule != "none")
    histories = proband | (marked & (rule == "marked")) | (rule == "retrospective")
    counted = countable & (rule == "min_cases")
    condition = FamilySum(
        "condition", -1, histories, proband, counted, needed, entered & ~histories
    )
    return [whole, condition] if (proband | entered).any() else [whole]


@dataclass(frozen=True)
class Ascertainment:
    """The user's rule and least number of cases: one for all families, or one for each."""

    rule: Any
    min_cases: Any = None

    def __post_init__(self) -> None:
        for rule in _values(self.rule):
            check_choice("ascertainment", rule, CONDITIONS)
        if "min_cases" not in self.rules and self.min_cases is not None:
            raise ValueError('min_cases has no use without ascertainment="min_cases".')
        if "min_cases" in self.rules and self.min_cases is None:
            raise ValueError(
                'ascertainment="min_cases" needs the number of cases, probands included, that a '
                "family had to have, as in min_cases=3."
            )

    @property
    def rules(self) -> set[str]:
        """The rules that are named."""
        return set(_values(self.rule))

    def by_family(self, families: Labels) -> tuple[Labels, Ints]:
        """Each family's rule, and its least number of cases, which is 0 under other rules."""
        rules = _look_up("ascertainment", self.rule, families).astype(str)
        least, counting = np.zeros(len(families), dtype=np.int64), rules == "min_cases"
        if counting.any():
            counts = _look_up("min_cases", self.min_cases, families[counting])
            for count in pd.unique(counts):
                # A Series with a blank in it holds its whole numbers as floats.
                whole = isinstance(count, float) and count.is_integer()
                check_count("min_cases", int(count) if whole else count, least=1)
            least[counting] = counts
        return rules, least


def describe_rules(rules: Labels, least: Ints) -> str:
    """The families' rules in a phrase."""
    phrases = {
        "proband": "through the proband",
        "none": "not corrected",
        "marked": "through the proband and the marked relatives",
        "retrospective": "retrospective",
        "min_cases": "through the proband, with {} or more cases",
    }
    kinds = Counter(zip(rules.tolist(), least.tolist(), strict=True))
    return "; ".join(
        phrases[rule].format(cases) + f" ({count:,} of {len(rules):,} families)" * (len(kinds) > 1)
        for (rule, cases), count in sorted(kinds.items())
    )


def _values(choice: Any) -> list[Any]:
    return list(dict(choice).values()) if isinstance(choice, Mapping | pd.Series) else [choice]


def _look_up(name: str, choice: Any, families: Labels) -> Labels:
    if not isinstance(choice, Mapping | pd.Series):
        values = np.empty(len(families), dtype=object)
        values.fill(choice)
        return values
    known: dict[str, Any] = {}
    for family, value in choice.items():
        if pd.notna(value) and known.setdefault(text_of(family).casefold(), value) != value:
            raise ValueError(f"{name} gives family {listing([family])} two different values.")
    absent = [family for family in families if family.casefold() not in known]
    if absent:
        raise DataError(
            f"{name} has no value for {len(absent):,} of the families: {listing(absent)}. Its keys "
            "must be the labels in the family column."
        )
    return np.array([known[family.casefold()] for family in families], dtype=object)
