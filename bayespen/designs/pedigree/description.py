"""The pedigree model and its options: printed, in words for a paper, and for `compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayespen.data.table.roles import describe_roles
from bayespen.families.ascertainment import CONDITIONS, describe_rules
from bayespen.families.conventions import Conventions
from bayespen.genetics.genes import Genes
from bayespen.inference.graph import digest
from bayespen.results.maximum import ESTIMATED, Maximum

if TYPE_CHECKING:
    from bayespen.designs.pedigree.families import DiseaseModel, Families
    from bayespen.designs.pedigree.options import Options


def describe(families: Families, options: Options) -> dict[str, str]:
    """The lines of a printed model."""
    conventions = families.table.conventions
    lines = {
        "data": families.summary,
        "columns": describe_roles(conventions.headers),
        "ascertainment": describe_rules(families.rules, families.min_cases),
    } | _genes(conventions.genes)
    if families.terms[-1].to_entry.any():
        lines["ascertainment"] += "; everyone's history up to entry is taken as given"
    if conventions.follow_until:
        lines["followed until"] = f"age {conventions.follow_until:g}"
    if len(families.diseases) > 1:
        first = families.ends_at_first
        lines["follow-up"] = "to the first onset of any" if first else "to each disease's onset"
        if families.min_cases.any():
            lines["cases are those of"] = ", ".join(options.counted_names)
    for disease in families.diseases:
        prefix, table = disease.name and f"{disease.name}: ", disease.hazard.options.table
        for key, text in disease.hazard.describe().items():
            lines[key if key == "inheritance" else prefix + key] = text
        if table and table.years:
            lines[f"{prefix}calendar years"] = _periods(families, disease)
            year = conventions.headers.get("birth_year", "birth_year")
            lines["years of birth"] = (
                f"risks are averages over the study's, unless at= gives {year!r}"
            )
    return lines


def _genes(genes: Genes) -> dict[str, str]:
    """A line for each option that has a part, which names the genes if there are several."""
    options = {
        "allele frequency": (genes.allele_frequency, None),
        "mutation rate": (genes.mutation_rate, 0),
        "sensitivity": (genes.sensitivity, 1),
    }
    lines = {}
    for key, (values, default) in options.items():
        if any(value != default for value in values):
            texts = [f"in column {x!r}" if isinstance(x, str) else f"{x or 0:g}" for x in values]
            named = [f"{name} {text}" for name, text in zip(genes.names, texts, strict=True)]
            lines[key] = ", ".join(named if len(named) > 1 else texts)
    return lines


def likelihood_kind(families: Families, options: Options) -> str:
    """A phrase that is equal for models that take the same things as given."""
    kind = "the joint density of pedigrees' onsets and test results"
    rules = [rule for rule in CONDITIONS if (families.rules == rule).any()]
    pedigree, term = families.genotypes.pedigree, families.terms[-1]
    if rules != ["none"]:
        kind += f", given {' or '.join(CONDITIONS[rule] for rule in rules)}"
    if rules in (["none"], ["proband"], ["retrospective"]) and not term.to_entry.any():
        return kind
    # The same rule can differ in whom it marks, in how many cases it asks for, and in entry.
    by_family = (families.labels, families.rules, families.min_cases)
    names = [name for name in options.counted_names if name in options.conventions.sexes]
    counted = np.full(len(pedigree), "/".join(sorted(names)), dtype=object)
    by_person = [pedigree.id, term.histories, counted]
    by_person += [families.table.entry] * bool(term.to_entry.any())
    details = digest(*(values[pedigree.family] for values in by_family), *by_person)
    return f"{kind} (condition {details[:8]})"


def maximum_of(families: Families, parameters: int) -> Maximum:
    """What tells `compare` whether one model lies inside another."""
    genes, refusal = families.table.conventions.genes, ""
    names = ("inheritance", "allele_frequency", "mutation_rate", "sensitivity")
    settings: dict[str, Any] = {name: list(getattr(genes, name)) for name in names}
    for disease in families.diseases:
        hazard = disease.hazard.options
        baseline = hazard.baseline or "spline"
        if hazard.table:
            baseline = "population " if hazard.population else "incidence "
            baseline += digest(hazard.table.rates.ravel(), np.arange(hazard.table.rates.size))
        elif baseline == "spline":
            refusal = "its spline baseline is penalised"
        sd = 0.0 if hazard.polygene is None else hazard.polygene.sd or ESTIMATED
        settings |= disease.hazard.named({"baseline": baseline, "polygene_sd": sd})
    if families.weighted:
        refusal = "its sampling weights make it a pseudo-likelihood"
    with_history = np.any([history.known for history in families.table.diseases], axis=0)
    return Maximum(parameters, int(with_history.sum()), settings, refusal)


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
                f"lived ({_periods(families, disease)}). Unless a year of birth is stated, risks "
                "are averages over those of the study."
            )
    if estimated := families.table.estimated_year.sum():
        sentences.append(f"{estimated:,} unknown years of birth were estimated from relatives'.")
    if conventions.follow_until:
        sentences.append(f"Follow-up ended at age {conventions.follow_until:g}.")
    pooled = {f"({g.name})": 0 for d in families.diseases for g in d.hazard.ratio.covariates.groups}
    if pooled:
        sentences.append(
            f"The levels of {' and '.join(pooled)} had normally distributed effects on the log "
            "hazard, with an SD for each term."
        )
        if method in ("reference", "map"):
            sentences.append("They were integrated out by Laplace's approximation.")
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


def _periods(families: Families, disease: DiseaseModel) -> str:
    """How much of the follow-up a table of rates by calendar period covers."""
    table, ages = disease.hazard.options.table, disease.histories
    assert table is not None and table.years is not None
    born = families.birth_year[disease.history >= 0]
    share = table.share_outside(born, disease.entry.clip(max=ages.lower), ages.lower)
    outside = (
        f"; {share:.0%} of the follow-up lies outside these years, and takes the nearest rates"
    )
    return f"{table.years[0]} to {table.years[1]}" + outside * (share > 0.005)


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
    if exposures := disease.hazard.ratio.covariates.start_ages:
        parts[-1] += f" (an exposure acted from each person's age in {' and '.join(exposures)} on)"
    if hazard.polygene is not None:
        sd = "estimated" if hazard.polygene.sd is None else f"fixed at {hazard.polygene.sd:g}"
        parts.append(f"a normal polygene whose SD was {sd}")
    terms = disease.hazard.ratio
    ratio = "a spline in age (Lee et al. 2017)" if terms.spline else "constant"
    if len(terms.by_age) > bool(terms.spline):
        ratio = "constant within bands of age, or linear in age, as those terms say"
    return (
        f"{subject} had {', '.join(parts[:-1])} and {parts[-1]}; the carriers' log hazard ratio "
        f"was {ratio}."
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
    given = ", and on ".join(conditions)
    return f"To correct for ascertainment, the likelihood was conditioned on {given}."
