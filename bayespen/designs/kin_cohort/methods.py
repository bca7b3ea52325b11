"""The sentences of a paper's Methods that describe a kin-cohort model."""

from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.hazard.model import HazardModel

_BASELINES = {
    "step": "a step function with one jump at each onset age (Breslow's rule for ties)",
    "spline": "a cubic M-spline",
    "weibull": "a Weibull hazard",
}

EM_PAVA = (
    "Risks by genotype were estimated from the relatives of genotyped probands by EM with isotonic "
    "regression, the comparator (EM-PAVA) of Wang et al. 2015, which assumes no hazard ratio."
)
TWO_STEP = " Cure rates were those of the two-step estimator (Wang et al. 2015)."
KIN_COHORT = (
    "Risks by genotype were estimated by the kin-cohort method, in which each relative's "
    "likelihood is a mixture over the genotypes that they may have (Wang et al. 2015; Lee et al. "
    "2017). "
)


def describe_hazard(hazard: HazardModel, has_frailty: bool, by_reference: bool) -> str:
    """The inheritance, the hazard and, for a reference fit, its solver."""
    options, spline = hazard.options, hazard.ratio.spline
    ratio = "as those terms give it" if hazard.ratio.by_age else "constant over age"
    if spline:
        basis = spline.varying.basis
        ratio = (
            f"a B-spline in age of degree {basis.degree} with {len(basis.knots) - 2} interior knots"
        )
    modes = " and ".join(dict.fromkeys(options.genotypes.inheritance)).replace("x_", "X-linked ")
    whose = "Carriers'" if hazard.ratio.reference else "Non-carriers'"
    sentences = [
        f"Inheritance was {modes}.",
        f"{whose} baseline hazard was {_BASELINES[options.baseline or 'spline']}, the log hazard "
        f"had the terms {options.formula}, and each gene's log hazard ratio was {ratio}.",
    ]
    if is_pooled := bool(hazard.ratio.covariates.groups):
        sentences.append(
            "The levels of each term with a bar had normal effects with one standard deviation."
        )
    if has_frailty:
        sentences.append("Relatives shared a gamma frailty, over which risks were averaged.")
    if by_reference:
        by_em = options.baseline == "step" and not (has_frailty or is_pooled)
        solver = "the EM algorithm" if by_em else "Newton and quasi-Newton steps"
        penalised = "penalised " * (options.baseline == "spline")
        sentences.append(f"The {penalised}likelihood was maximised by {solver}.")
        if is_pooled:
            sentences.append("The effects were integrated out by Laplace's approximation.")
    return " ".join(sentences)


def describe_data(relatives: Relatives, age_rounding: str | None, linked: list[str]) -> str:
    """What was done with the rows, or nothing if they were taken as they are."""
    follow_up = relatives.follow_up
    clauses = {
        "probands were left out": relatives.left_out and not relatives.genotyped,
        "late entrants were conditioned on being unaffected at entry": follow_up.entry.any(),
        "covariates could change with age": relatives.people.has_periods,
        "onsets were interval-censored where their age was not known": (
            follow_up.affected & ~follow_up.exact
        ).any(),
        "onsets at age 0 counted as present at birth": follow_up.at_birth.any(),
        f"ages rounded {age_rounding} were moved to the middle of their year": age_rounding,
        f"those unaffected at {relatives.cure_age or 0:g} counted as cured": relatives.cure_age,
        f"carrier probabilities were updated by {' and '.join(linked)}": linked,
        "each person counted by their sampling weight": relatives.is_weighted,
    }
    text = "; ".join(clause for clause, applies in clauses.items() if applies)
    return f" {text[0].upper()}{text[1:]}." if text else ""
