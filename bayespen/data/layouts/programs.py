"""Each program's headers and codes for a pedigree, and how they become ours."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.data.files.stacking import names_a_family
from bayespen.data.layouts.canrisk import cancers_and_tests
from bayespen.data.layouts.recoding import among, replaced, spelt, translated, without
from bayespen.data.table.columns import Columns
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import NO_PARENT, NOT_A_TWIN, SEXES, STATUS, UNKNOWN_SEX, squashed
from bayespen.errors import DataError, listing, warn

IDS = ["family", "id", "father", "mother"]
ROLES = [*IDS, "sex", "age", "affected", "carrier", "proband", "current_age", "twin"]

# Recodes one program's table, given the file's own table and where each role is in it.
Step = Callable[[pd.DataFrame, pd.DataFrame, Mapping[str, int]], pd.DataFrame]


@dataclass(frozen=True)
class Layout:
    """A program's headers for each role, and the step that gives its codes their meaning.

    Where other programs name the ids alike, the table must also have one of `telltales`.
    """

    name: str
    headers: dict[str, str]
    recode: Step
    telltales: tuple[str, ...] = ()

    def _positions(self, table: pd.DataFrame, role: str) -> list[int]:
        key = squashed if role in IDS else lambda header: header_key(header).lstrip("#")
        keys, names = list(map(key, table.columns)), self.headers[role].casefold().split("|")
        found = [at for at, held in enumerate(keys) if held in names]
        return [at for at in found if keys[at] == role] or found

    def fits(self, table: pd.DataFrame) -> bool:
        """Whether the table has this program's columns."""
        is_telling = not self.telltales or any(squashed(h) in self.telltales for h in table.columns)
        return is_telling and all(self._positions(table, role) for role in IDS[1:])

    def find(self, table: pd.DataFrame) -> dict[str, int]:
        """The position of each role's column."""
        found = {}
        for role in self.headers:
            positions = self._positions(table, role)
            if len(positions) > 1:
                raise DataError(
                    f"{len(positions)} columns could be {role!r}: "
                    f"{listing(table.columns[positions])}. Rename or remove all but one."
                )
            if positions:
                found[role] = positions[0]
        return found

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with our headers and codes."""
        found = self.find(table)
        role_at = {at: role for role, at in found.items()}
        # Another program's column that has one of our names must not fill that role.
        names = [
            role_at.get(at, f"{header}_in_file" if header_key(header) in found else header)
            for at, header in enumerate(table.columns)
        ]
        people = table.set_axis(names, axis=1).copy()
        parents = {*spelt(people["father"]), *spelt(people["mother"])} - {"0"}
        # In a run such as -1, -2, -3, they are ids that were made up for parents without a row.
        made_up = {c for c in NO_PARENT - {"0"} if {str(int(c) - 1), str(int(c) + 1)} & parents}
        unknown = NO_PARENT - made_up - set(spelt(people["id"]))
        for role in ("father", "mother"):
            people[role] = without(people[role], unknown)
        if "twin" in found:
            people["twin"] = without(people["twin"], NOT_A_TWIN)
        if "family" not in found and (header := _column_of_families(people)):
            people["family"] = people[header]
        return self.recode(people, table, found)


def _column_of_families(people: pd.DataFrame) -> str | None:
    """The column of families under another name."""
    named = [header for header in people.columns.unique() if names_a_family(header)]
    if len({tuple(pd.factorize(spelt(people[header]))[0]) for header in named}) > 1:
        raise DataError(
            f"{len(named)} columns could be 'family': {listing(named)}. Rename the right one so."
        )
    if named:
        return named[0]
    # Families that repeat ids are refused by the models. Others would quietly pass for one.
    ids = pd.Index(spelt(people["id"]))
    if ids.is_unique:
        parent = np.concatenate([ids.get_indexer(spelt(people[role])) for role in IDS[2:]])
        child = np.tile(np.arange(len(people)), 2)[parent >= 0]
        for header, column in people.drop(columns=ROLES, errors="ignore").items():
            group = spelt(column)
            inherited = len(child) and (group[child] == group[parent[parent >= 0]]).all()
            if inherited and all(group) and len(set(group)) > 1:
                warn(
                    "there is no column 'family', so everyone is taken to be of one family. If "
                    f"{header!r} names the families, pass family={header!r} to the model."
                )
                break
    return None


def _require_codes(table: pd.DataFrame, at: int, known: set[str], legend: str) -> None:
    checks = Columns(table, {"coded": table.columns[at]})
    checks.check(~among(table.iloc[:, at], {"", *known}), "coded", f"hold {legend} or be blank")
    checks.finish()


def _sex_in_words(people: pd.DataFrame, *_: object) -> pd.DataFrame:
    if "sex" not in people:
        return people
    sex = people["sex"]
    if among(sex, {"", "u"}).all() or (
        among(sex, SEXES).any() and among(sex, {"", "0", *SEXES, *UNKNOWN_SEX}).all()
    ):
        return people.assign(sex=translated(sex, dict.fromkeys(["0", *UNKNOWN_SEX]) | SEXES))
    warn(
        f"column 'sex' holds {listing(sex.dropna().unique())}, and programs differ in what such "
        "codes mean, so they are kept as they are. Write F and M, or say what they mean in the "
        f"model, as in codes={{'sex': {_sexes_of_parents(people)}}}."
    )
    return people


def _sexes_of_parents(people: pd.DataFrame) -> str:
    """The coding that the fathers and mothers show, or one that is left to fill in."""
    family, sex = spelt(people["family"]) if "family" in people else "", spelt(people["sex"])
    everyone = pd.Index(family + " " + spelt(people["id"]))
    fathers, mothers = (
        set(sex[everyone.isin(family + " " + spelt(people[role]))]) - {""} for role in IDS[2:]
    )
    if len(fathers) == len(mothers) == 1 and fathers != mothers:
        male, female = (code if code.isdecimal() else repr(code) for code in (*fathers, *mothers))
        return f"{{{male}: 'M', {female}: 'F'}}"
    return "{...: 'M', ...: 'F'}"


def _zero_is_female(program: str) -> Step:
    def recode(people: pd.DataFrame, table: pd.DataFrame, found: Mapping[str, int]) -> pd.DataFrame:
        if "sex" not in found:
            return people
        meanings = dict.fromkeys(UNKNOWN_SEX) | SEXES | {"0": "F", "1": "M"}
        _require_codes(table, found["sex"], set(meanings), f"{program}'s codes (0, 1)")
        return people.assign(sex=translated(people["sex"], meanings))

    return recode


def _panelpro(people: pd.DataFrame, table: pd.DataFrame, found: Mapping[str, int]) -> pd.DataFrame:
    """PanelPRO's `Age`, `AgeBC` and so on are onsets. The unaffected are censored at `CurAge`."""
    people = _zero_is_female("PanelPRO")(people, table, found)
    headers = {header_key(name): name for name in people.columns.drop_duplicates(keep=False)}
    pairs = {"affected": "age"} | {
        key: f"age{match[1]}" for key in headers if (match := re.fullmatch("isaff(.+)", key))
    }
    for status, onset in pairs.items():
        if status in headers and onset in headers:
            affected = among(people[headers[status]], {"1", "+", *filter(STATUS.get, STATUS)})
            ages = people[headers[onset]]
            people[headers[onset]] = without(ages, {"0", "-999"}, ~affected)
    if {"age", "affected", "current_age"} <= set(found):
        healthy = among(people["affected"], {"0", "no", "n", "false", "unaffected"})
        censored = healthy & ~among(people["current_age"], {""})
        people["age"] = replaced(people["age"], censored, people["current_age"])
    return people


