"""A sampled fit's draws as an ArviZ user expects them, with the curves beside the parameters."""

from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.results.arviz_compat import to_idata
from bayespen.results.curves import Curves
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior

# Each curve's dimensions of diseases and of groups.
_CURVES = {"risk": ("disease", "group"), "hazard_ratio": ("single_disease", "compared_group")}
_MOST_AGES = 10


def idata_of(posterior: Posterior, curves: Curves, support: Support) -> Any:
    """The stored groups, without empty variables, and with `risk` and `hazard_ratio` in front."""
    groups = {name: group.copy() for name, group in posterior.groups.items()}
    stored = without_empty(groups[posterior.source])
    ages, sampled = round_ages(curves, support), list(stored.data_vars)
    # The variables of a design, or of a user's own model, keep their names.
    if len(ages) and {"age", "group", "disease"}.isdisjoint([*stored.variables, *stored.dims]):
        added = [name for name in _CURVES if name not in sampled and _parts(name, curves)]
        stored = stored.assign({name: _curve(name, posterior, curves, ages) for name in added})
        stored = stored[[*added, *sampled]]
    return to_idata(groups | {posterior.source: stored})


def without_empty(group: Any) -> Any:
    """An xarray Dataset less its dimensions of length 0, on which ArviZ's plots fail."""
    return group.drop_dims([dim for dim, size in group.sizes.items() if size == 0])


def round_ages(curves: Curves, support: Support) -> Floats:
    """A few round ages, from the first onset on, at which the data inform every group."""
    firsts, lasts = zip(
        *(part.ages_of(name) for part in curves.parts().values() for name in _CURVES), strict=True
    )
    first = max(*firsts, curves.zero_until, support.first_onset)
    last = min(
        [*lasts, *(part.last for part in support.parts if not part.levels and len(part.ages))]
    )
    if not first < last:
        return np.empty(0)
    least = (last - first) / _MOST_AGES
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    step = steps[steps >= least][0]
    ages = (np.arange(first // step + 1, last // step + 1) * step).round(12)
    return ages[(first < ages) & (ages <= last)]


def _parts(name: str, curves: Curves) -> dict[str, Curves]:
    """The diseases that have this curve."""
    return {
        key: part for key, part in curves.parts().items() if name == "risk" or part.compared_groups
    }


def _curve(name: str, posterior: Posterior, curves: Curves, ages: Floats) -> Any:
    """The draws of the risk or the hazard ratio, averaged over the sample's covariates."""
    import xarray as xr

    parts, values = _parts(name, curves), []
    for part in parts.values():
        groups = part.groups if name == "risk" else part.compared_groups
        mean = part.mean_risk if name == "risk" else part.mean_hazard_ratio
        values.append([mean(posterior.draws, ages, group, *_people(part)) for group in groups])
    chains = posterior.groups[posterior.source].sizes["chain"]
    by_chain = np.moveaxis(np.array(values), 2, 0).reshape(
        chains, -1, len(parts), len(groups), len(ages)
    )
    diseases, group = _CURVES[name]
    coords = {diseases: list(parts), group: list(groups), "age": ages}
    given = {"conditional_on": curves.condition_of(name)}
    array = xr.DataArray(by_chain, coords, ("chain", "draw", *coords), attrs=given)
    return array.squeeze(diseases, drop=True) if "" in parts else array


def _people(curves: Curves) -> tuple[pd.DataFrame, Floats]:
    if curves.covariates is None:
        return pd.DataFrame(index=[0]), np.ones(1)
    (sample,) = curves.covariates.strata(None, None, None)
    return sample.profiles, sample.weights
