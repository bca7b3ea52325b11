import numpy as np
import pandas as pd
import pytest

from bayespen import DataError
from bayespen.data.rates.life_table import LifeTable

RATES = np.array([0.001, 0.01, 0.05])


def life_table(**columns):
    return LifeTable.from_frame(pd.DataFrame(columns))


@pytest.mark.parametrize(
    "columns",
    [
        {"age": [0, 40, 80], "rate": RATES},
        {"age": [80, 0, 40], "rate": RATES[[2, 0, 1]]},
        {" Age": ["0-39", "40–79", "80-119"], "RATE": RATES.astype(str)},
        {"age": ["0-40", "40-80", "80-120"], "rate_per_100000": RATES * 1e5},
        {"age": [0.0, 40.0, 80.0], "probability": 1 - np.exp(-RATES)},
    ],
)
def test_every_layout_gives_the_same_hazard(columns):
    table, ages = life_table(**columns), np.array([0, 10, 40, 50, 120.0])
    np.testing.assert_allclose(table.cumulative_hazard(ages), [[0, 0.01, 0.04, 0.14, 2.44]])
    np.testing.assert_allclose(table.hazard(ages), [RATES[[0, 0, 0, 1, 2]]])
    with pytest.raises(DataError, match="covers ages 0 to 120"):
        table.hazard(np.array([120.5]))


def test_an_open_band_has_no_end():
    table = life_table(age=["0-39", "40+"], rate=[0, 0.1])
    assert table.cumulative_hazard(np.array([240.0])) == pytest.approx(20)


def test_each_profile_gets_the_rates_of_its_level():
    table = life_table(sex=["M", "f", "m ", "F"], age=[0, 0, 50, 50], rate=[0.02, 0.01, 0.2, 0.1])
    people = pd.DataFrame({"Sex": ["F", "M", "F"], "site": 1})
    np.testing.assert_allclose(table.cumulative_hazard(np.array([60]), people), [[1.5], [3], [1.5]])
    with pytest.raises(DataError, match="no rates for sex = X"):
        table.rows_of(pd.DataFrame({"sex": ["X"]}))
    with pytest.raises(DataError, match="split by 'sex'"):
        table.rows_of(None)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"age": [0, 5], "qx": [0.1, 0.1]}, "has the columns 'age', 'qx'"),
        ({"age": [0, 5], "rate": [0.1, -1]}, r"not negative.*row 1: -1"),
        ({"age": [0, 5], "rate": [0.1, None]}, "row 1"),
        ({"age": [0, 5], "rate": [12, 340]}, "rate_per_100000"),
        ({"age": [0, 5], "probability": [0.1, 1]}, "below 1"),
        ({"age": [0, "old"], "rate": [0.1, 0.1]}, "row 1: old"),
        ({"age": [0, 0], "rate": [0.1, 0.1]}, "exactly once"),
        ({"age": [0, 5], "rate": [0.1, 0.1], "deaths": [3, 4]}, "each level of 'deaths'"),
        ({"age": ["0-4", "10-14"], "rate": [0.1, 0.1]}, "gaps"),
        ({"age": [0], "rate": [0.1]}, r"'0\+'"),
        ({"age": [], "rate": []}, "at least one row"),
    ],
)
def test_a_bad_table_names_its_fault(columns, cause):
    with pytest.raises(DataError, match=cause):
        life_table(**columns)
