"""What any sampler hands back, and a graph's values at given draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace

from bayespen.arrays import Floats, Parameters
from bayespen.inference.compat import python_function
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
    statistics: xr.Dataset
    # From a slice of the draws to the log-likelihood of each distinct row in them.
    rows: Callable[[slice], Floats]


def chains_of(graph: Graph, trace: Any) -> Chains:
    """The chains in a result of `pm.sample` on the graph's model."""
    variables = joined(trace["posterior"])
    rows = function_of(graph.model, variables, [] if graph.rows is None else [graph.rows])
    statistics = xr.Dataset(dict(trace["sample_stats"].data_vars))
    return Chains(variables, statistics, lambda part: rows(part)[0])


def joined(group: Any) -> Parameters:
    """An ArviZ group's variables, with the chains end to end."""
    return {
        name: np.concatenate(values.transpose("chain", "draw", ...).to_numpy())
        for name, values in group.data_vars.items()
    }


def function_of(model: Any, draws: Parameters, outputs: list[Any]) -> Callable[[slice], Any]:
    """From a slice of the draws of the model's free variables to each output's values in them."""
    inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    function = python_function(list(inputs.values()), clone_replace(outputs, inputs))

    def evaluate(part: slice) -> list[Floats]:
        points = zip(*(draws[rv.name][part] for rv in inputs), strict=True)
        with np.errstate(all="ignore"):
            values = [function(*point) for point in points]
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
