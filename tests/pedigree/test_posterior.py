"""NUTS. Every model here has the default structure, so it is compiled once."""

import numpy as np
import pytest

import bayespen as bp
from bayespen.inference.compiled.function import compile_graph
from tests.pedigree.test_diseases import two_diseases
from tests.support import expected, public_folder, table

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
SHORT = {"chains": 2, "tune": 200, "draws": 300, **QUIET}

pytestmark = pytest.mark.filterwarnings("ignore:(R-hat|The effective sample):bayespen.FitWarning")


@pytest.fixture(scope="module")
def study():
    return bp.simulate("pedigrees", families=80, decimals=0, random_seed=1)


@pytest.fixture(scope="module")
def model(study):
    return bp.PedigreePenetrance(study.data, allele_frequency=0.01)


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(**SHORT)


def test_the_posterior_holds_the_truth_and_resembles_the_maximum(study, fit):
    ages = [50, 60, 70]
    # A default maximum drops knots, so it is given those that the posterior has.
    knots = fit.curves.ratio.basis.knots[1:-1]
    same_spline = bp.PedigreePenetrance(study.data, allele_frequency=0.01, interior_knots=knots)
    risk, maximum = fit.risk(ages), same_spline.fit_reference().risk(ages)
    assert fit.diagnostics["divergences"] == 0
    assert fit.diagnostics["max_r_hat"] < 1.05
    assert ((risk["estimate"] - study.risk(ages)["truth"]).abs() < 3 * risk["se"]).all()
    assert ((risk["estimate"] - maximum["estimate"]).abs() < risk["se"]).all()


def test_the_pointwise_likelihood_is_by_family_and_equals_the_reference_solvers(model, fit):
    onsets = fit.idata["log_likelihood"]["onsets"]
    assert list(onsets["family"].values) == [str(number) for number in range(1, 81)]
    solver = model._solver
    point = solver.likelihood.point(
        {name: draws[0] for name, draws in fit.uncertainty.draws.items()}
    )
    by_hand = solver.objective(point)[0] + solver.likelihood.evaluate(point).penalty
    assert float(onsets[0, 0].sum()) == pytest.approx(by_hand, abs=1e-8)


def test_the_compiled_gradient_matches_differences(model, fit):
    compiled = compile_graph(model._build("default", "default")[0], announce=False)
    point = compiled.start + np.random.default_rng(1).normal(0, 0.3, len(compiled.start))
    steps = 1e-5 * np.eye(len(point))
    differences = [compiled.density(point + s)[0] - compiled.density(point - s)[0] for s in steps]
    assert compiled.density(point)[1] == pytest.approx(np.array(differences) / 2e-5, abs=1e-4)


def test_disease_moves_the_carrier_probabilities_of_the_untested(study, fit):
    people = fit.carrier_probabilities().join(study.data[["carrier", "affected", "age"]])
    tested, untested = people.dropna(), people[people["carrier"].isna()]
    assert (tested["given_everything"] == tested["carrier"]).all()
    shift = untested["given_everything"] - untested["given_tests"]
    assert shift[untested["affected"] == 1].mean() > 0.05
    assert shift[(untested["affected"] == 0) & (untested["age"] > 70)].mean() < -0.02


# A short run lowers the limit on Pareto k, and the wrong model has outlying families.
@pytest.mark.filterwarnings("ignore:The LOO score of:bayespen.FitWarning")
def test_compare_prefers_the_right_frequency_and_refuses_another_ascertainment(study, fit):
    def other(**options):
        return bp.PedigreePenetrance(study.data, **options).sample(**SHORT)

    ranking = bp.compare({"common": other(allele_frequency=0.3), "rare": fit})
    assert list(ranking.index) == ["rare", "common"]
    with pytest.raises(ValueError, match="given the probands"):
        bp.compare({"all": other(allele_frequency=0.01, ascertainment="none"), "corrected": fit})


def test_weights_widen_the_posterior_as_they_do_the_sandwich(study):
    data = study.data.assign(w=np.where(study.data["family"] % 4 == 0, 10, 1))
    # The priors of splines lend precision that the maximum lacks, so these would not be alike.
    simple = {"baseline": "weibull", "hazard_ratio": "constant"}
    model = bp.PedigreePenetrance(data, allele_frequency=0.01, weights="w", **simple)
    fit, maximum = model.sample(**SHORT), model.fit_reference().risk([60, 70])
    assert fit.diagnostics["design_effect"] > 1.5
    assert fit.risk([60, 70])["se"].tolist() == pytest.approx(maximum["se"].tolist(), rel=0.3)


@pytest.mark.filterwarnings("ignore:The LOO score of:bayespen.FitWarning")
def test_a_clinics_posterior_with_two_diseases_and_a_polygene(tmp_path):
    few = table("clinic_families.csv").query("family <= 20")
    rule = {"ascertainment": "min_cases", "min_cases": 3, "min_cases_of": ["first"]}
    model, brief = two_diseases(few, **rule), SHORT | {"tune": 100, "draws": 150}
    model.sample(**brief).save(tmp_path / "fit.nc")
    fit, solver = bp.load(tmp_path / "fit.nc"), model._solver
    risk, maximum = fit.risk(70), model.fit_reference().risk(70)
    assert ((risk["estimate"] - maximum["estimate"]).abs() < risk["se"] / 2).all()
    draw = {name: draws[0] for name, draws in fit.uncertainty.draws.items()}
    by_family = fit.idata["log_likelihood"]["onsets"][0, 0].to_numpy()
    assert by_family == pytest.approx(solver.by_family(solver.likelihood.point(draw)), abs=1e-6)
    with pytest.raises(ValueError, match=r"least number of cases.*everyone's history"):
        bp.compare({"rule": fit, "retrospective": two_diseases(few).sample(**brief)})


def test_the_prior_has_curves_but_no_carrier_probabilities(model):
    prior = model.sample_prior(50, random_seed=1)
    assert (prior.risk(70)["se"] > 0.1).all()
    with pytest.raises(ValueError, match="Use sample"):
        prior.carrier_probabilities()


@pytest.mark.filterwarnings("ignore:Cases cluster:bayespen.FitWarning")
def test_no_chain_settles_on_the_mirror_peak_when_only_probands_are_tested():
    data = bp.read_pedigrees(public_folder() / "panelpro_pedigrees.csv")
    model = bp.PedigreePenetrance(data, allele_frequency=0.00045)
    fit = model.sample(20, tune=40, chains=12, target_accept=0.8, **QUIET)
    assert (fit.idata["posterior"]["carrier"].mean("draw") > 1).all()


def test_the_real_lynch_families_by_maximum_likelihood():
    data = bp.read_pedigrees(public_folder() / "lynch_pedigrees.csv")
    with pytest.warns(bp.FitWarning, match="unused for want"):
        model = bp.PedigreePenetrance(data, allele_frequency=0.02, formula="carrier + sex")
    with pytest.warns(bp.FitWarning, match="chosen for having several cases|Cases cluster"):
        risk, mode = (
            fit.risk(70, by="sex")["estimate"] for fit in (model.fit_reference(), model.fit_map())
        )
    assert mode.tolist() == pytest.approx(risk, abs=1e-4)
    famevent = expected("lynch_pedigrees.csv", "weibull", public=True)
    names = ["female_carrier", "male_carrier"]
    for estimate, name in zip(risk, names, strict=False):
        assert famevent[name][1] < estimate < famevent[name][2]
