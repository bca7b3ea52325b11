"""The tables of several diseases, at parameters whose risks can be integrated directly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate

import bayespen as bp
from bayespen.designs.pedigree.fit import SeveralDiseasesFit
from bayespen.genetics.polygene import POINTS, WEIGHTS
from bayespen.hazard.several import SeveralCurves
from bayespen.hazard.terms.polygene import Polygene
from bayespen.results.support import Support
from bayespen.results.uncertainty import Gaussian
from tests.hazard.test_population import build, people

# Each disease's scale, shape, carriers' hazard ratio and polygene SD. Only women get the second.
TRUTH = {"colon": (130, 4.0, 6.0, 1.3), "womb": (170, 3.0, 10.0, 0.5)}


@pytest.fixture(scope="module")
def fit():
    data, curves, parameters = people(), {}, {}
    for name, (scale, shape, ratio, sd) in TRUTH.items():
        rows = data if name == "colon" else data.query("sex == 'F'")
        options = {"baseline": "weibull", "hazard_ratio": "constant", "disease": name}
        polygene = Polygene(POINTS, WEIGHTS, sd)
        curves[name] = build(rows, polygene=polygene, **options)[0].curves
        height = (curves[name].baseline.pivot / scale) ** shape
        true = {"baseline_height": height, "baseline_shape": shape, "coefficient": np.log([ratio])}
        parameters |= curves[name].named({key: np.array(value) for key, value in true.items()})
    return SeveralDiseasesFit(
        method="reference",
        diagnostics={},
        model_name="PedigreePenetrance",
        curves=SeveralCurves.of(curves, data[[]], data["sex"], {"womb": "F"}),
        parameters=parameters,
        uncertainty=Gaussian.from_covariance(parameters, np.diag([1e-5, 0.01, 0.04] * 2)),
        supports=dict.fromkeys(TRUTH, Support()),
    )


def cumulative(name, age):
    scale, shape, ratio, sd = TRUTH[name]
    return ratio * (age / scale) ** shape * np.exp(sd * POINTS)


def well(age, names=TRUTH):
    return np.exp(-sum(cumulative(name, age) for name in names))


def carriers(table, *keys):
    return table[table["group"] == "carrier"].set_index(["disease", *keys])["estimate"].to_dict()


def test_each_disease_and_any_of_them_by_sex(fit):
    colon, womb, either = (1 - WEIGHTS @ well(70, names) for names in (["colon"], ["womb"], TRUTH))
    expected = {("colon", "F"): colon, ("colon", "M"): colon, ("womb", "F"): womb}
    expected |= {("any", "F"): either, ("any", "M"): colon}
    assert carriers(fit.risk(70, by="sex"), "sex") == pytest.approx(expected)
    everyone = {"colon": colon, "womb": womb, "any": (2 * either + colon) / 3}
    assert carriers(fit.risk(70)) == pytest.approx(everyone)
    assert carriers(fit.risk(70, at={"sex": "male"})) == pytest.approx(
        {"colon": colon, "any": colon}
    )
    assert fit.risk(70)["conditional_on"].tolist() == ["", "", "sex = F", "sex = F", "", ""]


def test_the_hazard_of_any_is_the_slope_of_its_cumulative_hazard(fit):
    before, after = (carriers(fit.cumulative_hazard(60 + step))["any"] for step in (-1e-4, 1e-4))
    assert carriers(fit.hazard(60))["any"] == pytest.approx((after - before) / 2e-4)


@pytest.mark.parametrize("death_rate", [0, 0.02])
def test_diseases_and_death_compete(fit, death_rate):
    def first(name):
        def density(age):
            hazard = TRUTH[name][1] / age * cumulative(name, age)
            return WEIGHTS @ (hazard * well(age)) * np.exp(-death_rate * (age - 50))

        return integrate.quad(density, 50, 75)[0] / (WEIGHTS @ well(50))

    death = pd.DataFrame({"age": ["0+"], "rate": [death_rate]}) if death_rate else None
    table = fit.absolute_risk(50, until=75, at={"sex": "F"}, death=death)
    expected = {name: first(name) for name in TRUTH}
    assert carriers(table) == pytest.approx(expected | {"any": sum(expected.values())}, abs=2e-5)
    alone = fit.disease("womb").absolute_risk(50, until=75)["estimate"][0]
    assert alone == pytest.approx(1 - WEIGHTS @ well(75, ["womb"]) / (WEIGHTS @ well(50, ["womb"])))


def test_a_disease_of_one_sex_takes_that_sexs_death_rates(fit):
    death = pd.DataFrame({"age": "0+", "sex": ["F", "M"], "rate": [0.0, 0.05]})
    womb = fit.disease("womb")
    assert_allclose(
        womb.absolute_risk(50, death=death)["estimate"], womb.absolute_risk(50)["estimate"]
    )


def test_staying_free_of_both_diseases_updates_the_carrier_probability(fit):
    survival = 1 - fit.risk(60, at={"sex": "F"}).query("disease == 'any'")["estimate"].to_numpy()
    table = fit.absolute_risk(60, carrier_prob=0.5, at={"sex": "F"})
    assert_allclose(table["carrier_prob_now"], survival[0] / survival.sum())


def test_terms_belong_to_their_disease(fit):
    ratios = fit.summary().loc["carrier"].set_index("disease")["ratio"]
    assert ratios.to_dict() == pytest.approx({"colon": 6, "womb": 10})
    assert carriers(fit.hazard_ratio(50)) == pytest.approx({"colon": 6, "womb": 10})
    difference = fit.contrast("womb::carrier - colon::carrier").iloc[0]
    assert (difference["ratio"], difference["se"]) == pytest.approx((10 / 6, np.sqrt(0.08)))


def test_a_covariate_of_one_disease_splits_the_tables_of_all(fit):
    data = people().assign(x=lambda d: d["x"].where(d["sex"] == "F"))
    options = {"baseline": "weibull", "hazard_ratio": "constant", "formula": "carrier + x"}
    womb = build(data.dropna(), disease="womb", **options)[0].curves
    curves = SeveralCurves.of(
        fit.curves.diseases | {"womb": womb}, data[["x"]], data["sex"], {"womb": "F"}
    )
    parameters = fit.parameters | {"womb::coefficient": np.log([10, 2])}
    changed = replace(
        fit,
        curves=curves,
        parameters=parameters,
        uncertainty=Gaussian({"womb::coefficient": np.eye(2)}),
    )
    totals = carriers(changed.cumulative_hazard(70, by="x", at={"sex": "F"}), "x")
    assert totals["womb", 1] == pytest.approx(2 * totals["womb", 0])
    assert totals["colon", 1] == totals["colon", 0]
    assert totals["any", 1] == pytest.approx(totals["colon", 1] + totals["womb", 1])


def test_saving_printing_and_plotting(fit, tmp_path):
    for saved in (fit, fit.disease("womb")):
        saved.save(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(
            bp.load(tmp_path / "fit.nc").risk(70, by="sex"), saved.risk(70, by="sex")
        )
    assert "womb" in repr(fit)
    ax = fit.plot(groups="carrier")
    ends = {
        panel.get_title("left") or panel.get_title(): panel.lines[0].get_ydata()[-1]
        for panel in ax.figure.axes
    }
    pyplot.close(ax.figure)
    assert list(ends) == ["Colon", "Womb, female", "Any disease"]
    last = ax.lines[0].get_xdata()[-1]
    assert ends["Colon"] == pytest.approx(1 - WEIGHTS @ well(last, ["colon"]))


@pytest.mark.parametrize(
    ("diseases", "message"),
    [
        ({}, "must map each name"),
        ({"colon": {"age": "age"}}, "must be a bp.Disease"),
        ({"any": bp.Disease()}, "cannot name a disease"),
        ({"colon": bp.Disease(), "womb": bp.Disease("age_2")}, "both read column 'affected'"),
    ],
)
def test_unusable_diseases_are_refused(diseases, message):
    trio = pd.DataFrame({"id": [1, 2, 3], "father": [0, 0, 1], "mother": [0, 0, 2]})
    with pytest.raises(ValueError, match=message):
        bp.PedigreePenetrance(trio, allele_frequency=0.01, ascertainment="none", diseases=diseases)
