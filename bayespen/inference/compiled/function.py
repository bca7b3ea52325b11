"""A model's density, its gradient and its other values, as functions of one vector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayespen.arrays import Floats, Parameters
from bayespen.collector import uncollected
from bayespen.errors import working
from bayespen.inference.compat import python_function, stabilised, without_c
from bayespen.inference.compiled.program import Program
from bayespen.inference.compiled.tape import Tape
from bayespen.inference.compiled.translate import Varying, addresses, translate
from bayespen.inference.graph import Graph
from bayespen.inference.priors import units_of

Density = Callable[[Floats], tuple[float, Floats]]


class Functions:
    """Some outputs of a graph, as functions of the vector that holds its inputs end to end."""

    def __init__(self, inputs: dict[Any, tuple[int, ...]], outputs: list[Any]) -> None:
        self._tape, sizes = Tape(), [int(np.prod(shape)) for shape in inputs.values()]
        self._point = self._tape.block((sum(sizes),))
        parts = zip(inputs.items(), np.split(self._point, np.cumsum(sizes)[:-1]), strict=True)
        given = {item: Varying(part.reshape(shape)) for (item, shape), part in parts}
        with without_c():
            self._outputs = [
                addresses(self._tape, x) for x in translate(self._tape, outputs, given)
            ]

    def program(self, chosen: slice) -> Program:
        """The chosen outputs, end to end."""
        result = np.concatenate([output.ravel() for output in self._outputs[chosen]])
        return Program(self._tape, self._point, result)

    def at(self, points: Floats, chosen: slice = slice(None)) -> list[Floats]:
        """Each chosen output at each of the points."""
        outputs = self._outputs[chosen]
        edges = np.cumsum([output.size for output in outputs])[:-1]
        parts = zip(np.split(self.program(chosen).map(points), edges, axis=1), outputs, strict=True)
        return [
            np.ascontiguousarray(part).reshape(len(points), *like.shape) for part, like in parts
        ]


@dataclass(frozen=True)
class Compiled:
    """A model's functions of one vector that holds its transformed free variables."""

    # The log density, its gradient, the rows' log-likelihoods, and the variables `names`.
    functions: Functions
    start: Floats
    units: Floats
    names: tuple[str, ...]

    def new_density(self) -> Density:
        """The log density and its gradient, as a function for one thread to call."""
        function = self._density.bind()

        def density(point: Floats) -> tuple[float, Floats]:
            values = function(point)
            return values.item(0), values[1:].copy()

        return density

    @cached_property
    def density(self) -> Density:
        """The same for the main thread."""
        return self.new_density()

    def rows(self, points: Floats) -> Floats:
        """The log-likelihood of each distinct row at each point."""
        return self._rows.map(points)

    def variables(self, points: Floats) -> Parameters:
        """The free and deterministic variables at each point."""
        return dict(zip(self.names, self.functions.at(points, slice(3, None)), strict=True))

    @cached_property
    def _density(self) -> Program:
        return self.functions.program(slice(2))

    @cached_property
    def _rows(self) -> Program:
        return self.functions.program(slice(2, 3))


@uncollected()
def compile_graph(graph: Graph, announce: bool = True) -> Compiled:
    """Translate the model's own density, and PyTensor's gradient of it, for the machine."""
    with working("Preparing the sampler", announce):
        return _compiled(graph)


def _compiled(graph: Graph) -> Compiled:
    model = graph.model
    named, values = graph.variables, model.value_vars
    with without_c():
        rows = pt.zeros(0) if graph.rows is None else graph.rows
        density, *others = stabilised([model.logp(), *model.replace_rvs_by_values([rows, *named])])
        gradients = pytensor.grad(density, values, disconnected_inputs="ignore")
        gradient = pt.concatenate([pt.atleast_1d(part).ravel() for part in gradients])
        point = model.initial_point(random_seed=0)
    starts = [np.asarray(point[value.name], dtype=float) for value in values]
    shapes = {value: start.shape for value, start in zip(values, starts, strict=True)}
    compiled = Compiled(
        functions=Functions(shapes, [density, gradient, *others]),
        start=np.concatenate([start.ravel() for start in starts]),
        units=units_of([model.values_to_rvs[value] for value in values], starts),
        names=tuple(variable.name for variable in named),
    )
    # Our own graphs are checked against PyTensor in the tests. A user's prior may use any
    # operation, so it is checked here.
    for rv in (rv for rv in model.free_RVs if hasattr(rv.tag, "support")):
        value = model.rvs_to_values[rv]
        _check(model.logp([rv]), value, np.asarray(point[value.name], dtype=float), rv.tag.unit)
    return compiled


def _check(density: Any, value: Any, start: Floats, unit: float) -> None:
    """Refuse a translation of a prior that differs from what PyTensor computes."""
    with without_c():
        density = stabilised(density)
        outputs = [density, pytensor.grad(density, value, disconnected_inputs="ignore")]
        points = start.ravel() + unit * np.array([[-1.3], [0.1], [0.9]])
        function = python_function([value], outputs)
        theirs = [np.hstack([*map(np.ravel, function(x.reshape(start.shape)))]) for x in points]
    ours = Functions({value: start.shape}, outputs).program(slice(None)).map(points)
    finite = np.isfinite(ours[:, 0]) | np.isfinite(np.array(theirs)[:, 0])
    if not np.allclose(ours[finite], np.array(theirs)[finite], rtol=1e-4, atol=1e-6):
        raise ArithmeticError(f"the prior of {value.name!r} came out wrong")
