import numpy as np
import pytest

from tests.support import table


@pytest.fixture
def relatives():
    return table("kin_cohort.csv")


@pytest.fixture
def whole_years(relatives):
    return relatives.assign(age=np.ceil(relatives["age"]))
