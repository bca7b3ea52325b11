"""CanRisk and BOADICEA files: several families, with a field for each cancer and each gene."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa

from bayespen.data import limits
from bayespen.data.files.convert import typed_frame
from bayespen.data.files.grid import as_frame
from bayespen.data.files.unpack import decode
from bayespen.data.layouts.recoding import among, replaced, spelt, translated, without
from bayespen.data.table.columns import Columns
from bayespen.data.table.origin import remember_origin
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import MISSING_AMONG_NUMBERS, key_of, parse_numbers
from bayespen.errors import DataError

_FIRST_LINE = re.compile(r'[\s"]*(##\s*CanRisk|BOADICEA import pedigree file)', re.IGNORECASE)
_HEADER = re.compile(r'[#" ]*FamID"?[\s,;].*\bIndivID\b', re.IGNORECASE)
_PERSON = "FamID Name Target IndivID FathID MothID Sex MZtwin Dead Age Yob"
_CANRISK = (
    f"{_PERSON} BC1 BC2 OC PRO PAN Ashkn BRCA1 BRCA2 PALB2 ATM CHEK2 {{}} ER:PR:HER2:CK14:CK56"
)
# CanRisk takes the columns from the version on the first line, and needs no line of names.
_COLUMNS = {
    "canrisk1": _CANRISK.format("RAD51D RAD51C BRIP1"),
    "canrisk2": _CANRISK.format("BARD1 RAD51D RAD51C BRIP1"),
    "canrisk3": _CANRISK.format("BARD1 RAD51D RAD51C BRIP1"),
    "canrisk4": _CANRISK.format("BARD1 RAD51D RAD51C BRIP1 HOXB13"),
    "boadicea4": f"{_PERSON} 1stBrCa 2ndBrCa OvCa ProCa PanCa Ashkn BRCA1t BRCA1r BRCA2t BRCA2r "
    "PALB2t PALB2r ATMt ATMr CHEK2t CHEK2r ER PR HER2 CK14 CK56",
}
_BOADICEA_CANCERS = {
    "1stbrca": "BC1",
    "2ndbrca": "BC2",
    "ovca": "OC",
    "proca": "PRO",
    "panca": "PAN",
}
_ONLY_IN = {"oc": "F", "oc2": "F", "pro": "M"}
_RENAMED = {"name": "name", "target": "target", "dead": "dead", "yob": "birth_year"}
_RESULTS = {"0": None, "n": 0.0, "p": 1.0, "het": 1.0, "hom": 2.0}


def is_canrisk(text: str) -> bool:
    """Whether a file's first line is that of CanRisk or BOADICEA."""
    return _FIRST_LINE.match(text) is not None


def read_canrisk(data: bytes, name: str) -> pd.DataFrame:
    """The people of a file, under its own line of names, or else under those of its version."""
    text = decode(data, None)
    limits.check_table(text.count("\n"), 28)
    runs: list[list[dict[str, str]]] = []
    header: list[str] = []
    by_version: list[str] = []
    spellings: dict[str, str] = {}
    numbers, doubts, label = [], [], None
    for number, line in enumerate(text.splitlines(), 1):
        if not (line := line.strip(" \t,;")):
            continue
        if program := _FIRST_LINE.match(line):
            version = "".join(re.findall(r"\d", line)[:1])
            kind = "canrisk" if "#" in program[1] else "boadicea"
            header, by_version = [], _COLUMNS.get(kind + version, "").split()
        elif _HEADER.match(line):
            names = re.findall(r'[^\s,;"#]+', line)
            header = [spellings.setdefault(name.casefold(), name) for name in names]
            if header != by_version and sorted(header) == sorted(by_version):
                doubts.append(
                    "the line of names has its columns in another order than its version. The "
                    "names are followed, but CanRisk goes by the version and would misread it."
                )
        if program or _HEADER.match(line) or line.lstrip('"').startswith("##"):
            label = None
            continue
        fields, names = _fields(line, {len(header), len(by_version)}), header or by_version
        if len(fields) == len(by_version) != len(names):
            names = by_version
            doubts.append(
                f"the line of names has {len(header)} columns, but rows have the {len(names)} of "
                "the file's version. They are read by the version, as CanRisk reads them."
            )
        if not names:
            raise DataError(f"row {number} comes before the header, which starts with FamID.")
        if len(fields) != len(names):
            source = "the header above it" if header else "the version on the first line"
            raise DataError(
                f"row {number} has {len(fields)} fields, but {source} has {len(names)}."
            )
        if len(set(names)) < len(names):
            raise DataError(f"the header above row {number} names a column twice.")
        if fields[0] != label:
            runs.append([])
        runs[-1].append(dict(zip(names, fields, strict=True)))
        numbers.append(number)
        label = fields[0]
    if not runs:
        raise DataError("it has no rows of data.")

    cells = pd.DataFrame([person for run in runs for person in run]).fillna("")
    cells[cells.columns[0]] = _family_labels(runs)
    columns = [(name, pa.array(map(str, column), pa.string())) for name, column in cells.items()]
    table = typed_frame(columns, np.array(numbers) - 1, None, ["Name"])
    remember_origin(table, name, np.array(numbers), dict.fromkeys(doubts))
    return table


