"""The model and its options, as sentences for a paper."""

from bayespen.designs.penalized_hazard.cohort import Cohort
from bayespen.designs.penalized_hazard.records import Regression

_FORMS: dict[Regression, str] = {
    "proportional": "multiplied the hazard",
    "additive": "added to the hazard",
    "accelerated": "changed the speed of ageing from birth (an accelerated failure time model)",
}


def describe_methods(
    cohort: Cohort,
    knots: int,
    kappa: float | None,
    regression: Regression,
    age_rounding: str | None,
    method: str,
) -> str:
    """What was fitted, for `Fit.report`."""
    records = cohort.records
    weight = "chosen by approximate cross-validation" if kappa is None else f"fixed at {kappa:g}"
    if kappa is None and method in ("nuts", "prior"):
        weight = "given a prior, or cross-validated if priors were flat"
    features = {
        "right censoring": not records.affected.all(),
        "interval censoring": records.interval_onsets,
        "delayed entry": records.entry.any(),
        "right truncation": records.has_truncation,
        "covariates that changed with age": cohort.people.has_periods and cohort.covariates,
        "a share affected at birth": records.birth_share,
        "sampling weights": records.squares is not None,
    }
    allowed = [name for name, present in features.items() if present]
    sentences = [
        f"The hazard was a cubic M-spline on {knots} knots, with a penalty on its squared second "
        f"derivative (Joly et al. 1998) whose weight was {weight}."
    ]
    if allowed:
        listed = " and ".join(filter(None, [", ".join(allowed[:-1]), allowed[-1]]))
        sentences.append(f"The likelihood allowed for {listed}.")
    if cohort.covariates is not None:
        sentences.append(f"The terms {cohort.covariates.formula} {_FORMS[regression]}.")
    if age_rounding:
        sentences.append(f"Ages had been rounded {age_rounding}, and were moved to mid-year.")
    if method == "reference":
        sentences.append("The penalized likelihood was maximised by Newton's method.")
    return " ".join(sentences)
