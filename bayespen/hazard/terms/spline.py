"""A gene's log hazard ratio β(t) as a spline in age, and its prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Parameters
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.knots import describe_knots, refinement
from bayespen.hazard.onsets import Onsets
from bayespen.hazard.terms.term import BOUND, RUNAWAY, AgeTerm
from bayespen.inference import log_spline
from bayespen.inference.graph import dimension
from bayespen.inference.priors import Exponential, Normal, Prior, Priors
from bayespen.results.curves import SummaryRow
from bayespen.splines import SplineBasis
from bayespen.storable import storable

_WALK_TO_TREND = 0.5


@storable("varying_ratio")
@dataclass(frozen=True, eq=False)
class VaryingRatio:
    """β(t) as B-splines, for the genes at positions `genes`."""

    basis: SplineBasis
    genes: tuple[int, ...]
    # The basis averaged over the onset ages.
    at_onsets: Floats

    def splines(self, ages: Floats) -> Floats:
        """The basis. A smooth baseline starts before the youngest age, where β stays level."""
        return self.basis.b_splines(np.clip(ages, self.basis.knots[0], self.basis.knots[-1]))

    def to_pymc(self, gene: str, onsets: Onsets, priors: Priors, kept: SplineBasis | None) -> Any:
        """β's coefficients: their mean over the onsets, and a departure that shrinks towards it."""
        from bayespen.inference.compat import pm
        from bayespen.inference.pymc_model import flat

        if kept is not None and priors.is_flat(f"{gene}_scale"):
            to_full = refinement(kept, self.basis)
            simpler = VaryingRatio(kept, self.genes, to_full @ self.at_onsets)
            return simpler.to_pymc(gene, onsets, priors, None) @ pm.Data(f"{gene}_knots", to_full)
        size = self.basis.size
        if priors.is_flat(gene) and priors.is_flat(f"{gene}_scale"):
            return flat(f"{gene}_splines", dims=dimension("free_spline", np.arange(size)))
        level = priors.variable(gene) * np.ones(size)
        if size == 1:
            return level
        ages, shares = onsets.distribution
        departures = self._departures(ages, shares)
        if priors.is_flat(f"{gene}_scale"):
            free = flat(f"{gene}_deviation", dims=dimension("step", np.arange(size - 1)))
            return level + pm.Data(f"{gene}_steps", departures) @ free
        # Were all genotypes known, an onset would carry at most 1/4 of a unit; typically less.
        at_onsets = self.splines(ages) * np.sqrt(0.1 * len(onsets) * shares)[:, None]
        scale = priors.variable(f"{gene}_scale")
        return level + log_spline.deviation(gene, departures, scale, at_onsets, np.ones((size, 1)))

    def _departures(self, ages: Floats, shares: Floats) -> Floats:
        """Directions whose standard normal mixture has mean 0 and variance 1 over the onsets.

        Most of that variance is a trend in log age, as between two Weibull hazards, and the rest
        is a random walk in log age. A walk alone flattens the ratio at young ages, with few onsets.
        """
        size, splines = self.basis.size, self.splines(ages)
        weighted = splines * np.sqrt(shares)[:, None]

        def standard(directions: Floats) -> Floats:
            centred = directions - self.at_onsets @ directions
            return centred / (np.linalg.norm(weighted @ centred) or 1)

        # The spline nearest to log age at the onsets; the ridge settles what they leave open.
        youngest = ages[0] or ages[1] / 2  # Birth has no logarithm.
        rough = np.log(np.maximum(self.basis.centres, youngest))
        shortfall = np.sqrt(shares) * (np.log(np.maximum(ages, youngest)) - splines @ rough)
        ridge = weighted.T @ weighted + 1e-3 * np.eye(size)
        trend = standard((rough + np.linalg.solve(ridge, weighted.T @ shortfall))[:, None])
        strides = np.maximum(np.diff(rough), np.diff(rough).mean() / 20 or 1)
        walk = standard(np.tri(size, size - 1, k=-1) * np.sqrt(strides))
        axes, lengths, _ = np.linalg.svd(np.hstack([trend, _WALK_TO_TREND * walk]))
        return standard(axes[:, :-1] * lengths[:-1])


