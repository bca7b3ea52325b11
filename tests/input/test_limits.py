"""Past a limit comes a refusal that names it, before the memory is spent."""

import gzip
import io
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayespen import DataError, PenalizedHazard, read_table
from bayespen.data import limits
from tests.input.forms import BINARY_FORMS, save


def test_a_file_that_unpacks_beyond_the_limit_is_refused_in_little_memory():
    content = gzip.compress(b"1,2\n" * 2**20) * 200  # 800 MiB
    read_table(io.StringIO("age\n1"))  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="limit of 512 MiB"):
            read_table(io.BytesIO(content))
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 512 MiB"):
        read_table(tmp_path / "large.csv")


@pytest.mark.parametrize(
    ("head", "unit", "count", "message"),
    [
        ("age\n", "1\n", 10_001_000, "10,000,000 rows"),
        ("age", ",x", 20_000, "20,000 columns"),
        ("age", "," * 99 + "\n", 510_000, "50,000,000 cells"),
    ],
    ids=["rows", "columns", "cells"],
)
def test_too_much_text_is_refused(head, unit, count, message):
    with pytest.raises(DataError, match=message):
        read_table(io.BytesIO((head + unit * count).encode()))


@pytest.mark.parametrize("form", ["tabs", *BINARY_FORMS])
def test_every_format_has_the_row_limit(form, tmp_path, monkeypatch):
    path = save(pd.DataFrame({"age": np.arange(30.0), "affected": 1.0}), form, tmp_path)
    monkeypatch.setattr(limits, "MAX_ROWS", 29)
    with pytest.raises(DataError, match="limit of 29 rows"):
        read_table(path)


def test_a_stray_cell_in_the_far_corner_of_a_sheet_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"], book.active["XFD1048576"] = "age", 50, "x"
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(DataError, match="stray cell"):
        read_table(tmp_path / "stray.xlsx")


def followed(**columns):
    people = pd.DataFrame(columns)
    return people.assign(age=30.5 + people.index % 50, affected=people.index % 7 == 0)


def test_too_large_a_family_is_named():
    with pytest.raises(DataError, match="family '7' has 10,001 rows"):
        PenalizedHazard(followed(family=[1] + [7] * 10_001))


@pytest.mark.parametrize("formula", ["site", "C(code)"])
def test_too_many_levels_are_refused(formula):
    code = np.arange(2010) % 201
    frame = followed(site=[f"s{number}" for number in code], code=code)
    with pytest.raises(DataError, match="201 levels, and the limit is 200"):
        PenalizedHazard(frame, formula=formula)
