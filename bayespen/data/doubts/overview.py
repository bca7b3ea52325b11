"""The counts that `model.check()` reports, made only when they are asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.doubts.losses import probands_as_relatives
from bayespen.data.doubts.table import Table

_MOST_LEVELS = 12
_OLDEST_IN_YEARS = 125


@dataclass(frozen=True, eq=False)
class Overview:
    """A table as it was read, and what the file's reader said of it."""

    table: Table
    reading_notes: tuple[str, ...]
    # Whether the model offers `age_rounding`, and it was not given.
    exact_ages: bool = False

    def groups(self) -> pd.DataFrame:
        """People, families and onsets in all, and by genotype, sex and each covariate's levels."""
        table, rows = self.table, []
        if not table.roles("affected", "age", "upper", "carrier", "carrier_prob"):
            return pd.DataFrame()
        family, ids = table.index("family"), table.index("id")
        # Rows of a family that share an id are periods of one person.
        person = distinct_rows(family, np.where(ids >= 0, ids, -1 - np.arange(len(ids))))[1]
        diseases = table.roles("affected") or ["affected"]
        onsets = {
            role.replace("affected", "onsets", 1): table.status(role) == 1 for role in diseases
        }
        last = np.fmax.reduce(list(self._ends()))
        for name, members in self._members():
            if (members := members & table.keep).any() or name == "everyone":
                row = {"group": name, "people": _distinct(person[members])}
                if "family" in table.groups:
                    row["families"] = _distinct(family[members & (family >= 0)])
                row |= {what: np.count_nonzero(onset & members) for what, onset in onsets.items()}
                rows.append(row | {"oldest": np.fmax.reduce(last[members], initial=np.nan)})
        return pd.DataFrame(rows)

    def ages(self) -> pd.DataFrame:
        """The range of each column of ages, for the affected and the unaffected."""
        table, rows = self.table, []
        for role in table.ages:
            status = table.status("proband_affected" if role == "proband_age" else _status_of(role))
            for name, value in (("affected", 1), ("unaffected", 0)):
                ages = table[role][table.keep & (status == value) & np.isfinite(table[role])]
                if len(ages):
                    rows.append(
                        [table.headers[role], name, len(ages), *np.quantile(ages, [0, 0.5, 1])]
                    )
        return pd.DataFrame(rows, columns=["column", "who", "rows", "youngest", "median", "oldest"])

    def missing(self) -> pd.DataFrame:
        """The blanks of each column that was read, among all rows and by status."""
        table, rows = self.table, []
        blanks = table.blank | {role: index < 0 for role, (index, _) in table.groups.items()}
        named = [(table.headers[role], _status_of(role), blank) for role, blank in blanks.items()]
        named += [(name, "affected", pd.isna(column)) for name, column in table.covariates.items()]
        for header, role, blank in {entry[0]: entry for entry in named}.values():
            if blank.any():
                by_status = [np.count_nonzero(blank & (table.status(role) == x)) for x in (1, 0)]
                rows.append([header, np.count_nonzero(blank), *by_status])
        return pd.DataFrame(rows, columns=["column", "blank", "affected", "unaffected"])

    def remarks(self) -> list[str]:
        """What is worth knowing about a table, but too usual for a warning."""
        table = self.table
        remarks = [*set(probands_as_relatives(table, 0)) - set(probands_as_relatives(table))]
        ages = np.concatenate([np.zeros(0), *map(table.known, table.ages)])
        # Ages in months or days are whole too, but half of one is nothing.
        whole_years = len(ages) and not np.any(ages % 1) and ages.max() <= _OLDEST_IN_YEARS
        if whole_years and self.exact_ages:
            may_have_steps = "father" not in table.headers and "died" in table.headers
            remarks.append(
                "All ages are whole years, and are taken as exact. If they are ages at the last "
                'birthday, pass age_rounding="down", which adds half a year.'
                + ' That needs baseline="spline" or "weibull".'
                * may_have_steps
            )
        return remarks

    def _ends(self) -> Iterator[Floats]:
        """The columns that say how long someone was followed."""
        table = self.table
        for role in table.roles("age", "lower", "upper", "age_enrolled"):
            yield np.where(np.isfinite(table[role]), table[role], np.nan)
        yield np.where(np.isnan(table["age"]), table["current_age"], np.nan)

    def _members(self) -> Iterator[tuple[str, Bools]]:
        table = self.table
        yield "everyone", table.keep
        if "age_enrolled" in table.values:
            yield from (("cases", table.status() == 1), ("controls", table.status() == 0))
        yield "probands", table["proband"] == 1
        yield "relatives of cases", table["proband_affected"] == 1
        yield "relatives of controls", table["proband_affected"] == 0
        for role in table.roles("carrier"):
            gene = role.removeprefix("carrier")
            yield f"tested{gene}, positive", table[role] > 0
            yield f"tested{gene}, negative", table[role] == 0
            yield f"untested{gene}", np.isnan(table[role])
        for role in table.roles("carrier_prob"):
            name, value = table.headers[role], table[role]
            yield f"{name} under 0.1", value < 0.1
            yield f"{name} 0.1 to 0.9", (value >= 0.1) & (value <= 0.9)
            yield f"{name} over 0.9", value > 0.9
        columns = {table.headers[role]: table[role] for role in table.roles("proband_genotype")}
        for role in {"sex", "relation"} & set(table.groups):
            columns[table.headers[role]] = pd.Categorical.from_codes(*table.groups[role])
        if "sex" in table.witnesses:
            columns.setdefault(*table.witnesses["sex"])
        for name, column in dict(sorted((columns | table.covariates).items())).items():
            index, levels = pd.factorize(column, sort=True)
            for at, level in enumerate(levels if len(levels) <= _MOST_LEVELS else ()):
                yield f"{name} = {f'{level:g}' if isinstance(level, float) else level}", index == at


class Counts(Mapping[str, pd.DataFrame]):
    """An overview's tables by title, made at first use. A copy or a pickle holds no row of data."""

    def __init__(self, overview: Overview) -> None:
        self._makers = {
            "People, families and onsets": overview.groups,
            "Ages": overview.ages,
            "Missing values": overview.missing,
        }
        self._made: dict[str, pd.DataFrame] = {}

    def __getitem__(self, title: str) -> pd.DataFrame:
        if title not in self._made:
            self._made[title] = self._makers[title]()
        return self._made[title]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _status_of(role: str) -> str:
    """`affected[breast]` for the role `age[breast]`."""
    return "affected" + "".join(role.partition("[")[1:])