def _linkage(people: pd.DataFrame, table: pd.DataFrame, found: Mapping[str, int]) -> pd.DataFrame:
    """Sex is 1 for men and 2 for women, and anything else is unknown. Status is 1 or 2."""
    if "sex" in found:
        unknown = dict.fromkeys(set(spelt(people["sex"])) - {""})
        if set(unknown) == {"0", "1"} and people["mother"].notna().any():
            warn(
                f"column {table.columns[found['sex']]!r} holds 0 and 1 but never 2. In this layout "
                "1 is male, 2 female and 0 unknown, so nobody is female. Write F and M instead."
            )
        people["sex"] = translated(people["sex"], unknown | SEXES | {"1": "M", "2": "F"})
    if "affected" not in found:
        return people
    header, held = table.columns[found["affected"]], set(spelt(people["affected"]))
    if {"0", "1"} <= held and "2" not in held:
        if header_key(header) == "affected":
            return people
        warn(
            f"column {header!r} holds 0 and 1 but never 2. In this layout 0 is unknown and 1 is "
            "unaffected, so nobody is affected. If 1 means affected, add 1 to the column."
        )
    meanings = STATUS | {"1": 0.0, "2": 1.0, "0": None, "-9": None}
    _require_codes(table, found["affected"], {"+", *meanings}, "PLINK's codes (1, 2, 0, -9)")
    return people.assign(affected=translated(people["affected"], meanings))


