"""Every accepted way to save a table, and to spell its values."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd

STATUS = ("affected", "proband_affected", "proband", "carrier")
IDS = ("family", "id", "father", "mother")


def text(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def r_table(table, sep, quoting=csv.QUOTE_NONNUMERIC):
    """As R's write.table: row names from 1, and no cell for them in the header."""
    named = table.set_axis([str(row + 1) for row in range(len(table))])
    return text(named, index=True, index_label=False, sep=sep, quoting=quoting, na_rep="NA")


def padded(table):
    lines = [f",{line},," for line in text(table).splitlines()]
    return "\n".join(["", *lines[:3], "," * (table.shape[1] + 2), "", *lines[3:], ",,", "", ""])


def aligned(table):
    rows = csv.reader(io.StringIO(text(table, na_rep="NA")))
    return "\n".join("  ".join(cell.rjust(12) for cell in row) for row in rows)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("study/data.csv", content)
        archive.writestr("__MACOSX/study/._data.csv", "\0")
    return buffer.getvalue()


TEXT_FORMS = {
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda t: text(t).encode("utf-16-be"),
    "windows-1252": lambda t: ("Étude de pénétrance\n" + text(t)).encode("cp1252"),
    "crlf": lambda t: text(t, lineterminator="\r\n"),
    "cr": lambda t: text(t, lineterminator="\r"),
    "no final newline": lambda t: text(t).rstrip("\n"),
    "semicolons": lambda t: text(t, sep=";"),
    "tabs": lambda t: text(t, sep="\t"),
    "bars": lambda t: text(t, sep="|"),
    "spaces": lambda t: text(t, sep=" ", na_rep="NA"),
    "aligned": aligned,
    "spaces after commas": lambda t: text(t).replace(",", ", "),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "decimal commas and spaces": lambda t: text(t, sep=" ", decimal=",", na_rep="NA"),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "sep line": lambda t: "sep=;\n" + text(t, sep=";"),
    "titles": lambda t: "A study, second wave\nExported:,2024\n\n" + text(t),
    "padded title": lambda t: "A study" + ";" * (t.shape[1] - 1) + "\n" + text(t, sep=";"),
    "comments": lambda t: "# made by hand, in 2024, from 3 clinics\n" + text(t, sep="\t"),
    "empty rows and columns": padded,
    "trailing separators": lambda t: text(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "write.csv": lambda t: text(t.set_axis(range(1, len(t) + 1)), index=True, na_rep="NA"),
    "write.table": lambda t: r_table(t, " "),
    "write.table with commas": lambda t: r_table(t, ","),
    "write.table unquoted": lambda t: r_table(t, "\t", csv.QUOTE_MINIMAL),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "bzip2": lambda t: bz2.compress(text(t).encode()),
    "xz": lambda t: lzma.compress(text(t).encode()),
    "zip": lambda t: zipped(text(t)),
}


def workbook(table, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"Read me": ["Version 2"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "A study"
        codebook = pd.DataFrame({"variable": table.columns, "meaning": "see the protocol"})
        codebook.to_excel(book, sheet_name="Codebook", index=False)


def readstat(function, **options):
    def write(table, path):
        import pyreadstat

        getattr(pyreadstat, function)(table, str(path), **options)

    return write


def rds(table, path):
    import rdata

    rdata.write_rds(path, as_r_frame(table))


def rda(table, path):
    import rdata

    rdata.write_rda(path, {"study": as_r_frame(table), "version": np.array([2.0])})


def as_r_frame(table):
    words = [name for name in table if table[name].dtype.kind == "O"]
    return table.astype(dict.fromkeys(words, "category"))


BINARY_FORMS = {
    "workbook": workbook,
    "parquet": lambda t, path: t.to_parquet(path),
    "stata": lambda t, path: t.to_stata(path, write_index=False, version=118),
    "old stata": lambda t, path: t.to_stata(path, write_index=False, version=114),
    "spss": readstat("write_sav"),
    "sas transport": readstat("write_xport"),
    "rds": rds,
    "rdata": rda,
}
FILE_FORMS = [*TEXT_FORMS, *BINARY_FORMS]


def save(table, form, folder):
    """Save under a name that says nothing about the format."""
    path = folder / "study.dat"
    if form in BINARY_FORMS:
        BINARY_FORMS[form](table, path)
    else:
        content = TEXT_FORMS[form](table)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def respelt(table, names, spell):
    present = [name for name in names if name in table]
    return table.assign(**{name: table[name].map(spell, na_action="ignore") for name in present})


def status_as(no, yes):
    return lambda t: respelt(t, STATUS, lambda value: yes if value else no)


def affected_in_words(table):
    return respelt(table, STATUS[:2], lambda value: "Affected" if value else "unaffected")


def untidy_levels(table):
    table = table.copy()
    for name in {"sex", "site", "relation"} & set(table):
        table.loc[::5, name] = table.loc[::5, name].str.swapcase()
        table.loc[::7, name] = " " + table.loc[::7, name] + "\u00a0"
    return table


def blanks_as(table):
    marks = np.resize(
        ["NA", "n/a", ".", "", " ", "NULL", "#N/A", "?", "unknown", "NaN"], len(table)
    )
    return table.astype(object).apply(lambda column: column.where(column.notna(), marks))


SPELLINGS = {
    "upper-case headers": lambda t: t.rename(columns=str.upper),
    "spaced headers": lambda t: t.rename(columns=lambda name: f" {name.title()}  "),
    "yes/no": status_as("no", "Yes"),
    "Y/N": status_as("N", "Y"),
    "TRUE/FALSE": status_as("FALSE", "TRUE"),
    "booleans": status_as(False, True),
    "affected/unaffected": affected_in_words,
    "percentages": lambda t: respelt(t, ["carrier_prob"], lambda p: f"{Decimal(repr(p)) * 100}%"),
    "missing marks": blanks_as,
    "leading zeros": lambda t: respelt(t, IDS, lambda number: f"{int(number):06d}"),
    "ids as floats": lambda t: respelt(t, IDS, float),
    "untidy levels": untidy_levels,
    "all text": lambda t: t.map(str, na_action="ignore"),
    "nullable types": lambda t: t.convert_dtypes(),
    "arrow types": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categorical status": lambda t: t.astype({name: "category" for name in STATUS if name in t}),
}


def r_bytes(value, **attributes):
    """An object as R serialises it, with any attributes. A dict is a data frame, a tuple a list.

    Bytes are taken to be an object that is serialised already.
    """
    if isinstance(value, bytes):
        return value
    if isinstance(value, dict):
        names = {"names": list(value), "class": ["data.frame"]}
        return r_bytes(tuple(value.values()), **names | attributes)

    def ints(*numbers):
        return np.array(numbers, ">i4").tobytes()

    def chars(cell):
        return ints(9, -1) if cell is None else ints(0x8009, len(cell.encode())) + cell.encode()

    if isinstance(value, tuple):
        kind, body = 19, b"".join(map(r_bytes, value))
    elif any(isinstance(cell, str) for cell in value):
        kind, body = 16, b"".join(map(chars, value))
    elif any(isinstance(cell, float) for cell in value):
        kind, body = 14, np.array(value, ">f8").tobytes()
    else:
        kind = 13 if any(type(cell) is int for cell in value) else 10
        body = ints(*(-(2**31) if cell is None else cell for cell in value))
    pairs = b"".join(ints(0x402, 1) + chars(key) + r_bytes(v) for key, v in attributes.items())
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    return ints(flags, len(value)) + body + (pairs and pairs + ints(254))


def r_file(value, **attributes):
    """An open .rds file that holds `r_bytes(value)`."""
    return io.BytesIO(b"X\n\0\0\0\2\0\4\3\0\0\2\3\0" + r_bytes(value, **attributes))
