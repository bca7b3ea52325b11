"""The pedigree model and its options, in words for a paper."""

from bayespen.pedigree.ascertainment import CONDITIONS
from bayespen.pedigree.families import Families


def methods(families: Families, allele_frequency: float, method: str) -> str:
    """Sentences on the likelihood, and on the solver if it is the reference one."""
    options = families.hazard.options
    ratio = "constant" if families.hazard.curves.ratio is None else "a spline in age"
    baseline = f"a {'Weibull' if options.baseline == 'weibull' else 'spline'} baseline"
    if options.population is not None:
        baseline = "a baseline at which the whole population has a registry's rates"
    elif options.incidence is not None:
        baseline = "non-carriers' rates fixed to a table"
    sentences = [
        "Each family's likelihood was summed over all its members' genotypes (Elston and Stewart "
        f"1971), for a {options.genotypes.inheritance[0]} variant of allele frequency "
        f"{allele_frequency:g}.",
        f"The hazard had {baseline} and the terms {options.formula}, and the carriers' log hazard "
        f"ratio was {ratio} (Lee et al. 2017).",
    ]
    if options.polygene is not None:
        sd = "estimated" if options.polygene.sd is None else f"fixed at {options.polygene.sd:g}"
        sentences.append(
            f"A normal polygene, whose SD was {sd}, was added to the log hazard; risks are "
            "averaged over it, and hazard ratios are conditional on it."
        )
    sentences.append(_ascertainment(families))
    if families.weighted:
        sentences.append("Families were weighted by their sampling weights.")
    if method == "reference":
        sentences.append("The likelihood was maximised by Newton's method.")
    return " ".join(sentences)


def _ascertainment(families: Families) -> str:
    rules = families.rules
    if (rules == "none").all():
        return "No correction was made for ascertainment."
    least = " or ".join(map(str, sorted(set(families.min_cases.tolist()) - {0})))
    conditions = [
        condition
        + f" ({least})" * (rule == "min_cases")
        + (f" in {count:,} families" if count < len(rules) else "")
        for rule, condition in CONDITIONS.items()
        if (count := int((rules == rule).sum()))
    ]
    return f"To correct for ascertainment, it was conditioned on {', and on '.join(conditions)}."
