"""Peeling as a PyTensor operation, with its gradient and a Numba form that is cached on disk."""

from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bayespen.genetics.genetic_model import GeneticModel
from bayespen.genetics.peeling import peel, pool
from bayespen.inference.compiled.kernels import calls_kernel
from bayespen.pedigree.sums import PlannedSum

_GENE = GeneticModel.autosomal(0.5).shape
_GENE_AND_POLYGENE = GeneticModel.autosomal(0.5).with_polygene().shape


def sum_over_genotypes(log_likelihood: Any, term: PlannedSum) -> Any:
    """Each family's log-sum, from the log-likelihood of each history under each genotype."""
    if term.constant is not None:
        return pytensor.shared(term.constant, name=f"{term.name}_tests")
    # pm.Data would change the integer types, for which the peeling is already compiled.
    arrays = [pytensor.shared(a, name=f"{term.name}_{key}") for key, a in term.arrays.items()]
    op = {_GENE: Peel, _GENE_AND_POLYGENE: PeelWithPolygene}[term.genotypes.model.shape]()
    return op(log_likelihood, *arrays)[0]


@njit(cache=True)
def _peel_gene(*inputs: Any) -> Any:
    return peel(_GENE, *inputs)


@njit(cache=True)
def _peel_gene_and_polygene(*inputs: Any) -> Any:
    return peel(_GENE_AND_POLYGENE, *inputs)


@calls_kernel(_peel_gene)
class Peel(Op):
    """`genetics.peeling.peel`: families' log-likelihoods and people's genotype probabilities."""

    __props__ = ()
    shape = _GENE

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [*map(pt.as_tensor_variable, inputs)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = peel(self.shape, *inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # All but the first input are indices and constants.
        return [[index == 0] * 2 for index in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        log_likelihood, _, record, _, first_person = inputs[:5]
        gradients = [DisconnectedType()() for _ in inputs]
        if isinstance(cotangents[1].type, DisconnectedType):
            gradients[0] = Pool()(cotangents[0], outputs[1], log_likelihood, record, first_person)
        else:
            gradients[0] = grad_not_implemented(self, 0, log_likelihood)
        return gradients

    # PyTensor 2 knows the pullback under this name; PyTensor 3 warns about it.
    if not hasattr(Op, "pullback"):
        L_op = pullback


@calls_kernel(_peel_gene_and_polygene)
class PeelWithPolygene(Peel):
    """The same, compiled for the polygene's levels."""

    shape = _GENE_AND_POLYGENE


@calls_kernel(pool)
class Pool(Op):
    """`genetics.peeling.pool`: the gradient of a weighted sum of `Peel`'s log-likelihoods."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [*map(pt.as_tensor_variable, inputs)]
        return Apply(self, tensors, [tensors[2].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = pool(*inputs)
