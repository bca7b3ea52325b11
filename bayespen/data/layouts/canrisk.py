"""CanRisk and BOADICEA files: several families, with a field for each cancer and each gene."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from bayespen.data import limits
from bayespen.data.files.convert import typed_frame
from bayespen.data.files.grid import as_frame
from bayespen.data.files.stacking import stack_families
from bayespen.data.files.unpack import decode
from bayespen.data.layouts.recoding import among, replaced, spelt, translated, without
from bayespen.data.table.columns import Columns
from bayespen.data.table.origin import remember_origin
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import parse_numbers
from bayespen.errors import DataError

_FIRST_LINE = re.compile(r'[\s"]*(##\s*CanRisk|BOADICEA import pedigree file)', re.IGNORECASE)
_HEADER = re.compile(r'[#" ]*FamID"?([\s,;])', re.IGNORECASE)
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
    """The people of a file, under its own headers. The header is trusted, not the version."""
    text = decode(data, None)
    limits.check_table(text.count("\n"), 28)
    blocks: list[tuple[list[str], list[list[str]]]] = []
    header: list[str] = []
    numbers, in_block, sep = [], False, "\t"
    for number, line in enumerate(text.splitlines(), 1):
        if not (line := line.strip(" \t,;")):
            continue
        if named := _HEADER.match(line):
            sep = named[1].strip() or "\t"  # a spreadsheet may have saved it again
            header = re.findall(r'[^\s,;"#]+', line)
        if named or line.lstrip('"').startswith("##") or is_canrisk(line):
            in_block = False
            continue
        if not header:
            raise DataError(f"row {number} comes before the header, which starts with FamID.")
        # Some programs pad with spaces, and some people put spaces in names.
        fields = [field.strip(' "') for field in line.split(sep)]
        fields = fields if len(fields) == len(header) or sep != "\t" else line.split()
        if len(fields) != len(header):
            raise DataError(
                f"row {number} has {len(fields)} fields, but the header above it has {len(header)}."
            )
        if not in_block:
            blocks.append((header, []))
        blocks[-1][1].append(fields)
        numbers.append(number)
        in_block = True
    if not blocks:
        raise DataError("it has no rows of data.")

    # FamID is often left at XXXX, so each block keeps its families to itself.
    parts = [(str(at), pd.DataFrame(rows, columns=h)) for at, (h, rows) in enumerate(blocks, 1)]
    cells = stack_families(parts).fillna("")
    columns = [(name, pa.array(map(str, column), pa.string())) for name, column in cells.items()]
    table = typed_frame(columns, np.array(numbers) - 1, None, ["Name"])
    remember_origin(table, name, np.array(numbers))
    return table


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