def _headers(names: str, **others: str) -> dict[str, str]:
    """The headers of the first roles in their order, and of `others`. A bar parts alternatives."""
    return dict(zip(ROLES, names.split(), strict=False)) | others


_OUR_HEADERS = dict(zip(ROLES, ROLES, strict=True))
_USUAL_HEADERS = _OUR_HEADERS | {
    "id": "id|iid|indid|individ|individual|individualid|personid|sample|sampleid|subjectid",
    "father": "father|fatherid|fathid|dadid|pat|patid|paternal|paternalid",
    "mother": "mother|motherid|mothid|momid|mumid|mat|matid|maternal|maternalid",
}
_PED_HEADERS = _USUAL_HEADERS | {
    "sex": "sex|gender",
    "affected": "affected|pheno|phenotype|status|aff|affection|affected_status",
}
OURS = Layout("bayespen", _OUR_HEADERS, _sex_in_words)
_FAMEVENT = Layout(
    "FamEvent",
    _headers("famID indID fatherID motherID gender time status mgene proband currentage"),
    _zero_is_female("FamEvent"),
)
_PANELPRO = Layout(
    "PanelPRO",
    _headers("PedigreeID ID FatherID MotherID Sex Age isAff Geno isProband CurAge Twins"),
    _panelpro,
    telltales=("isproband", "curage", "isaff"),
)
_PLINK_HEADERS = _headers("FID IID PAT MAT", affected="PHENO|PHENO1|PHENOTYPE|status")
PLINK = Layout("PLINK", _OUR_HEADERS | _PLINK_HEADERS, _linkage)
_CANRISK = Layout(
    "CanRisk",
    _headers("FamID IndivID FathID MothID Sex", current_age="Age", twin="MZtwin"),
    lambda people, table, _: cancers_and_tests(_sex_in_words(people), table),
    telltales=("target",),
)
_PED = Layout("PED", _PED_HEADERS, _linkage, telltales=("paternalid", "paternal"))
NAMED = [OURS, _FAMEVENT, _PANELPRO, PLINK, _CANRISK]


def layout_of(table: pd.DataFrame, is_ped_file: bool = False) -> Layout | None:
    """The layout that a table's headers show. In a .ped file, any headers have LINKAGE's codes."""
    layouts = [*NAMED, _PED, Layout("usual", _USUAL_HEADERS, _sex_in_words)]
    if is_ped_file:
        layouts = [*NAMED[1:], Layout("PED", _PED_HEADERS, _linkage)]
    return next((layout for layout in layouts if layout.fits(table)), None)
