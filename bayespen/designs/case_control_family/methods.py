"""Sentences for the Methods section of a paper."""

from bayespen.designs.case_control_family.families import Families


def kernel_methods(
    families: Families, bandwidth: float, searched: bool, bounds: bool, monotone: bool, method: str
) -> str:
    """The kernel estimator with its options."""
    chosen = "chosen by a bootstrap search" if searched else "fixed in advance"
    sentences = [
        "The population's risk was estimated from the relatives of cases and controls with the "
        "local linear estimator (Zucker and Gorfine 2019), which assumes no model for the "
        "resemblance of relatives. It is the risk among those unaffected before age "
        f"{families.proband_age.min():g}, the youngest proband's.",
        f"The triweight kernel's bandwidth, {bandwidth:g} of the probands ranked by age, was "
        f"{chosen}.",
        "The estimate was kept between the Kaplan-Meier curves of the controls' and the cases' "
        "relatives." * bounds,
        "It was made non-decreasing by isotonic regression." * monotone,
        "Relatives were weighted by their sampling weights." * families.is_weighted,
    ]
    if method == "nuts":
        varied = ", in which the bandwidth ranged from 0.1 to 1 evenly on the log scale" * searched
        sentences.append(f"The posterior was the Bayesian bootstrap over families{varied}.")
    return " ".join(filter(None, sentences))


def frailty_methods(
    families: Families, law: str, knots: int, age_rounding: str | None, method: str
) -> str:
    """The frailty model with its options."""
    name = "gamma" if law == "gamma" else "positive stable"
    unit = "group" if families.onset_group_width > 1 else "year"
    sentences = [
        f"The members of a family were taken to share a {name} frailty, "
        "and the likelihood was that of the relatives' onset ages given their proband's "
        "status and age.",
        f"The population's hazard was a cubic M-spline with {knots} interior knots.",
        "Onsets at birth were a jump in the cumulative hazard."
        * bool((families.affected & (families.age == 0)).any() and age_rounding != "down"),
        f"Ages had been rounded {age_rounding}, and were moved to the middle of their {unit}."
        * bool(age_rounding),
        "Each family's log-likelihood was multiplied by its sampling weight."
        * families.is_weighted,
        "The likelihood was maximised, with a mild roughness penalty, by Newton-type steps."
        * (method == "reference"),
    ]
    return " ".join(filter(None, sentences))
