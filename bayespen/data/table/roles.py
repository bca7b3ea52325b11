"""Decide which column of a table fills which role of a model."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.values import key_of, squashed
from bayespen.errors import DataError, listing, suggestion

ID_ROLES = ("family", "id", "father", "mother", "twin")

# What other programs and people call each role, in lower case and without punctuation.
_ALIASES = {
    "family": "fam famid familyid fid ped pedid pedigree pedigreeid kindred familyno familynumber",
    "id": "iid indid individual individualid personid subjectid",
    "father": "fatherid dad dadid pat paternalid",
    "mother": "motherid mom momid mum mat maternalid",
    "sex": "gender",
    "proband": "isproband probandflag probandstatus indexcase",
    "entry": "entryage ageentry ageatentry entrytime start tstart startage lefttruncation "
    "ageatrecruitment recruitmentage ageatbaseline baselineage ageatenrolment ageatenrollment "
    "ageenrolled ageenrolment ageenrollment enrolmentage enrollmentage agerecruit agerecruited "
    "agerecruitment agebaseline",
    "right_truncation": "rtrunc righttrunc truncationage",
    "age": "time ageyears lastage",
    "affected": "status event aff isaff isaffected affection affectedstatus disease",
    "carrier": "iscarrier carrierstatus genotype geno mgene mutation mutationstatus testresult",
    "carrier_prob": "carrierprobability probcarrier pcarrier carrp",
    "relation": "relationship rel relationtoproband",
    "current_age": "curage agenow agecurrent",
    "twin": "twins twinid mztwin zygosity",
    "birth_year": "yob yearofbirth yearborn byear",
    "died": "dead isdead deceased vitalstatus",
    "variant": "variantid hgvs hgvsc hgvsp",
}
# Columns that fill no role, but that can show a fault in those that do or serve as groups.
_WITNESSES = {
    "birth_year": "birthyear yob yearofbirth yearborn byear",
    "died": "died dead isdead deceased vitalstatus",
    "sex": "sex gender",
    "proband": f"proband {_ALIASES['proband']}",
}
# Roles that some models lack: what such a column holds, and what the model does without it.
_LACKED = {
    "entry": (
        "an age at entry",
        "follows everyone from birth. If people had to be unaffected at that age to take part, "
        "the risks will be too low",
    ),
    "right_truncation": (
        "an age of right truncation",
        "assumes that late onsets could be seen. If they could not, onset will seem too early",
    ),
    "upper": (
        "the end of an interval of onset",
        "takes each age at onset as exact. If it is only known to lie in an interval, the risks "
        "will be shifted in age",
    ),
}
_STATUS_ROLES = ("affected", "proband_affected", "carrier", "proband")
_USUAL_HEADERS = {"lower", "upper", "status", "ageonset", "ageenrolled", "probandage"} | {
    spelling
    for name in ("age", "family", "id", "sex", "carrier_prob", "entry")
    for spelling in [name.replace("_", ""), *_ALIASES[name].split()]
}


class Default(str):
    """A column name that the user did not choose, so the column may be absent."""

    __slots__ = ()


def role(name: str) -> str:
    """The default of a keyword that names a column: the role's own name."""
    return Default(name)


def describe_roles(columns: Mapping[str, str]) -> str:
    """Which column filled which role, as a printed model shows it."""
    return ", ".join(f"{name}={column!r}" for name, column in columns.items())


def header_key(name: object) -> str:
    """A header without the case and spacing that do not distinguish it."""
    return key_of(name).replace(" ", "_")


def _resembles(header: object, role: str) -> bool:
    return _spelt_like(str(header), role)


@lru_cache(maxsize=4096)
def _spelt_like(header: str, role: str) -> bool:
    found, wanted = squashed(header), squashed(role)
    if found == wanted or found in _ALIASES.get(role, "").split():
        return True
    return len(wanted) > 4 and difflib.SequenceMatcher(None, found, wanted).ratio() > 0.85


def names_people(header: object) -> bool:
    """Whether a header is a usual name for the ids of people or families."""
    return any(_resembles(header, name) for name in ID_ROLES)


