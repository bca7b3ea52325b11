"""The ways in which a fit knows its own uncertainty: not at all, by draws, or by a covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.results.curves import Kind
from bayespen.results.spread import (
    DrawnSpread,
    HazardScaleSpread,
    LogSpread,
    NormalSpread,
    NoSpread,
    Spread,
    stable_scale,
)
from bayespen.storable import storable

if TYPE_CHECKING:
    import xarray as xr

# From parameters with a leading axis of draws to an array of shape (draws, entries).
Quantity = Callable[[Parameters], Floats]

# The step of the delta method's central differences, in standard errors.
_DELTA_STEP = 1e-4


def one_draw(parameters: Parameters) -> Parameters:
    """Give a point estimate its axis of draws."""
    return {name: np.asarray(value)[None] for name, value in parameters.items()}


def stack_draws(draws: list[Parameters]) -> Parameters:
    """Join point estimates along an axis of draws."""
    return {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}


@storable("no_uncertainty")
@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A point estimate without intervals, and the base of the kinds that have them."""

    @property
    def label(self) -> str:
        """How the intervals are made, for tables and plots."""
        return "no intervals"

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        """The estimate and spread of a quantity that reads the curves at `ages` alone."""
        return NoSpread(quantity(one_draw(estimate))[0])

    @property
    def evaluations(self) -> int:
        """At how many sets of parameters `spread` reads a quantity."""
        return len(next(iter(getattr(self, "draws", {"": [0]}).values())))

    def nearby(self, estimate: Parameters) -> Parameters:
        """Some sets of parameters that are like those."""
        return getattr(self, "draws", None) or one_draw(estimate)


@storable("bootstrap")
@dataclass(frozen=True, eq=False)
class Bootstrap(Uncertainty):
    """The parameters of each replicate. `scheme` says what was drawn: "resamples of families"."""

    draws: Parameters
    scheme: str = "resamples"

    @property
    def label(self) -> str:
        return f"bootstrap percentiles, {len(next(iter(self.draws.values())))} {self.scheme}"

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        # The percentile p of B replicates is the (B + 1)·p-th smallest. NumPy's default rule would
        # make a 95% interval from 100 replicates a 93% one.
        return DrawnSpread(quantity(one_draw(estimate))[0], quantity(self.draws), kind, "weibull")


@storable("gaussian")
@dataclass(frozen=True, eq=False)
class Gaussian(Uncertainty):
    """A normal approximation, carried to every quantity by the delta method.

    `loadings` holds, along its leading axis, the columns of a square root of the covariance.
    Parameters that it leaves out are taken as known.
    """

    loadings: Parameters
    source: str = "normal approximation"

    @classmethod
    def from_covariance(
        cls, like: Parameters, covariance: Floats, source: str = "normal approximation"
    ) -> "Gaussian":
        """Build from the covariance of the arrays in `like`, flattened and joined in order."""
        sd = np.sqrt(np.maximum(np.diag(covariance), 0))
        unit = np.where(sd > 0, sd, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        root = (axes * np.sqrt(np.maximum(variances, 0))).T * unit
        blocks = np.split(root, np.cumsum([np.size(value) for value in like.values()])[:-1], axis=1)
        loadings = {
            name: block.reshape(len(root), *np.shape(value))
            for (name, value), block in zip(like.items(), blocks, strict=True)
        }
        return cls(loadings, source)

    @property
    def label(self) -> str:
        return self.source

    @property
    def evaluations(self) -> int:
        return 1 + 2 * len(next(iter(self.loadings.values())))

    def nearby(self, estimate: Parameters) -> Parameters:
        scores = np.random.default_rng(0).normal(0, _DELTA_STEP, (100, self.evaluations // 2))
        steps = {name: np.tensordot(scores, part, 1) for name, part in self.loadings.items()}
        return {
            name: np.broadcast_to(value + steps.get(name, 0), (len(scores), *np.shape(value)))
            for name, value in estimate.items()
        }

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        count = len(next(iter(self.loadings.values())))

        def moved(name: str, value: Floats) -> Floats:
            if name not in self.loadings:
                return np.broadcast_to(value, (1 + 2 * count, *np.shape(value)))
            steps = _DELTA_STEP * self.loadings[name]
            return value + np.concatenate([np.zeros((1, *np.shape(value))), steps, -steps])

        # In one call, so that an average over covariates uses the same people at every step.
        values = quantity({name: moved(name, value) for name, value in estimate.items()})
        values = np.broadcast_to(values, (1 + 2 * count, *values.shape[1:]))
        up, down = np.split(values[1:], 2)
        spread = HazardScaleSpread if kind == "probability" else NormalSpread
        return spread(values[0].copy(), (up - down) / (2 * _DELTA_STEP), kind)


@storable("log_gaussian")
@dataclass(frozen=True, eq=False)
class LogGaussian(Gaussian):
    """The delta method, with limits that keep risks inside (0, 1) and rates above 0."""

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        spread = super().spread(quantity, estimate, kind, ages)
        if kind not in ("probability", "rate") or not isinstance(spread, NormalSpread):
            return spread
        return LogSpread(spread.estimate, spread.loadings, kind)


@storable("cluster_adjustment")
@dataclass(frozen=True, eq=False)
class ClusterAdjustment:
    """The variance that resemblance within families, or weighting, adds to a posterior mean.

    `features` are uncorrelated, unit-variance summaries of each draw, and `excess` is the
    covariance added to their means. Any other quantity inherits its share by regression.
    """

    features: Floats
    excess: Floats
    cause: str = "resemblance within families"

    def design_effect(self, values: Floats) -> Floats:
        """The factor on each column's posterior variance. It is never below 1."""
        centred = values - values.mean(axis=0)
        slopes = self.features.T @ centred / len(centred)
        added = np.maximum((slopes * (self.excess @ slopes)).sum(axis=0), 0)
        variance = centred.var(axis=0)
        return 1 + added / np.where(variance > 0, variance, np.inf)

    def widen(self, values: Floats, kind: Kind) -> Floats:
        """Stretch draws about their centre to the adjusted variance."""
        forward, inverse = stable_scale(values, kind)
        stable = forward(values)
        centre = stable.mean(axis=0)
        return inverse(centre + (stable - centre) * np.sqrt(self.design_effect(stable)))


@storable("posterior")
@dataclass(frozen=True, eq=False)
class Posterior(Uncertainty):
    """Draws of a PyMC model, as ArviZ groups. The estimate is the mean over draws.

    The curves' parameters are the variables `names` of the group `source`: "posterior" or "prior".
    """

    groups: "dict[str, xr.Dataset]"
    names: tuple[str, ...]
    source: str = "posterior"
    adjustment: ClusterAdjustment | None = None

    @cached_property
    def draws(self) -> Parameters:
        """The parameters, with the chains joined."""
        arrays = {name: self.groups[self.source][name].to_numpy() for name in self.names}
        return {
            name: array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
            for name, array in arrays.items()
        }

    @property
    def label(self) -> str:
        widened = f", widened for {self.adjustment.cause}" if self.adjustment else ""
        return f"{self.source} intervals{widened}"

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        values = quantity(self.draws)
        reported = self.adjustment.widen(values, kind) if self.adjustment else values
        return DrawnSpread(values.mean(axis=0), reported, kind)
