"""What a table of relatives means. A fit remembers it, and so reads any other pedigree alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import pandas as pd

from bayespen.data.table.columns import Codes, Columns, Default, NaValues, role
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import MISSING, PROBAND, key_of, squashed
from bayespen.errors import DataError, check_choice, listing, warn
from bayespen.genetics.genes import Genes
from bayespen.hazard.disease import check_diseases
from bayespen.storable import storable

Sex = Literal["F", "M"]

_OF_A_PERSON = (
    "family",
    "id",
    "father",
    "mother",
    "sex",
    "twin",
    "current_age",
    "entry",
    "birth_year",
)
_OF_A_DISEASE = ("age", "affected", "censor")
_WITH_DEFAULT = (*_OF_A_PERSON, "proband", "ascertained", "age", "affected", "carrier")
_YEAR_OF_BIRTH = ("birthyear", "yob", "yearofbirth", "yearborn", "byear")


@dataclass(frozen=True)
class DiseaseRoles:
    """One disease's roles in a table, and how messages speak of it."""

    name: str = "disease"
    # What its roles end in: "[breast]" in "age[breast]".
    suffix: str = ""
    # What begins a message about it, and what follows a noun: "onsets of 'breast'".
    subject: str = ""
    of: str = ""
    # The only sex that can have it, and the only one of which the study had histories.
    sex: Sex | None = None
    studied: Sex | None = None

    @property
    def unused(self) -> str:
        """What a message calls the rows that lack a history of it."""
        return f"unused for {self.name!r}" if self.suffix else "unused"

    def role(self, part: str) -> str:
        """The role of its "age", "affected" or "censor"."""
        return part + self.suffix


@storable("pedigree_conventions")
@dataclass(frozen=True, eq=False)
class Conventions:
    """The options that say what a table means, and what the study showed. No row is kept."""

    # Only fits saved without `genes` have this.
    allele_frequency: float | None = None
    age_rounding: str | None = None
    # The header that filled each role, such as "age" or "age[breast]".
    headers: dict[str, str] = field(default_factory=dict)
    codes: dict[str, Any] = field(default_factory=dict)
    na_values: Any = ()
    # Each disease that the user named, and the one sex that can have it, or None.
    sexes: dict[str, Sex | None] = field(default_factory=dict)
    follow_up: str = "own"
    genes: Genes = field(default_factory=Genes)
    follow_until: float | None = None
    # The roles that the user turned off.
    off: tuple[str, ...] = ()
    # The rest is learnt from a study. By gene: whether its tests counted copies.
    counts_copies: tuple[bool, ...] | None = None
    # The diseases of which it had histories in one sex only.
    studied: dict[str, Sex] = field(default_factory=dict)
    # Nine tenths of its ages lay below this, which shows their unit.
    old_age: float | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Conventions":
        """Check any of the arguments of `PedigreePenetrance`. The others take their defaults."""
        rounding, follow_up = options.get("age_rounding"), options.get("follow_up", "own")
        check_choice("age_rounding", rounding, (None, "down", "up"))
        check_choice("follow_up", follow_up, ("own", "first"))
        until = options.get("follow_until")
        is_age = isinstance(until, Real) and not isinstance(until, bool) and float(until) > 0
        if until is not None and not is_age:
            raise ValueError(f"follow_until must be an age above 0, such as 80, not {until!r}.")
        diseases = {} if options.get("diseases") is None else check_diseases(options["diseases"])
        missing = options.get("na_values")
        if isinstance(missing, Mapping):
            missing = {name: _listed(values) for name, values in missing.items()}
        roles = roles_of(options)
        return cls(
            age_rounding=rounding,
            headers={name: str(header) for name, header in roles.items() if header is not None},
            codes=_by_column(options.get("codes")),
            na_values=missing if isinstance(missing, dict) else _listed(missing),
            sexes={name: disease.sex for name, disease in diseases.items()},
            follow_up=follow_up,
            genes=_genes(options),
            follow_until=None if until is None else float(until),
            off=tuple(name for name, header in roles.items() if header is None),
        )

    @property
    def diseases(self) -> list[DiseaseRoles]:
        """One or more."""
        named = [
            DiseaseRoles(x, f"[{x}]", f"Disease {x!r}", f" of {x!r}", sex, self.studied.get(x))
            for x, sex in self.sexes.items()
        ]
        return named or [DiseaseRoles(studied=self.studied.get(DiseaseRoles.name))]

    @property
    def from_study(self) -> bool:
        """Whether a study has been read by these conventions, and has completed them."""
        return self.counts_copies is not None

    @property
    def test_roles(self) -> list[str]:
        """The role of each gene's test results."""
        return [self.genes.role("carrier", gene) for gene in self.genes.names]

    def needs_tests(self, renamed: Mapping[str, str | None] | None = None) -> bool:
        """Whether another table must have the columns of tests, as the study had."""
        headers = self.headers | dict(renamed or {})
        return all(headers.get(name) is not None for name in self.test_roles)

    def open(
        self,
        data: pd.DataFrame,
        renamed: Mapping[str, str | None] | None = None,
        codes: Codes = None,
        na_values: NaValues | None = None,
    ) -> Columns:
        """The columns of `data`, under the study's headers or the usual ones unless `renamed`."""
        present = {header_key(header): header for header in data.columns}
        of_diseases = [d.role(part) for d in self.diseases for part in _OF_A_DISEASE]
        names = [*_OF_A_PERSON, "proband", *self.test_roles, *of_diseases, *self.headers]
        roles: dict[str, str | None] = {}
        for name in (name for name in names if name not in ("weights", "ascertained")):
            header = self.headers.get(name)
            if name in self.off or (header is not None and header_key(header) in present):
                # A usual header stays a default, which the readers treat more leniently.
                roles[name] = role(name) if header == name and name in _WITH_DEFAULT else header
            else:
                roles[name] = _default(name, data) if name in _WITH_DEFAULT else header
        if codes is None and not {"proband", roles["proband"]} & self.codes.keys():
            roles["proband"] = if_readable(data, roles["proband"])
        roles["died"] = role("dead" if "dead" in present else "died")
        for name in renamed or ():
            check_choice("a key of columns", name, roles)
        for name in (d.role("censor") for d in self.diseases):
            if (
                name not in (renamed or ())
                and roles[name]
                and header_key(roles[name]) not in present
            ):
                warn(
                    f"There is no column {roles[name]!r}, so nobody is taken to have had that "
                    f"surgery. Pass columns={{{name!r}: ...}} with its header here, or with None."
                )
                roles[name] = None
        for name in set(roles).difference(renamed or ()):
            of_genes = name.partition("[")[0] in ("sensitivity", "allele_frequency")
            if of_genes and header_key(roles[name]) not in present:
                raise DataError(
                    f"The {name} is read from column {roles[name]!r}, which this table lacks. Add "
                    f"it, or name another with columns={{{name!r}: ...}}."
                )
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
            codes = here(self._codes_after_renaming(data, renamed or {}) | self.codes)
            _warn_if_coded_otherwise(data, codes)
        if na_values is None:
            missing = self.na_values
            na_values = here(missing) if isinstance(missing, Mapping) else missing
        return Columns(data, roles, na_values=na_values, codes=codes)

    def _codes_after_renaming(
        self, data: pd.DataFrame, renamed: Mapping[str, str | None]
    ) -> dict[str, Any]:
        """The study's codes follow a role to its new header, if they cover all that it holds."""
        by_header = {header_key(header): coding for header, coding in self.codes.items()}
        followed: dict[str, Any] = {}
        for name, header in renamed.items():
            coding = by_header.get(header_key(self.headers.get(name)), {})
            if coding and header in data:
                values = set(map(key_of, data[header].dropna().unique()))
                followed |= {name: coding} if values <= set(map(key_of, coding)) else {}
        return followed


