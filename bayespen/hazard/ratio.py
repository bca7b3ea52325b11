"""The hazard ratio exp(Σ x·β(t) + z'γ) by which genotypes and covariates multiply the baseline."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.formulas.covariates import Covariates
from bayespen.errors import listing, warn
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.knots import describe_knots
from bayespen.hazard.onsets import Onsets
from bayespen.hazard.varying_ratio import VaryingRatio
from bayespen.inference.dimensions import dimension
from bayespen.inference.priors import Exponential, Normal, Prior, Priors
from bayespen.results.curves import Term
from bayespen.splines import SplineBasis

# Maximum likelihood keeps log hazard ratios within ±BOUND, and one past RUNAWAY is reported.
BOUND, RUNAWAY = 30.0, 15.0


@dataclass(frozen=True, eq=False)
class HazardRatio:
    """The parameters are `coefficient` (γ) and, for a spline, `log_ratio`: genes by B-splines."""

    covariates: Covariates
    genotypes: Genotypes
    varying: VaryingRatio | None
    # The formula's terms that have an entry in `coefficient`.
    columns: Ints
    # The ratio is 1 for this genotype, with its terms at `centre`.
    reference: int
    centre: Floats

    @property
    def names(self) -> list[str]:
        """The terms in `coefficient`."""
        return [self.covariates.terms[column] for column in self.columns]

    @property
    def varying_genes(self) -> list[str]:
        """The genes in `log_ratio`."""
        return [self.genotypes.genes[g] for g in (self.varying.genes if self.varying else ())]

    @property
    def contrasts(self) -> Floats:
        """Genotypes by the genes with a spline: how many times each β(t) enters the hazard."""
        values = self.genotypes.values[:, list(self.varying.genes if self.varying else ())]
        return values - values[self.reference]

    def design_of(self, genotype: int, profiles: pd.DataFrame | None = None) -> Floats:
        """Profiles by coefficients, centred."""
        matrix = self.covariates.matrix(profiles, **self.genotypes.latent(genotype))
        return matrix[:, self.columns] - self.centre

    @cached_property
    def design(self) -> Floats:
        """Genotypes by the sample's profiles by coefficients."""
        return np.stack([self.design_of(genotype) for genotype in range(len(self.genotypes))])

    @cached_property
    def spans(self) -> Floats:
        """A large change in each term: 1 for an indicator, and otherwise two SDs."""
        flat = self.design.reshape(np.prod(self.design.shape[:2]), -1)
        weights = np.tile(self.covariates.weights, len(self.design))
        weights /= weights.sum()
        low, high = flat.min(axis=0), flat.max(axis=0)
        two_valued = ((flat == low) | (flat == high)).all(axis=0)
        return np.where(two_valued, high - low, 2 * np.sqrt(weights @ (flat - weights @ flat) ** 2))

    def splines(self, ages: Floats) -> Floats:
        """Ages by B-splines, of which a constant ratio has none."""
        return self.varying.splines(ages) if self.varying else np.empty((len(ages), 0))

    def coefficient(self, parameters: Parameters) -> Floats:
        """γ: (draws, terms). A PyMC model has no such variable if there are no such terms."""
        if self.names:
            return parameters["coefficient"]
        return np.empty((max(map(len, parameters.values()), default=1), 0))

    def log_by_age(self, parameters: Parameters, ages: Floats, genotype: int) -> Floats:
        """Σ x·β(t): (draws, ages)."""
        if self.varying is None:
            return np.zeros((1, len(ages)))
        return self.contrasts[genotype] @ parameters["log_ratio"] @ self.splines(ages).T

    def log_by_profile(
        self, parameters: Parameters, genotype: int, profiles: pd.DataFrame | None = None
    ) -> Floats:
        """z'γ: (draws, profiles)."""
        return self.coefficient(parameters) @ self.design_of(genotype, profiles).T

    def terms(self, parameters: Parameters) -> list[Term]:
        """The summary's rows in the formula's order. A spline's is its mean over the onsets."""
        values = dict(zip(self.names, self.coefficient(parameters).T, strict=True))
        if self.varying is not None:
            means = (parameters["log_ratio"] @ self.varying.at_onsets).T
            values |= dict(zip(self.varying_genes, means, strict=True))
        names = [name for name in self.covariates.terms if name in values]
        return [Term(name, values[name], "log hazard ratio", True) for name in names]

    def describe(self) -> str:
        """A line for printing a model."""
        if self.varying is None:
            return "constant"
        return f"spline of degree {self.varying.basis.degree}, {describe_knots(self.varying.basis)}"

    def default_priors(self) -> dict[str, Prior]:
        """Weak enough that a hundred onsets outweigh them."""
        priors: dict[str, Prior] = {}
        for gene in self.varying_genes:
            priors[gene] = Normal(0, 2.5, about="log hazard ratio, averaged over the onset ages")
            about = "typical departure of the log hazard ratio from that average"
            priors[f"{gene}_scale"] = Exponential(1.5, about=about)
        for name, span in zip(self.names, self.spans, strict=True):
            sigma = 2.5 if name in self.genotypes.genes else 1.5 / span
            priors[name] = Normal(0, sigma, about="log hazard ratio", unit=1 / span)
        return priors

    def to_pymc(
        self, onsets: Onsets, priors: Priors, kept: SplineBasis | None
    ) -> tuple[Any, list[Any]]:
        """Add the parameters to the open model; return γ, and each gene's β as coefficients."""
        from bayespen.inference.compat import pm

        if not priors.flat:
            self._warn_about_far_zeros()
        terms = pm.modelcontext(None).name_for("term")
        coefficient = priors.vector("coefficient", self.names, terms) if self.names else None
        if self.varying is None:
            return coefficient, []
        by_gene = [self.varying.to_pymc(gene, onsets, priors, kept) for gene in self.varying_genes]
        splines = dimension("spline", np.arange(self.varying.basis.size))
        pm.Deterministic(
            "log_ratio",
            pm.math.stack(by_gene),
            dims=(dimension("gene", self.varying_genes), splines),
        )
        return coefficient, by_gene

    def runaways(self, parameters: Parameters) -> list[str]:
        """Where a maximum-likelihood hazard ratio is 0 or infinite."""
        ran, messages = np.abs(parameters.get("coefficient", 0) * self.spans) > RUNAWAY, []
        if ran.any():
            messages.append(
                f"The data cannot estimate {listing(np.array(self.names)[ran])}: the hazard ratio "
                "runs off to 0 or infinity, as when one group has no onsets. Simplify the formula, "
                "or use sample()."
            )
        if self.varying is None:
            return messages
        ages = np.linspace(self.varying.basis.knots[0], self.varying.basis.knots[-1], 401)
        for gene, coefficients in zip(self.varying_genes, parameters["log_ratio"], strict=True):
            lost = np.abs(self.splines(ages) @ coefficients) > RUNAWAY / 3
            if np.abs(coefficients).max() > RUNAWAY and lost.any():
                changes = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
                spans = " and ".join(f"{ages[a]:.3g} to {ages[b - 1]:.3g}" for a, b in changes)
                messages.append(
                    f"The hazard ratio of {gene!r} cannot be estimated at ages {spans}: one group "
                    "has too few onsets there, so spline coefficients run away. The risks are "
                    'still usable. Use fewer knots, hazard_ratio="constant" or sample().'
                )
        return messages

    def _warn_about_far_zeros(self) -> None:
        """A gene's prior refers to covariates of 0, which may lie far outside the data."""
        genetic = np.abs(self.design[-1] - self.design[0])
        far = (genetic.min(axis=0) > 3 * genetic.std(axis=0)) & (genetic.std(axis=0) > 0)
        if far.any():
            warn(
                f"In {listing(np.array(self.names)[far])} the covariate is far from 0, where the "
                "gene's own prior applies, so the priors pull the interaction towards 0. Write "
                "center(...) around the covariate in the formula."
            )
