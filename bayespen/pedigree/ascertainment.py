"""Each correction for how families were found, as signed sums over their genotypes.

log L(family) = log S(everything known) − log S(what it was chosen for)
"""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Bools


@dataclass(frozen=True)
class FamilySum:
    """Whose histories and test results enter one sum, and its sign in the log-likelihood."""

    name: str
    sign: int
    histories: Bools
    tests: Bools

    def subset(self, members: Bools) -> "FamilySum":
        """The same sum for some whole families."""
        return FamilySum(self.name, self.sign, self.histories[members], self.tests[members])


def family_sums(proband: Bools) -> list[FamilySum]:
    """The terms of the log-likelihood. Without probands there is no correction."""
    everyone = np.ones_like(proband)
    whole = FamilySum("everyone", +1, histories=everyone, tests=everyone)
    condition = FamilySum("condition", -1, histories=proband, tests=proband)
    return [whole, condition] if proband.any() else [whole]
