"""The forms of the baseline hazard λ0(t), one to a file."""

from bayespen.hazard.baselines.form import Baseline, EstimatedBaseline, Grid
from bayespen.hazard.baselines.population import PopulationBaseline
from bayespen.hazard.baselines.spline import SplineBaseline
from bayespen.hazard.baselines.step import StepBaseline
from bayespen.hazard.baselines.table import TableBaseline
from bayespen.hazard.baselines.weibull import WeibullBaseline

__all__ = ["FORMS", "Baseline", "EstimatedBaseline", "Grid", "PopulationBaseline", "TableBaseline"]

# The choices of `baseline=`.
FORMS: dict[str, type[EstimatedBaseline]] = {
    "step": StepBaseline,
    "spline": SplineBaseline,
    "weibull": WeibullBaseline,
}
