"""A baseline that rises as a power of age."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.hazard.baselines.form import (
    EstimatedBaseline,
    FreeBaseline,
    GivenTerms,
    Grid,
    Pullback,
)
from bayespen.hazard.knots import Knots
from bayespen.hazard.onsets import Onsets
from bayespen.inference.priors import LogNormal, Normal, Prior, Priors
from bayespen.results.curves import SummaryRow
from bayespen.storable import storable


@storable("weibull_baseline")
@dataclass(frozen=True, eq=False)
class WeibullBaseline(EstimatedBaseline):
    """Λ0(t) = `baseline_height` · (t / pivot) ** `baseline_shape`.

    With the pivot among the onset ages the two are nearly uncorrelated, unlike shape and scale.
    """

    pivot: float

    parameter_names = ("baseline_height", "baseline_shape")
    # The shape is infinite if every onset comes at the last age.
    largest: ClassVar = {"baseline_shape": 1000.0}
    needs_birth_hazard = True

    @classmethod
    def for_study(cls, onsets: Onsets, oldest: float, knots: Knots) -> "WeibullBaseline":
        return cls(float(np.average(onsets.ages, weights=onsets.weights)))

    def describe(self) -> str:
        return "weibull"

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        height, shape = (parameters[name][:, None, None] for name in self.parameter_names)
        return height * (ages / self.pivot) ** shape

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        height, shape = (parameters[name][:, None, None] for name in self.parameter_names)
        with np.errstate(divide="ignore"):
            return height * shape / self.pivot * (ages / self.pivot) ** (shape - 1)

    def summary_rows(self, parameters: Parameters, log_scale: Floats) -> list[SummaryRow]:
        height, shape = (parameters[name] for name in self.parameter_names)
        with np.errstate(over="ignore"):
            scale = self.pivot * np.exp(-(np.log(height) + log_scale) / shape)
        return [
            SummaryRow("weibull_shape", shape, "shape", kind="ratio"),
            SummaryRow("weibull_scale", scale, "age", kind="ratio"),
        ]

    def runaway_messages(self, parameters: Parameters) -> list[str]:
        shape = parameters["baseline_shape"].item()
        message = (
            f"The Weibull shape runs off to {shape:.0f}: the onsets all "
            f"come at about age {self.pivot:.4g}, with nobody followed much longer, so the risks "
            "mean little. Check that the ages are not calendar years."
        )
        return [message] if shape > 100 else []

    def default_priors(self) -> dict[str, Prior]:
        about = "log cumulative hazard at the mean onset age, over the crude one"
        return {
            "baseline_level": Normal(0, 2.5, about=about),
            "baseline_shape": LogNormal(1, 1, about="Weibull shape"),
        }

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        return _FreeWeibull(self.pivot, grid)

    def to_pymc(self, grid: Grid, priors: Priors) -> GivenTerms:
        from bayespen.inference.compat import pm

        shape = priors.variable("baseline_shape")
        log_crude = pm.Data("log_crude_rate", np.log(grid.onsets.crude_rate))
        log_rate = log_crude + priors.variable("baseline_level")
        height = pm.Data("pivot", self.pivot) * pm.math.exp(log_rate)
        height = pm.Deterministic("baseline_height", height)
        log_edges = pm.Data("log_edges", np.log(grid.edges[1:] / self.pivot))
        log_onsets = pm.Data("log_onsets", np.log(grid.onset_ages / self.pivot))
        totals = pm.math.concatenate([np.zeros(1), height * pm.math.exp(shape * log_edges)])
        log_hazard = log_rate + pm.math.log(shape) + (shape - 1) * log_onsets
        return lambda terms: (totals[1:] - totals[:-1], log_hazard)


class _FreeWeibull(FreeBaseline):
    def __init__(self, pivot: float, grid: Grid) -> None:
        super().__init__({"baseline_height": grid.onsets.crude_rate * pivot, "baseline_shape": 1.0})
        self.pivot = pivot
        self.log_edges = np.log(grid.edges[1:] / pivot)
        self.log_onsets = np.log(grid.onset_ages / pivot)

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        height, shape = self.crude["baseline_height"] * np.exp(free[0]), np.exp(free[1])
        totals = height * np.exp(shape * self.log_edges)
        increments = np.diff(totals, prepend=0)
        log_hazard = np.log(height * shape / self.pivot) + (shape - 1) * self.log_onsets

        def pullback(cells: Floats, onsets: Floats) -> Floats:
            of_cells = cells @ np.diff(totals * self.log_edges, prepend=0)
            by_shape = shape * (of_cells + onsets @ self.log_onsets)
            return np.array([cells @ increments, by_shape]) + onsets.sum()

        return increments, log_hazard, 0.0, pullback
