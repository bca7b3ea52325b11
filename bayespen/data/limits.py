"""The largest inputs that are accepted. Each lies well above any real study."""

from bayespen.errors import DataError

MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000
MAX_BYTES = 512 * 2**20  # of a file, once decompressed
MAX_LEVELS = 200  # of one covariate
MAX_TERMS = 500  # columns of a formula's matrix
MAX_MATRIX_CELLS = 100_000_000  # distinct covariate rows times terms
MAX_FORMULA_LENGTH = 2_000  # characters
MAX_KNOTS = 200
MAX_FAMILY_SIZE = 10_000  # rows

_SMALLER = "Save only the rows and columns that the analysis needs."


def check_bytes(size: int) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if size > MAX_BYTES:
        raise DataError(f"its content is over the limit of {MAX_BYTES / 2**20:g} MiB. {_SMALLER}")


def check_cells(count: int, fix: str = _SMALLER) -> None:
    """Refuse a file with too many cells."""
    if count > MAX_CELLS:
        raise DataError(f"it has more than the limit of {MAX_CELLS:,} cells. {fix}")


def check_table(n_rows: int, n_columns: int, fix: str = _SMALLER) -> None:
    """Refuse a file whose table is too long, too wide or too large."""
    for count, limit, what in ((n_rows, MAX_ROWS, "rows"), (n_columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise DataError(f"it has more than the limit of {limit:,} {what}. {fix}")
    check_cells(int(n_rows) * int(n_columns), fix)
