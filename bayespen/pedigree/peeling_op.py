"""Peeling as a PyTensor operation, with its gradient and a Numba form that is cached on disk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import njit
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bayespen.arrays import Floats
from bayespen.genetics.genetic_model import GeneticModel
from bayespen.inference.compiled.kernels import calls_kernel
from bayespen.pedigree.sums import PlannedSum, sum_and_gradient

_GENE = GeneticModel.autosomal(0.5).shape
_GENE_AND_POLYGENE = GeneticModel.autosomal(0.5).with_polygene().shape


def sum_over_genotypes(log_likelihood: Any, term: PlannedSum, weights: Floats) -> Any:
    """Each family's log-sum, from the log-likelihood of each history under each genotype.

    The sum and its gradient take one pass if the families enter the density with these `weights`.
    """
    if term.constant is not None:
        return pytensor.shared(term.constant, name=f"{term.name}_tests")
    # pm.Data would change the integer types, for which the peeling is already compiled.
    arrays = [pytensor.shared(a, name=f"{term.name}_{key}") for key, a in term.all_arrays.items()]
    op = {_GENE: Peel, _GENE_AND_POLYGENE: PeelWithPolygene}[term.genotypes.model.shape]()
    return op(log_likelihood, term.sign * weights, *arrays)[0]


@njit(cache=True)
def _peel_gene(*inputs: Any) -> Any:
    return sum_and_gradient(_GENE, *_in_order(*inputs))


@njit(cache=True)
def _peel_gene_and_polygene(*inputs: Any) -> Any:
    return sum_and_gradient(_GENE_AND_POLYGENE, *_in_order(*inputs))


@register_jitable
def _in_order(log_likelihood: Floats, weight: Floats, *arrays: Any) -> Any:
    """Numba would compile the kernels again for each other layout of an array."""
    return (np.ascontiguousarray(log_likelihood), weight.copy()) + arrays  # noqa: RUF005


@calls_kernel(_peel_gene)
class Peel(Op):
    """`sum_and_gradient`, which is differentiable in its first output by its first input."""

    __props__ = ()
    shape = _GENE
    # A value that every entry of the first input may have.
    trial = -0.5

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [*map(pt.as_tensor_variable, inputs)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = sum_and_gradient(self.shape, *_in_order(*inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        table, weight = arguments[-1][:2]
        return [weight, table]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] * 2 for index in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        gradients = [DisconnectedType()() for _ in inputs]
        if isinstance(cotangents[1].type, DisconnectedType):
            gradients[0] = self(inputs[0], cotangents[0], *inputs[2:])[1]
        else:
            gradients[0] = grad_not_implemented(self, 0, inputs[0])
        return gradients

    # PyTensor 2 knows the pullback under this name; PyTensor 3 warns about it.
    if not hasattr(Op, "pullback"):
        L_op = pullback


@calls_kernel(_peel_gene_and_polygene)
class PeelWithPolygene(Peel):
    """The same, compiled for the polygene's levels."""

    shape = _GENE_AND_POLYGENE
