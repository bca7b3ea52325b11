"""What lets PyMC itself draw a graph, and sample from its prior and posterior.

Flat priors can be drawn from, and the likelihood can be an observed variable.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.tensor.random.basic import HalfNormalRV, NormalRV

from bayespen.arrays import Floats, Parameters
from bayespen.inference.compat import log_density_of, pm, without_c
from bayespen.inference.compiled.kernels import calls_python
from bayespen.inference.graph import LIKELIHOOD, ONSETS, Graph, Units

# From draws of the curves' parameters to each unit's onsets in one replicate study for each.
Replicate = Callable[[Parameters, np.random.Generator], Any]

_BY_UNIT = ContextVar("by_unit", default=False)


class FlatDrawnAsNormalRV(NormalRV):
    """Flat in the density. The graphs scale such variables so that 0 is a crude estimate."""

    dtype = "float64"


class HalfFlatDrawnAsHalfNormalRV(HalfNormalRV):
    """The same for a positive variable, whose crude estimate is 1."""

    dtype = "float64"


@log_density_of(FlatDrawnAsNormalRV)
def _flat(op: Any, values: Any, *_: Any, **__: Any) -> Any:
    return pt.zeros_like(values[0])


@log_density_of(HalfFlatDrawnAsHalfNormalRV)
def _half_flat(op: Any, values: Any, *_: Any, **__: Any) -> Any:
    return pt.switch(values[0] < 0, -np.inf, pt.zeros_like(values[0]))


def flat(name: str, dims: str | None = None, positive: bool = False, **options: Any) -> Any:
    """Add a `pm.Flat` or `pm.HalfFlat` variable that `pm.sample_prior_predictive` can draw."""
    model = pm.modelcontext(None)
    op = HalfFlatDrawnAsHalfNormalRV() if positive else FlatDrawnAsNormalRV()
    size, rng = (
        (len(model.coords[dims]),) if dims else None,
        pytensor.shared(np.random.default_rng()),
    )
    rv = op.make_node(rng, size, *np.array([0.0, 1.0])).outputs[1]
    return model.register_rv(rv, name, dims=dims and (dims,), **options)


def is_flat(rv: Any) -> bool:
    """Whether a variable's prior is improper."""
    drawn = FlatDrawnAsNormalRV | HalfFlatDrawnAsHalfNormalRV
    return isinstance(rv.owner.op, drawn | pm.Flat | pm.HalfFlat)


def observe(rows: Any, counts: Floats | None = None, *, total: Any = None) -> Any:
    """The last line of every graph: add the likelihood, and return `rows` for the `Graph`.

    `rows` is the log-likelihood of each distinct row, and `counts` how often each occurs, if not
    once. `total` is the same sum, for a design that has a quicker way to it.
    """
    if total is None:
        total = (rows if counts is None else pm.Data("count", counts) * rows).sum()
    (pm.Deterministic if _BY_UNIT.get() else pm.Potential)(LIKELIHOOD, total)
    return rows


@contextmanager
def leaving_the_likelihood_to_units() -> Iterator[None]:
    """In here `observe` only names the likelihood, so `observe_by_unit` must follow."""
    token = _BY_UNIT.set(True)
    try:
        yield
    finally:
        _BY_UNIT.reset(token)


def observe_by_unit(graph: Graph, units: Units, onsets: Any, replicate: Replicate) -> None:
    """Carry the likelihood in an observed variable, with an entry for each family or person.

    Its value is the unit's number of onsets, and its density that of all the unit's outcomes.
    """
    model, counts = graph.model, units.counts.tocoo()
    op = Replicates(replicate, graph.parameters, onsets.dtype.name)

    def draw(by_unit: Any, *parameters_and_size: Any) -> Any:
        seed = pt.floor(pm.Uniform.dist(0, 2.0**52))
        return pt.specify_shape(op(seed, *parameters_and_size[:-1]), by_unit.shape)

    def density(value: Any, by_unit: Any, *_: Any) -> Any:
        # The ages at onset are built into the graph, so other outcomes have no density here.
        return pt.switch(pt.eq(value, onsets), by_unit, np.nan)

    with model, without_c():
        unit, row, count = counts.row, counts.col, counts.data
        by_unit = pt.zeros(len(onsets))[unit].inc(count * graph.rows[row])
        parameters = [model[name] for name in graph.parameters]
        cores = [",".join(f"d{at}_{k}" for k in range(p.ndim)) for at, p in enumerate(parameters)]
        model.add_coord(units.name, np.asarray(units.labels))
        pm.CustomDist(
            ONSETS,
            by_unit,
            *parameters,
            dist=draw,
            logp=density,
            support_point=lambda rv, size, by_unit, *_: pt.zeros_like(by_unit, dtype=op.dtype),
            signature=f"(n),({'),('.join(cores)})->(n)",
            class_name="Study",
            dtype=op.dtype,
            observed=onsets,
            dims=units.name,
        )


@calls_python
class Replicates(Op):
    """From a seed and one draw of the parameters to each unit's onsets in a replicate study."""

    def __init__(self, replicate: Replicate, names: Sequence[str], dtype: str) -> None:
        self.replicate, self.names, self.dtype = replicate, names, dtype

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.vector(dtype=self.dtype)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        seed, *values = inputs
        draw = {name: np.asarray(v)[None] for name, v in zip(self.names, values, strict=True)}
        with np.errstate(all="ignore"):
            outputs[0][0] = self.replicate(draw, np.random.default_rng(int(seed)))[0]
