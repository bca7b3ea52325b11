"""Take a pandas, polars or Arrow table wherever a DataFrame goes."""

import os
from typing import Any

import pandas as pd

from bayespen.data.limits import MAX_ROWS
from bayespen.errors import DataError


def is_table(value: object) -> bool:
    """Whether `value` is a DataFrame of pandas or polars, lazy or not, or an Arrow table."""
    if isinstance(value, pd.DataFrame) or hasattr(type(value), "collect_schema"):
        return True
    return hasattr(type(value), "__arrow_c_stream__") and hasattr(type(value), "schema")


def as_dataframe(data: Any, argument: str = "data") -> pd.DataFrame:
    """`data` as a pandas DataFrame with rows. One that is that already is returned as it is.

    Examples
    --------
    >>> import pyarrow as pa
    >>> as_dataframe(pa.table({"age": [61, None]}))["age"].tolist()
    [61.0, nan]
    """
    if not is_table(data):
        fix = "Convert it with pd.DataFrame(...)."
        if isinstance(data, str | os.PathLike):
            fix = f"Read the file first: bp.read_table({os.fspath(data)!r})."
        elif isinstance(getattr(data, "data", None), pd.DataFrame):
            fix = "For a simulated study, pass its `.data`."
        raise ValueError(
            f"{argument} must be a pandas DataFrame, or a polars or Arrow table, "
            f"not a {type(data).__name__}. {fix}"
        )
    table = data if isinstance(data, pd.DataFrame) else from_arrow(data)
    if len(table) == 0:
        raise DataError(f"{argument} has no rows.")
    if len(table) > MAX_ROWS:
        raise DataError(f"{argument} has {len(table):,} rows, and the limit is {MAX_ROWS:,}.")
    return table


def from_arrow(data: Any) -> pd.DataFrame:
    """Convert without rounding long ids, and keep the order of levels only where it is meant."""
    import pyarrow as pa

    data = data.collect() if hasattr(type(data), "collect") else data
    # polars's own export avoids the newest string types, which older pyarrow cannot convert.
    arrow = data.to_arrow() if hasattr(type(data), "to_arrow") else pa.table(data)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    table = arrow.to_pandas(types_mapper=nullable.get, date_as_object=False, use_threads=False)
    # Unlike an Enum, polars's Categorical lists its levels as it happened to meet them.
    unordered = {
        field.name
        for field in arrow.schema
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    }
    for at, (name, column) in enumerate(table.items()):
        if name in unordered:
            table.isetitem(at, column.astype(object))
        elif column.dtype in nullable.values() and not (column.abs() > 2**53).any():
            table.isetitem(at, column.astype(float if column.hasnans else "int64"))
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)
