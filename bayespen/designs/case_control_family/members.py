"""Families laid out for the frailty likelihood, with each age as an index into distinct ages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints
from bayespen.designs.case_control_family.families import Families
from bayespen.splines import SplineBasis

# The range of Kendall's tau. Both laws are singular at 1, and the gamma formulas at 0.
TAU_BOUNDS = (1e-6, 0.95)
# The stable law's terms grow like the factorial of a family's affected members.
MAX_AFFECTED = 60
# Stands for the age at an onset at birth, which comes before that of someone unaffected at 0.
AT_BIRTH = -1.0


@dataclass(frozen=True)
class Members:
    """Probands and relatives together. Each `*_age` array indexes `ages`.

    A family's oldest member has its largest cumulative hazard. Sums over the others are taken
    relative to that one, so that they cannot overflow.
    """

    ages: Floats  # distinct, but not sorted
    # One value a family.
    weight: Floats
    proband_age: Ints
    is_case: Ints
    oldest_age: Ints
    affected_count: Ints  # the proband included
    # One value for each member but the oldest.
    other_family: Ints
    other_age: Ints
    # One value for each affected relative.
    onset_family: Ints
    onset_age: Ints

    @classmethod
    def of(cls, families: Families) -> "Members":
        """Unless some are affected at birth, relatives aged 0 add nothing and are left out."""
        count = len(families.is_case)
        at_birth = families.affected & (families.age == 0)
        exposed = (families.age > 0) | at_birth.any()
        proband_age = families.proband_age + AT_BIRTH * (
            families.is_case & (families.proband_age == 0)
        )
        relative_age = families.age + AT_BIRTH * at_birth
        ages, age = np.unique(np.append(proband_age, relative_age[exposed]), return_inverse=True)
        family = np.concatenate([np.arange(count), families.family[exposed]])
        onset = count + np.flatnonzero(families.affected[exposed])
        sorted_family, sorted_age = np.divmod(np.sort(family * len(ages) + age), len(ages))
        is_oldest = np.diff(sorted_family, append=count) > 0
        # Numbering the ages family by family keeps a large study's look-ups close in memory.
        sorted_age, order = pd.factorize(sorted_age)
        number = np.empty_like(order)
        number[order] = np.arange(len(order))
        age = number[age]
        return cls(
            ages=ages[order],
            weight=families.family_weight,
            proband_age=age[:count],
            is_case=families.is_case.astype(np.int64),
            oldest_age=sorted_age[is_oldest],
            affected_count=families.is_case + np.bincount(family[onset], minlength=count),
            other_family=sorted_family[~is_oldest],
            other_age=sorted_age[~is_oldest],
            onset_family=family[onset],
            onset_age=age[onset],
        )

    @property
    def has_birth_onsets(self) -> bool:
        """Whether the cumulative hazard starts with a jump."""
        return bool(self.ages.min() == AT_BIRTH)

    @property
    def onsets(self) -> Floats:
        """The total weight of the relatives with an onset at each of `ages`."""
        weights = self.weight[self.onset_family]
        return np.bincount(self.onset_age, weights, len(self.ages)).astype(float, copy=False)

    def hazard_columns(self, basis: SplineBasis, rows: Ints | slice = slice(None)) -> Floats:
        """The hazard at `ages[rows]`, for each spline and then for any jump at birth."""
        ages = self.ages[rows]
        columns = basis.m_splines(np.maximum(ages, 0))
        if self.has_birth_onsets:
            return np.column_stack([columns * (ages >= 0)[:, None], ages < 0])
        return columns

    def cumulative_columns(self, basis: SplineBasis) -> Floats:
        """The cumulative hazard, likewise. An onset at birth comes halfway up the jump."""
        columns = basis.i_splines(np.maximum(self.ages, 0))
        if self.has_birth_onsets:
            return np.column_stack([columns, np.where(self.ages < 0, 0.5, 1.0)])
        return columns