def _fields(line: str, widths: set[int]) -> list[str]:
    """A row's fields. People put spaces in names, and spreadsheets save with other separators."""
    splits = [[field.strip(' "') for field in line.split(sep)] for sep in "\t;,"] + [line.split()]
    return next((fields for fields in splits if len(fields) in widths), max(splits, key=len))


def _family_labels(runs: list[list[dict[str, str]]]) -> list[str]:
    """Each person's family, from the runs of rows that share a FamID.

    FamID is often left at XXXX. So a later run is another family if it repeats an id or has a
    second target, and is otherwise the rest of the same one.
    """
    labels: list[str] = []
    latest: dict[str, tuple[int, set[str]]] = {}
    families = []
    for run in runs:
        people = [{key.casefold(): cell for key, cell in person.items()} for person in run]
        label = people[0]["famid"]
        marks = {person["individ"] for person in people}
        marks |= {"the target" for person in people if person.get("target") == "1"}
        if label not in latest or marks & latest[label][1]:
            latest[label] = len(labels), set()
            labels.append(label)
        latest[label][1].update(marks)
        families += [latest[label][0]] * len(run)
    # A family that is called NA is numbered too, so as not to pass for a blank.
    users = Counter([*map(key_of, labels), *MISSING_AMONG_NUMBERS])
    labels = [
        f"{label} ({at})" if users[key_of(label)] > 1 else label
        for at, label in enumerate(labels, 1)
    ]
    return [labels[at].strip() for at in families]


def cancers_and_tests(people: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Give each cancer a status and an age, and each gene a result. `table` names the rows."""
    keys = list(map(header_key, people.columns))
    if not {"sex", "current_age", "yob", "ashkn"} <= set(keys):
        raise DataError("a CanRisk or BOADICEA table needs the columns Sex, Age, Yob and Ashkn.")
    checks = Columns(table, dict(zip(keys, table.columns, strict=False)))
    current_age = without(people["current_age"], {"0"})
    columns: dict[str, object] = {}
    for at, (key, (header, column)) in enumerate(zip(keys, people.items(), strict=True)):
        if keys.index("yob") < at < keys.index("ashkn"):
            cancer, written = _BOADICEA_CANCERS.get(key, header), spelt(column)
            onset = parse_numbers(written)
            checks.check(~(onset >= 0) & ~among(column, {"", "au"}), key, "hold 0, an age or AU")
            status = np.select([onset == 0, written != ""], [0.0, 1.0], np.nan)
            # Counting men as free of ovarian cancer would halve its risk.
            other_sex = people["sex"].notna() & (people["sex"] != _ONLY_IN.get(cancer.casefold()))
            status[(status == 0) & other_sex.to_numpy() & (cancer.casefold() in _ONLY_IN)] = np.nan
            columns[cancer], ages = status, np.where(onset > 0, onset, np.nan)
            columns[f"age_{cancer}"] = replaced(current_age, status != 0, ages)
        elif ":" in key:  # ER:PR:HER2:CK14:CK56
            parts = pd.Series(spelt(column), people.index).str.split(":")
            for position, marker in enumerate(header.split(":")):
                columns[marker] = translated(parts.str.get(position), _RESULTS)
        elif key.endswith("t") and f"{key[:-1]}r" in keys:
            continue  # BOADICEA's kind of test, beside its result
        elif key.endswith("r") and f"{key[:-1]}t" in keys:
            checks.check(~among(column, {"", *_RESULTS}), key, "hold 0, N or P")
            columns[header[:-1]] = translated(column, _RESULTS)
        elif at > keys.index("ashkn") and any(re.match("[0st]:", cell) for cell in spelt(column)):
            result = pd.Series(
                [re.sub("^[0st]:", "", cell) for cell in spelt(column)], people.index
            )
            rule = "hold 0:0, or S or T with N, P, HET or HOM, as in S:P"
            checks.check(~among(result, {"", *_RESULTS}), key, rule)
            columns[header] = translated(result, _RESULTS | {"": None})
        elif key in ("er", "pr", "her2", "ck14", "ck56"):
            columns[header] = translated(column, _RESULTS)
        else:
            columns[_RENAMED.get(key, header)] = column
    checks.finish()
    columns["current_age"] = current_age
    columns["birth_year"] = without(people.iloc[:, keys.index("yob")], {"0"})
    return as_frame(list(columns.items()))
