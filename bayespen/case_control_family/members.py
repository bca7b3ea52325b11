"""Families laid out for the frailty likelihood, with each age as an index into distinct ages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints
from bayespen.case_control_family.families import Families

# The range of Kendall's tau. Both laws are singular at 1, and the gamma formulas at 0.
TAU_BOUNDS = (1e-6, 0.95)
# The stable law's terms grow like the factorial of a family's affected members.
MAX_AFFECTED = 60


@dataclass(frozen=True)
class Members:
    """Probands and relatives together. Each `*_age` array indexes `ages`.

    A family's oldest member has its largest cumulative hazard. Sums over the others are taken
    relative to that one, so that they cannot overflow.
    """

    ages: Floats  # distinct, but not sorted
    # One value a family.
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
        """Relatives aged 0 have had no time at risk, so they add nothing and are left out."""
        count = len(families.is_case)
        exposed = families.age > 0
        ages, age = np.unique(
            np.concatenate([families.proband_age, families.age[exposed]]), return_inverse=True
        )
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
            proband_age=age[:count],
            is_case=families.is_case.astype(np.int64),
            oldest_age=sorted_age[is_oldest],
            affected_count=families.is_case + np.bincount(family[onset], minlength=count),
            other_family=sorted_family[~is_oldest],
            other_age=sorted_age[~is_oldest],
            onset_family=family[onset],
            onset_age=age[onset],
        )
