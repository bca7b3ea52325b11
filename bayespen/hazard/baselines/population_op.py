"""`population_equation.py` as a PyTensor operation, solved year by year in Numba."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bayespen.arrays import Floats
from bayespen.inference.compiled.kernels import calls_kernel
from bayespen.jit import kernel

_LAST_STEP, _MOST_STEPS = 1e-6, 200


def tie_to_population(by_year: Any, relative: Any, shares: Any, registry: Any) -> Any:
    """Λ0's increments (strata, years) at which the population has the `registry`'s.

    A state's relative hazard is `by_year` (classes, years) times `relative`, which like `shares`
    is strata by classes by the rest of the state.
    """
    return PopulationTie()(by_year, relative, shares, registry)[0]


@kernel(error_model="numpy", nogil=True)
def _forward(
    by_year: Floats, relative: Floats, shares: Floats, registry: Floats
) -> tuple[Floats, Floats]:
    """The increments, and the states' shares among those who are left after each year."""
    (n_strata, n_classes, n_rest), n_years = shares.shape, registry.shape[1]
    increments = np.zeros((n_strata, n_years))
    survivors = np.empty((n_strata, n_years, n_classes, n_rest))
    for s in range(n_strata):
        for y in range(n_years):
            x, step, slope, left = 0.0, 0.0, 0.0, survivors[s, y]
            for _ in range(_MOST_STEPS):
                lost, slope = 0.0, 0.0
                for g in range(n_classes):
                    for j in range(n_rest):
                        before = survivors[s, y - 1, g, j] if y else shares[s, g, j]
                        rate = by_year[g, y] * relative[s, g, j]
                        change = before * _expm1(-x * rate)
                        left[g, j] = before + change
                        lost += change
                        slope += left[g, j] * rate
                step = (registry[s, y] + math.log1p(lost)) * (1 + lost) / slope
                x += step
                if not step > _LAST_STEP * x:
                    break
            increments[s, y], total = x, 0.0
            for g in range(n_classes):
                for j in range(n_rest):
                    left[g, j] *= 1 - step * by_year[g, y] * relative[s, g, j]
                    total += left[g, j]
            for g in range(n_classes):
                for j in range(n_rest):
                    left[g, j] /= total
    return increments, survivors


@njit(inline="always")
def _expm1(x: float) -> float:
    """Most states lose under 1% a year, where the series is exact to rounding and far quicker."""
    if x < -0.01:
        return math.exp(x) - 1
    return x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))


@kernel(error_model="numpy", nogil=True)
def _backward(
    d_increments: Floats, increments: Floats, survivors: Floats, by_year: Floats, relative: Floats
) -> tuple[Floats, Floats]:
    """The derivatives by `by_year` and `relative`, with each year's adjoint from the last back."""
    n_strata, n_years, n_classes, n_rest = survivors.shape
    d_by_year, d_relative = np.zeros(by_year.shape), np.zeros(relative.shape)
    slopes, cumulative = np.empty(n_classes), np.zeros((n_years + 1, n_classes))
    for s in range(n_strata):
        for y in range(n_years):
            for g in range(n_classes):
                cumulative[y + 1, g] = cumulative[y, g] + increments[s, y] * by_year[g, y]
        later = np.zeros(n_classes)
        for y in range(n_years - 1, -1, -1):
            adjoint, diagonal = d_increments[s, y], 0.0
            for g in range(n_classes):
                slopes[g] = 0.0
                for j in range(n_rest):
                    slopes[g] += survivors[s, y, g, j] * relative[s, g, j]
                adjoint -= by_year[g, y] * later[g]
                diagonal += by_year[g, y] * slopes[g]
            adjoint /= diagonal
            for g in range(n_classes):
                later[g] += adjoint * slopes[g]
                d_by_year[g, y] -= later[g] * increments[s, y]
                for j in range(n_rest):
                    d_relative[s, g, j] -= adjoint * survivors[s, y, g, j] * cumulative[y + 1, g]
    return d_by_year, d_relative


@calls_kernel(_forward)
class PopulationTie(Op):
    """`_forward`, which is differentiable in its first output by its first two inputs."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [*map(pt.as_tensor_variable, inputs)], [pt.dmatrix(), pt.dtensor4()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _forward(*inputs)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        gradients = [grad_not_implemented(self, at, value) for at, value in enumerate(inputs)]
        if isinstance(cotangents[1].type, DisconnectedType):
            gradients[:2] = PopulationTieGradient()(cotangents[0], *outputs, *inputs[:2])
        return gradients

    # PyTensor 2 knows the pullback under this name; PyTensor 3 warns about it.
    if not hasattr(Op, "pullback"):
        L_op = pullback


@calls_kernel(_backward)
class PopulationTieGradient(Op):
    """`_backward`."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [*map(pt.as_tensor_variable, inputs)]
        return Apply(self, tensors, [tensors[3].type(), tensors[4].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _backward(*inputs)
