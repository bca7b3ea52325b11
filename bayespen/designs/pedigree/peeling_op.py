"""Peeling as a PyTensor operation, with its gradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bayespen.arrays import Floats
from bayespen.families.sums import PlannedSum
from bayespen.inference.compiled.kernels import calls_python


def sum_over_genotypes(log_likelihood: Any, term: PlannedSum, weights: Floats) -> Any:
    """Each family's log-sum, from the log-likelihood of each history under each genotype.

    The sum and its gradient take one pass if the families enter the density with these `weights`.
    """
    if term.constant is not None:
        return pytensor.shared(term.constant, name=f"{term.name}_tests")
    return Peel(term)(log_likelihood, term.sign * weights)[0]


# Built into a Numba graph, the kernels would be optimised all over again, which takes minutes.
@calls_python
class Peel(Op):
    """A term's `sum_and_gradient`, differentiable in its first output by its first input."""

    # A value that every entry of the first input may have.
    trial = -0.5

    def __init__(self, term: PlannedSum) -> None:
        self.term = term

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [*map(pt.as_tensor_variable, inputs)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        # Numba would compile the kernels again for each other layout of an array.
        table, weight = np.ascontiguousarray(inputs[0]), inputs[1].copy()
        outputs[0][0], outputs[1][0] = self.term.sum_and_gradient(table, weight)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        table, weight = arguments[-1]
        return [weight, table]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        gradients = [DisconnectedType()() for _ in inputs]
        if isinstance(cotangents[1].type, DisconnectedType):
            gradients[0] = self(inputs[0], cotangents[0])[1]
        else:
            gradients[0] = grad_not_implemented(self, 0, inputs[0])
        return gradients

    # PyTensor 2 knows the pullback under this name; PyTensor 3 warns about it.
    if not hasattr(Op, "pullback"):
        L_op = pullback
