"""How CaseControlOnset's cost grows with the number of people."""

from functools import partial

import bayespen as bp
from benchmarks.harness import job, measure, scaling, within

AGES = [50, 60, 70, 80]


def _study(people, **options):
    half = people // 2
    return bp.simulate("case_control_onset", cases=half, controls=half, random_seed=1, **options)


def _fit_and_table(people, baseline, estimator):
    data = _study(people).data

    def run():
        model = bp.CaseControlOnset(data, baseline=baseline)
        return model.fit_reference(estimator=estimator, bootstrap=0).risk(AGES)

    return run


@job
def growth():
    for name, baseline, estimator in [
        ("Lynden-Bell", "step", "lynden_bell"),
        ("one-step", "step", "one_step"),
        ("NPMLE", "step", "npmle"),
        ("spline", "spline", "npmle"),
    ]:
        limits = " and its limits" if baseline == "step" else ""
        yield scaling(
            f"Case-control onset, {name}, continuous ages",
            partial(_fit_and_table, baseline=baseline, estimator=estimator),
            repeat=5,
            note=f"building, fitting, a risk table{limits}",
        )


@job
def million():
    data = _study(1_000_000, whole_years=True).data
    for baseline in ("step", "spline"):
        name = f"Case-control onset, {baseline}, a million people in whole years"
        build = measure(partial(bp.CaseControlOnset, data, baseline=baseline, age_rounding="down"))
        model = build.value
        estimate = measure(partial(model.fit_reference, bootstrap=0))
        yield within(f"{name}: estimate", estimate, cpu_seconds=3, megabytes=2000, build=build)
        model.sample(4, tune=10, chains=1, progressbar=False)
        posterior = measure(partial(model.sample, random_seed=1, progressbar=False))
        checks = posterior.value.diagnostics
        note = f"compiled before; {checks['divergences']} divergences, ESS {checks['min_ess']:.0f}"
        yield within(f"{name}: posterior", posterior, cpu_seconds=30, megabytes=2000, note=note)
