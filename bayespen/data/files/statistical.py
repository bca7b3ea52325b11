"""Read the files that carry their own types: Parquet, Stata, SPSS, SAS and R."""

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayespen.data import limits
from bayespen.data.files.r_objects import read_r
from bayespen.data.files.variables import Variable
from bayespen.data.table.frames import from_arrow
from bayespen.errors import DataError

_SAS = re.escape(bytes(12) + bytes.fromhex("c2ea8160b31411cf"))
_R = rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n"


def read_variables(
    data: bytes, path: Path, sheet: str | int | None, encoding: str | None
) -> list[Variable] | None:
    """The columns of `data`, if its first bytes show one of these formats."""
    readers: dict[bytes, Callable[[bytes], list[Variable]]] = {
        rb"PAR1[^ -~]": _parquet,
        # pandas does not read Stata 7, which R's write.dta writes.
        rb"\x6e[\x01\x02]\x01": partial(_readstat, "read_dta", encoding),
        rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": _stata,
        rb"\$FL[23]": partial(_readstat, "read_sav", encoding),
        _SAS: partial(_readstat, "read_sas7bdat", encoding, beside=path),
        rb"HEADER RECORD\*{7}LIB": partial(_readstat, "read_xport", encoding, beside=path),
        _R: lambda data: read_r(_extra("rdata"), data, sheet, encoding or "utf-8"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes and date formats that nothing here uses
        return next((read(data) for magic, read in readers.items() if re.match(magic, data)), None)


def _variables(table: pd.DataFrame, labels: Mapping[str, Any]) -> list[Variable]:
    return [Variable(name, column, labels.get(name, {})) for name, column in table.items()]


def _parquet(data: bytes) -> list[Variable]:
    import pyarrow.parquet as pq

    about = pq.read_metadata(io.BytesIO(data))
    limits.check_table(about.num_rows, about.num_columns)
    groups = [about.row_group(at) for at in range(about.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(about.num_columns)]
    limits.check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))
    limits.check_cells(sum(chunk.num_values for chunk in chunks))
    # As dictionaries, so that a long text repeated in every row is held once.
    text = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    file = pq.ParquetFile(io.BytesIO(data), read_dictionary=sorted(text))
    table = from_arrow(file.read(use_threads=False))
    factors = {f.name for f in about.schema.to_arrow_schema() if pa.types.is_dictionary(f.type)}
    return _variables(table.astype(dict.fromkeys(text.intersection(table) - factors, object)), {})


def _stata(data: bytes) -> list[Variable]:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        limits.check_table(reader._nobs, len(names))
        table, label_sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels a variable uses.
        uses = zip(names, reader._lbllist, strict=True)
        return _variables(table, {name: label_sets.get(used, {}) for name, used in uses})


def _extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            'SPSS, SAS, R and Stata 7 files need an extra: pip install "bayespen[formats]".'
        ) from None


def _readstat(
    function: str, encoding: str | None, data: bytes, beside: Path | None = None
) -> list[Variable]:
    options = {"user_missing": True} if function == "read_sav" else {}
    read = partial(getattr(_extra("pyreadstat"), function), encoding=encoding, **options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(data)
        _, about = read(str(path), metadataonly=True)
        limits.check_table(about.number_rows or 0, about.number_columns)
        if function == "read_xport":
            _check_transport(data, sum(about.variable_storage_width.values()))
        most = min(limits.MAX_ROWS, limits.MAX_CELLS // max(about.number_columns, 1)) + 1
        # Not every file states its rows. Reading one too many lets the caller refuse it.
        table, about = read(str(path), row_limit=0 if about.number_rows else most)
    labels = _sas_formats(beside, about.original_variable_types) if beside else {}
    variables = _variables(table, about.variable_value_labels | labels)
    for variable in variables:
        variable.missing = [(r["lo"], r["hi"]) for r in about.missing_ranges.get(variable.name, ())]
    return variables


def _sas_formats(table: Path, formats: Mapping[str, str | None]) -> dict[str, Any]:
    """Each variable's value labels, which SAS keeps in a catalog beside the table."""
    names = [table.name.split(".")[0], "formats"]
    for catalog in filter(Path.is_file, (table.parent / f"{name}.sas7bcat" for name in names)):
        limits.check_bytes(catalog.stat().st_size)
        labels = _extra("pyreadstat").read_sas7bcat(str(catalog))[1].value_labels
        # A format's name may be followed by a width, as in SEX8.
        return {
            name: labels.get((used or "").rstrip("0123456789."), {})
            for name, used in formats.items()
        }
    return {}


def _check_transport(data: bytes, row_bytes: int) -> None:
    """A SAS transport file does not state its rows, but ends in a whole one, padded to 80 bytes."""
    _, *tables = data.split(b"HEADER RECORD*******OBS")
    if len(tables) != 1:
        raise DataError(f"it holds {len(tables)} tables. Export the one that is needed by itself.")
    rows = tables[0][80 - len(b"HEADER RECORD*******OBS") :]
    if len(data) % 80 or rows[len(rows) - len(rows) % row_bytes :].strip():
        raise DataError("it is damaged or incomplete: it ends in the middle of a row.")
