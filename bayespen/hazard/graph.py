"""The hazard by genotype as part of a PyMC model."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt

from bayespen.arrays import Floats
from bayespen.hazard.histories import Histories
from bayespen.hazard.model import HazardModel
from bayespen.hazard.published import solve_published
from bayespen.hazard.records import Records
from bayespen.inference.compat import pm
from bayespen.inference.priors import Priors


@dataclass(frozen=True)
class HazardBlock:
    """Each genotype's part, and what `Graph` needs to know."""

    # A vector over the records; with a polygene, its levels by the records.
    log_likelihood: list[Any]
    # The cumulative hazard over the time known to be unaffected.
    exposure: list[Any]
    parameters: tuple[str, ...]
    bounds: dict[str, tuple[Any, Any]]

    @property
    def by_state(self) -> Any:
        """The log-likelihoods as states by records."""
        return pt.concatenate([pt.atleast_2d(part) for part in self.log_likelihood])


def add_hazard(
    hazard: HazardModel, records: Records, priors: Priors, counts: Floats | None = None
) -> HazardBlock:
    """Add λ(t) = λ0(t)·exp(x·β(t) + z'γ + polygene) to the open model (Lee 2017, equation 1).

    A history's likelihood is exp(−Λ) while unaffected, times λ at an exact onset, or times
    1 − exp(−Λ) over the window that holds the onset. `counts` are as for `HazardModel.grid`.
    """
    disease = hazard.curves.disease
    priors = priors.within(disease) if disease else priors
    with pm.Model(name=disease):
        gamma, beta = hazard.ratio.to_pymc(hazard.onsets, priors, hazard.kept_basis)
        polygene = hazard.polygene.to_pymc(priors)[:, None] if hazard.curves.polygene else None
        baseline, log_baseline = hazard.baseline.to_pymc(hazard.grid(records, counts), priors)
        at_birth = (
            hazard.birth.to_pymc(hazard.ratio.genotypes.labels, priors) if hazard.birth else None
        )
        solve_published(hazard, records, baseline, polygene)
        histories = Histories(records, hazard.ratio, polygene)

        log_likelihoods, exposures = [], []
        for genotype, (in_cells, at_onsets, linear) in enumerate(histories.log_ratios(beta, gamma)):
            increments = baseline * pt.exp(in_cells)
            if at_birth is not None:
                increments = pt.concatenate([at_birth[genotype : genotype + 1], increments])
            exposure, window = histories.cumulative_hazards(increments, linear)
            log_hazard = histories.at_onset(log_baseline + at_onsets, linear)
            log_likelihoods.append(histories.with_windows(log_hazard - exposure, window))
            exposures.append(exposure)
    return HazardBlock(log_likelihoods, exposures, hazard.parameter_names, hazard.bounds)
