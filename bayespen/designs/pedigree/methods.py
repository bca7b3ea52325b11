"""The pedigree model and its options, in words for a paper."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayespen.families.ascertainment import CONDITIONS
from bayespen.families.conventions import Conventions

if TYPE_CHECKING:
    from bayespen.designs.pedigree.families import DiseaseModel, Families
    from bayespen.designs.pedigree.options import Options


def methods(families: Families, options: Options, method: str) -> str:
    """Sentences on the likelihood, and on the solver if it is the reference one."""
    conventions, genes = options.conventions, options.conventions.genes
    variant = "" if None in genes.allele_frequency else f" ({genes.describe()})"
    sentences = [
        f"Each family's likelihood was summed over all its members' genotypes{variant} by the "
        "method of Elston and Stewart (1971)."
    ]
    if len(options.hazards) > 1:
        end = "the first onset of any" if families.ends_at_first else "its own onset"
        sentences.append(
            f"The diseases were independent given the genes, and each was followed to {end}."
        )
    sentences += [_hazard(disease, conventions) for disease in families.diseases]
    for disease in families.diseases:
        if disease.hazard.options.table and disease.hazard.options.table.years:
            sentences.append(
                f"Each person met the rates{disease.roles.of} of the calendar years in which they "
                f"lived ({describe_periods(families, disease)})."
            )
    if estimated := families.table.estimated_year.sum():
        sentences.append(f"{estimated:,} unknown years of birth were estimated from relatives'.")
    if conventions.follow_until:
        sentences.append(f"Follow-up ended at age {conventions.follow_until:g}.")
    if options.polygenes:
        sentences.append(
            "Risks were averaged over the polygene, and hazard ratios are conditional on it."
        )
    if conventions.age_rounding:
        sentences.append("Ages in whole years were moved to the middle of their year.")
    sentences.append(_ascertainment(families, options))
    if families.terms[-1].to_entry.any():
        sentences.append(
            "The likelihood was conditioned, jointly over each family, on everyone's history up "
            "to their age at entry."
        )
    if families.weighted:
        sentences.append("Families were weighted by their sampling weights.")
    if method == "reference":
        sentences.append("The likelihood was maximised by Newton's method.")
    return " ".join(sentences)


def describe_periods(families: Families, disease: DiseaseModel) -> str:
    """How much of the follow-up a table of rates by calendar period covers."""
    table, ages = disease.hazard.options.table, disease.histories
    assert table is not None and table.years is not None
    born = families.birth_year[disease.history >= 0]
    share = table.share_outside(born, disease.entry.clip(max=ages.lower), ages.lower)
    return (
        f"{table.years[0]} to {table.years[1]}; {share:.0%} of the follow-up lies outside these "
        "years, and takes the nearest one's rates"
    )


def _hazard(disease: DiseaseModel, conventions: Conventions) -> str:
    roles, hazard = disease.roles, disease.hazard.options
    subject = f"The hazard{roles.of}".replace("'", "")
    subject += {"F": ", in women only,", "M": ", in men only,", None: ""}[roles.sex]
    if surgery := conventions.headers.get(roles.role("censor")):
        subject += f" up to the age in {surgery}"
    baseline = f"a {'Weibull' if hazard.baseline == 'weibull' else 'spline'} baseline"
    if hazard.population is not None:
        baseline = "a baseline at which the whole population has a registry's rates"
    elif hazard.incidence is not None:
        baseline = "non-carriers' rates fixed to a table"
    parts = [baseline, f"the terms {hazard.formula}"]
    if hazard.polygene is not None:
        sd = "estimated" if hazard.polygene.sd is None else f"fixed at {hazard.polygene.sd:g}"
        parts.append(f"a normal polygene whose SD was {sd}")
    ratio = "constant" if hazard.hazard_ratio == "constant" else "a spline in age"
    return (
        f"{subject} had {', '.join(parts[:-1])} and {parts[-1]}; the carriers' log hazard ratio "
        f"was {ratio} (Lee et al. 2017)."
    )


def _ascertainment(families: Families, options: Options) -> str:
    rules = families.rules
    if (rules == "none").all():
        return "No correction was made for ascertainment."
    least = " or ".join(map(str, sorted(set(families.min_cases.tolist()) - {0})))
    least += f" of {' or '.join(options.counted_names)}" if len(options.hazards) > 1 else ""
    conditions = [
        condition
        + f" ({least})" * (rule == "min_cases")
        + (f" in {count:,} families" if count < len(rules) else "")
        for rule, condition in CONDITIONS.items()
        if (count := int((rules == rule).sum()))
    ]
    return f"To correct for ascertainment, it was conditioned on {', and on '.join(conditions)}."
