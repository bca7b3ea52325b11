"""A design with constant hazards, for which every result has a closed form."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.data.formulas.covariates import Covariates
from bayespen.results.curves import Curves, SummaryRow
from bayespen.results.fit import Fit
from bayespen.results.uncertainty import Posterior
from bayespen.storable import storable

RATES = {"carrier": 0.02, "noncarrier": 0.005}
SECOND_LEVEL_RATIO = 3.0


@storable("toy_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class ToyCurves(Curves):
    jumps: np.ndarray | None = None

    def hazard(self, parameters, ages, group, profiles):
        ratio = np.ones(len(profiles))
        if self.covariates is not None:
            ratio = SECOND_LEVEL_RATIO ** self.covariates.matrix(profiles)[:, 0]
        rate = np.exp(parameters["log_rate"][:, self.groups.index(group)])
        return rate[:, None, None] * ratio[:, None] * np.ones(len(ages))

    def risk(self, parameters, ages, group, profiles):
        if self.jumps is not None:
            ages = np.append(0, self.jumps)[np.searchsorted(self.jumps, ages, side="right")]
        return 1 - np.exp(-self.hazard(parameters, ages, group, profiles) * ages)

    def log_hazard_ratio(self, parameters, ages, group, profiles):
        hazards = [self.hazard(parameters, ages, name, profiles) for name in self.groups]
        return np.log(hazards[0] / hazards[1])

    def terms(self, parameters):
        return [SummaryRow("carrier", parameters["log_rate"] @ [1, -1], "log hazard ratio", True)]

    @property
    def compared_groups(self):
        return ("carrier",)

    @property
    def steps(self):
        return self.jumps


def toy_fit(rates=None, levels=None, jumps=None, conditional_on="", **fields):
    """With `levels`, a quarter of the sample has the second level of `sex`."""
    covariates = None
    if levels:
        sex = pd.Categorical([levels[0]] * 3 + [levels[1]], levels)
        covariates = Covariates.build("sex", pd.DataFrame({"sex": sex}), latent={})[0]
    curves = ToyCurves(
        first_age=0.0,
        last_age=90.0,
        groups=tuple(RATES),
        covariates=covariates,
        jumps=jumps,
        conditional_on=conditional_on,
    )
    parameters = {"log_rate": np.log(rates or list(RATES.values()))}
    defaults = {"method": "reference", "diagnostics": {"converged": True}, "model_name": "Toy"}
    return Fit(curves=curves, parameters=parameters, **(defaults | fields))


def toy_posterior(sd=0.15, log_likelihood=None, families=None, **options):
    """A sampled fit of 2 chains of 500 draws."""
    draws = np.random.default_rng(0).normal(np.log(list(RATES.values())), sd, (2, 500, 2))
    coords = {"chain": np.arange(2), "draw": np.arange(500)}
    groups = {
        "posterior": xr.Dataset(
            {"log_rate": (("chain", "draw", "group"), draws)}, coords | {"group": list(RATES)}
        ),
        "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), draws[..., 0] > 9)}, coords),
    }
    if log_likelihood is not None:
        families = np.arange(log_likelihood.shape[2]) if families is None else families
        onsets = (("chain", "draw", "family"), log_likelihood)
        groups["log_likelihood"] = xr.Dataset({"onsets": onsets}, coords | {"family": families})
    fields = {"method": "nuts", "likelihood_kind": "smooth", "data_digest": "1"} | options
    return toy_fit(uncertainty=Posterior(groups, ("log_rate",)), **fields)
