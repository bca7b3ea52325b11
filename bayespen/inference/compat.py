"""PyMC 5 and 6 behind one import, and functions that need no compiler.

The ArviZ half of this shim is `bayespen.results.arviz_compat`.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

with warnings.catch_warnings():
    # ArviZ 0 announces its successor on import, which our users can do nothing about.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph import rewrite_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

__all__ = ["pm"]

# Decorates the log density of a class of random variables.
log_density_of = _logprob.register


@contextmanager
def without_c() -> Iterator[None]:
    """Keep PyTensor 2 from calling the C compiler to fold constants, which takes seconds."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


def stabilised(outputs: Any) -> Any:
    """PyMC's rewrites before a gradient. PyMC 5's own drop the marks of what needs none."""
    if not pm.__version__.startswith("5."):
        return rewrite_pregrad(outputs)
    return rewrite_graph(outputs, include=("canonicalize", "stabilize"), exclude=("local_view_op",))


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: Any, node: Any) -> list[Any] | None:
    """Without a compiler, PyTensor runs a sum or product of three arrays entry by entry."""
    if len(node.inputs) < 3:
        return None
    return [node.outputs[0].type.filter_variable(reduce(node.op, node.inputs))]


def python_function(inputs: list[Any], outputs: list[Any], **options: Any) -> Any:
    """A function that runs through NumPy, and so is ready at once."""
    query = RewriteDatabaseQuery(include=["fast_compile"], extra_rewrites=[(in2out(_in_pairs), 99)])
    mode = Mode(linker="vm_nogc", optimizer=query)
    with without_c():
        return pm.compile(inputs, outputs, mode=mode, on_unused_input="ignore", **options)


def support(variable: Any) -> tuple[float, float]:
    """The range of a random variable, read from the transform that PyMC would give it."""
    if hasattr(variable.tag, "support"):
        return variable.tag.support
    transform = _default_transform(variable.owner.op, variable)
    if transform is None:
        return -np.inf, np.inf
    # Far enough out to reach each bound exactly, yet finite, because 0 · inf is NaN.
    far = 1e300
    with without_c():
        ends = [transform.backward(pt.constant(end), *variable.owner.inputs) for end in (-far, far)]
        low, high = python_function([], ends)()
    low, high = float(np.min([low, high])), float(np.max([low, high]))
    return (low if low > -far else -np.inf), (high if high < far else np.inf)
