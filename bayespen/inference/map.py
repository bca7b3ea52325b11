"""The mode of a PyMC model, found without compiling it."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import clone_replace

from bayespen.arrays import Floats, Parameters
from bayespen.inference.compat import pm, python_function, stabilised, support, without_c
from bayespen.inference.graph import LIKELIHOOD, Graph
from bayespen.inference.optimize import best_of, maximize
from bayespen.inference.priors import units_of


def find_mode(graph: Graph, starts: int, random_seed: Any) -> tuple[Parameters, dict[str, Any]]:
    """The parameters at the mode, and diagnostics.

    The search runs on the variables' own scales, inside their bounds. It so needs no Jacobian,
    and reaches a mode on a boundary, which a transformed variable never does.
    """
    model = graph.model
    free = model.free_RVs
    with without_c():
        density, report = _functions(graph)
        neutral = _initial_values(model, jitter=False, seed=0) if free else []
    if not free:  # A table of rates and no effects leave nothing to estimate.
        height = float(report()[0])
        return {}, {
            "converged": True,
            "iterations": 0,
            "log_likelihood": height,
            "log_posterior": height,
        }
    shapes = [np.shape(value) for value in neutral]
    sizes = [int(np.prod(shape)) for shape in shapes]
    units = units_of(free, neutral)
    limits = [graph.bounds.get(rv.name) or support(rv) for rv in free]
    lower, upper = (
        _join(list(map(np.full, sizes, ends))) / units for ends in zip(*limits, strict=True)
    )

    def split(point: Floats) -> list[Floats]:
        parts = np.split(point * units, np.cumsum(sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def objective(point: Floats) -> tuple[float, Floats]:
        value, *gradients = density(*split(point))
        return float(value), _join(gradients) * units

    points = [_join(neutral)] if random_seed is None else []
    generator = np.random.default_rng(0 if random_seed is None else random_seed)
    while len(points) < starts:
        jittered = _initial_values(model, jitter=True, seed=int(generator.integers(2**31)))
        points.append(_join(neutral) + (_join(jittered) - _join(neutral)) * np.minimum(units, 1))
    best = best_of([maximize(objective, point / units, lower, upper) for point in points])
    with np.errstate(all="ignore"):
        log_likelihood, *values = report(*split(best.point))
    diagnostics = {
        "converged": bool(best.converged),
        "iterations": int(best.iterations),
        "log_likelihood": float(log_likelihood),
        "log_posterior": float(best.value),
    }
    return dict(zip(graph.parameters, map(np.array, values), strict=True)), diagnostics


def _join(arrays: list[Floats]) -> Floats:
    return np.concatenate([np.ravel(array) for array in arrays])


def _functions(graph: Graph) -> tuple[Any, Any]:
    """Of the free variables: the log density with its gradient, and what a fit reports."""
    model = graph.model
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    terms = [pm.logp(rv, point) for rv, point in values.items()] + list(model.potentials)
    outputs = [pt.add(*(term.sum() for term in terms), 0.0), model[LIKELIHOOD].sum()]
    outputs += [model[name] * 1.0 for name in graph.parameters]
    density, *reported = clone_replace(outputs, values)
    density = stabilised(density)
    inputs = list(values.values())
    gradients = pytensor.grad(density, inputs, disconnected_inputs="ignore") if inputs else []
    return python_function(inputs, [density, *gradients]), python_function(inputs, reported)


def _initial_values(model: Any, jitter: bool, seed: int) -> list[Floats]:
    jittered = set(model.free_RVs) if jitter else set()
    with without_c():
        point = make_initial_point_fn(model=model, jitter_rvs=jittered, return_transformed=False)(
            seed
        )
    return [point[rv.name] for rv in model.free_RVs]
