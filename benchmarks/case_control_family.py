"""Case-control families. BAYESPEN_MARGSURV names the authors' margsurv.r, to time it too."""

import json

import bayespen as bp
from benchmarks.harness import DATA, faster, job, measure, measure_r, scaling, within

FILE = DATA / "case_control_family_gamma.csv"
BOOTSTRAPS = 100


@job
def search_and_bootstrap():
    data = bp.read_table(FILE)
    bp.CaseControlFamily(data).fit_reference(bootstrap=0)
    build = measure(lambda: bp.CaseControlFamily(data), repeat=5)
    # A model remembers its search, so each timing takes a new one.
    models = [bp.CaseControlFamily(data) for _ in range(4)]
    options = {"bootstrap": BOOTSTRAPS, "random_seed": 1, "n_jobs": 1, "progressbar": False}
    fit = measure(lambda: models.pop().fit_reference(**options), repeat=3)
    peer = measure_r(
        "margsurv(data, nreps.boot = 1)",
        setup=f"""data <- read.csv({json.dumps(str(FILE))})
        names(data) <- c("fam.id", "prob.age", "prob.stat", "rel.age", "rel.stat")""",
        packages=["Rcpp", "survival"],
        source="BAYESPEN_MARGSURV",
    )
    yield faster(
        f"Case-control families, bandwidth search and {BOOTSTRAPS} bootstraps",
        fit,
        "margsurv",
        peer and peer * ((BOOTSTRAPS + 1) / 2),
        target=200,
        build=build,
        note=f"margsurv is extrapolated from 2 searches to {BOOTSTRAPS + 1}",
    )


def _study(rows, whole_years):
    options = {"cases": rows // 8, "whole_years": whole_years, "random_seed": 1}
    return bp.simulate("case_control_family", **options).data


def _preparing(model):
    def prepare(rows):
        data = _study(rows, whole_years=False)
        return lambda: model(data).fit_reference(bootstrap=0)

    return prepare


@job
def kernel_growth():
    note = "building and search included; ages on a half-year grid"
    yield scaling("Kernel estimator, continuous ages", _preparing(bp.CaseControlFamily), note=note)


@job
def frailty_growth():
    note = "building and the other law's fit included"
    yield scaling("Frailty model, continuous ages", _preparing(bp.CaseControlFrailty), note=note)


@job
def million():
    data = _study(1_000_000, whole_years=True)
    bp.CaseControlFamily(_study(4000, whole_years=True)).fit_reference(bootstrap=0)
    limits = {"cpu_seconds": 3, "megabytes": 2000}
    for name, model in (("Frailty", bp.CaseControlFrailty), ("Kernel", bp.CaseControlFamily)):
        build = measure(lambda model=model: model(data))
        fit = measure(lambda build=build: build.value.fit_reference(bootstrap=0))
        yield within(f"{name} point estimate, a million relatives", fit, build=build, **limits)
    options = {"resampling": "exponential", "repeat_search": False, "progressbar": False}
    draws = measure(lambda: build.value.fit_reference(bootstrap=1000, random_seed=1, **options))
    yield within(
        "Kernel posterior, a million relatives",
        draws,
        cpu_seconds=30,
        megabytes=2000,
        note="1,000 direct draws of the weights, not NUTS",
    )
