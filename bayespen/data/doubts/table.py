"""A table as a model has read it, which is all that a doubt may look at."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints

Labels = NDArray[Any]
# The numbers that can be calendar years.
CALENDAR = (1700, 2100)


class Refusal(str):
    """A doubt's message that stops the model, because no reading of the table could be right."""

    __slots__ = ()


def kind_of(role: str) -> str:
    """`age` for the role `age[breast]`."""
    return role.partition("[")[0]


@dataclass(eq=False)
class Table:
    """What has been read so far, with one entry for every row of the data."""

    keep: Bools
    # Every role that the model has, with the header of the column that was read for it.
    headers: dict[str, str | None]
    # Names some rows, with their cells in the columns of the roles that follow.
    rows: Callable[..., str] = str
    # Numbers by role, NaN where blank or faulty; the blanks; and the roles that hold ages.
    values: dict[str, Floats] = field(default_factory=dict)
    blank: dict[str, Bools] = field(default_factory=dict)
    ages: list[str] = field(default_factory=list)
    # For each of them whose onsets are taken as exact, the model's `age_rounding`.
    rounding: dict[str, str | None] = field(default_factory=dict)
    # The rows of each mark, such as '-', in `upper` and in a column that has only one value.
    marks: dict[str, dict[str, Bools]] = field(default_factory=dict)
    # The rows whose meaning the user gave in `codes`, for the roles that have any.
    declared: dict[str, Bools] = field(default_factory=dict)
    # Labels by role: each row's index, -1 if blank, and the labels.
    groups: dict[str, tuple[Ints, Labels]] = field(default_factory=dict)
    # Floats or a Categorical by header.
    covariates: dict[str, Any] = field(default_factory=dict)
    # By header, the sets of spellings that were read as their first.
    merged: dict[str, list[list[str]]] = field(default_factory=dict)
    # The headers that fill no role and are not in the formula.
    spare: list[str] = field(default_factory=list)
    # Of their columns, those that speak about the others: "birth_year", "died", "sex", "proband".
    witnesses: dict[str, tuple[str, Any]] = field(default_factory=dict)
    # The spare columns that are named like ages, if there are covariates to compare them with.
    spare_ages: dict[str, Floats] = field(default_factory=dict)

    def __getitem__(self, role: str) -> Floats:
        """A role's values, which are NaN throughout if it was not read."""
        return self.values.get(role, np.broadcast_to(np.nan, len(self.keep)))

    def roles(self, *kinds: str) -> list[str]:
        """The roles of some kinds that were read, for every gene or disease."""
        return [role for role in self.values if kind_of(role) in kinds]

    def column(self, role: str) -> str:
        """`column 'Age'`, for a message."""
        return f"column {self.headers[role]!r}"

    def known(self, role: str) -> Floats:
        """A role's finite values in the rows that are kept."""
        return self[role][self.keep & np.isfinite(self[role])]

    def index(self, role: str) -> Ints:
        """Each row's index into a role's labels, or -1."""
        return self.groups[role][0] if role in self.groups else np.full(len(self.keep), -1)

    def status(self, role: str = "affected") -> Floats:
        """1 for the affected, 0 for the unaffected and NaN where it is not known.

        With several diseases and none named, whoever has any is affected.
        """
        if role in self.values:
            return self[role]
        if diseases := self.roles("affected"):
            return np.fmax.reduce([self[disease] for disease in diseases])
        return np.where(np.isfinite(self["upper"]), 1, np.where(np.isnan(self["lower"]), np.nan, 0))

    def onsets(self) -> Iterator[tuple[str, Floats]]:
        """Each role that holds ages at onset, and the status that goes with it."""
        for role in self.roles("age", "upper", "age_onset"):
            yield role, self.status(role.replace(kind_of(role), "affected", 1))

    def parent_rows(self, role: str) -> Ints:
        """The row of each row's "father" or "mother": -1 if unknown or without a row."""
        family, (parent, labels) = self.index("family").astype(np.int64), self.groups[role]
        listed = np.flatnonzero(self.index("id") >= 0)
        row = pd.Series(listed, (family * len(labels) + self.index("id"))[listed])
        row = row[~row.index.duplicated()]
        found = np.append(row.to_numpy(), -1)[row.index.get_indexer(family * len(labels) + parent)]
        return np.where(parent >= 0, found, -1)


Doubt = Callable[[Table], Iterator[str]]
