"""Peeling as a PyTensor operation, with its gradient and a Numba form that is cached on disk."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayespen.genetics import peeling
from bayespen.genetics.peeling import peel, pool

# PyTensor's cache holds the machine code of the peeling too, so its key must follow the source.
_SOURCE = hashlib.sha256(Path(peeling.__file__).read_bytes()).hexdigest()


class Peel(Op):
    """`genetics.peeling.peel`: families' log-likelihoods and people's genotype probabilities."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [*map(pt.as_tensor_variable, inputs)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = peel(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # The first input and `known` are numbers; the others are indices and Mendel's constants.
        return [[index in (0, 3)] * 2 for index in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        log_likelihood, genotype_class, record, known, first_person = inputs[:5]
        gradients = [DisconnectedType()() for _ in inputs]
        gradients[3] = grad_not_implemented(self, 3, known)
        if isinstance(cotangents[1].type, DisconnectedType):
            gradients[0] = Pool()(
                cotangents[0], outputs[1], log_likelihood, genotype_class, record, first_person
            )
        else:
            gradients[0] = grad_not_implemented(self, 0, log_likelihood)
        return gradients

    # PyTensor 2 knows the pullback under this name; PyTensor 3 warns about it.
    if not hasattr(Op, "pullback"):
        L_op = pullback


class Pool(Op):
    """`genetics.peeling.pool`: the gradient of a weighted sum of `Peel`'s log-likelihoods."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [*map(pt.as_tensor_variable, inputs)]
        return Apply(self, tensors, [tensors[2].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = pool(*inputs)


@register_funcify_and_cache_key(Peel)
def _numba_peel(op: Peel, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    @numba_njit
    def peel_families(*inputs: Any) -> Any:
        return peel(*inputs)

    return peel_families, f"bayespen_peel_{_SOURCE}"


@register_funcify_and_cache_key(Pool)
def _numba_pool(op: Pool, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    @numba_njit
    def pool_people(*inputs: Any) -> Any:
        return pool(*inputs)

    return pool_people, f"bayespen_pool_{_SOURCE}"
