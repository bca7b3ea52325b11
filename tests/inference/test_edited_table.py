"""A model keeps its own copy of the data, and of any list that it was given."""

import pandas as pd
import pytest

import bayespen as bp

MODELS = {
    "hazard": ("dementia_cohort", bp.PenalizedHazard, {"formula": "exposed"}),
    "kernel": ("case_control_family", bp.CaseControlFamily, {"bandwidth": 0.5}),
    "frailty": ("case_control_family", bp.CaseControlFrailty, {"baseline_knots": [40.0, 60.0]}),
    "onset": ("case_control_onset", bp.CaseControlOnset, {"pi": 0.3}),
}


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_editing_the_table_afterwards_changes_nothing(name):
    study, model, options = MODELS[name]
    data = bp.simulate(study, random_seed=1).data.astype(float)
    data["w"] = 1.0 + data.get("family", data.index) % 2
    lists = {key: value.copy() for key, value in options.items() if isinstance(value, list)}
    untouched = model(data.copy(), weights="w", **options)
    edited = model(data, weights="w", **options | lists)
    for column in range(data.shape[1]):
        data.iloc[:, column] = data.iloc[::-1, column].to_numpy() + 1
    for value in lists.values():
        value[0] += 5
    risks = [each.fit_reference(0).risk([70, 80]) for each in (untouched, edited)]
    pd.testing.assert_frame_equal(*risks)
    assert (repr(edited), repr(edited.check())) == (repr(untouched), repr(untouched.check()))
