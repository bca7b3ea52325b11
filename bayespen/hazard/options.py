"""The user's choices for the hazard by genotype, checked."""

from dataclasses import dataclass

from bayespen.data.formulas.formula import formula_variables
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.roles import header_key
from bayespen.errors import check_choice, check_count, warn
from bayespen.hazard.baselines import FORMS, EstimatedBaseline
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.knots import Knots
from bayespen.hazard.terms.polygene import Polygene


@dataclass(frozen=True)
class HazardOptions:
    """The arguments of the same names in `KinCohort` and `PedigreePenetrance`."""

    genotypes: Genotypes
    formula: str = "carrier"
    hazard_ratio: str = "spline"
    interior_knots: Knots = None
    degree: int = 3
    # None is a spline, unless a table takes its place.
    baseline: str | None = None
    baseline_knots: Knots = None
    baseline_group: str = "noncarrier"
    # Non-carriers' rates, or those of a population that holds the genotypes in `genotype_shares`.
    incidence: LifeTable | None = None
    population: LifeTable | None = None
    genotype_shares: tuple[float, ...] = ()
    polygene: Polygene | None = None
    # Among several diseases, this one's name. Its parameters and priors are then "name::…".
    disease: str = ""

    def __post_init__(self) -> None:
        check_choice("hazard_ratio", self.hazard_ratio, ("spline", "constant"))
        check_choice("baseline_group", self.baseline_group, ("noncarrier", "carrier"))
        check_count("degree", self.degree, most=5)
        if self.baseline is not None:
            check_choice("baseline", self.baseline, FORMS)
        if self.hazard_ratio == "constant" and self.interior_knots is not None:
            raise ValueError('interior_knots has no use with hazard_ratio="constant".')
        if self.baseline not in (None, "spline") and self.baseline_knots is not None:
            raise ValueError('baseline_knots needs baseline="spline".')
        if self.incidence is not None and self.population is not None:
            raise ValueError(
                "Give either population (everyone's rates, as from a registry) or incidence "
                "(non-carriers' rates), not both."
            )
        table = "incidence" if self.population is None else "population"
        chosen = {
            "baseline": self.baseline is not None,
            "baseline_knots": self.baseline_knots is not None,
        }
        for option in filter(chosen.get, chosen if self.table else ()):
            warn(f"{option} is ignored, because {table} replaces the baseline. Leave one out.")
        if self.hazard_ratio == "constant" and self.degree != 3:
            warn('degree is ignored, because it belongs to hazard_ratio="spline".')

    @property
    def table(self) -> LifeTable | None:
        """The rates that replace the baseline, if any."""
        return self.incidence or self.population

    @property
    def form(self) -> type[EstimatedBaseline]:
        """The baseline to estimate, if there is no table."""
        return FORMS[self.baseline or "spline"]

    @property
    def variables(self) -> list[str]:
        """The columns to read as covariates: the formula's, then those that split the table."""
        named = [v for v in formula_variables(self.formula) if v not in self.genotypes.genes]
        splitting = self.table.by if self.table else ()
        return named + [v for v in splitting if header_key(v) not in map(header_key, named)]
