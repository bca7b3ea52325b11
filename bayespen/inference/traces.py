"""The result of a user's own `pm.sample`, read as draws of one of our graphs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from bayespen.errors import listing
from bayespen.inference.draws import Chains, chains_of, function_of, joined
from bayespen.inference.graph import LIKELIHOOD, Graph

_CHECKED = slice(0, 5)


def read_trace(graphs: Iterable[Graph], trace: Any) -> tuple[Graph, Chains, xr.Dataset]:
    """The first of the graphs that explains the trace, its chains, and the user's own variables."""
    try:
        group = trace["posterior"]
        draws = joined(group)
    except (KeyError, TypeError, IndexError, ValueError, AttributeError):
        raise ValueError(
            "from_idata needs the result of pm.sample, with its posterior group, not "
            f"{type(trace).__name__} without one."
        ) from None
    problems = []
    for graph in graphs:
        problems.append(_problem(graph, draws))
        if not problems[-1]:
            break
    else:
        raise ValueError(f"This trace is not from this model's to_pymc(): {problems[0]}")
    chains = chains_of(graph, trace)
    # Some samplers also report the transformed variables, whose names end in two underscores.
    theirs = [n for n in draws if n not in graph.model.named_vars and not n.endswith("__")]
    extra = xr.Dataset({name: group[name] for name in theirs})
    return graph, chains, extra.drop_vars(["chain", "draw"], errors="ignore")


def _problem(graph: Graph, draws: dict[str, Any]) -> str:
    model = graph.model
    if missing := [rv.name for rv in model.free_RVs if rv.name not in draws]:
        return f"it lacks {listing(missing)}. Keep every variable when sampling."
    for rv in model.free_RVs:
        shape = tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims.get(rv.name, ()))
        if shape and draws[rv.name].shape[1:] != shape:
            return f"its {rv.name!r} has the shape {draws[rv.name].shape[1:]}, not {shape}."
        if not np.isfinite(draws[rv.name]).all():
            return f"its {rv.name!r} is not finite in every draw."
    names = [name for name in (LIKELIHOOD, *graph.parameters) if name in draws]
    ours = function_of(model, draws, [model[name] for name in names])(_CHECKED)
    for name, values in zip(names, ours, strict=True):
        theirs = draws[name][_CHECKED]
        if theirs.shape != values.shape or not np.allclose(theirs, values, rtol=1e-5, atol=1e-9):
            return (
                f"its {name!r} is not what this model makes of the same parameters. Use the "
                "model whose to_pymc() you sampled, with the same data and options."
            )
    return ""
