"""`bp.KnownPenetrance`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import pandas as pd

from bayespen.counselling.figures import (
    Typed,
    diseases_in,
    of_disease,
)
from bayespen.counselling.fit import FamilyFit
from bayespen.counselling.known_curves import KnownCurves, has_ages
from bayespen.counselling.known_disease import QUANTITIES, TABLES, describe_disease, disease_curves
from bayespen.counselling.typed_limits import TypedLimits
from bayespen.data.table.columns import Codes, NaValues, role
from bayespen.errors import (
    about,
    check_choice,
    check_fraction,
    listing,
    noting_warnings,
)
from bayespen.families.conventions import Conventions
from bayespen.families.several_fit import SeveralFit
from bayespen.genetics.genes import Mode
from bayespen.hazard.disease import ANY, Disease, check_diseases
from bayespen.hazard.several import SeveralCurves
from bayespen.results import display
from bayespen.results.uncertainty import Uncertainty
from bayespen.storable import storable
from bayespen.versions import versions_in_use

_OF_A_FIT = ("formula", "interior_knots", "degree", "baseline", "baseline_knots")


class KnownPenetrance(FamilyFit):
    """A published penetrance, for personal risks and co-segregation without a study.

    Give one of `hazard_ratio`, `risk` and `rates`, and one of `population` and `incidence`. Each of
    the first three is a number, a `Published`, a table, or a dict by age, sex, group or disease.
    A table has a column named for its figure, and may have `age`, `lower`, `upper`, `sex`,
    `group`, `disease` and others that split it. The result has a fit's tables and plots.

    Parameters
    ----------
    allele_frequency
        The variant's frequency in the population. Required.
    hazard_ratio
        Carriers' hazard over non-carriers': one, or by band of age.
    risk
        Carriers' cumulative risk by some ages, between which their hazard ratio is constant. With
        no ages, the trait has none, and a family needs only who is affected.
    rates
        Carriers' rates of onset by band of age.
    population
        A registry's rates of onset in everyone, carriers included. For a trait without ages, the
        population's risk.
    incidence
        The same for non-carriers only. Neither is needed if `risk` or `rates` has their figures,
        as a fit's own table does.
    polygene_sd
        The SD of a normal polygene on the log hazard. Risks and rates are averages over it.
    ratio_is
        With a polygene, whether a typed hazard ratio is "conditional" on it, as a fit's is, or
        "marginal": the ratio of two average hazards, as from a cohort.
    ci_prob
        The probability inside the typed limits.
    correlation
        How closely a group's figures move together within their limits. The default is 1, since a
        paper's figures rest on the same people. 0 draws them apart, and gives narrower intervals.
    diseases
        Several diseases, each a `Disease` with its columns and its own figures or tables. Without
        this, a table's column `disease` names them: BC1 reads the columns BC1 and age_BC1.
    follow_up, follow_until, inheritance, mutation_rate, sensitivity, age_rounding
        As for `PedigreePenetrance`.
    counts_copies
        Whether a test result of 1 is one copy, and not the genotype at risk. That matters under
        recessive inheritance. By default it is if the column holds a 2.
    family, id, father, mother, sex, age, affected, carrier, proband, current_age, twin, birth_year
        The families' columns, as for `PedigreePenetrance`.
    na_values, codes
        What the families' values mean, as for `PedigreePenetrance`.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> rates = pd.DataFrame({"age": ["0-29", "30-49", "50+"], "rate_per_100000": [2, 110, 320]})
    >>> paper = pd.DataFrame(
    ...     {"age": [50, 70], "risk": [0.2, 0.45], "lower": [0.14, 0.35], "upper": [0.28, 0.56]}
    ... )
    >>> known = bp.KnownPenetrance(allele_frequency=0.001, population=rates, risk=paper)
    >>> known.risk([60, 70])[["group", "age", "estimate", "lower", "upper"]].round(2)
            group   age  estimate  lower  upper
    0     carrier  60.0      0.34   0.25   0.44
    1     carrier  70.0      0.45   0.35   0.56
    2  noncarrier  60.0      0.05   0.05   0.05
    3  noncarrier  70.0      0.08   0.08   0.08
    """

    def __init__(
        self,
        *,
        allele_frequency: float | Mapping[str, float] | str | None = None,
        hazard_ratio: Typed | None = None,
        risk: Typed | None = None,
        rates: Typed | None = None,
        population: pd.DataFrame | float | None = None,
        incidence: pd.DataFrame | float | None = None,
        polygene_sd: float | None = None,
        ratio_is: Literal["conditional", "marginal"] = "conditional",
        ci_prob: float = 0.95,
        correlation: float = 1.0,
        diseases: Mapping[str, Disease] | None = None,
        follow_up: Literal["own", "first"] = "own",
        follow_until: float | None = None,
        inheritance: Mode | Mapping[str, Mode] = "dominant",
        mutation_rate: float | Mapping[str, float] = 0.0,
        sensitivity: float | Mapping[str, float] | str = 1.0,
        age_rounding: Literal["down", "up"] | None = None,
        counts_copies: bool | None = None,
        family: str = role("family"),
        id: str = role("id"),
        father: str = role("father"),
        mother: str = role("mother"),
        sex: str | None = role("sex"),
        age: str = role("age"),
        affected: str = role("affected"),
        carrier: str | Mapping[str, str] | None = role("carrier"),
        proband: str | None = role("proband"),
        current_age: str | None = role("current_age"),
        twin: str | None = role("twin"),
        birth_year: str | None = role("birth_year"),
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        with noting_warnings() as notes:
            built = _build(options)
        # One disease and several have different tables, so this becomes one of two subclasses.
        object.__setattr__(self, "__class__", type(built))
        vars(self).update(vars(built), notes=tuple(notes))

    def __repr__(self) -> str:
        if all(map(has_ages, self.curves.parts().values())):
            return super().__repr__()
        risks = self.risk(1, by=self._mixed() or None).drop(columns=["age", "conditional_on"])
        return display.report(self, {"Risk": display.formatted(risks)})

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        """A notebook shows the text of a trait without ages."""
        return super()._repr_html_() if all(map(has_ages, self.curves.parts().values())) else None

    def typed(self) -> pd.DataFrame:
        """The figures as they were understood, to check against the paper.

        Examples
        --------
        >>> import bayespen as bp
        >>> known = bp.KnownPenetrance(allele_frequency=0.001, risk="70% (55-82)", incidence=0.05)
        >>> known.typed()
             group  risk  lower  upper
        0  carrier   0.7   0.55   0.82
        """
        parts = {k: v for k, v in self.curves.parts().items() if isinstance(v, KnownCurves)}
        tables = {name: part.figures.table(part.genotypes) for name, part in parts.items()}
        joined = pd.concat(tables, names=["disease"]).reset_index("disease", drop=len(parts) == 1)
        figures = [
            name for name in ("hazard_ratio", "risk", "rate", "lower", "upper") if name in joined
        ]
        return joined[[*joined.columns.drop(figures), *figures]].reset_index(drop=True)


@storable("known_penetrance")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfOneDisease(KnownPenetrance):
    __doc__ = KnownPenetrance.__doc__ and KnownPenetrance.__doc__.partition("\n")[0]


@storable("known_penetrances")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfSeveralDiseases(SeveralFit, KnownPenetrance):
    __doc__ = _OfOneDisease.__doc__


def _build(options: dict[str, Any]) -> KnownPenetrance:
    check_fraction("ci_prob", options["ci_prob"])
    check_choice("ratio_is", options["ratio_is"], ("conditional", "marginal"))
    check_choice("counts_copies", options["counts_copies"], (None, True, False))
    if options["correlation"] not in (0, 1):
        check_fraction("correlation, if it is not 0 or 1,", options["correlation"])
    genes = Conventions.of(options).genes
    genes.require_frequencies()
    diseases, lines = _diseases(options), {"inheritance": genes.describe()}
    curves: dict[str, Any] = {}
    for name, disease in diseases.items():
        with about(f"Disease {name!r}" * (len(diseases) > 1)):
            choices = _choices(name, disease, diseases, options)
            curves[name], sex = disease_curves(
                choices, genes, disease.sex, name * (len(diseases) > 1)
            )
        diseases[name] = replace(disease, sex=sex)
        prefix = f"{name}: " * (len(diseases) > 1)
        lines |= {
            prefix + key: text for key, text in describe_disease(curves[name], choices, sex).items()
        }
    if len({part.figures.has_ages for part in curves.values()}) > 1:
        raise ValueError("Either every disease's figures have ages, or none has.")

    only = {name: disease.sex for name, disease in diseases.items() if disease.sex}
    if only or options["diseases"] or len(diseases) > 1:
        options["diseases"] = diseases
    conventions = Conventions.of(options)
    if options["counts_copies"] is not None:
        counts = (options["counts_copies"],) * len(genes.names)
        conventions = replace(conventions, counts_copies=counts)
    if conventions.follow_until is not None:
        lines["follow-up"] = f"to age {conventions.follow_until:g} at most"
    figures = {next(iter(part.named({"typed": 0}))): part.figures for part in curves.values()}
    uncertain = any(each.uncertain.any() for each in figures.values())
    fields: dict[str, Any] = {
        "method": "known",
        "diagnostics": {},
        "model_name": "KnownPenetrance",
        "description": lines,
        "parameters": {name: each.values[0] for name, each in figures.items()},
        "uncertainty": TypedLimits(figures, float(options["correlation"]))
        if uncertain
        else Uncertainty(),
        "methods": "The penetrance was taken as published, and not estimated ("
        + "; ".join(f"{name}: {text}" for name, text in lines.items())
        + ").",
        "versions": versions_in_use(bayesian=False),
        "conventions": conventions,
    }
    if len(curves) == 1:
        return _OfOneDisease(curves=next(iter(curves.values())), **fields)
    people = pd.DataFrame({"sex": ["F", "M"]})
    for part in curves.values():
        usual = part.covariates.profiles[part.covariates.weights > 0]
        new = usual[[name for name in usual if name not in people]].drop_duplicates()
        people = people.merge(new, how="cross") if new.size else people
    several = SeveralCurves.of(curves, people, people["sex"], only)
    return _OfSeveralDiseases(curves=several, **fields)


def _diseases(options: Mapping[str, Any]) -> dict[str, Disease]:
    """Those given, or those of a table's column, under the headers that CanRisk's cancers get."""
    if options["diseases"] is not None:
        return check_diseases(options["diseases"])
    names = [name for quantity in QUANTITIES for name in diseases_in(options[quantity])]
    if len(names) > 1:
        return check_diseases({name: Disease(f"age_{name}", name) for name in names})
    # Without a name of its own, the disease takes that of its column in messages and drawings.
    header = re.sub(r"[/:]", " ", str(options["affected"]))
    name = names[0] if names else "disease" if header in ("affected", ANY) else header
    return {name: Disease(options["age"], options["affected"])}


def _choices(
    name: str, disease: Disease, diseases: Mapping[str, Disease], options: Mapping[str, Any]
) -> dict[str, Any]:
    """One disease's figures and tables, and the options that all share."""
    defaults = {key: options[key] for key in (*QUANTITIES, *TABLES, "polygene_sd")}
    for key in (*QUANTITIES, *TABLES):
        labels = diseases_in(defaults[key])
        # A single label in a table, such as a registry's name for the site, need match nothing.
        if len(diseases) > 1 or len(labels) > 1 or isinstance(defaults[key], Mapping):
            shared = defaults[key]
            defaults[key] = of_disease(shared, name, diseases)
            is_shared = defaults[key] is shared is not None and len(diseases) > 1
            if is_shared and disease.options({key: shared}).get(key) is shared and key in TABLES:
                raise ValueError(
                    f"Each disease needs rates of its own. Give {key} a column 'disease', or pass "
                    f"it as bp.Disease({key}=...)."
                )
    choices = {k: v for k, v in disease.options(defaults).items() if v is not None}
    if unused := [key for key in _OF_A_FIT if key in choices]:
        raise ValueError(f"{listing(unused)} shapes a fit, and has no use in a known penetrance.")
    if sum(key in choices for key in QUANTITIES) != 1:
        raise ValueError(
            "Give carriers' penetrance as exactly one of hazard_ratio=, risk= and rates=."
            + f" In a table's column 'disease', this one must be called {name!r}."
            * (len(diseases) > 1)
        )
    if all(key in choices for key in TABLES):
        raise ValueError(
            "Give population (everyone's rates) or incidence (non-carriers'), not both."
        )
    return choices | {key: options[key] for key in ("ci_prob", "ratio_is", "birth_year")}
