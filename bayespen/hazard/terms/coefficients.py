"""The formula's columns, each with a coefficient: constant ones, and those of bands and slopes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.formulas.age_factors import Bands, Slope
from bayespen.data.formulas.covariates import Covariates
from bayespen.errors import listing, warn
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.terms.term import BOUND, AgeTerm, PersonTerm, Term
from bayespen.inference.priors import Normal, Prior, Priors
from bayespen.results.curves import SummaryRow


@dataclass(frozen=True, eq=False)
class _Columns(Term):
    """Some `columns` of the formula's matrix, less their `centre`."""

    covariates: Covariates
    genotypes: Genotypes
    columns: Ints
    centre: Floats

    @property
    def names(self) -> list[str]:
        """The coefficients' names in the summary and among the priors."""
        return [self.covariates.terms[column] for column in self.columns]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.columns),)

    def design(self, genotype: int, profiles: pd.DataFrame | None = None, phase: int = 0) -> Floats:
        matrix = self.covariates.matrix(profiles, phase, **self.genotypes.latent(genotype))
        return matrix[:, self.columns] - self.centre

    @property
    def spans(self) -> Floats:
        return self._person_spans

    @cached_property
    def _person_spans(self) -> Floats:
        """1 for an indicator, and otherwise two SDs."""
        genotypes, phases = range(len(self.genotypes)), self.covariates.phases
        rows = np.vstack([self.design(g, None, phase) for g in genotypes for phase in phases])
        weights = np.resize(self.covariates.weights, len(rows))
        weights /= weights.sum()
        low, high = rows.min(axis=0), rows.max(axis=0)
        two_valued = ((rows == low) | (rows == high)).all(axis=0)
        return np.where(two_valued, high - low, 2 * np.sqrt(weights @ (rows - weights @ rows) ** 2))

    def default_priors(self) -> dict[str, Prior]:
        """Weak enough that a hundred onsets outweigh them."""
        priors: dict[str, Prior] = {}
        columns = zip(self.names, self.columns, self.spans, self._is_spline, strict=True)
        for name, column, span, is_spline in columns:
            factors = self.covariates.factors_of(column)
            others = [f.text for f in factors if not isinstance(f.expression.by_age, Bands)]
            is_gene = len(others) == 1 and others[0] in self.genotypes.genes
            sigma = 2.5 if is_gene else 1.5 / span
            priors[name] = Normal(0, sigma, about="log hazard ratio", unit=1 / span)
            if is_spline:
                # An outer B-spline reaches few people, so its span says little of its size.
                priors[name] = Normal(0, 4.0, about="spline coefficient")
        return priors

    def to_pymc(self, priors: Priors) -> Any:
        if not priors.flat:
            self._warn_about_far_zeros()
        return priors.vector(self.parameter, self.names, self._dimension)

    def record(self, values: Any) -> None:
        from bayespen.inference.compat import pm

        model = pm.modelcontext(None)
        if model.name_for(self.parameter) not in model.named_vars:
            pm.Deterministic(self.parameter, values, dims=self._dimension)

    @property
    def _dimension(self) -> str:
        from bayespen.inference.compat import pm

        return str(pm.modelcontext(None).name_for(self.parameter.replace("coefficient", "term")))

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {self.parameter: (-BOUND / self.spans, BOUND / self.spans)}

    def directions(self) -> dict[str, Floats]:
        return dict(zip(self.names, np.eye(self.size), strict=True))

    def summary_rows(self, parameters: Parameters) -> list[SummaryRow]:
        # One B-spline's coefficient compares no two people, so it is not shown as a ratio.
        rows = zip(self.names, self.values(parameters).T, self._is_spline, strict=True)
        return [
            SummaryRow(
                name,
                values,
                "spline coefficient" if is_spline else "log hazard ratio",
                not is_spline,
            )
            for name, values, is_spline in rows
        ]

    @property
    def _is_spline(self) -> list[bool]:
        factors = map(self.covariates.factors_of, self.columns)
        return [any(factor.expression.spline_size for factor in each) for each in factors]

    def runaway_messages(self, parameters: Parameters) -> list[str]:
        if not self.size or not (lost := self.has_run_away(parameters)[0]).any():
            return []
        return [
            f"The data cannot estimate {listing(np.array(self.names)[lost])}: the hazard ratio "
            "runs off to 0 or infinity, as when one group has no onsets. Simplify the formula, "
            "or use sample()."
        ]

    def _warn_about_far_zeros(self) -> None:
        """A gene's prior refers to covariates of 0, which may lie far outside the data."""
        genetic = np.abs(self.design(len(self.genotypes) - 1) - self.design(0))
        far = (genetic.min(axis=0) > 3 * genetic.std(axis=0)) & (genetic.std(axis=0) > 0)
        if far.any():
            warn(
                f"In {listing(np.array(self.names)[far])} the covariate is far from 0, where the "
                "gene's own prior applies, so the priors pull the interaction towards 0. Write "
                "center(...) around the covariate in the formula."
            )


@dataclass(frozen=True, eq=False)
class Coefficients(_Columns, PersonTerm):
    """The columns that stay the same at every age, or change only when an exposure starts."""

    parameter = "coefficient"


@dataclass(frozen=True, eq=False)
class AgeCoefficients(_Columns, AgeTerm):
    """The columns that hold `bands` or `slope`."""

    # The study's oldest age, which gives a slope its scale in any unit of time.
    oldest: float

    parameter = "age_coefficient"

    def basis(self, ages: Floats) -> Floats:
        return self.covariates.by_age(ages)[:, self.columns]

    @property
    def spans(self) -> Floats:
        slopes = [sum(isinstance(f, Slope) for f in functions) for functions in self._functions]
        return self._person_spans * (self.oldest / 4) ** np.array(slopes)

    @property
    def breaks(self) -> Floats:
        return np.unique([edge for each in self._functions for f in each for edge in f.edges])

    @property
    def is_smooth(self) -> bool:
        return any(isinstance(f, Slope) for functions in self._functions for f in functions)

    @cached_property
    def _functions(self) -> list[list[Bands | Slope]]:
        """Each column's functions of age."""
        factors = map(self.covariates.factors_of, self.columns)
        return [[by_age for f in each if (by_age := f.expression.by_age)] for each in factors]
