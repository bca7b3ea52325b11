"""The largest inputs that are accepted. Each lies well above any real study."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000
MAX_BYTES = 2**30  # of a file, once decompressed
MAX_LEVELS = 200  # of one covariate
MAX_TERMS = 500  # columns of a formula's matrix
MAX_MATRIX_CELLS = 100_000_000  # distinct covariate rows times terms
MAX_FORMULA_LENGTH = 2_000  # characters
MAX_KNOTS = 200
MAX_FAMILY_SIZE = 10_000  # rows
