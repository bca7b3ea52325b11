"""One Numba function per model structure, which every data set of that structure shares."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core import event
from numba.core.errors import NumbaWarning
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker

from bayespen.arrays import Floats, Parameters
from bayespen.inference.compat import pm, without_c
from bayespen.inference.compiled import cache
from bayespen.inference.graph import Graph
from bayespen.inference.priors import units_of


@dataclass(frozen=True)
class Compiled:
    """A model's functions of one vector that holds its transformed free variables."""

    function: Any
    data: tuple[Floats, ...]
    start: Floats
    units: Floats
    names: tuple[str, ...]

    def density(self, point: Floats) -> tuple[float, Floats]:
        """The log density and its gradient."""
        outputs = self.function(point, *self.data)
        return float(outputs[0]), outputs[1]

    def rows(self, point: Floats) -> Floats:
        """The log-likelihood of each distinct row."""
        return self.function(point, *self.data)[2]

    def variables(self, points: Floats) -> Parameters:
        """The free and deterministic variables at each point."""
        values = [self.function(point, *self.data)[3:] for point in points]
        return dict(zip(self.names, map(np.array, zip(*values, strict=True)), strict=True))


def compile_graph(graph: Graph, announce: bool = True) -> Compiled:
    """Compile the model, unless this process or the disk cache has one of its structure.

    The rows and the variables are steps on the way to the density, so returning them from the
    same function saves compiling a second one.
    """
    model = graph.model
    named = [*model.free_RVs, *model.deterministics]
    with without_c():
        rows = pt.zeros(0) if graph.rows is None else graph.rows
        outputs = [model.logp(), *model.replace_rvs_by_values([rows, *named])]
        point = model.initial_point(random_seed=0)
    values = model.value_vars
    shared = [item for item in graph_inputs(outputs) if isinstance(item, SharedVariable)]
    name = cache.fingerprint(
        outputs, [*values, *shared], [_build, _numba_function, _ThreadedLinker]
    )
    function = cache.cached(name, partial(_build, outputs, values, shared))

    starts = [np.asarray(point[value.name], dtype=float) for value in values]
    edges = np.cumsum([0, *(start.size for start in starts)])
    lengths = np.array([length for start in starts for length in start.shape], dtype=np.int64)
    arrays = [edges, lengths, *(item.get_value(borrow=True) for item in shared)]
    compiled = Compiled(
        function=function.vm.jit_fn,
        # Numba would compile again for another memory layout, or for a read-only array.
        data=tuple(np.array(array, order="C") for array in arrays),
        start=np.concatenate([start.ravel() for start in starts]),
        units=units_of([model.values_to_rvs[value] for value in values], starts),
        names=tuple(variable.name for variable in named),
    )
    with _compilation_notice(compiled.function if announce else None):
        compiled.density(compiled.start)
    return compiled


def _build(outputs: list[Any], values: list[Any], shared: list[Any]) -> Any:
    point, edges, lengths = pt.dvector("point"), pt.lvector("edges"), pt.lvector("lengths")
    data = {item: item.type(name=f"data_{index}") for index, item in enumerate(shared)}
    with without_c():
        # Rewritten apart from the density, the others would each repeat its work.
        density, *others = rewrite_pregrad(outputs)
        gradients = pytensor.grad(density, values, disconnected_inputs="ignore")
    gradient = pt.concatenate([pt.atleast_1d(part).ravel() for part in gradients])
    pieces, axis = {}, 0
    for index, value in enumerate(values):
        piece = point[edges[index] : edges[index + 1]] if value.ndim else point[edges[index]]
        if value.ndim > 1:
            piece = piece.reshape([lengths[axis + step] for step in range(value.ndim)])
        pieces[value], axis = value.type.filter_variable(piece), axis + value.ndim
    replaced = clone_replace([density, gradient, *others], pieces | data)
    return _numba_function([point, edges, lengths, *data.values()], replaced)


class _ThreadedLinker(NumbaLinker):
    """Releases the GIL, so that chains on different threads run at once."""

    def jit_compile(self, fn_and_cache: tuple[Any, str | None]) -> Any:
        function, key = fn_and_cache
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


def _numba_function(inputs: list[Any], outputs: list[Any]) -> Any:
    """A function whose `vm.jit_fn` takes bare arrays, and compiles or loads at its first call."""
    mode = Mode(linker=_ThreadedLinker(), optimizer=get_mode("NUMBA").provided_optimizer)
    with without_c(), warnings.catch_warnings():
        # This limit is the Python linker's, which PyTensor 2 assumes whenever C is off.
        warnings.filterwarnings("ignore", "Loop fusion failed", UserWarning)
        return pm.compile(inputs, outputs, mode=mode, on_unused_input="ignore")


class _Notice(event.Listener):
    """Speaks when Numba really compiles, which it does not if the disk cache has the function."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.function:
            print("Compiling this kind of model, once; later fits start at once.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        """Nothing to add: the progress bar follows."""


@contextmanager
def _compilation_notice(function: Any) -> Iterator[None]:
    notice = _Notice(function)
    with event.install_listener("numba:compile", notice), warnings.catch_warnings():
        # Numba's advice on PyTensor's generated code is of no use to whoever fits a model.
        warnings.simplefilter("ignore", NumbaWarning)
        yield
