"""`bp.Cohort`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.data.formulas.formula import formula_variables, optional_levels
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.follow_up import read_follow_up
from bayespen.data.table.roles import header_key
from bayespen.designs.cohort import members
from bayespen.designs.cohort.death import FEW_DEATHS, DeathModel, model_of_death
from bayespen.designs.kin_cohort import methods
from bayespen.designs.kin_cohort.cautions import warn_about_entry
from bayespen.designs.kin_cohort.design import MixtureModel
from bayespen.designs.kin_cohort.fit import KinCohortFit
from bayespen.designs.kin_cohort.genes import ByGene, for_gene, roles_of_sex
from bayespen.designs.kin_cohort.relatives import read_rows
from bayespen.errors import check_choice, check_fraction, listing
from bayespen.genetics.columns import RelativesMode
from bayespen.genetics.inheritance import UNKNOWN, Inheritance
from bayespen.hazard.baselines import PopulationBaseline
from bayespen.hazard.curves import GenotypeCurves
from bayespen.hazard.options import HazardOptions
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.results.deaths import Deaths


@dataclass(frozen=True)
class _Options(HazardOptions):
    """The profiles also carry the columns that the hazard of death and a table of rates need."""

    carried: tuple[str, ...] = ()

    @property
    def variables(self) -> list[str]:
        names = [*super().variables, *(v for v in self.carried if v not in self.genotypes.genes)]
        return list({header_key(name): name for name in reversed(names)}.values())[::-1]


class Cohort(MixtureModel):
    """Risk by genotype in people whose genotypes are known, as in a biobank.

    The hazard, its priors and the results are those of `KinCohort`.

    Parameters
    ----------
    data
        One row per person, or per period of a person.
    age
        Column: the age at onset, or the last age known to be unaffected.
    affected
        Column: 1 for an onset, 0 otherwise.
    carrier
        Column: 1 for carriers and 0 for the others, or their copies of the variant. For any number
        of genes, a mapping from each gene's name to its column.
    entry
        Column: the age at which the person joined the cohort. Without it, all are followed from
        birth.
    died
        Column: 1 if an unaffected person died at `age`. Death then gets a hazard of its own, for
        ``absolute_risk(..., death="data")``.
    lower
        Column: the last age seen unaffected. With `upper`, it replaces `age`.
    upper
        Column: the first age seen affected.
    current_age
        Column: the age at last contact, used where `age` is blank. The onset of an affected person
        is then known only to lie between entry and that age.
    sex
        Column: F or M, which an X-linked gene needs.
    family
        Column: a label that relatives share. Intervals then allow for their resemblance.
    id
        Column: the person. Rows that share it are periods of one person.
    weights
        Column: sampling weights, such as 1 / the chance of inclusion. Only their ratios matter.
    prevalent
        What to do with those who were affected at entry. "exclude" leaves them out and follows the
        others from entry. "include" follows everyone from birth, which is right only if the
        disease changes neither survival to entry nor the will to take part.
    population
        A registry's rates of onset in everyone, carriers included. The hazard ratios still come
        from comparisons within the cohort, but the risks are scaled to these rates, from birth.
    allele_frequency
        With `population`: the variant's frequency in it. By default the population has the
        cohort's own share of carriers.
    formula
        The log hazard's terms, such as "carrier + (0 + carrier | variant) + prs".
    death_formula
        The terms of the log hazard of death, such as "carrier + sex". By default `formula`.
    hazard_ratio
        Whether each gene's log hazard ratio is a B-spline in age or a constant.
    interior_knots
        That spline's knots, as a count or a list of ages. By default they follow the onsets.
    degree
        That spline's degree.
    baseline
        The form of non-carriers' hazard. "step" gives Cox's model.
    baseline_knots
        The interior knots of a spline baseline, as a count or a list of ages. The default is 6.
    inheritance
        Whether one copy is enough, two are needed, or each multiplies the hazard; or
        the same on the X chromosome.
    age_rounding
        For smooth baselines: whether whole-year ages were rounded down (last birthday) or up.
    missing
        "drop" leaves out rows that lack a required value, with a warning.
    na_values
        Codes that mean missing, such as [999], or a mapping of them by column.
    codes
        What a column's values mean, such as {"status": {1: 0, 2: 1}}.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate("biobank", random_seed=1).data
    >>> fit = bp.Cohort(data, formula="carrier + prs", prevalent="exclude").fit_reference()
    >>> fit.absolute_risk(50, until=75, death="data")["estimate"].round(2).tolist()
    [0.24, 0.07]
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        age: str | None = role("age"),
        affected: str | None = role("affected"),
        carrier: ByGene = role("carrier"),
        entry: str | None = role("entry"),
        died: str | None = role("died"),
        lower: str | None = role("lower"),
        upper: str | None = role("upper"),
        current_age: str | None = role("current_age"),
        sex: str | None = role("sex"),
        family: str | None = role("family"),
        id: str | None = role("id"),
        weights: str | None = None,
        prevalent: Literal["exclude", "include"] | None = None,
        population: pd.DataFrame | None = None,
        allele_frequency: float | Mapping[str, float] | None = None,
        formula: str = "carrier",
        death_formula: str | None = None,
        hazard_ratio: Literal["spline", "constant"] = "spline",
        interior_knots: int | Sequence[float] | None = None,
        degree: int = 3,
        baseline: Literal["spline", "weibull", "step"] = "spline",
        baseline_knots: int | Sequence[float] | None = None,
        inheritance: RelativesMode | Mapping[str, str] = "dominant",
        age_rounding: Literal["down", "up"] | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        check_choice("prevalent", prevalent, (None, "exclude", "include"))
        if age_rounding is not None and baseline == "step":
            raise ValueError('age_rounding needs baseline="spline" or "weibull".')
        if allele_frequency is not None and population is None:
            raise ValueError("allele_frequency is used only with population=. Leave it out.")
        roles = {"age": age, "affected": affected, "lower": lower, "upper": upper, "entry": entry}
        roles |= {"current_age": current_age, "died": died, "family": family, "id": id}
        roles |= (
            {"weights": weights} | members.gene_roles(carrier) | roles_of_sex(inheritance, sex=sex)
        )
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        if death_formula is not None:
            columns.require("died")
        follow_up = read_follow_up(columns, age_rounding, prevalent=True)
        at_entry = members.find_prevalent(columns, follow_up, prevalent, age_rounding)
        if prevalent == "exclude":
            columns.leave_out(at_entry)
        genotypes, known = members.read_genotypes(columns, carrier, inheritance, formula)
        formula = genotypes.default_formula(formula)
        death_formula = genotypes.default_formula(death_formula or formula)
        if extra := set(optional_levels(death_formula)) - set(optional_levels(formula)):
            raise ValueError(
                f"death_formula pools carriers by {listing(sorted(extra))}, so formula must too."
            )

        table = None
        if population is not None:
            table = LifeTable.from_frame(population, "population", list(columns.data.columns))
        carried = (*formula_variables(death_formula), *(table.by if table else ()))
        shape = hazard_ratio, interior_knots, degree, baseline, baseline_knots
        options = _Options(genotypes, formula, *shape, carried=carried)
        rows, _ = read_rows(
            columns, follow_up, known, options, age_rounding, False, [death_formula]
        )
        members.check_both_groups(genotypes, rows.prior, formula)
        rows = replace(rows, genotyped=True)
        if count := int(at_entry.sum()):
            were = "left out" if prevalent == "exclude" else "kept"
            rows = replace(rows, left_out=f"{count:,} who were affected at entry are {were}")

        self._overview, self._columns = columns.overview(), columns.used
        self._prevalent, self._age_rounding, self._options = prevalent, age_rounding, options
        self._relatives = rows
        if prevalent == "include":
            self._relatives = members.from_birth(rows, age_rounding)
        elif prevalent == "exclude" and age_rounding:
            self._relatives = members.from_next_birthday(rows)
        warn_about_entry(self._relatives.follow_up, rows.prior, options)
        self._mixture = self._relatives.mixture(options)
        self._population = self._tied_to(table, allele_frequency) if table else None
        self._death: DeathModel | Deaths | None = None
        if rows.died is not None:
            self._death = model_of_death(rows, options, death_formula, age_rounding)

    def fit_reference(
        self,
        bootstrap: int | None = None,
        *,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> KinCohortFit:
        """Maximum likelihood without PyMC, with confidence intervals from the information.

        With `family` or `weights` they come from a sandwich estimate of the variance.

        Parameters
        ----------
        bootstrap
            Take the intervals from this many resamples of the people, or of their families. A
            step baseline without pooled terms has no others, so there the default is 200.
        random_seed
            A whole number that makes the resamples repeatable.
        n_jobs
            Worker processes for the bootstrap. The numbers do not depend on it.
        progressbar
            Show the bootstrap's progress.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate("biobank", random_seed=1).data
        >>> model = bp.Cohort(data, hazard_ratio="constant", prevalent="include")
        >>> model.fit_reference().summary()[["ratio_lower", "ratio_upper"]].round(1).to_numpy()
        array([[3.8, 5. ]])
        """
        if bootstrap is None:
            bootstrap = 200 if self._options.baseline == "step" and not self._pooling else 0
        return self._fit_by_information(Bootstrapping(bootstrap, random_seed, n_jobs, progressbar))

    def _tied_to(self, table: LifeTable, allele_frequency: Any) -> PopulationBaseline:
        """The baseline under which a population like this cohort has the table's rates."""
        rows, hazard, genotypes = self._relatives, self._mixture.hazard, self._options.genotypes
        table.check_ages(hazard.last_age)
        shares: Floats = np.average(rows.prior, axis=0, weights=rows.weights)
        if allele_frequency is not None:
            shares = np.ones(len(genotypes))
            for gene, mode, values in zip(
                genotypes.genes, genotypes.inheritance, genotypes.values.T, strict=True
            ):
                check_fraction(
                    "allele_frequency", q := for_gene("allele_frequency", allele_frequency, gene)
                )
                shares *= Inheritance.of(mode, q).shares[0, UNKNOWN, values.astype(int)]
        shares = shares[None] / shares.sum()
        return PopulationBaseline.build(table, hazard.ratio, shares, hazard.last_age)

    @cached_property
    def _curves(self) -> GenotypeCurves:
        curves = self._mixture.hazard.curves
        if self._population is None:
            return curves
        from_birth: dict[str, Any] = {
            "first_age": 0.0,
            "conditional_on": "",
            "has_birth_hazard": False,
        }
        return replace(curves, baseline=self._population, **from_birth)

    def _describe(self) -> dict[str, str]:
        lines, first = super()._describe(), self._mixture.hazard.first_age
        lines["follow-up"] = "from entry" if self._relatives.follow_up.entry.any() else "from birth"
        if self._population is not None:
            lines["risks"] = self._population.describe()
            if first:
                lines["risks"] += f"; before age {first:g} the hazard ratios are extrapolated"
        if isinstance(self._death, DeathModel):
            lines["death"] = f"{self._death.count:,} without onset; terms {self._death.formula}"
        elif self._death is not None:
            lines["death"] = f"fewer than {FEW_DEATHS} deaths, so one rate for everyone at each age"
        return lines

    def _methods(self, method: str) -> str:
        sentences = [
            "Risks by genotype were estimated in a genotyped cohort, with age as the time scale.",
            methods.describe_hazard(self._mixture.hazard, False, method == "reference"),
        ]
        if self._prevalent == "exclude":
            sentences.append("People who were affected at entry were left out.")
        elif self._prevalent == "include":
            sentences.append("Everyone was followed from birth, including those affected at entry.")
        if self._population is not None:
            sentences.append(
                "For risks, the baseline was replaced by the one under which the whole population "
                "has a registry's rates, given the cohort's hazard ratios."
            )
        if isinstance(self._death, DeathModel):
            sentences.append(
                "Death without onset had a hazard of its own, followed from entry, with the terms "
                f"{self._death.formula}."
            )
        return " ".join(sentences) + methods.describe_data(self._relatives, self._age_rounding, [])

    def _finish(self, fit: KinCohortFit) -> KinCohortFit:
        fit, death = super()._finish(fit), self._death
        if not isinstance(death, DeathModel):
            return replace(fit, deaths=death)
        return fit if fit.method == "prior" else replace(fit, deaths=death.fitted_like(fit))
