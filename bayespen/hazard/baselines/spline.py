"""A smooth baseline of any shape."""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.hazard.baselines.form import (
    EstimatedBaseline,
    FreeBaseline,
    GivenTerms,
    Grid,
    Pullback,
)
from bayespen.hazard.knots import Knots, baseline_basis, describe_knots
from bayespen.hazard.onsets import Onsets
from bayespen.inference import log_spline
from bayespen.inference.graph import dimension
from bayespen.inference.priors import Prior, Priors
from bayespen.splines import SplineBasis
from bayespen.storable import storable


@storable("spline_baseline")
@dataclass(frozen=True, eq=False)
class SplineBaseline(EstimatedBaseline):
    """M-splines with weights `baseline_weights`."""

    basis: SplineBasis

    parameter_names = ("baseline_weights",)
    needs_birth_hazard = True

    @classmethod
    def for_study(cls, onsets: Onsets, oldest: float, knots: Knots) -> "SplineBaseline":
        return cls(baseline_basis(onsets, oldest, knots))

    def describe(self) -> str:
        return f"spline, {describe_knots(self.basis)}"

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        return (parameters["baseline_weights"] @ self.basis.i_splines(ages).T)[:, None]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        return (parameters["baseline_weights"] @ self.basis.m_splines(ages).T)[:, None]

    def default_priors(self) -> dict[str, Prior]:
        return log_spline.default_priors("baseline") | {
            "baseline_scale": log_spline.SCALE_FROM_BIRTH,
            "baseline_power": log_spline.POWER,
        }

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        return _FreeSplines(self.basis, grid)

    def to_pymc(self, grid: Grid, priors: Priors) -> GivenTerms:
        from bayespen.inference.compat import pm

        basis, onsets = self.basis, grid.onsets
        dims = dimension("baseline_spline", np.arange(basis.size))
        log_rates = log_spline.log_rates("baseline", basis, priors, onsets.ages, power=True)
        crude = pm.Data("crude_weights", onsets.crude_rate * basis.widths)
        weights = crude * pm.math.exp(log_rates)
        weights = pm.Deterministic("baseline_weights", weights, dims=dims)
        cells = np.maximum(np.diff(basis.i_splines(grid.edges), axis=0), 0)
        at_onsets = pm.Data("m_splines", basis.m_splines(grid.onset_ages)) @ weights
        increments = pm.Data("i_splines", cells) @ weights
        return lambda terms: (increments, pm.math.log(at_onsets))


class _FreeSplines(FreeBaseline):
    def __init__(self, basis: SplineBasis, grid: Grid) -> None:
        super().__init__({"baseline_weights": grid.onsets.crude_rate * basis.widths})
        self.cells = np.maximum(np.diff(basis.i_splines(grid.edges), axis=0), 0)
        self.onsets = basis.m_splines(grid.onset_ages)
        self.precision = log_spline.penalty(basis)

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        weights, pull = self.crude["baseline_weights"] * np.exp(free), self.precision @ free
        rates = self.onsets @ weights

        def pullback(cells: Floats, onsets: Floats) -> Floats:
            return weights * (cells @ self.cells + (onsets / rates) @ self.onsets) - pull

        return self.cells @ weights, np.log(rates), float(free @ pull) / 2, pullback
