"""The nonparametric baseline of Wang (2015) and Lee (2017)."""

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
from bayespen.hazard.knots import Knots
from bayespen.hazard.onsets import Onsets
from bayespen.inference.graph import HALF_ONSET
from bayespen.inference.priors import Priors
from bayespen.storable import storable


@storable("step_baseline")
@dataclass(frozen=True, eq=False)
class StepBaseline(EstimatedBaseline):
    """A jump, `baseline_jumps`, at each distinct onset age."""

    ages: Floats

    parameter_names = ("baseline_jumps",)

    @classmethod
    def for_study(cls, onsets: Onsets, oldest: float, knots: Knots) -> "StepBaseline":
        return cls(np.unique(onsets.ages))

    @property
    def steps(self) -> Floats:
        return self.ages

    def describe(self) -> str:
        return f"step, {len(self.ages):,} jumps"

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        totals = np.pad(np.cumsum(parameters["baseline_jumps"], axis=1), ((0, 0), (1, 0)))
        return totals[:, None, np.searchsorted(self.ages, ages, side="right")]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        raise ValueError(
            'A step baseline has no hazard curve. Use baseline="spline" or "weibull", or ask for '
            "risk(), cumulative_hazard() or hazard_ratio()."
        )

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        nelson_aalen = grid.onset_counts / grid.at_risk
        return _FreeSteps({"baseline_jumps": nelson_aalen}, unit=grid.onset_counts**-0.5)

    def to_pymc(self, grid: Grid, priors: Priors) -> GivenTerms:
        from bayespen.inference.compat import pm
        from bayespen.inference.pymc_model import flat

        pm.modelcontext(None).add_coord("onset_age", self.ages)
        free = flat("baseline", dims="onset_age") * pm.Data("jump_sd", grid.onset_counts**-0.5)
        log_jumps = pm.Data("pooled_log_jumps", np.log(grid.onset_counts / grid.at_risk)) + free
        if not priors.flat:
            # Half an onset on the first jump gives every cumulative hazard Jeffreys's interval
            # for a count. Without it, bands that rest on a few onsets lie too low.
            pm.Potential(HALF_ONSET, 0.5 * free[0])
        jumps = pm.Deterministic("baseline_jumps", pm.math.exp(log_jumps), dims="onset_age")
        return lambda terms: (jumps, log_jumps)


class _FreeSteps(FreeBaseline):
    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        log_jumps = np.log(self.crude["baseline_jumps"]) + self.unit * free
        jumps = np.exp(log_jumps)
        return jumps, log_jumps, 0.0, lambda cells, onsets: self.unit * (cells * jumps + onsets)
