"""A table as a model has read it, which is all that a doubt may look at."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Table:
    """The values of each role that was read, with one entry for every row of the data."""

    values: dict[str, Floats]
    # Every role that the model has, with its column's header or None.
    headers: dict[str, str | None]
    # The headers that fill no role and are not in the formula.
    spare: list[str]
    keep: Bools
    # Names some rows, with their cells in the columns of the roles that follow.
    rows: Callable[..., str]

    def __getitem__(self, role: str) -> Floats:
        """A role's values: NaN where blank, and throughout if it was not read."""
        return self.values.get(role, np.broadcast_to(np.nan, len(self.keep)))

    @property
    def status(self) -> Floats:
        """1 for the affected, 0 for the unaffected and NaN where it is not known."""
        if "affected" in self.values or "upper" not in self.values:
            return self["affected"]
        return np.where(np.isfinite(self["upper"]), 1, np.where(np.isnan(self["lower"]), np.nan, 0))
