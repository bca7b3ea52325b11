"""The smallest design: one constant hazard, whose posterior is known in closed form."""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from bayespen.inference.graph import Graph, Units, digest, tally
from bayespen.inference.model import Model
from bayespen.inference.priors import Normal
from bayespen.inference.pymc_model import observe
from bayespen.inference.replicates import Outcomes
from bayespen.results.curves import Curves, SummaryRow
from bayespen.storable import storable

FOLLOW_UP = 10.0
QUIET = {"random_seed": 1, "progressbar": False}


@storable("constant_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class ConstantCurves(Curves):
    def risk(self, parameters, ages, group, profiles):
        return -np.expm1(-np.exp(parameters["log_rate"])[:, None, None] * ages)

    def terms(self, parameters):
        return [SummaryRow("log_rate", parameters["log_rate"], "log hazard")]


class Exponential(Model):
    """Under flat priors the rate is Gamma(onsets, time at risk)."""

    def __init__(self, age, affected, family=None, weights=None):
        self.age, self.affected, self.family = age, affected, family
        self.weights = np.ones(len(age)) if weights is None else weights / weights.mean()

    @classmethod
    def simulate(cls, people=200, seed=0, **options):
        onset = np.random.default_rng(seed).exponential(10, people)
        return cls(np.minimum(onset, FOLLOW_UP), onset < FOLLOW_UP, **options)

    @property
    def _curves(self):
        return ConstantCurves(first_age=0.0, last_age=FOLLOW_UP)

    def _describe(self):
        return {"data": f"{len(self.age)} people, {self.affected.sum()} onsets"}

    def _default_priors(self):
        return {"log_rate": Normal(0, 100)}

    def _graph(self, priors):
        with pm.Model() as model:
            log_rate = priors.variable("log_rate")
            onset, age = pm.Data("onset", 1.0 * self.affected), pm.Data("age", self.age)
            rows = observe(onset * log_rate - age * pm.math.exp(log_rate), self.weights)
        return Graph(model, ("log_rate",), rows)

    @property
    def _units(self):
        rows = np.arange(len(self.age))
        unit = rows if self.family is None else self.family
        counts = tally(unit, rows, (unit.max() + 1, len(rows)), self.weights)
        people = tally(rows, rows, (len(rows), len(rows)), np.sqrt(self.weights))
        name = "person" if self.family is None else "family"
        return Units(name, np.arange(unit.max() + 1), counts, people)

    @property
    def _outcomes(self):
        unit = np.arange(len(self.age)) if self.family is None else self.family
        return Outcomes(self.age, self.affected, unit, ["all"] * len(unit))

    def _replicate(self, draws, rng):
        shape = len(draws["log_rate"]), len(self.age)
        onset = rng.exponential(size=shape) / np.exp(draws["log_rate"])[:, None]
        return np.minimum(onset, FOLLOW_UP), onset < FOLLOW_UP

    @property
    def _data_digest(self):
        return digest(self.age, self.affected)
