"""The PyMC model: log L(family) = log S(everything known) − log S(what it was chosen for)."""

from typing import Any

import pytensor.tensor as pt

from bayespen.designs.pedigree.families import Families
from bayespen.designs.pedigree.peeling_op import sum_over_genotypes
from bayespen.hazard.graph import add_hazard
from bayespen.inference.compat import pm
from bayespen.inference.graph import Graph, target_accept
from bayespen.inference.priors import Priors
from bayespen.inference.pymc_model import observe


def build_graph(families: Families, priors: Priors) -> Graph:
    """The likelihood's rows are the families."""
    diseases = list(zip(families.diseases, families.rows.records, strict=True))
    with pm.Model() as model:
        hazards = [add_hazard(disease.hazard, records, priors) for disease, records in diseases]
        given_state = _all_diseases([hazard.by_state.T for hazard in hazards], families)
        by_family = sum(
            term.sign * sum_over_genotypes(given_state, term, families.weights)
            for term in families.sums
        )
        observe(by_family, families.weights if (families.weights != 1).any() else None)

    parameters = tuple(name for hazard in hazards for name in hazard.parameters)
    bounds = {name: limits for hazard in hazards for name, limits in hazard.bounds.items()}
    return Graph(model, parameters, by_family, bounds, **_effort(families))


def _effort(families: Families) -> dict[str, Any]:
    """The sampler's defaults. A fitted baseline needs short steps where onsets are few."""
    hazards = [disease.hazard for disease in families.diseases]
    onsets = min(len(hazard.onsets) for hazard in hazards)
    polygene = any(hazard.options.polygene for hazard in hazards)
    if any(hazard.options.table is None for hazard in hazards):
        # A polygene or a stricter condition leaves the baseline less sure than its onsets suggest.
        plain = not polygene and set(families.rules) <= {"none", "proband"}
        accept = target_accept(onsets, below={200: 0.99, 600: 0.95})
        return {"target_accept": accept, "well_informed": plain and onsets >= 600}
    effort = {"target_accept": target_accept(onsets, below={200: 0.95}, otherwise=0.85)}
    if not polygene:
        return effort | {"well_informed": onsets >= 200}
    # A polygene makes each draw costly, and without a baseline to fit the chains mix quickly.
    # With fewer draws than these, R-hat would often pass its limit by chance.
    return effort | {"well_informed": True, "draws": 700}


def _all_diseases(tables: list[Any], families: Families) -> Any:
    """Histories by states. Given the state, the log-likelihoods of a person's diseases add up."""
    if families.rows.joined is None:
        return tables[0]
    total, levels = 0, len(families.genotypes.model.levels)
    for table, disease, rows in zip(tables, families.diseases, families.rows.joined, strict=True):
        # Row 0 is for those without a history of this disease.
        padded = pt.concatenate([pt.zeros((1, table.shape[1])), table])
        padded = padded[pm.Data(f"{disease.name}::history", rows + 1)]
        total += (
            padded
            if disease.hazard.options.polygene or levels == 1
            else pt.repeat(padded, levels, 1)
        )
    return total
