import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.data.table.columns import Columns, refuse_weights, role


def read(weights, name="w", same_within=None, header="w"):
    data = pd.DataFrame({"family": [1, 1, 2, 2], "affected": [1, 0, 0, 0], header: weights})
    columns = Columns(data, {"family": role("family"), "affected": "affected", "weights": name})
    columns.flags("affected")
    return columns.weights(same_within), columns.finish()


def test_weights_come_back_as_given():
    assert read(["1", "2,5", "3", "3"])[0].tolist() == [1, 2.5, 3, 3]
    assert read([1, 2, 3, 4], name=None)[0] is None


@pytest.mark.parametrize(
    ("weights", "said"),
    [
        ([1, -1, 1, 1], "0 or more"),
        ([1, np.inf, 1, 1], "finite"),
        ([1, None, 1, 1], "missing"),
        ([0, 0, 0, 0], "no row a weight above 0"),
    ],
)
def test_impossible_weights_are_refused(weights, said):
    people = pd.DataFrame({"age": [40, 50, 60, 70], "affected": [1, 0, 0, 0], "w": weights})
    with pytest.raises(bp.DataError, match=f"'w'.*{said}"):
        bp.PenalizedHazard(people, weights="w")


def test_a_weight_of_zero_leaves_the_row_out_and_says_who_goes():
    with pytest.warns(bp.FitWarning, match="2 rows are left out.*2 unaffected.*raise the risk"):
        assert read([1, 1, 0, 0])[1].tolist() == [True, True, False, False]


def test_a_family_can_be_held_to_one_weight():
    assert read([2, 2, 3, 3], same_within="family")[0].tolist() == [2, 2, 3, 3]
    with pytest.raises(bp.DataError, match=r"each family one weight, but 2 rows do not \(row 2"):
        read([2, 2, 3, 4], same_within="family")


@pytest.mark.parametrize("header", ["weight", "weights", "Sampling Weight", "wt", "pweight", "IPW"])
def test_a_name_alone_never_makes_a_column_the_weights(header):
    with pytest.warns(bp.FitWarning, match=f"weights='{header}'"):
        assert read([1, 2, 3, 4], name=None, header=header)[0] is None


@pytest.mark.parametrize("header", ["weight_kg", "birth_weight", "height"])
def test_body_measures_draw_no_warning(header):
    assert read([1, 2, 3, 4], name=None, header=header)[0] is None


def test_refusing_weights_names_who_refuses():
    refuse_weights(None, "The kernel estimator")
    with pytest.raises(ValueError, match="The kernel estimator cannot use sampling weights"):
        refuse_weights(np.ones(3), "The kernel estimator")
