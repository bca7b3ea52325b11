"""What any sampler hands back, ours or a user's own, and a graph's values at given draws."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace

from bayespen.arrays import Floats, Parameters
from bayespen.errors import listing
from bayespen.inference.compat import python_function, stabilised, without_c
from bayespen.inference.graph import LIKELIHOOD, Graph

# The draws of a user's trace that are checked against the model.
_CHECKED = slice(0, 5)


class StartError(ValueError):
    """The posterior has no density where the chains would start."""


@dataclass(frozen=True)
class Settings:
    """The sampler's settings, under PyMC's names."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    random_seed: Any
    progressbar: bool


@dataclass(frozen=True)
class Chains:
    """Draws of the named variables, with the chains end to end."""

    variables: Parameters
    # Has the dimensions `chain` and `draw`, whatever else the sampler reports.
    statistics: xr.Dataset
    # From a slice of the draws to the log-likelihood of each distinct row in them.
    rows: Callable[[slice], Floats]
    target_accept: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains, and of draws in each."""
        return self.statistics.sizes["chain"], self.statistics.sizes["draw"]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]


def chains_of(graph: Graph, trace: Any, compiled: bool = True) -> Chains:
    """The chains in a result of `pm.sample`, which has at least the graph's free variables."""
    model, drawn = graph.model, joined(trace["posterior"])
    shape = trace["posterior"].sizes["chain"], trace["posterior"].sizes["draw"]
    variables: dict[str, Any] = {rv.name: drawn.get(rv.name) for rv in graph.variables}
    if absent := [name for name, values in variables.items() if values is None]:
        values = function_of(model, drawn, [model[name] for name in absent], compiled)(slice(None))
        variables |= dict(zip(absent, values, strict=True))
    reported = trace["sample_stats"].data_vars if "sample_stats" in trace else {}
    statistics = {
        name: (values.dims, values.to_numpy())
        for name, values in reported.items()
        if values.dims == ("chain", "draw")
        and values.shape == shape
        and values.dtype.kind in "biuf"
    }
    rows = function_of(model, drawn, [] if graph.rows is None else [graph.rows], compiled)
    coords = draw_coords(*shape)
    return Chains(variables, xr.Dataset(statistics, coords), lambda part: rows(part)[0])


def joined(group: Any) -> Parameters:
    """An ArviZ group's variables, with the chains end to end."""
    return {
        name: np.concatenate(values.transpose("chain", "draw", ...).to_numpy())
        for name, values in group.data_vars.items()
    }


def function_of(
    model: Any, draws: Parameters, outputs: list[Any], compiled: bool = True
) -> Callable[[slice], Any]:
    """From a slice of the draws of the model's free variables to each output's values in them."""
    inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    columns = [draws[rv.name] for rv in inputs]
    with without_c():
        outputs = stabilised(clone_replace(outputs, inputs))
    if compiled:
        with suppress(Exception):  # NumPy alone gives the same values, more slowly.
            from bayespen.inference.compiled.function import Functions

            shapes = [column.shape[1:] for column in columns]
            functions = Functions(dict(zip(inputs.values(), shapes, strict=True)), outputs)
            points = np.hstack([column.reshape(len(column), -1) for column in columns])
            functions.at(points[:1])
            return lambda part: functions.at(points[part])
    function = python_function(list(inputs.values()), outputs)

    def evaluate(part: slice) -> list[Floats]:
        points = zip(*(column[part] for column in columns), strict=True)
        with np.errstate(all="ignore"):
            values = [[*map(np.array, function(*point))] for point in points]
        return [np.array(output) for output in zip(*values, strict=True)]

    return evaluate


def draw_coords(chains: int, draws: int) -> dict[str, Any]:
    """The coordinates that every ArviZ group of draws has."""
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def labelled(model: Any, variables: Parameters, chains: int) -> xr.Dataset:
    """Draws of a model's variables, with the model's own dimensions and coordinates."""
    draws = len(next(iter(variables.values()))) // chains
    arrays, coords = {}, draw_coords(chains, draws)
    for name, values in variables.items():
        given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
        arrays[name] = (("chain", "draw", *dims), values.reshape(chains, draws, *values.shape[1:]))
        for dim, length in zip(dims, values.shape[1:], strict=True):
            known = model.coords.get(dim)
            coords[dim] = np.arange(length) if known is None else np.asarray(known)
    return xr.Dataset(arrays, coords=coords, attrs={"inference_library": "bayespen"})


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
