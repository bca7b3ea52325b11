"""The pedigree model and its options, in words for a paper."""

from bayespen.designs.pedigree.families import Families
from bayespen.designs.pedigree.options import Options
from bayespen.families.ascertainment import CONDITIONS
from bayespen.hazard.options import HazardOptions


def methods(families: Families, options: Options, method: str) -> str:
    """Sentences on the likelihood, and on the solver if it is the reference one."""
    variant = f", for a variant of allele frequency {options.allele_frequency:g} with "
    variant += f"{options.inheritance} inheritance"
    sentences = [
        "Each family's likelihood was summed over all its members' genotypes (Elston and Stewart "
        f"1971){variant * options.has_frequency}."
    ]
    if len(options.diseases) > 1:
        end = "the first onset of any" if families.ends_at_first else "its own onset"
        sentences.append(
            f"The diseases were independent given the genes, and each was followed to {end}."
        )
    sentences += [_hazard(name, own, options) for name, own in options.hazards.items()]
    if options.polygenes:
        sentences.append(
            "Risks were averaged over the polygene, and hazard ratios are conditional on it."
        )
    if options.age_rounding:
        sentences.append("Ages in whole years were moved to the middle of their year.")
    sentences.append(_ascertainment(families, options))
    if families.weighted:
        sentences.append("Families were weighted by their sampling weights.")
    if method == "reference":
        sentences.append("The likelihood was maximised by Newton's method.")
    return " ".join(sentences)


def _hazard(name: str, own: HazardOptions, options: Options) -> str:
    subject = f"The hazard of {name}" if name else "The hazard"
    if name and (disease := options.diseases[name]):
        subject += {"F": ", in women only,", "M": ", in men only,", None: ""}[disease.sex]
        subject += f" up to the age in {disease.censor}" if disease.censor else ""
    baseline = f"a {'Weibull' if own.baseline == 'weibull' else 'spline'} baseline"
    if own.population is not None:
        baseline = "a baseline at which the whole population has a registry's rates"
    elif own.incidence is not None:
        baseline = "non-carriers' rates fixed to a table"
    parts = [baseline, f"the terms {own.formula}"]
    if own.polygene is not None:
        sd = "estimated" if own.polygene.sd is None else f"fixed at {own.polygene.sd:g}"
        parts.append(f"a normal polygene whose SD was {sd}")
    ratio = "constant" if own.hazard_ratio == "constant" else "a spline in age"
    return (
        f"{subject} had {', '.join(parts[:-1])} and {parts[-1]}; the carriers' log hazard ratio "
        f"was {ratio} (Lee et al. 2017)."
    )


def _ascertainment(families: Families, options: Options) -> str:
    rules = families.rules
    if (rules == "none").all():
        return "No correction was made for ascertainment."
    least = " or ".join(map(str, sorted(set(families.min_cases.tolist()) - {0})))
    least += f" of {' or '.join(options.counted)}" if options.diseases else ""
    conditions = [
        condition
        + f" ({least})" * (rule == "min_cases")
        + (f" in {count:,} families" if count < len(rules) else "")
        for rule, condition in CONDITIONS.items()
        if (count := int((rules == rule).sum()))
    ]
    return f"To correct for ascertainment, it was conditioned on {', and on '.join(conditions)}."