@dataclass(frozen=True, eq=False)
class Spline(AgeTerm):
    """The term Σ x·β(t), whose values are genes by B-splines."""

    varying: VaryingRatio
    genotypes: Genotypes
    # The genotype whose hazard is the baseline.
    reference: int
    # The prior follows the study's onsets. A fit's curves have no need of them.
    onsets: Onsets | None = None
    # The basis where no prior smooths the ratio, if the data cannot support all of its knots.
    kept_basis: SplineBasis | None = None

    parameter = "log_ratio"

    @property
    def genes(self) -> list[str]:
        """The names of the genes that have a spline."""
        return [self.genotypes.genes[gene] for gene in self.varying.genes]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.genes), self.varying.basis.size

    @property
    def contrasts(self) -> Floats:
        """Genotypes by genes: how many times each β(t) enters the hazard."""
        values = self.genotypes.values[:, list(self.varying.genes)]
        return values - values[self.reference]

    def design(self, genotype: int, profiles: pd.DataFrame | None = None, phase: int = 0) -> Floats:
        return self.contrasts[genotype].repeat(self.varying.basis.size)[None]

    def basis(self, ages: Floats) -> Floats:
        return np.tile(self.varying.splines(ages), len(self.genes))

    def describe(self) -> str:
        """A phrase for printing a model."""
        return f"spline of degree {self.varying.basis.degree}, {describe_knots(self.varying.basis)}"

    def default_priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {}
        for gene in self.genes:
            priors[gene] = Normal(0, 2.5, about="log hazard ratio, averaged over the onset ages")
            about = "typical departure of the log hazard ratio from that average"
            priors[f"{gene}_scale"] = Exponential(1.5, about=about)
        return priors

    def to_pymc(self, priors: Priors) -> Any:
        from bayespen.inference.compat import pm

        assert self.onsets is not None
        return pm.math.concatenate(
            [self.varying.to_pymc(g, self.onsets, priors, self.kept_basis) for g in self.genes]
        )

    def record(self, values: Any) -> None:
        from bayespen.inference.compat import pm

        dims = dimension("gene", self.genes), dimension("spline", np.arange(self.shape[1]))
        pm.Deterministic(self.parameter, values.reshape(self.shape), dims=dims)

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {f"{gene}_splines": (-BOUND, BOUND) for gene in self.genes}

    def directions(self) -> dict[str, Floats]:
        # B-splines add up to 1, so raising every coefficient raises the ratio at every age.
        levels = np.eye(len(self.genes)).repeat(self.shape[1], axis=1)
        return dict(zip(self.genes, levels, strict=True))

    def summary_rows(self, parameters: Parameters) -> list[SummaryRow]:
        """Each gene's mean over the onset ages."""
        means = zip(self.genes, (parameters["log_ratio"] @ self.varying.at_onsets).T, strict=True)
        return [SummaryRow(gene, values, "log hazard ratio", True) for gene, values in means]

    def runaway_messages(self, parameters: Parameters) -> list[str]:
        knots = self.varying.basis.knots
        ages, messages = np.linspace(knots[0], knots[-1], 401), []
        for gene, coefficients in zip(self.genes, parameters["log_ratio"][0], strict=True):
            lost = np.abs(self.varying.splines(ages) @ coefficients) > RUNAWAY / 3
            if np.abs(coefficients).max() > RUNAWAY and lost.any():
                changes = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
                spans = " and ".join(f"{ages[a]:.3g} to {ages[b - 1]:.3g}" for a, b in changes)
                messages.append(
                    f"The hazard ratio of {gene!r} cannot be estimated at ages {spans}, nor near "
                    "them: one group has too few onsets there, so spline coefficients run away, "
                    "and they can take the risks with them. Use fewer knots, "
                    'hazard_ratio="constant" or sample().'
                )
        return messages
