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

import numpy as np
import pandas as pd
import pyarrow as pa

from bayespen.data import limits
from bayespen.data.files.grid import as_frame
from bayespen.data.files.workbooks import pick
from bayespen.data.table import values as spelling
from bayespen.data.table.roles import names_a_status
from bayespen.errors import DataError, listing

# A table, and for some of its columns the labels of their values.
Labelled = tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]

_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cf")


def typed_reader(
    data: bytes, sheet: str | int | None, encoding: str | None
) -> Callable[[], pd.DataFrame] | None:
    """The way to read `data`, if its first bytes show one of these formats."""
    readers: list[tuple[bytes, Callable[[bytes], Labelled]]] = [
        (rb"PAR1[^ -~]", _parquet),
        # pandas does not read Stata 7, which R's write.dta writes.
        (rb"\x6e[\x01\x02]\x01", partial(_readstat, "read_dta", encoding)),
        (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", _stata),
        (rb"\$FL[23]", partial(_readstat, "read_sav", encoding)),
        (re.escape(_SAS), partial(_readstat, "read_sas7bdat", encoding)),
        (rb"HEADER RECORD\*{7}LIB", partial(_readstat, "read_xport", encoding)),
        (rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", partial(_r, sheet, encoding)),
    ]
    for magic, read in readers:
        if re.match(magic, data):
            return partial(_tidy, read, data)
    return None


def _tidy(read: Callable[[bytes], Labelled], data: bytes) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes and date formats that nothing here uses
        table, labels = read(data)
    limits.check_table(*table.shape)
    if table.empty:
        raise DataError("it has no rows of data.")
    return as_frame(
        [
            (spelling.text_of(name), _plain(str(name), column, labels.get(name, {})))
            for name, column in table.items()
        ]
    )


def _plain(name: str, column: pd.Series, labels: Mapping[Any, str]) -> Any:
    """A column with the types that the same table has when it is read from CSV."""
    kind = column.dtype.kind
    if kind in "mM" or (kind == "b" and not column.hasnans):
        return column.array if kind in "mM" else column.to_numpy(dtype=bool)
    if kind in "iu" and not labels and not column.hasnans:
        return column.to_numpy(dtype=np.int64 if kind == "i" else np.uint64)
    if kind in "iuf" and (kind == "f" or not (column.abs() > 2**53).any()):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if kind == "f" and column.dtype.itemsize == 4:  # Stata's default: 0.51 is 0.50999999
            seen, index = np.unique(values.astype(np.float32), return_inverse=True)
            values = seen.astype(str).astype(float)[index]
        return _with_labels(name, values, labels) if labels else values
    values = column.astype(object).to_numpy(copy=True)
    values[column.isna().to_numpy()] = np.nan
    values[[isinstance(cell, str) and not cell.strip() for cell in values]] = np.nan
    return values


def _with_labels(name: str, values: Any, labels: Mapping[Any, str]) -> Any:
    """Labels in place of codes where every code has one, so that sites 1, 2, 3 are levels."""
    unknown = [code for code in labels if spelling.key_of(labels[code]) in spelling.MISSING]
    values = np.where(np.isin(values, unknown), np.nan, values)
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    if not seen <= set(labels) or len({labels[code] for code in seen}) < len(seen):
        return values
    # A status of 0 and 1 needs no labels, and they may be any words: 'no PD' and 'PD'.
    words = [spelling.word(spelling.key_of(labels[code])) for code in seen]
    if seen <= {0, 1} and names_a_status(name) and not set(words) <= set(spelling.STATUS):
        return values
    return pd.Series(values).map(labels).to_numpy(dtype=object)


def _parquet(data: bytes) -> Labelled:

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
    table = file.read(use_threads=False).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True), {}


def _stata(data: bytes) -> Labelled:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        limits.check_table(reader._nobs, len(names))
        table, label_sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels a variable uses.
        uses = zip(names, reader._lbllist, strict=True)
        return table, {name: label_sets[used] for name, used in uses if used in label_sets}


def _extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            'SPSS, SAS, R and Stata 7 files need an extra: pip install "bayespen[formats]".'
        ) from None


def _readstat(function: str, encoding: str | None, data: bytes) -> Labelled:
    read = partial(getattr(_extra("pyreadstat"), function), encoding=encoding)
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
    return table, about.variable_value_labels


def _check_transport(data: bytes, row_bytes: int) -> None:
    """A SAS transport file does not state its rows, but ends in a whole one, padded to 80 bytes."""
    _, *tables = data.split(b"HEADER RECORD*******OBS")
    if len(tables) != 1:
        raise DataError(f"it holds {len(tables)} tables. Export the one that is needed by itself.")
    rows = tables[0][80 - len(b"HEADER RECORD*******OBS") :]
    if len(data) % 80 or rows[len(rows) - len(rows) % row_bytes :].strip():
        raise DataError("it is damaged or incomplete: it ends in the middle of a row.")


def _r(sheet: str | int | None, encoding: str | None, data: bytes) -> Labelled:
    rdata = _extra("rdata")

    def bounded(expand: Any, state: Any) -> Any:
        limits.check_table(int(state.value[0]), 1)  # R stores 1:n as three numbers
        return expand(state)

    expanders = {
        name: partial(bounded, expand) if name.startswith(b"compact_") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders)
    labels: dict[str, Mapping[Any, str]] = {}

    def frame(columns: dict[str, Any], attributes: Any) -> pd.DataFrame:
        """Build a data frame, and set aside the value labels of R's haven package."""
        for name, column in columns.items():
            if isinstance(column, tuple):
                columns[name], named = column
                labels[name] = {code.item(): code.dim_0.item() for code in named.get("labels", ())}
        return rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, attributes)

    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes |= {"data.frame": frame, "haven_labelled": lambda *both: both}
    convert = partial(
        rdata.conversion.convert, constructor_dict=classes, default_encoding=encoding or "utf-8"
    )
    # A workspace is a chain of named objects. Only the wanted data frame is converted.
    objects, link = {}, parsed.object
    while link.info.type.name == "LIST":
        objects[str(convert(link.tag))], link = link.value
    tables = {
        name: item
        for name, item in (objects or {"": parsed.object}).items()
        if item.info.type.name == "VEC"
        and item.attributes is not None
        and "data.frame" in convert(item.attributes).get("class", ())
    }
    if not tables:
        raise DataError("it holds no data frame.")
    if sheet is None and len(tables) > 1:
        raise DataError(f"it holds the data frames {listing(tables, 20)}. Pick one with sheet=...")
    return convert(tables[pick(0 if sheet is None else sheet, list(tables))]), labels
