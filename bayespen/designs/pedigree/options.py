"""From the model's arguments to each disease's checked options."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from bayespen.data.formulas.formula import formula_variables
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.roles import Default
from bayespen.errors import about, check_choice, listing, warn
from bayespen.families.ascertainment import Ascertainment
from bayespen.genetics.mendel import GENE_VALUES, hardy_weinberg, merge_copies
from bayespen.genetics.polygene import LARGEST_SD, POINTS, WEIGHTS
from bayespen.hazard.disease import Disease, check_diseases
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.polygene import Polygene

# The model's arguments that are each disease's defaults.
_BY_DISEASE = "population incidence polygene_sd formula hazard_ratio interior_knots degree baseline"
_BY_DISEASE += " baseline_knots"
# The allele frequency has no part where nobody is tested and the formulas leave the variant out.
_ANY_FREQUENCY = 0.001


@dataclass(frozen=True)
class Options:
    """The user's choices. Without `diseases`, the one hazard has a blank name."""

    allele_frequency: float
    # False if that only stands in for one that is not needed.
    has_frequency: bool
    inheritance: str
    age_rounding: str | None
    ascertainment: Ascertainment
    diseases: dict[str, Disease]
    hazards: dict[str, HazardOptions]
    follow_up: str
    # The diseases that make someone a case under "min_cases".
    counted: list[str]

    @classmethod
    def of(cls, given: Mapping[str, Any], data: pd.DataFrame) -> "Options":
        """Check the arguments of `PedigreePenetrance`."""
        from bayespen.families.columns import check_allele_frequency

        ascertainment = Ascertainment(given["ascertainment"], given["min_cases"])
        inheritance, frequency = given["inheritance"], given["allele_frequency"]
        check_choice("inheritance", inheritance, GENE_VALUES)
        check_choice("age_rounding", given["age_rounding"], (None, "down", "up"))
        check_choice("follow_up", given["follow_up"], ("own", "first"))
        diseases = {} if given["diseases"] is None else check_diseases(given["diseases"])
        defaults = {name: given[name] for name in _BY_DISEASE.split()}
        choices = {name: d.options(defaults) for name, d in diseases.items()} or {"": defaults}
        _warn_about_options_without_effect(given, choices, ascertainment.rules)
        has_gene = any("carrier" in formula_variables(own["formula"]) for own in choices.values())
        if frequency is not None or has_gene:
            frequency = check_allele_frequency(frequency)
        frequency = frequency or _ANY_FREQUENCY
        shared: dict[str, Any] = {
            "genotypes": Genotypes(inheritance=(inheritance,)),
            "genotype_shares": tuple(merge_copies(hardy_weinberg(frequency), inheritance)),
        }
        hazards = {}
        for name, own in choices.items():
            with about(subject(name)):
                disease = name if len(choices) > 1 else ""
                hazards[name] = HazardOptions(**shared, **_read(own, data), disease=disease)
        return cls(
            allele_frequency=frequency,
            has_frequency=given["allele_frequency"] is not None,
            inheritance=inheritance,
            age_rounding=given["age_rounding"],
            ascertainment=ascertainment,
            diseases=diseases,
            hazards=hazards,
            follow_up=given["follow_up"],
            counted=_counted(given["min_cases_of"], hazards, ascertainment),
        )

    @property
    def polygenes(self) -> list[Polygene]:
        """Those of the diseases that have one."""
        return [own.polygene for own in self.hazards.values() if own.polygene]

    @property
    def estimates_sd(self) -> bool:
        """Whether a polygene's SD is a parameter."""
        return any(polygene.is_estimated for polygene in self.polygenes)


def subject(name: str) -> str:
    """What begins the messages about one disease."""
    return name and f"Disease {name!r}"


def _warn_about_options_without_effect(
    given: Mapping[str, Any], choices: Mapping[str, Mapping[str, Any]], rules: set[str]
) -> None:
    def named(role: str) -> bool:
        return given[role] is not None and not isinstance(given[role], Default)

    if named("ascertained") and "marked" not in rules:
        warn('ascertained is ignored, because it belongs to ascertainment="marked".')
    if given["follow_up"] != "own" and len(choices) < 2:
        warn("follow_up is ignored, because it needs several diseases.")
    for role in ("age", "affected"):
        if named(role) and "" not in choices:
            warn(f"{role} is ignored, because each Disease names its own column.")
    for table in ("population", "incidence"):
        heirs = [name for name, own in choices.items() if own.get(table) is given[table]]
        if given[table] is not None and len(heirs) > 1:
            warn(
                f"The diseases {listing(heirs)} all take their rates from the model's one {table} "
                f"table. Give each its own, as in bp.Disease({table}=...)."
            )


def _read(choices: Mapping[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    own = dict(choices)
    check_choice("baseline", own.get("baseline"), (None, "spline", "weibull"))
    for name in ("population", "incidence"):
        if own.get(name) is not None:
            own[name] = LifeTable.from_frame(own[name], f"the {name} table", known=data.columns)
    own["polygene"] = _polygene(own.pop("polygene_sd", None))
    return own


def _polygene(sd: Any) -> Polygene | None:
    if isinstance(sd, str) and sd == "estimate":
        return Polygene(POINTS, WEIGHTS, None)
    is_number = isinstance(sd, Real) and not isinstance(sd, bool)
    if sd is not None and not (is_number and 0 <= sd <= LARGEST_SD):
        raise ValueError(
            f'polygene_sd must be "estimate" or a number from 0 to {LARGEST_SD:g}, not {sd!r}. It '
            "is the SD of the log hazard ratio, not its variance: about 1.3 for breast cancer."
        )
    return Polygene(POINTS, WEIGHTS, float(sd)) if sd else None


def _counted(chosen: Any, names: Collection[str], ascertainment: Ascertainment) -> list[str]:
    if chosen is None:
        return list(names)
    if "min_cases" not in ascertainment.rules or "" in names:
        raise ValueError('min_cases_of has no use without diseases= and ascertainment="min_cases".')
    chosen = (
        list(chosen) if isinstance(chosen, Collection) and not isinstance(chosen, str) else [chosen]
    )
    if not chosen or any(name not in names for name in chosen):
        raise ValueError(f"min_cases_of must name some of {listing(names)}, not {chosen!r}.")
    return [name for name in names if name in chosen]
