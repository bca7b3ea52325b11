"""Families and tables that the tests of counselling share."""

import numpy as np
import pandas as pd

NAN = np.nan
RATES = pd.DataFrame({"age": ["0-29", "30-49", "50+"], "rate_per_100000": [2, 110, 320]})
PAPER = pd.DataFrame(
    {"age": [50, 80], "risk": [0.2, 0.55], "lower": [0.14, 0.42], "upper": [0.28, 0.69]}
)


def family(*rows, **columns):
    """From each person's id, father, mother and sex."""
    return pd.DataFrame(rows, columns=["id", "father", "mother", "sex"]).assign(
        **{"family": 1} | columns
    )


def cousins(**columns):
    """Thompson's family: 7, the proband, and 8 are first cousins through 4 and 5."""
    return family(
        (1, 0, 0, "M"), (2, 0, 0, "F"), (3, 0, 0, "M"), (4, 1, 2, "F"),
        (5, 1, 2, "F"), (6, 0, 0, "M"), (7, 3, 4, "F"), (8, 6, 5, "F"),
        **{"proband": [0, 0, 0, 0, 0, 0, 1, 0]} | columns,
    )  # fmt: skip


def dated_cousins(**changes):
    columns = {
        "age": [78, 52, 70, 47, 66, 68, 38, 41],
        "affected": [0, 1, 0, 1, 0, 0, 1, 0],
        "carrier": [NAN, NAN, NAN, 1, 0, NAN, 1, NAN],
    }
    return cousins(**columns | changes)


def inbred(**columns):
    """First cousins, 7 and 8, have four children, of whom 9 is the proband."""
    return family(
        (1, 0, 0, "M"), (2, 0, 0, "F"), (3, 0, 0, "M"), (4, 1, 2, "F"), (5, 1, 2, "F"),
        (6, 0, 0, "M"), (7, 3, 4, "M"), (8, 6, 5, "F"),
        (9, 7, 8, "M"), (10, 7, 8, "F"), (11, 7, 8, "M"), (12, 7, 8, "F"),
        proband=np.arange(1, 13) == 9, **columns,
    )  # fmt: skip
