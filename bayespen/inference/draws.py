"""What any sampler hands back, and a graph's values at given draws."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace

from bayespen.arrays import Floats, Parameters
from bayespen.inference.compat import python_function, stabilised, without_c
from bayespen.inference.graph import Graph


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
