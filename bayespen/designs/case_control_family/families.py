"""The checked data of a case-control family study: one row for each relative of a proband."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.age_groups import group_width, on_grid
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import check_rounded_up, unround
from bayespen.errors import DataError, warn
from bayespen.inference.replicates import Outcomes

ROLES = ("family", "proband_age", "proband_affected", "age", "affected", "weights")
ALL, OF_CASES, OF_CONTROLS = "all relatives", "relatives of cases", "relatives of controls"


@dataclass(frozen=True, eq=False)
class Families:
    """Probands, in the order of their families' labels, and their relatives."""

    # One value a family.
    labels: NDArray[Any]
    proband_age: Floats
    is_case: Bools
    # One value a relative.
    family: Ints
    age: Floats
    affected: Bools
    weight: Floats  # sampling weights, with mean 1 over the families

    @property
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return bool(np.ptp(self.weight) > 0)

    @property
    def family_weight(self) -> Floats:
        """The mean weight of each family's relatives."""
        return np.bincount(self.family, self.weight) / np.bincount(self.family)

    @property
    def onset_group_width(self) -> float:
        """The width of the groups in which onset ages were recorded, or 0 if they are narrow."""
        return group_width(np.append(self.age[self.affected], self.proband_age[self.is_case]))

    @property
    def median_proband_age(self) -> float:
        """The median, as an age that some proband has."""
        return float(np.quantile(self.proband_age, 0.5, method="higher"))

    def unrounded(self, age_rounding: str | None) -> "Families":
        """Move rounded ages to the middle of the years, or wider groups, that they stand for."""
        if age_rounding is None:
            return self
        width = max(self.onset_group_width, 1)
        kinds = (self.proband_age, self.age[self.affected], self.age[~self.affected])
        # Onsets are often recalled in groups where current ages are known to the year.
        of_probands, of_onsets, of_rest = (width if on_grid(a, width).all() else 1 for a in kinds)
        unit = np.append(
            np.full(len(self.labels), of_probands), np.where(self.affected, of_onsets, of_rest)
        )
        ages = unit * unround(np.append(self.proband_age, self.age) / unit, age_rounding)
        return replace(self, proband_age=ages[: len(self.labels)], age=ages[len(self.labels) :])

    def where(self, chosen: Bools) -> "Families":
        """The `chosen` families."""
        rows = chosen[self.family]
        family = (np.cumsum(chosen) - 1)[self.family[rows]]
        probands = self.labels[chosen], self.proband_age[chosen], self.is_case[chosen]
        return Families(*probands, family, self.age[rows], self.affected[rows], self.weight[rows])

    def outcomes(self) -> Outcomes:
        """The relatives' outcomes, grouped by their proband's status."""
        labels = pd.Index([OF_CASES, OF_CONTROLS])
        group = pd.Categorical.from_codes(1 - self.is_case[self.family], labels)
        weights = self.weight if self.is_weighted else None
        return Outcomes(self.age, self.affected, self.family, group, weights=weights)

    def describe(self) -> dict[str, str]:
        """The counts that printing a model shows."""
        lines = {
            "data": f"{len(self.age):,} relatives in {len(self.labels):,} families, "
            f"{self.affected.sum():,} onsets"
        }
        for name, chosen in (("case families", self.is_case), ("control families", ~self.is_case)):
            affected, ages = self.affected[chosen[self.family]], self.proband_age[chosen]
            lines[name] = (
                f"{chosen.sum():,}, with probands aged {ages.min():g} to {ages.max():g}; "
                f"{len(affected):,} relatives, {affected.sum():,} affected"
            )
        return lines


def read_families(
    columns: Columns, age_rounding: str | None = None, weights_within: str | None = None
) -> Families:
    """Read and check the roles. The rows of a `weights_within` must share one weight."""
    columns.require(*ROLES[:-1])
    family, labels = columns.groups("family")
    proband_age, is_case = columns.ages("proband_age"), columns.flags("proband_affected")
    age, affected = columns.ages("age"), columns.flags("affected")
    weights = columns.weights(weights_within)
    check_rounded_up(columns, "age", np.where(affected == 1, age, np.inf), age_rounding)
    check_rounded_up(columns, "proband_age", proband_age, age_rounding)
    for role, values in (("proband_age", proband_age), ("proband_affected", is_case)):
        columns.check(
            _varies_within(family, len(labels), values),
            ("family", role),
            f"give each family one {role}",
            "A family has one proband. If cases and controls are numbered separately, or a "
            "matched pair shares a number, give each proband's family an id of its own.",
        )
    keep = columns.finish()

    present = np.bincount(family[keep], minlength=len(labels)) > 0
    family = (np.cumsum(present) - 1)[family[keep]]
    example = np.empty(present.sum(), dtype=np.int64)
    example[family] = np.flatnonzero(keep)
    families = Families(
        labels=labels[present],
        proband_age=proband_age[example],
        is_case=is_case[example] == 1,
        family=family,
        age=age[keep],
        affected=affected[keep] == 1,
        weight=np.ones(len(family)),
    )
    if weights is not None and np.ptp(weights[keep]) > 0:
        families = replace(families, weight=weights[keep])
        families = replace(families, weight=families.weight / families.family_weight.mean())
    _check_design(families, columns, keep)
    return families


def _varies_within(family: Ints, count: int, values: Floats) -> Bools:
    """Mark every row of the families in which the known values differ."""
    known = (family >= 0) & ~np.isnan(values)
    one_value, varies = np.zeros(count + 1), np.zeros(count + 1, dtype=bool)
    one_value[family[known]] = values[known]
    varies[family[known & (values != one_value[family])]] = True
    return varies[family] & known


def _check_design(families: Families, columns: Columns, keep: Bools) -> None:
    problems = []
    if families.is_case.all() or not families.is_case.any():
        lacking, value = ("controls", 1) if families.is_case.all() else ("cases", 0)
        problems.append(
            f"there are no {lacking}: column {columns.column('proband_affected')!r} is {value} in "
            f"every row ({columns.rows(keep)}). This design needs the relatives of both cases (1) "
            "and controls (0)."
        )
    if not families.affected.any():
        problems.append(
            f"there are no onsets: column {columns.column('affected')!r} is 0 in every row "
            f"({columns.rows(keep)}). It must be 1 for the relatives who had the disease."
        )
    if problems:
        raise DataError("\n".join(problems))

    mirrors = families.affected & (families.age == families.proband_age[families.family])
    mirrored = np.bincount(families.family, mirrors)[families.is_case] > 0
    if len(mirrored) >= 5 and mirrored.mean() > 0.9:
        warn(
            f"{mirrored.sum():,} of {len(mirrored):,} case families have a row with an onset at "
            "the proband's own age. If those rows are the probands, remove them: every row "
            "counts as a relative, so they would bias the risk."
        )
