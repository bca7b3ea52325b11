"""A gene's log hazard ratio β(t) as a spline in age, and its prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespen.arrays import Floats
from bayespen.hazard.knots import refinement
from bayespen.hazard.onsets import Onsets
from bayespen.inference import log_spline
from bayespen.inference.dimensions import dimension
from bayespen.inference.priors import Priors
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

        if kept is not None and priors.is_flat(f"{gene}_scale"):
            to_full = refinement(kept, self.basis)
            simpler = VaryingRatio(kept, self.genes, to_full @ self.at_onsets)
            return simpler.to_pymc(gene, onsets, priors, None) @ pm.Data(f"{gene}_knots", to_full)
        size = self.basis.size
        if priors.is_flat(gene) and priors.is_flat(f"{gene}_scale"):
            return pm.Flat(f"{gene}_splines", dims=dimension("free_spline", np.arange(size)))
        level = priors.variable(gene) * np.ones(size)
        if size == 1:
            return level
        ages, shares = onsets.distribution
        departures = self._departures(ages, shares)
        if priors.is_flat(f"{gene}_scale"):
            free = pm.Flat(f"{gene}_deviation", dims=dimension("step", np.arange(size - 1)))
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
