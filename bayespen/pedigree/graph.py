"""The PyMC model: log L(family) = log S(everything known) − log S(what it was chosen for)."""

from bayespen.genotype_hazard.graph import add_hazard
from bayespen.inference.compat import pm
from bayespen.inference.graph import Graph, target_accept
from bayespen.inference.likelihood import observe
from bayespen.inference.priors import Priors
from bayespen.pedigree.families import Families
from bayespen.pedigree.peeling_op import sum_over_genotypes


def build_graph(families: Families, priors: Priors) -> Graph:
    """The likelihood's rows are the families."""
    with pm.Model() as model:
        hazard = add_hazard(families.hazard, families.records, priors)
        given_state = hazard.by_state.T  # history × (genotype, polygene)
        by_family = sum(term.sign * sum_over_genotypes(given_state, term) for term in families.sums)
        observe(by_family, families.weights if families.weighted else None)
    accept = target_accept(len(families.hazard.onsets), below={200: 0.99, 600: 0.95})
    return Graph(model, hazard.parameters, by_family, hazard.bounds, target_accept=accept)
