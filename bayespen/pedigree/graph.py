"""The PyMC model: the shared hazard block, peeled once for everyone and once for the probands."""

from typing import Any

import pytensor
import pytensor.tensor as pt

from bayespen.genetics.family_genotypes import NO_RECORD
from bayespen.genotype_hazard.graph import add_hazard
from bayespen.inference.compat import pm
from bayespen.inference.graph import Graph
from bayespen.inference.likelihood import observe
from bayespen.inference.priors import Priors
from bayespen.pedigree.families import Families, GenotypeSum
from bayespen.pedigree.peeling_op import Peel

# With few onsets the splines' posterior is skewed and needs small steps, which then cost little.
_FEW_ONSETS, _MANY_ONSETS = 200, 600


def build_graph(families: Families, priors: Priors) -> Graph:
    """The likelihood's rows are the families."""
    with pm.Model() as model:
        block = add_hazard(families.hazard, families.records, priors)
        by_class = pt.stack(block.log_likelihood, axis=1)
        rows = _peeled("everyone", by_class, families.everyone)
        if (families.probands.record != NO_RECORD).any():
            rows -= _peeled("probands", by_class, families.probands)
        else:
            rows -= pm.Data("proband_tests", families.probands.genotypes.given_tests()[0])
        observe(rows, families.weights if families.weighted else None)
    onsets = len(families.hazard.onsets)
    accept = 0.99 if onsets < _FEW_ONSETS else 0.95 if onsets < _MANY_ONSETS else 0.9
    return Graph(model, block.parameters, rows, block.bounds, target_accept=accept)


def _peeled(name: str, log_likelihood: Any, people: GenotypeSum) -> Any:
    # pm.Data would change the integer types, for which the peeling is already compiled.
    arrays = [pytensor.shared(array, name=f"{name}_{key}") for key, array in people.arrays.items()]
    return Peel()(log_likelihood, *arrays)[0]
