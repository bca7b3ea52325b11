"""From the model's arguments to each disease's checked options."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import pandas as pd

from bayespen.data.formulas.formula import formula_variables
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.roles import Default, header_key
from bayespen.errors import DataError, about, check_choice, listing, warn
from bayespen.families.ascertainment import Ascertainment
from bayespen.families.conventions import Conventions, DiseaseRoles, roles_of
from bayespen.genetics.polygene import LARGEST_SD, POINTS, WEIGHTS
from bayespen.hazard.disease import Disease
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.terms.polygene import Polygene

# The model's arguments that are each disease's defaults.
_BY_DISEASE = "population incidence polygene_sd formula hazard_ratio interior_knots degree baseline"
_BY_DISEASE += " baseline_knots"


@dataclass(frozen=True)
class Options:
    """The user's choices. The lists follow `conventions.diseases`."""

    conventions: Conventions
    ascertainment: Ascertainment
    hazards: list[HazardOptions]
    # Whether each disease makes someone a case under "min_cases".
    counted: list[bool]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Check the arguments of `PedigreePenetrance`."""
        ascertainment = Ascertainment(given["ascertainment"], given["min_cases"])
        conventions = Conventions.of(given)
        genes, diseases = conventions.genes, conventions.diseases
        defaults = {name: given[name] for name in _BY_DISEASE.split()}
        choices = [
            d.options(defaults) for d in [*(given["diseases"] or {}).values()] or [Disease()]
        ]
        _warn_about_options_without_effect(given, diseases, choices, ascertainment.rules)
        genotypes, hazards = Genotypes.of(genes.names, genes.inheritance), []
        for disease, chosen in zip(diseases, choices, strict=True):
            with about(disease.subject):
                chosen = _read(chosen, given)
                chosen["formula"] = genotypes.default_formula(chosen["formula"])
                # A model's only disease needs no name in its tables and variables.
                name = disease.name if len(diseases) > 1 else ""
                hazards.append(HazardOptions(genotypes, **chosen, disease=name))
                _refuse_tests_as_covariates(hazards[-1], conventions)
        counted = _counted(given, [disease.name for disease in diseases], ascertainment)
        options = cls(conventions, ascertainment, hazards, counted)
        if options.uses_genes:
            genes.require_frequencies()
        return options

    @property
    def uses_genes(self) -> bool:
        """Whether some formula has a gene in it."""
        return any(set(x.genotypes.genes) & set(formula_variables(x.formula)) for x in self.hazards)

    @property
    def polygenes(self) -> list[Polygene]:
        """Those of the diseases that have one."""
        return [hazard.polygene for hazard in self.hazards if hazard.polygene]

    @property
    def estimates_sd(self) -> bool:
        """Whether a polygene's SD is a parameter."""
        return any(polygene.is_estimated for polygene in self.polygenes)

    @property
    def counted_names(self) -> list[str]:
        """The diseases that make someone a case under "min_cases"."""
        return [d.name for d in compress(self.conventions.diseases, self.counted)]


def _refuse_tests_as_covariates(hazard: HazardOptions, conventions: Conventions) -> None:
    """Test results are blank for most people, so a formula needs the genotype in their place."""
    tests = {header_key(conventions.headers.get(role, role)) for role in conventions.test_roles}
    genes = hazard.genotypes.genes
    for name in hazard.variables:
        # `Covariates` has its own message for a gene's name in other letters.
        if header_key(name) in tests - set(map(header_key, genes)):
            raise ValueError(
                f"The formula names {name!r}, which is a column of test results. For the genotype "
                f"itself, write {listing(genes)}."
            )


def _warn_about_options_without_effect(
    given: Mapping[str, Any],
    diseases: list[DiseaseRoles],
    choices: list[dict[str, Any]],
    rules: set[str],
) -> None:
    def named(role: str) -> bool:
        return given[role] is not None and not isinstance(given[role], Default)

    if named("ascertained") and "marked" not in rules:
        warn('ascertained is ignored, because it belongs to ascertainment="marked".')
    if given["follow_up"] != "own" and len(choices) < 2:
        warn("follow_up is ignored, because it needs several diseases.")
    for role in ("age", "affected"):
        if named(role) and given["diseases"]:
            warn(f"{role} is ignored, because each Disease names its own column.")
    for table in ("population", "incidence"):
        inherits = [chosen.get(table) is given[table] for chosen in choices]
        if given[table] is not None and sum(inherits) > 1:
            heirs = listing(disease.name for disease in compress(diseases, inherits))
            warn(
                f"The diseases {heirs} all take their rates from the model's one {table} "
                f"table. Give each its own, as in bp.Disease({table}=...)."
            )


def _read(choices: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    chosen = dict(choices)
    known: list[str] = [name for name in ("risk", "rates") if name in chosen]
    known += ["hazard_ratio"] * (not isinstance(chosen.get("hazard_ratio", ""), str))
    if known:
        raise ValueError(
            f"{known[0]}= gives a penetrance that is already known, but PedigreePenetrance "
            'estimates one: its hazard_ratio is "spline" or "constant". Use bp.KnownPenetrance.'
        )
    check_choice("baseline", chosen.get("baseline"), (None, "spline", "weibull"))
    for name in ("population", "incidence"):
        if chosen.get(name) is not None:
            chosen[name] = read_rates(chosen[name], name, given)
    chosen["polygene"] = _polygene(chosen.pop("polygene_sd", None))
    return chosen


def read_rates(table: Any, argument: str, given: Mapping[str, Any]) -> LifeTable:
    """A table of rates, split by the columns on which the study's people can be matched."""
    roles, known = roles_of(given), list(given["data"].columns)
    filled = {name for name in ("sex", "birth_year") if _has_column(given["data"], roles[name])}
    if given["birth_year"] is None:
        usual = roles_of({"data": given["data"]})["birth_year"]
        known = [header for header in known if header != usual]
    rates = LifeTable.from_frame(
        table,
        f"the {argument} table",
        known + ["sex"] * ("sex" in filled),
        birth_year=str(roles["birth_year"]) if "birth_year" in filled else None,
    )
    for header in rates.by:
        if not (_has_column(given["data"], header) or header_key(header) in filled):
            raise DataError(
                f"{rates.name} is split by {header!r}, but the data have no such column. If these "
                "are calendar years, give each person's birth_year. Otherwise add the column, or "
                f"keep the table's rows for one of {listing(rates.levels[header].unique(), 4)}."
            )
    return rates


def _has_column(data: pd.DataFrame, name: str | None) -> bool:
    """Whether the table has this header, whatever its case and spaces."""
    return name is not None and header_key(name) in map(header_key, data.columns)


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


def _counted(given: Mapping[str, Any], names: list[str], rule: Ascertainment) -> list[bool]:
    chosen = given["min_cases_of"]
    if chosen is None:
        return [True] * len(names)
    if "min_cases" not in rule.rules or given["diseases"] is None:
        raise ValueError('min_cases_of has no use without diseases= and ascertainment="min_cases".')
    chosen = (
        list(chosen) if isinstance(chosen, Collection) and not isinstance(chosen, str) else [chosen]
    )
    if not chosen or any(name not in names for name in chosen):
        raise ValueError(f"min_cases_of must name some of {listing(names)}, not {chosen!r}.")
    return [name in chosen for name in names]
