import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.case_control_family.helpers import COLUMNS, curve, tiny, uneven

both_models = pytest.mark.parametrize("model", [bp.CaseControlFamily, bp.CaseControlFrailty])


def changed(row, **values):
    data = tiny().astype(float)
    for column, value in values.items():
        data.loc[row, column] = value
    return data


@both_models
@pytest.mark.parametrize(
    "data, message",
    [
        (tiny().assign(proband_affected=0), r"no cases: column 'proband_affected'.*row 0"),
        (tiny().assign(proband_affected=1), r"no controls: column 'proband_affected'.*row 0"),
        (tiny().assign(affected=0), r"no onsets: column 'affected'"),
        (changed(5, proband_age=76), r"one proband_age.*row 4.*75.*row 5.*76"),
        (changed(7, proband_affected=1), r"one proband_affected.*row 6.*row 7"),
        (changed(2, age=-3), r"'age'.*row 2"),
        (changed(3, affected=2), r"'affected'.*row 3"),
        (changed(3, family=np.nan), r"'family' is missing.*row 3"),
        (tiny().rename(columns={"proband_age": "probandage"}), r"probandage"),
    ],
)
def test_bad_data_are_refused_with_their_rows(model, data, message):
    with pytest.raises(bp.DataError, match=message):
        model(data)


@pytest.mark.parametrize(
    "model, option",
    [
        *[(bp.CaseControlFamily, {"bandwidth": h}) for h in (0, 5, np.nan, "wide", True)],
        (bp.CaseControlFamily, {"monotone": "no"}),
        (bp.CaseControlFrailty, {"law": "gama"}),
        (bp.CaseControlFrailty, {"baseline_knots": -1}),
        (bp.CaseControlFrailty, {"age_rounding": "nearest"}),
    ],
)
def test_bad_options_are_named(model, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        model(tiny(), **option)


@both_models
def test_an_untidy_table_gives_the_clean_result(model):
    data = uneven()
    untidy = pd.DataFrame(
        {
            " Pedigree": data.family.map("{:04d}".format),
            "Proband Age": data.proband_age.astype(str),
            "group": data.proband_affected.map({1: "Case", 0: "control"}),
            "AGE": data.age,
            "affected": data.affected + 1,
        }
    )
    untidy.loc[len(data)] = ["9000", "50", "case", 999, 1]
    before = untidy.copy()
    options = {"na_values": [999], "codes": {"affected": {1: 0, 2: 1}}, "missing": "drop"}
    with pytest.warns(bp.FitWarning, match="1 row was left out"):
        built = model(untidy, family="pedigree", proband_affected="group", **options)
    ours, clean = (one.fit_reference(bootstrap=0).risk([60, 90]) for one in (built, model(data)))
    assert ours.equals(clean)
    assert untidy.equals(before)


@both_models
def test_probands_among_the_rows_are_noticed(model):
    data = uneven()
    probands = data.drop_duplicates("family")
    probands = probands.assign(age=probands.proband_age, affected=probands.proband_affected)
    with pytest.warns(bp.FitWarning, match="If those rows are the probands"):
        model(pd.concat([data, probands]))


def test_the_kernel_refuses_data_that_cannot_inform_it():
    data = tiny()
    with pytest.raises(bp.DataError, match="no onsets among the controls' relatives"):
        bp.CaseControlFamily(data.assign(affected=data.affected * data.proband_affected))
    with pytest.raises(bp.DataError, match="one value for all controls"):
        bp.CaseControlFamily(data.assign(proband_age=60))


def test_the_kernel_warns_if_cases_and_controls_differ_in_age():
    data = uneven(cases=300).query("(proband_age < 75) == (proband_affected == 1)")
    with pytest.warns(bp.FitWarning, match="matched by age"):
        curve(data, bandwidth=0.2)


def test_the_kernel_warns_if_the_controls_relatives_have_few_onsets():
    with pytest.warns(bp.FitWarning, match="only 2 onset"):
        curve(tiny(), bandwidth=1)


def test_a_negative_estimate_is_reported_with_a_warning():
    data = uneven().assign(proband_age=lambda d: 120 - d.proband_age)
    with pytest.warns(bp.FitWarning, match="which no risk can"):
        assert curve(data, bandwidth=0.8, bounds=False).min() < 0


def test_the_frailty_model_refuses_ages_at_birth_that_it_cannot_use():
    with pytest.raises(bp.DataError, match=r"every onset in column 'age' is at birth"):
        bp.CaseControlFrailty(tiny().assign(age=lambda d: d.age * (1 - d.affected)))
    with pytest.raises(bp.DataError, match=r"'proband_age' is 0 in family '2'.*age_rounding"):
        bp.CaseControlFrailty(changed(3, proband_age=0))
    with pytest.raises(bp.DataError, match=r"at least 1 at an onset.*row 0"):
        bp.CaseControlFrailty(changed(0, age=0.5), age_rounding="up")


def test_the_frailty_model_names_a_family_with_too_many_onsets():
    rows = pd.DataFrame([(77, 50, 1, 40, 1)] * 60, columns=COLUMNS)
    with pytest.raises(bp.DataError, match=r"60 affected members.*77"):
        bp.CaseControlFrailty(pd.concat([tiny(), rows]))
