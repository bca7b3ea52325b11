"""The forms of the baseline hazard λ0(t), one to a file."""

from bayespen.genotype_hazard.baselines.form import Baseline, EstimatedBaseline, Grid
from bayespen.genotype_hazard.baselines.population import PopulationBaseline
from bayespen.genotype_hazard.baselines.spline import SplineBaseline
from bayespen.genotype_hazard.baselines.step import StepBaseline
from bayespen.genotype_hazard.baselines.table import TableBaseline
from bayespen.genotype_hazard.baselines.weibull import WeibullBaseline

__all__ = ["FORMS", "Baseline", "EstimatedBaseline", "Grid", "PopulationBaseline", "TableBaseline"]

# The choices of `baseline=`.
FORMS: dict[str, type[EstimatedBaseline]] = {
    "step": StepBaseline,
    "spline": SplineBaseline,
    "weibull": WeibullBaseline,
}
