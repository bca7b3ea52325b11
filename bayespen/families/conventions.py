"""What a fit remembers of how its study was read, so that it can read another pedigree alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of
from bayespen.errors import check_choice, listing, warn
from bayespen.storable import storable

_KINSHIP = ("family", "id", "father", "mother", "carrier", "sex", "twin", "current_age")
_OF_A_DISEASE = ("age", "affected", "censor")


@storable("pedigree_conventions")
@dataclass(frozen=True, eq=False)
class Conventions:
    """A model's options that say what a table means. They hold no row of it."""

    allele_frequency: float
    age_rounding: str | None
    # The header that filled each role, such as "age" or "age[breast]".
    headers: dict[str, str]
    codes: dict[str, Any]
    na_values: Any
    # The one sex that can have each disease, or None. A lone disease has no entry.
    sexes: dict[str, Literal["F", "M"] | None]
    follow_up: str

    @classmethod
    def of(
        cls, arguments: Mapping[str, Any], allele_frequency: float, headers: Mapping[str, str]
    ) -> "Conventions":
        """From the arguments of `PedigreePenetrance`, and the columns that it used."""
        missing = arguments.get("na_values")
        if isinstance(missing, Mapping):
            missing = {name: _listed(values) for name, values in missing.items()}
        return cls(
            allele_frequency,
            arguments.get("age_rounding"),
            {name: str(header) for name, header in headers.items()},
            {name: dict(coding) for name, coding in (arguments.get("codes") or {}).items()},
            missing if isinstance(missing, dict) else _listed(missing),
            {name: disease.sex for name, disease in (arguments.get("diseases") or {}).items()},
            arguments.get("follow_up", "own"),
        )

    def open(
        self,
        data: pd.DataFrame,
        renamed: Mapping[str, str | None] | None,
        codes: Codes,
        na_values: NaValues | None,
    ) -> Columns:
        """The columns of `data`, under the study's headers or the usual ones unless `renamed`."""
        present = {header_key(header): header for header in data.columns}
        names = [f"{part}[{disease}]" for disease in self.sexes for part in _OF_A_DISEASE]
        roles: dict[str, str | None] = {}
        for name in (*_KINSHIP, *(names or _OF_A_DISEASE[:2])):
            header = self.headers.get(name)
            if name in names:
                roles[name] = header
            else:
                roles[name] = header if header_key(header) in present else role(name)
        roles["died"] = role("dead" if "dead" in present else "died")
        for name in renamed or ():
            check_choice("a key of columns", name, roles)
        for name in set(names).difference(renamed or ()):
            if name.startswith("censor") and roles[name] and header_key(roles[name]) not in present:
                warn(
                    f"There is no column {roles[name]!r}, so nobody is taken to have had that "
                    f"surgery. Pass columns={{{name!r}: ...}} with its header here, or with None."
                )
                roles[name] = None
        roles |= renamed or {}

        def here(declared: Mapping[str, Any]) -> dict[str, Any]:
            """A declaration names a header or a role, and this table may lack either."""
            headers = {name: roles.get(name) or name for name in declared}
            return {
                present[header_key(headers[name])]: value
                for name, value in declared.items()
                if header_key(headers[name]) in present
            }

        if codes is None:
            codes = here(self.codes)
            _warn_if_coded_otherwise(data, codes)
        if na_values is None:
            missing = self.na_values
            na_values = here(missing) if isinstance(missing, Mapping) else missing
        return Columns(data, roles, na_values=na_values, codes=codes)


def _listed(values: Any) -> list[Any]:
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]


def _warn_if_coded_otherwise(data: pd.DataFrame, codes: Mapping[str, Mapping[Any, Any]]) -> None:
    """The study's {1: 0, 2: 1} would make everyone unaffected in a table of 0 and 1."""
    for header, coding in codes.items():
        meaning = {key_of(code): key_of(value) for code, value in coding.items()}
        strays = {"0", "1"} & set(map(key_of, data[header].unique())) - meaning.keys()
        if strays and any(meaning.get(flag, flag) != flag for flag in "01"):
            warn(
                f"column {header!r} is read with the study's codes, {dict(coding)}, but also holds "
                f"{listing(strays)}. If this table is coded otherwise, pass its own codes, or "
                "codes={}."
            )