def roles_of(options: Mapping[str, Any]) -> dict[str, str | None]:
    """Each role's column, as the arguments of `PedigreePenetrance` name it."""
    roles = {name: options.get(name, Default(name)) for name in _WITH_DEFAULT}
    if isinstance(roles["birth_year"], Default) and "data" in options:
        roles["birth_year"] = _default("birth_year", options["data"])
    roles |= _genes(options).roles(roles.pop("carrier"))
    if options.get("diseases") is not None:
        del roles["age"], roles["affected"]
        for name, disease in check_diseases(options["diseases"]).items():
            roles |= {f"{part}[{name}]": getattr(disease, part) for part in _OF_A_DISEASE}
    return roles | {"weights": options.get("weights")}


def if_readable(data: pd.DataFrame, proband: str | None) -> str | None:
    """The column of probands, for a use that can do without it: None if it would be refused."""
    found = [header for header in data.columns if header_key(header) == header_key(proband)]
    if len(found) != 1:
        return None
    values = set(map(key_of, data[found[0]].dropna().unique()))
    return proband if values <= {"0", "1", *PROBAND, *MISSING} else None


def _default(name: str, data: pd.DataFrame) -> str:
    """A role's usual header. Tables of rates know a year of birth by several, and so must this."""
    spellings = _YEAR_OF_BIRTH if name == "birth_year" else ()
    found = (str(x) for spelling in spellings for x in data.columns if squashed(x) == spelling)
    return role(next(found, name))


def _genes(options: Mapping[str, Any]) -> Genes:
    names = ("inheritance", "allele_frequency", "mutation_rate", "sensitivity")
    given = {name: options[name] for name in names if name in options}
    return Genes.of(options.get("carrier"), **given)


def _by_column(codes: Any) -> dict[str, Any]:
    """`Columns` refuses codes of another form, with an example of the right one."""
    if not isinstance(codes, Mapping):
        return {}
    return {name: dict(coding) for name, coding in codes.items() if hasattr(coding, "items")}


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
