"""Whatever comes in, out comes the right table or a DataError."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayespen import DataError, FitWarning, read_table
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.table.columns import Columns, role
from bayespen.data.table.follow_up import read_follow_up, read_people

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)


def outcome(function):
    """What a function returns, or None if it refuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        try:
            return function()
        except DataError:
            return None


people = st.tuples(
    st.integers(1, 99).map("{:03d}".format),
    st.none() | st.integers(0, 11000).map(lambda hundredths: hundredths / 100),
    st.integers(0, 1),
    st.text("abé ,;|\t\"'#=5", max_size=8).map("x{}x".format),
)


@seeded
@given(
    rows=st.lists(people, min_size=1, max_size=8),
    order=st.permutations(range(4)),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    title=st.lists(st.sampled_from(["", "Study", "Wave 2, final", "# 3 sites; 2024"]), max_size=2),
)
def test_a_saved_table_comes_back(rows, order, sep, decimal, quoting, newline, encoding, title):
    rows = [[row[at] for at in order] for row in [("id", "age", "affected", "note"), *rows]]
    file = io.StringIO(newline="")
    file.writelines(line + newline for line in title)
    csv.writer(file, delimiter=sep, quoting=quoting, lineterminator=newline).writerows(
        [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in rows
    )
    found = outcome(lambda: read_table(io.BytesIO(file.getvalue().encode(encoding))))
    assert [list(found), *found.astype(object).where(found.notna(), None).values.tolist()] == rows


pieces = [*',;\t "\n\r.-%#0e', "age", "1", "2,5", "NA", "sep=", "\0", "é", "\ufeff", "1.234", "inf"]
starts = [b"", b"\x1f\x8b", b"PK\x03\x04", b"\xff\xfe", b"PAR1\x15", b"<stata_dta>", b"RDX3\n"]


@settings(seeded, max_examples=300)
@given(
    content=st.lists(st.sampled_from(pieces), max_size=30).map(lambda some: "".join(some).encode())
    | st.tuples(st.sampled_from(starts), st.binary(max_size=40)).map(b"".join),
    header=st.sampled_from(["auto", None, 2]),
    decimal=st.sampled_from([None, ",", "."]),
)
def test_any_bytes_give_a_table_or_a_data_error(content, header, decimal):
    found = outcome(lambda: read_table(io.BytesIO(content), header=header, decimal=decimal))
    assert found is None or (not found.empty and isinstance(found.index, pd.RangeIndex))


anything = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=4)
    | st.sampled_from([0, 1, 2, 999, -9, "yes", "51%", "1,5", "1e999", "inf%", pd.NA, pd.NaT, b"1"])
    | st.dates()
    | st.decimals(allow_nan=False)
)
VALID = {
    "ages": lambda values: (values >= 0) & np.isfinite(values),
    "numbers": np.isfinite,
    "flags": lambda values: np.isin(values, [0, 1]),
    "genotypes": lambda values: np.isin(values, [0, 1, 2]),
    "probabilities": lambda values: (values >= 0) & (values <= 1),
    "labels": lambda values: np.array([isinstance(value, str) and value != "" for value in values]),
}


@settings(seeded, max_examples=300)
@given(cells=st.lists(anything, min_size=1, max_size=3), reader=st.sampled_from(sorted(VALID)))
def test_any_cells_give_valid_values_or_a_data_error(cells, reader):
    data = pd.DataFrame({"x": pd.Series(cells, dtype=object)})
    columns = Columns(data, {"x": "x"})
    values = outcome(lambda: getattr(columns, reader)("x"))
    if outcome(columns.finish) is not None:
        assert VALID[reader](values).all()
        for cell, value in zip(cells, values, strict=True):
            assert reader == "labels" or type(cell) not in (int, float) or value == float(cell)
    assert all(now is before for now, before in zip(data.x, cells, strict=True))


@seeded
@given(cells=st.lists(anything, min_size=2, max_size=5))
def test_any_covariate_gives_a_finite_matrix_or_a_data_error(cells):
    def build():
        columns = Columns(pd.DataFrame({"x": pd.Series(cells, dtype=object)}), {}, missing="drop")
        frame = columns.covariates(["x"])
        return Covariates.build("x", frame[columns.finish()])[0].matrix()

    matrix = outcome(build)
    assert matrix is None or (np.isfinite(matrix).all() and np.ptp(matrix, axis=0).all())


age = st.sampled_from([np.nan, 0, 1, 2, 3, np.inf])


@settings(seeded, max_examples=300)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 2), age, age, st.integers(0, 1)), min_size=1, max_size=2
    ),
    age_rounding=st.sampled_from([None, "down", "up"]),
)
def test_accepted_follow_up_is_in_order_and_leaves_time_for_the_onset(rows, age_rounding):
    data = pd.DataFrame(rows, columns=["entry", "lower", "upper", "affected"])

    def read():
        columns = Columns(data, {name: role(name) for name in data}, missing="drop")
        follow_up = read_follow_up(columns, age_rounding)
        keep = columns.finish()
        read_people(columns, follow_up, keep)
        return follow_up.take(keep).unrounded(age_rounding), keep

    if found := outcome(read):
        kept, keep = found
        assert np.all((kept.entry >= 0) & (kept.entry <= kept.lower) & (kept.lower <= kept.upper))
        at_birth = kept.upper == 0
        assert np.all(np.isfinite(kept.lower) & ((kept.upper > kept.entry) | at_birth))
        np.testing.assert_array_equal(kept.affected, data.affected[keep])
