"""Case-control families."""

import bayespen as bp
from benchmarks.harness import job, measure, scaling, within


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