def named_like_an_id(header: str) -> bool:
    """Whether a header is a usual name for ids, or ends like `site_id` or `sampleID`."""
    return names_people(header) or re.search(r"(?i:[\W_]id)$|[a-z](ID|Id)$", header) is not None


def names_an_age(header: object) -> bool:
    """Whether a header has the word age in it, as `age_surgery` and `SurgeryAge` have."""
    return re.search(r"(?<![A-Za-z])(age|AGE)(?![a-z])|Age(?![a-z])", str(header)) is not None


def names_a_status(header: str) -> bool:
    """Whether a header is a usual name for a column of yes and no."""
    return any(_resembles(header, name) for name in _STATUS_ROLES)


def is_usual_header(cell: str) -> bool:
    """Whether a cell is a usual column name that, unlike 'mother', is never a value."""
    return squashed(cell) in _USUAL_HEADERS


class Roles:
    """The columns of `data` that fill `roles`. `used` lists the roles that have been read."""

    def __init__(self, data: pd.DataFrame, roles: Mapping[str, str | None]) -> None:
        data = as_dataframe(data)
        self.used: dict[str, str] = {}
        self.data = data
        self._roles = dict(roles)
        self._headers: list[Any] = list(data.columns)
        self._by_key: dict[str, list[int]] = {}
        for position, header in enumerate(self._headers):
            self._by_key.setdefault(header_key(header), []).append(position)
        self._covariate_positions: set[int] = set()
        self._passed_over: set[str] = set()  # roles of the alternatives that were not chosen

        self._found: dict[str, list[int]] = {}
        absent = []
        for name in filter(self.named, roles):
            if not isinstance(roles[name], str | int) or isinstance(roles[name], bool):
                raise ValueError(
                    f"{name} must be the name of a column, not a {type(roles[name]).__name__}."
                )
            self._found[name] = self._find(roles[name], prefer_exact=True)
            if not self._found[name]:
                absent.append(
                    f"there is no column {roles[name]!r}, which was named for {name}."
                    + suggestion(roles[name], self._headers)
                )
        if absent:
            raise self._absence(absent)
        # With family="id", the column 'id' must not also fill the role `id` by default.
        taken = {position for found in self._found.values() for position in found}
        for name, column in roles.items():
            if isinstance(column, Default):
                self._found[name] = [at for at in self._find(column) if at not in taken]

    def __len__(self) -> int:
        return len(self.data)

    def has(self, role: str) -> bool:
        """Whether a column fills the role."""
        return bool(self._found.get(role))

    def named(self, role: str) -> bool:
        """Whether the user named the role's column."""
        column = self._roles.get(role)
        return column is not None and not isinstance(column, Default)

    def require(self, *roles: str) -> None:
        """Raise unless a column fills each role."""
        absent = [self._describe_absent(name) for name in roles if not self.has(name)]
        if absent:
            raise self._absence(absent)

    def column(self, role: str) -> str:
        """The header of the role's column, as the data spell it."""
        return str(self._headers[self._position(role)])

    def choose(self, *alternatives: Sequence[str]) -> tuple[str, ...]:
        """Which of several sets of roles to use: the one that is present, or else was named."""
        sets = [tuple(roles) for roles in alternatives]
        present = [roles for roles in sets if all(map(self.has, roles))]
        shared = set.intersection(*map(set, sets)) if len(sets) > 1 else set()

        def share_named(roles: tuple[str, ...]) -> float:
            distinctive = [name for name in roles if name not in shared]
            return sum(map(self.named, distinctive)) / max(len(distinctive), 1)

        if not present:
            nearest = max(sets, key=lambda roles: (share_named(roles), sum(map(self.has, roles))))
            wanted = ", or ".join(" with ".join(map(repr, roles)) for roles in sets)
            absent = [self._describe_absent(name) for name in nearest if not self.has(name)]
            raise self._absence([f"the data need {wanted}.", *absent])
        best, *others = sorted(present, key=share_named, reverse=True)
        if others and share_named(others[0]) == share_named(best):
            both = " and ".join(
                " with ".join(repr(self.column(name)) for name in roles)
                for roles in (best, others[0])
            )
            first, second = (
                next(name for name in roles if name not in shared) for roles in (best, others[0])
            )
            raise DataError(
                f"the data hold both {both}, which are alternatives. Name only the one to use, "
                f"as in {first}={self.column(first)!r}, or turn one off, as in {second}=None."
            )
        self._passed_over |= {name for roles in sets for name in roles} - set(best)
        return best

    def _find(self, name: object, prefer_exact: bool = False) -> list[int]:
        found = self._by_key.get(header_key(name), [])
        exact = [position for position in found if self._headers[position] == name]
        return exact if prefer_exact and exact else found

    def _only(self, found: list[int], name: str) -> int:
        if len(found) > 1:
            raise DataError(
                f"{len(found)} columns could be {name!r}: "
                f"{listing(self._headers[at] for at in found)}. Rename or remove all but one."
            )
        return found[0]

    def _position(self, role: str) -> int:
        self.require(role)
        return self._only(self._found[role], role)

    def _spare_headers(self) -> list[Any]:
        taken = self._covariate_positions.union(*self._found.values())
        return [header for at, header in enumerate(self._headers) if at not in taken]

    def _witnesses(self) -> dict[str, int]:
        """The positions of the spare columns that can show a fault in the others."""
        return {
            name: self._headers.index(header)
            for header in self._spare_headers()
            for name, spellings in _WITNESSES.items()
            if squashed(header) in spellings.split()
        }

    def _describe_absent(self, role: str) -> str:
        if self._roles.get(role) is None:
            return f"{role} is needed, so it cannot be None."
        spare = self._spare_headers()
        alike = [header for header in spare if _resembles(header, role)]
        hint = f" Did you mean {alike[0]!r}?" if alike else suggestion(role, spare)
        return f"there is no column {str(self._roles[role])!r}.{hint} Name it with {role}=..."

    def _absence(self, lines: list[str]) -> DataError:
        return DataError("\n".join([*lines, f"The columns are {listing(self._headers, 30)}."]))

    def _named_in_vain(self) -> list[str]:
        """Problems for the roles that the user named, but whose alternative was used."""
        return [
            f"{name}={self.column(name)!r} would be ignored, because other columns take its place. "
            "Name every column of its set, or leave it out."
            for name in sorted(self._passed_over)
            if self.named(name) and name not in self.used
        ]

    def _outcomes_as_covariates(self) -> list[str]:
        """Problems for a formula such as "carrier + age", which would predict age from itself."""
        return [
            f"column {self.column(name)!r} is the outcome ({name}), so it cannot also be in the "
            "formula. Age is the time scale of every curve, and needs no term."
            for name in self.used
            if name.partition("[")[0] in ("age", "affected", "lower", "upper")
            and self._position(name) in self._covariate_positions
        ]

    def _lookalikes(self) -> Iterator[str]:
        """Warnings for the unused columns that look like a role that no column fills."""
        spare = self._spare_headers()
        for name, column in self._roles.items():
            if column is None or self.has(name) or name in self._passed_over:
                continue
            if any(_resembles(level, name) for level in self.data.index.names if level):
                yield (
                    f"the DataFrame's index looks like the role {name!r}, but only columns are "
                    f"used. Pass data.reset_index() to use it, or {name}=None to leave it out."
                )
            for header in spare:
                if _resembles(header, name):
                    yield (
                        f"column {header!r} is not used, but looks like the role {name!r}. "
                        f"Pass {name}={header!r} to use it, or {name}=None to leave it out."
                        + " Use it only if it is each person's own result."
                        * (name == "carrier")
                    )

    def _lacked_roles(self) -> Iterator[str]:
        """Warnings for the unused columns that look like a role of other models but not of this."""
        for name, (what, effect) in _LACKED.items():
            if name in self._roles:
                continue
            for header in self._spare_headers():
                if _resembles(header, name):
                    yield (
                        f"column {header!r} looks like {what}, but this model has no role "
                        f"{name!r} and {effect}. Remove or rename the column to silence this."
                    )
